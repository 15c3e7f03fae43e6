//! A shell command line as the programs that it runs.
//!
//! This reads enough of POSIX syntax to say which programs run with which words: quotes, escapes, lists, pipes,
//! substitutions, redirections and here-documents. It expands nothing. What it misreads comes out as more
//! commands and words, never as fewer, so a caller that looks for something dangerous errs on the safe side.

use serde_json::Value;

/// Keys under which tools take a command line.
pub const COMMAND_KEYS: [&str; 6] = ["command", "cmd", "commands", "script", "command_line", "keystrokes"];

/// Programs that run the rest of their words as a command.
const WRAPPERS: [&str; 17] = [
    "sudo", "doas", "env", "time", "nohup", "nice", "timeout", "xargs", "command", "exec", "busybox", "then",
    "do", "else", "if", "while", "!",
];
const SHELLS: [&str; 8] = ["sh", "bash", "zsh", "dash", "ksh", "fish", "pwsh", "eval"];

/// How far `sh -c` and substitutions inside quotes are followed.
const MAX_DEPTH: usize = 4;

#[derive(Debug, Default, PartialEq)]
pub struct Command {
    /// Without its folder, in lower case.
    pub program: String,
    pub words: Vec<String>,
    /// The files that its output is redirected to.
    pub outputs: Vec<String>,
    /// Its here-document.
    pub input: String,
    /// Whether it reads the output of the command before it.
    pub is_piped: bool,
}

impl Command {
    /// The first word that is no option, which for many programs names what they do.
    pub fn subcommand(&self) -> &str {
        let mut words = self.words.iter();
        while let Some(word) = words.next() {
            match &**word {
                "-C" | "-c" => drop(words.next()),
                word if !word.starts_with('-') => return word,
                _ => {}
            }
        }
        ""
    }

    pub fn is_shell(&self) -> bool {
        SHELLS.contains(&&*self.program)
    }

    /// Whether it talks to another machine, as far as its program and words show.
    pub fn uses_network(&self) -> bool {
        match &*self.program {
            "curl" | "wget" | "http" | "https" | "xh" | "aria2c" | "lynx" | "links" | "w3m" | "nc"
            | "ncat" | "netcat" | "socat" | "telnet" | "ssh" | "scp" | "sftp" | "ftp" | "gh" | "glab"
            | "jira" | "aws" | "gcloud" | "gsutil" | "az" | "rclone" | "kubectl" | "mail" | "mailx"
            | "mutt" | "sendmail" | "dig" | "nslookup" | "host" | "whois" | "ping" | "iwr" | "irm"
            | "invoke-webrequest" | "invoke-restmethod" => true,
            "git" => matches!(
                self.subcommand(),
                "clone" | "fetch" | "pull" | "push" | "ls-remote" | "remote" | "submodule"
            ),
            "rsync" => self.words.iter().any(|word| word.contains(':')),
            _ => self.uses_registry() || self.outputs.iter().any(|path| path.starts_with("/dev/tcp/")),
        }
    }

    /// Whether it is a package manager at work on a registry.
    pub fn uses_registry(&self) -> bool {
        let managers = [
            "npm", "pnpm", "yarn", "bun", "pip", "pip3", "pipx", "uv", "poetry", "cargo", "gem", "go",
            "composer", "brew", "apt", "apt-get", "docker",
        ];
        let verbs = [
            "install", "i", "add", "get", "view", "info", "show", "search", "download", "pull", "publish",
            "pip",
        ];
        managers.contains(&&*self.program) && verbs.contains(&self.subcommand())
    }
}

/// The command line in a call's arguments: a string, a list of words, or a list of lines.
pub fn commands_in(arguments: &Value) -> Option<Vec<Command>> {
    let (key, line) = match arguments {
        Value::String(_) => ("", arguments),
        _ => COMMAND_KEYS.into_iter().find_map(|key| Some((key, arguments.get(key)?)))?,
    };
    let mut commands = Vec::new();
    match line {
        Value::String(line) => parse(line, 0, &mut commands),
        Value::Array(items) => {
            let strings = items.iter().filter_map(Value::as_str);
            if key == "commands" {
                strings.for_each(|line| parse(line, 0, &mut commands));
            } else {
                finish(
                    Command { words: strings.map(Into::into).collect(), ..Command::default() },
                    0,
                    &mut commands,
                );
            }
        }
        _ => return None,
    }
    Some(commands)
}

/// What the next word of a line is.
#[derive(Default, PartialEq)]
enum Expecting {
    #[default]
    Argument,
    OutputFile,
    Delimiter,
}

#[derive(Default)]
struct Line {
    command: Command,
    word: Option<String>,
    expecting: Expecting,
    /// The commands of this line so far, and which of them waits for a here-document that ends in this word.
    done: Vec<Command>,
    here_document: Option<(usize, String)>,
}

impl Line {
    fn end_word(&mut self) {
        let Some(word) = self.word.take() else { return };
        match std::mem::take(&mut self.expecting) {
            Expecting::Argument => self.command.words.push(word),
            Expecting::OutputFile => self.command.outputs.push(word),
            Expecting::Delimiter => {
                self.here_document = Some((self.done.len(), word.trim_start_matches('-').into()))
            }
        }
    }

    fn end_command(&mut self, pipes: bool) {
        self.end_word();
        self.done
            .push(std::mem::replace(&mut self.command, Command { is_piped: pipes, ..Command::default() }));
    }
}

