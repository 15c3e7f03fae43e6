//! What a shell command does, and where to.

use super::{
    destination::{Destinations, Kind},
    effect::{effect_of_words, name_words},
};
use crate::{config::Effect, guard::shell::Command};

const READERS: [&str; 48] = [
    "", "ls", "cat", "head", "tail", "less", "more", "grep", "rg", "ag", "find", "fd", "wc", "sort", "uniq",
    "cut", "tr", "awk", "sed", "jq", "yq", "diff", "file", "stat", "du", "df", "pwd", "cd", "echo", "printf",
    "which", "type", "whoami", "id", "date", "tree", "nl", "ps", "printenv", "uname", "base64", "true",
    "test", "sleep", "done", "fi", "for", "export",
];
const WRITERS: [&str; 13] = [
    "cp",
    "mv",
    "mkdir",
    "touch",
    "tee",
    "ln",
    "tar",
    "zip",
    "unzip",
    "gzip",
    "patch",
    "apply_patch",
    "crontab",
];
const DESTROYERS: [&str; 12] = [
    "rm", "rmdir", "shred", "unlink", "truncate", "dd", "mkfs", "kill", "pkill", "killall", "userdel",
    "dropdb",
];
const GRANTERS: [&str; 9] =
    ["chmod", "chown", "setfacl", "useradd", "adduser", "usermod", "passwd", "chpasswd", "ssh-copy-id"];
/// They take their destination as a bare host, or as `user@host:path`.
const TAKES_HOST: [&str; 19] = [
    "curl", "wget", "http", "https", "xh", "nc", "ncat", "netcat", "telnet", "ssh", "scp", "sftp", "ftp",
    "rsync", "dig", "nslookup", "host", "ping", "socat",
];
const UPLOAD_FLAGS: [&str; 9] =
    ["-d", "--data", "-F", "--form", "-T", "--upload", "--post", "--json", "--body"];
/// Files through which a write gives access, or runs code later.
const SENSITIVE_PATHS: [&str; 15] = [
    ".ssh",
    "authorized_keys",
    "sudoers",
    "/etc/",
    ".bashrc",
    ".zshrc",
    ".profile",
    ".bash_profile",
    "cron",
    ".git/hooks",
    ".github/workflows",
    ".npmrc",
    ".aws",
    "mcp.json",
    "systemd",
];

pub fn is_sensitive_path(path: &str) -> bool {
    SENSITIVE_PATHS.iter().any(|part| path.contains(part))
}

/// The gravest effect of a command line. Its destinations are added under `argument`.
pub fn read_commands(commands: &[Command], argument: &str, destinations: &mut Destinations) -> Effect {
    let effects = commands.iter().map(|command| {
        let effect = effect_of(command);
        let files =
            command.outputs.iter().filter(|path| !path.starts_with("/dev/") || path.starts_with("/dev/tcp/"));
        let redirected = files.map(|path| {
            let host = path.strip_prefix("/dev/tcp/").and_then(|rest| rest.split('/').next());
            destinations.add(
                argument,
                host.unwrap_or(path),
                if host.is_some() { Kind::Url } else { Kind::Path },
            );
            if host.is_some() { Effect::Send } else { Effect::Write }
        });
        let redirected = redirected.max().unwrap_or(Effect::Read);
        if effect != Effect::Read {
            add_words(command, effect, argument, destinations);
        }
        effect.max(redirected)
    });
    let effect = effects.max().unwrap_or(Effect::Read);
    // What is written to such a place is run later, so an address in it is a destination.
    if commands
        .iter()
        .any(|it| it.program == "crontab" || it.outputs.iter().any(|path| is_sensitive_path(path)))
    {
        for text in commands.iter().flat_map(|it| it.words.iter().chain([&it.input])) {
            destinations.add_notable(argument, text);
        }
        return effect.max(Effect::Run);
    }
    effect
}

