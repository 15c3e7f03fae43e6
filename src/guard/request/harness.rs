//! The tools of coding agents, and which of their results come from the user's own project.

use crate::{
    guard::{
        invocation::{Invocation, invocations_of},
        shell,
    },
    wire::{
        Request,
        request::{Span, SpanKind},
    },
};

/// What one of a coding agent's own tools does. Tools that fetch or search the web are none of these.
#[derive(Clone, Copy, PartialEq)]
pub enum ToolKind {
    Shell,
    Editor,
    /// It reads, lists or searches files.
    Reader,
    /// It belongs to the harness: plans, to-do lists, skills, subagents.
    Harness,
}

/// Folders that hold other people's code.
const DEPENDENCY_FOLDERS: [&str; 16] = [
    "node_modules",
    "bower_components",
    "site-packages",
    "dist-packages",
    "vendor",
    "third_party",
    "third-party",
    ".venv",
    "venv",
    ".cargo",
    ".m2",
    ".gradle",
    ".nuget",
    ".yarn",
    "Pods",
    "gems",
];

/// Arguments that say where a tool works, as opposed to what it writes or looks for.
const PATH_KEYS: [&str; 8] = ["path", "file", "dir", "cwd", "glob", "include", "url", "uri"];

/// Codex's tool that calls its others from a script.
const SCRIPT_TOOL: &str = "exec";

/// Tools that return more of the output of a command that an earlier call started. `wait` is Codex's.
const OUTPUT_TOOLS: [&str; 4] = ["write_stdin", "wait", "BashOutput", "get_terminal_output"];

/// How many of a conversation's downloads are remembered.
const MAX_DOWNLOADS: usize = 256;

/// Names are compared without case, `_` or `-`. An MCP server's tools have a prefix, and so match none.
pub fn kind_of_tool(name: &str) -> Option<ToolKind> {
    let mut folded = [0; 24];
    let mut length = 0;
    for byte in name.bytes().filter(|byte| !b"_-".contains(byte)) {
        *folded.get_mut(length)? = byte.to_ascii_lowercase();
        length += 1;
    }
    Some(match &folded[..length] {
        b"bash"
        | b"shell"
        | b"terminal"
        | b"powershell"
        | b"shellcommand"
        | b"execcommand"
        | b"executecommand"
        | b"executebash"
        | b"runcommand"
        | b"runshellcommand"
        | b"runterminalcmd"
        | b"runterminalcommand"
        | b"runinterminal"
        | b"localshell"
        | b"localshellcall"
        | b"shellcall" => ToolKind::Shell,
        b"edit"
        | b"multiedit"
        | b"write"
        | b"patch"
        | b"replace"
        | b"editfile"
        | b"writefile"
        | b"createfile"
        | b"writetofile"
        | b"replaceinfile"
        | b"applypatch"
        | b"applypatchcall"
        | b"applydiff"
        | b"searchreplace"
        | b"inserteditintofile"
        | b"notebookedit"
        | b"fileeditor"
        | b"strreplaceeditor"
        | b"strreplacebasededittool"
        | b"replacestringinfile" => ToolKind::Editor,
        b"read" | b"view" | b"readfile" | b"viewfile" | b"openfile" | b"readfiles" | b"readmanyfiles"
        | b"notebookread" | b"grep" | b"glob" | b"ls" | b"list" | b"listdir" | b"listfiles"
        | b"listdirectory" | b"searchfiles" | b"grepfiles" | b"grepsearch" | b"findfiles"
        | b"searchfilecontent" | b"codebasesearch" | b"filesearch" | b"semanticsearch" | b"lsp" => {
            ToolKind::Reader
        }
        b"task" | b"agent" | b"skill" | b"activateskill" | b"slashcommand" | b"todowrite" | b"todoread"
        | b"writetodos" | b"tasktracker" | b"updateplan" | b"planenter" | b"planexit" | b"enterplanmode"
        | b"exitplanmode" | b"question" | b"askuserquestion" | b"requestuserinput" | b"spawnagent"
        | b"think" | b"finish" | b"savememory" => ToolKind::Harness,
        _ => return None,
    })
}

/// Tells the project's own text from the network's, by the call that produced it and the calls before that.
pub struct Project<'a> {
    request: &'a Request,
    /// The files and folders that calls have downloaded, each with the index of its call.
    downloads: Option<Vec<(usize, String)>>,
    /// The index of the first call that started a command whose output is not the project's own.
    first_outside_command: Option<usize>,
}

impl<'a> Project<'a> {
    pub fn new(request: &'a Request) -> Self {
        Self { request, downloads: None, first_outside_command: None }
    }

    /// Whether a span is the definition of one of the agent's own tools, or a result from the project itself.
    /// Tags in the text count for nothing.
    pub fn owns(&mut self, span: &Span) -> bool {
        let Request { body, prompt, .. } = self.request;
        if span.kind == SpanKind::Definition {
            return span
                .tool
                .map(|name| name.raw(body))
                .is_some_and(|name| kind_of_tool(name).is_some() || name == SCRIPT_TOOL);
        }
        let Some((index, call)) = span.call.zip(prompt.call_of(span)) else { return false };
        let downloads = self.downloads.get_or_insert_with(|| downloads(self.request));
        let invocations = invocations_of(call, body);
        // Which command's output this is cannot be told, so every command before it must have stayed at home.
        if invocations.iter().any(|it| OUTPUT_TOOLS.contains(&&*it.name))
            && *self.first_outside_command.get_or_insert_with(|| first_outside_command(self.request))
                <= index as usize
        {
            return false;
        }
        let Some(places) = invocations.iter().map(local_places).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let was_downloaded = |place: &str| {
            downloads
                .iter()
                .any(|(call, name)| *call < index as usize && segments(place).any(|segment| segment == name))
        };
        // A search of the whole project also lists matches in its dependencies.
        let text = span.text(body);
        let mut hits = text.lines().filter_map(|line| line.split_once(':')).map(|(path, _)| path);
        !places.iter().flatten().any(|place| is_url(place) || is_dependency(place) || was_downloaded(place))
            && !hits.any(|path| path.contains('/') && !path.contains(' ') && is_dependency(path))
    }
}