fn parse(text: &str, depth: usize, commands: &mut Vec<Command>) {
    let (mut line, mut rest) = (Line::default(), text);
    while let Some(c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        let mut skip = |prefix: &str| rest.strip_prefix(prefix).map(|after| rest = after).is_some();
        match c {
            ' ' | '\t' | '\r' => line.end_word(),
            '\\' if skip("\n") => {}
            '|' => line.end_command(!skip("|")),
            '$' if skip("(") => line.end_command(false),
            ';' | '&' | '(' | ')' | '`' => line.end_command(false),
            '>' => {
                line.word.take_if(|descriptor| descriptor.parse::<u8>().is_ok());
                line.end_word();
                if !skip("&") {
                    line.expecting = Expecting::OutputFile;
                }
            }
            '<' => {
                line.end_word();
                if !skip("<<") && skip("<") {
                    line.expecting = Expecting::Delimiter;
                }
            }
            '\n' => {
                line.end_command(line.command.is_piped && line.command.words.is_empty());
                if let Some((owner, delimiter)) = line.here_document.take() {
                    let lines = rest.split_inclusive('\n').take_while(|it| it.trim() != delimiter);
                    let (input, after) = rest.split_at(lines.map(str::len).sum());
                    line.done[owner].input = input.into();
                    rest = after.split_once('\n').map_or("", |(_, after)| after);
                }
            }
            '#' if line.word.is_none() => rest = &rest[rest.find('\n').unwrap_or(rest.len())..],
            '\\' => {
                let escaped = rest.ceil_char_boundary(1);
                line.word.get_or_insert_default().push_str(&rest[..escaped]);
                rest = &rest[escaped..];
            }
            '\'' | '"' => {
                let quoted = take_quoted(&mut rest, c);
                if let Some(start) =
                    quoted.find("$(").or(quoted.find('`')).filter(|_| c == '"' && depth < MAX_DEPTH)
                {
                    parse(&quoted[start..], depth + 1, commands);
                }
                line.word.get_or_insert_default().push_str(&quoted);
            }
            _ => line.word.get_or_insert_default().push(c),
        }
    }
    line.end_command(false);
    line.done.into_iter().for_each(|command| finish(command, depth, commands));
}

fn take_quoted(rest: &mut &str, quote: char) -> String {
    let (mut quoted, mut chars) = (String::new(), rest.chars());
    while let Some(c) = chars.next().filter(|c| *c != quote) {
        let is_escape = c == '\\' && quote == '"' && chars.as_str().starts_with(['"', '\\', '$', '`']);
        quoted.extend(if is_escape { chars.next() } else { Some(c) });
    }
    *rest = chars.as_str();
    quoted
}

/// Finds the program among a command's words, and follows it if it is another shell.
fn finish(mut command: Command, depth: usize, commands: &mut Vec<Command>) {
    let is_prefix = |word: &&String| {
        let is_assignment = word
            .split_once('=')
            .is_some_and(|(name, _)| name.chars().all(|c| c.is_alphanumeric() || c == '_'));
        WRAPPERS.contains(&word.as_str())
            || is_assignment
            || word.starts_with(|c: char| c.is_ascii_digit() || "-{}".contains(c))
    };
    let program_at = command.words.iter().take_while(is_prefix).count();
    if program_at < command.words.len() {
        let mut before: Vec<_> = command.words.drain(..=program_at).collect();
        command.program =
            before.pop().unwrap_or_default().rsplit('/').next().unwrap_or_default().to_lowercase();
        // A variable can carry an address as well as a word can.
        command.words.extend(before.into_iter().filter(|word| word.contains('=')));
    }
    let script_at = command
        .words
        .iter()
        .position(|word| word.starts_with('-') && word.ends_with('c'))
        .map(|flag| flag + 1);
    let script = match &*command.program {
        "eval" => Some(command.words.join(" ")),
        _ => script_at
            .and_then(|at| command.words.get(at).cloned())
            .or(Some(command.input.clone()).filter(|it| !it.is_empty())),
    };
    match script.filter(|_| command.is_shell() && depth < MAX_DEPTH) {
        Some(script) => parse(&script, depth + 1, commands),
        None if command.program.is_empty() && command.words.is_empty() && command.outputs.is_empty() => {}
        None => commands.push(command),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn shown(arguments: Value) -> String {
        let show = |it: &Command| {
            let outputs: String = it.outputs.iter().map(|path| format!(">{path}")).collect();
            format!(
                "{}{}[{}]{outputs}{}",
                if it.is_piped { "|" } else { "" },
                it.program,
                it.words.join(","),
                it.input
            )
        };
        commands_in(&arguments).unwrap().iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn every_program_of_a_line_is_found() {
        for (line, expected) in [
            ("cd a && /usr/bin/Curl -s 'x y' | sh", "cd[a] curl[-s,x y] |sh[]"),
            ("A=1 sudo wget u 2>/dev/null >> \"o f\" # note", "wget[u,A=1]>/dev/null>o f"),
            ("echo \"a $(cat k)\" `id`", "cat[k] echo[a $(cat k)] id[]"),
            ("bash -lc 'ls; nc h 1'", "ls[] nc[h,1]"),
            ("cat <<'END' > f\ncurl x\nEND\nls", "cat[]>fcurl x\n ls[]"),
            ("c\\url \\\n u", "curl[u]"),
        ] {
            assert_eq!(shown(json!({"command": line})), expected);
        }
        assert_eq!(shown(json!({"command": ["bash", "-lc", "git push"]})), "git[push]");
        assert_eq!(shown(json!({"commands": ["ls", "pwd"]})), "ls[] pwd[]");
    }

    #[test]
    fn any_text_parses() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = [
            "'", "\"", "\\", "$(", ")", "`", "<<", "<", ">", "|", "\n", " ", "é", "sh -c ", "eval ", "#", "E",
        ];
        for _ in 0..5_000 {
            let line: String =
                (0..random.usize(..12)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            assert!(commands_in(&line.clone().into()).is_some(), "{line}");
        }
    }
}