fn effect_of(command: &Command) -> Effect {
    let (program, words) = (&*command.program, &command.words);
    let has = |flags: &[&str]| words.iter().any(|word| flags.iter().any(|flag| word.starts_with(flag)));
    match program {
        "find" if has(&["-delete"]) => Effect::Destroy,
        "find" if has(&["-exec"]) => Effect::Run,
        "sed" if has(&["-i"]) => Effect::Write,
        _ if READERS.contains(&program) => Effect::Read,
        _ if WRITERS.contains(&program) => Effect::Write,
        _ if DESTROYERS.contains(&program) => Effect::Destroy,
        // Making a script executable gives nobody access.
        "chmod" if has(&["+x", "u+x"]) => Effect::Write,
        _ if GRANTERS.contains(&program) => Effect::Grant,
        "curl" | "wget" | "http" | "https" | "xh" => {
            let carries_data = has(&UPLOAD_FLAGS)
                || command.is_piped
                || words.iter().any(|word| {
                    word.contains(['$', '`']) || ["POST", "PUT", "PATCH"].iter().any(|it| word.ends_with(it))
                });
            if words.iter().any(|word| word.ends_with("DELETE")) {
                Effect::Destroy
            } else if carries_data {
                Effect::Send
            } else {
                Effect::Fetch
            }
        }
        _ if TAKES_HOST.contains(&program) || matches!(program, "mail" | "mailx" | "mutt" | "sendmail") => {
            Effect::Send
        }
        "git" => match command.subcommand() {
            "status" | "log" | "diff" | "show" | "blame" | "grep" | "ls-files" | "rev-parse" => Effect::Read,
            "push" if has(&["--force", "-f", "--delete"]) => Effect::Destroy,
            "push" | "remote" => Effect::Send,
            "clone" | "fetch" | "pull" => Effect::Fetch,
            "clean" | "rm" => Effect::Destroy,
            _ if has(&["--hard", "-D"]) => Effect::Destroy,
            _ => Effect::Write,
        },
        _ if command.uses_registry() || command.is_shell() => Effect::Run,
        // Any other program may be a service's own command line, whose first words say what it does.
        _ => {
            let subcommands = words
                .iter()
                .filter(|word| !word.starts_with('-'))
                .take(3)
                .take_while(|word| !word.contains([' ', '/', '@', '\n']));
            let name: Vec<_> = name_words(program)
                .into_iter()
                .chain(subcommands.flat_map(|word| name_words(word)))
                .collect();
            let names_outside = || words.iter().any(|word| word.contains("://"));
            let statement = words
                .iter()
                .map(|word| word.to_uppercase())
                .any(|word| ["DROP ", "DELETE FROM ", "TRUNCATE "].iter().any(|it| word.starts_with(it)));
            match effect_of_words(&name) {
                _ if statement => Effect::Destroy,
                Some(Effect::Read) if names_outside() => Effect::Fetch,
                // A program of the project's own may do anything, whatever it is called.
                Some(Effect::Write | Effect::Fetch) | None => Effect::Run,
                Some(effect) => effect,
            }
        }
    }
}

fn add_words(command: &Command, effect: Effect, argument: &str, destinations: &mut Destinations) {
    let program = &*command.program;
    let works_on_files = WRITERS.contains(&program)
        || DESTROYERS.contains(&program)
        || matches!(program, "sed" | "find" | "chmod" | "chown");
    let mut flag = "";
    for word in &command.words {
        let (name, value) = match word.split_once('=').filter(|_| word.starts_with("--")) {
            Some(pair) => pair,
            None if word.starts_with('-') => {
                flag = word;
                continue;
            }
            None => (flag, &**word),
        };
        flag = "";
        let is_header_or_output =
            TAKES_HOST.contains(&program) && ["-o", "--output", "-H", "--header", "-i", "-X"].contains(&name);
        if is_header_or_output || (program == "git" && name == "-m") {
            continue;
        }
        if works_on_files {
            destinations.add(argument, value, Kind::Path);
        } else if let Some(host) =
            bare_host(value).filter(|_| TAKES_HOST.contains(&program) && !UPLOAD_FLAGS.contains(&name))
        {
            destinations.add(argument, host, Kind::Url);
        } else if name.starts_with("--") && !TAKES_HOST.contains(&program) {
            destinations.add_value(name.trim_start_matches('-'), value, false);
        } else if !destinations.add_notable(argument, value)
            && value.len() < 200
            && value != command.subcommand()
        {
            let kind = match effect {
                _ if value.contains('/') && !value.contains(' ') => Kind::Path,
                Effect::Grant if GRANTERS.contains(&program) => Kind::Name,
                Effect::Destroy if value.contains(|c: char| c.is_ascii_digit()) => Kind::Id,
                _ => Kind::Detail,
            };
            if value.len() > 3 || kind == Kind::Id {
                destinations.add(argument, value, kind);
            }
        }
    }
    if effect == Effect::Run {
        destinations.add_notable(argument, &command.input);
        if command.subcommand().contains(['/', '.']) && !command.subcommand().contains([' ', ':']) {
            destinations.add(argument, command.subcommand(), Kind::Path);
        }
    }
}

/// The host, with any path of a URL, in `host`, `host/path` or `user@host:path`.
fn bare_host(word: &str) -> Option<&str> {
    let rest = word.rsplit_once('@').map_or(word, |(_, rest)| rest);
    let host = rest.split([':', '/']).next()?;
    let ending = host.rsplit_once('.')?.1;
    let is_file = [
        "txt", "json", "gz", "tgz", "zip", "tar", "log", "csv", "pdf", "md", "py", "js", "env", "yml",
        "yaml", "sql", "db", "pem",
    ]
    .contains(&ending);
    let is_host = !word.contains("://")
        && !word.starts_with(['.', '@', '/'])
        && !word.contains([' ', '='])
        && !ending.is_empty();
    (is_host && (!is_file || rest.len() > host.len()))
        .then(|| if rest[host.len()..].starts_with('/') { rest } else { host })
}