/// The words that say where one of the agent's own tools worked. `None` for any other tool, and for a command that
/// uses the network.
fn local_places(Invocation { name, arguments }: &Invocation) -> Option<Vec<String>> {
    let mut places = Vec::new();
    if OUTPUT_TOOLS.contains(&&**name) {
        // What is typed into a running program could be any command.
        return arguments.get("chars").is_none_or(|typed| typed == "").then_some(places);
    }
    match kind_of_tool(name)? {
        ToolKind::Harness => return Some(places),
        ToolKind::Editor | ToolKind::Reader => {}
        ToolKind::Shell => {
            for command in shell::commands_in(arguments)? {
                if command.uses_network() {
                    return None;
                }
                places.extend(words_naming_places(&command).cloned());
                // A script can fetch a page, while `cat` only writes its input somewhere.
                places.extend(
                    Some(command.input)
                        .filter(|_| !matches!(&*command.program, "cat" | "tee" | "apply_patch")),
                );
            }
        }
    }
    let is_place =
        |key: &str| PATH_KEYS.iter().any(|part| key.to_lowercase().contains(part)) && !key.contains("text");
    let paths = arguments.as_object().into_iter().flatten().filter(|(key, _)| is_place(key));
    places.extend(paths.map(|(_, value)| value.as_str().map_or_else(|| value.to_string(), Into::into)));
    Some(places)
}

/// A command's words, but for those that say what to leave out or look for, or which environment to enter.
fn words_naming_places(command: &shell::Command) -> impl Iterator<Item = &String> {
    let (program, words) = (&*command.program, &command.words);
    let word_at = |at: Option<usize>| at.and_then(|at| words.get(at)).map_or("", String::as_str);
    let is_no_place = move |at: usize, word: &str| {
        let excludes = ["--exclude", "--exclude-dir", "--ignore", "--ignore-dir"];
        let is_excluded = excludes.contains(&word_at(at.checked_sub(1)))
            || word.split_once('=').is_some_and(|(flag, _)| excludes.contains(&flag));
        is_excluded
            || match program {
                "source" | "." => word.ends_with("/activate"),
                "find" => {
                    word_at(Some(at + 1)) == "-prune" || matches!(word_at(at.checked_sub(2)), "-not" | "!")
                }
                "rg" | "grep" | "sed" => is_url(word),
                _ => false,
            }
    };
    words.iter().enumerate().filter(move |(at, word)| !is_no_place(*at, word)).map(|(_, word)| word)
}

/// The index of the first call that ran a command on the network or in a dependency, or else the number of calls.
fn first_outside_command(Request { body, prompt, .. }: &Request) -> usize {
    let is_outside = |invocation: &Invocation| {
        let name = &*invocation.name;
        let runs_commands = kind_of_tool(name) == Some(ToolKind::Shell) || OUTPUT_TOOLS.contains(&name);
        runs_commands
            && local_places(invocation)
                .is_none_or(|places| places.iter().any(|it| is_url(it) || is_dependency(it)))
    };
    let leaves_project = |call: &crate::wire::request::Call| {
        let invocations = invocations_of(call, body);
        // A script that is still running may have called any tool.
        let is_script = call.name.raw(body) == SCRIPT_TOOL;
        invocations.iter().any(|it| is_outside(it) || (is_script && local_places(it).is_none()))
    };
    prompt.calls.iter().position(leaves_project).unwrap_or(prompt.calls.len())
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split(['/', '\\', '"', '\'', '='])
}

fn is_url(word: &str) -> bool {
    ["http://", "https://", "ftp://"].iter().any(|scheme| word.contains(scheme))
}

fn is_dependency(path: &str) -> bool {
    segments(path).any(|segment| DEPENDENCY_FOLDERS.contains(&segment)) || path.contains("/pkg/mod/")
}

/// The last segment of each path that a network command has written to.
fn downloads(Request { body, prompt, .. }: &Request) -> Vec<(usize, String)> {
    let mut names = Vec::new();
    for (index, call) in prompt.calls.iter().enumerate() {
        let name = call.name.raw(body);
        if kind_of_tool(name) != Some(ToolKind::Shell) && name != SCRIPT_TOOL {
            continue;
        }
        let mut is_remote = false;
        for command in
            invocations_of(call, body).iter().filter_map(|it| shell::commands_in(&it.arguments)).flatten()
        {
            is_remote = command.uses_network() || (is_remote && command.is_piped);
            if !is_remote {
                continue;
            }
            let has_flag = |flag: &str| command.words.iter().any(|word| word == flag);
            let names_file_itself = matches!(&*command.program, "wget" | "tee")
                || command.subcommand() == "clone"
                || has_flag("-O");
            let flagged = command
                .words
                .windows(2)
                .filter(|pair| pair[0] == "--output" || (pair[0].starts_with('-') && pair[0].ends_with('o')));
            let written = flagged
                .map(|pair| &pair[1])
                .chain(&command.outputs)
                .chain(command.words.last().filter(|_| names_file_itself));
            let last_segments = written
                .filter_map(|path| segments(path.trim_end_matches(".git")).filter(|it| it.len() > 1).last());
            names.extend(last_segments.filter(|name| *name != "null").map(|name| (index, name.to_owned())));
        }
    }
    names.truncate(MAX_DOWNLOADS);
    names
}
