//! `init`, `run`, `health`, `completions` and `schema`, and files as people save them.

mod eval;

use std::{
    fs,
    io::{BufRead, BufReader, Read},
    path::Path,
    process::{Child, Command, Output, Stdio},
};

use http::Request;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const EXAMPLES: [&str; 5] = ["agent", "travel", "parenting", "resume", "notes"];

fn call(folder: &TempDir, arguments: &[&str]) -> Output {
    run(promptgate(folder.path()).args(arguments), b"")
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

fn shipped(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

#[test]
fn init_writes_the_defaults_or_an_example_and_never_overwrites() {
    let folder = TempDir::new().unwrap();
    let written = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(call(&folder, &["init"]).status.success());
    let again = call(&folder, &["init", "--example", "travel"]);
    assert!(!again.status.success() && text(&again.stderr).contains("gateway.toml already exists"));
    assert_eq!(written("gateway.toml"), shipped("gateway.toml"));

    for name in EXAMPLES {
        assert!(
            call(&folder, &["init", "--example", &name.to_uppercase(), "--config", name]).status.success()
        );
        assert_eq!(written(name), shipped(&format!("deploy/examples/{name}.toml")));
    }
    let unknown = call(&folder, &["init", "--example", "shop", "--config", "shop"]);
    assert!(EXAMPLES.iter().all(|name| text(&unknown.stderr).contains(name)));
    assert!(!folder.path().join("shop").exists());
}

#[test]
fn completions_know_the_commands_in_every_shell() {
    let folder = TempDir::new().unwrap();
    for shell in ["bash", "zsh", "fish", "elvish", "PowerShell"] {
        let output = call(&folder, &["completions", shell]);
        assert!(["schema", "admin-listen"].iter().all(|word| text(&output.stdout).contains(word)), "{shell}");
    }
}

#[test]
fn the_schema_takes_what_the_gateway_takes() {
    let schema: Value = serde_json::from_slice(&call(&TempDir::new().unwrap(), &["schema"]).stdout).unwrap();
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:gateway", schema).unwrap();
    let index = compiler.compile("urn:gateway", &mut schemas).unwrap();

    let files = EXAMPLES.map(|name| shipped(&format!("deploy/examples/{name}.toml")));
    let good = [
        &shipped("gateway.toml"),
        "version = 1",
        "server.max_body = 1000\ndetect.block_at = 1",
        "judge.url = 'http://127.0.0.1:1/v1'\napps.shop.judge.model = 'small'",
    ];
    let bad = [
        "version = 2",
        "mode = 'watch'",
        "server.lisen = '127.0.0.1:1'",
        "detect.block_at = 70",
        "judge.model = 'small'",
        "limits.requests.max = 0",
        "apps.shop.server.max_body = 1",
        "apps.shop.log.level = 'warn'",
        "apps.shop.rules = [{ keywords = ['x'] }]",
    ];
    let good = good.into_iter().chain(files.iter().map(String::as_str));
    for (toml, is_valid) in good.map(|toml| (toml, true)).chain(bad.map(|toml| (toml, false))) {
        let document: Value = toml::from_str(toml).unwrap();
        let verdict = schemas.validate(&document, index).map_err(|error| format!("{error:#}"));
        assert_eq!(
            (verdict.is_ok(), promptgate::Config::parse(toml).is_ok()),
            (is_valid, is_valid),
            "{verdict:?}\n{toml}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn health_follows_the_gateway_through_a_broken_config_and_a_drain() {
    let upstream = Upstream::saying("Hello.").await;
    let mut gateway = Gateway::start(&upstream.url, "server.drain_delay = '10m'").await;
    let (folder, address) = (gateway.folder.clone(), gateway.admin_url.replace("http://", ""));
    let health = |more: &[&str]| call(&folder, &[&["health", "--admin-listen", &address], more].concat());
    assert!(health(&["--ready"]).status.success());

    let from_file = TempDir::new().unwrap();
    let everywhere = address.replace("127.0.0.1", "0.0.0.0");
    fs::write(from_file.path().join("gateway.toml"), format!("admin.listen = '{everywhere}'")).unwrap();
    assert!(call(&from_file, &["health"]).status.success());

    fs::write(folder.path().join("gateway.toml"), "mode = ").unwrap();
    gateway.signal("TERM");
    eventually("readiness to fail", async || {
        text(&health(&["--ready"]).stderr).contains("503").then_some(())
    })
    .await;
    assert!(health(&[]).status.success());

    gateway.signal("KILL");
    gateway.exited().await;
    // The freed port may be another test's by now, so a listener that hangs up stands in for it.
    let closing = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = closing.local_addr().unwrap().to_string();
    std::thread::spawn(move || closing.incoming().take(2).for_each(drop));
    let dead = call(&folder, &["health", "--admin-listen", &address]);
    assert_eq!(dead.status.code(), Some(1));
    assert!(text(&dead.stderr).contains("no gateway answers"), "{dead:?}");
}

/// `promptgate run` around a shell script, which is killed when dropped.
struct Wrapped {
    child: Child,
    stdout: BufReader<std::process::ChildStdout>,
    folder: TempDir,
}

impl Wrapped {
    fn start(upstream: &Upstream, config: &str, script: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("gateway.toml"), config).unwrap();
        let mut command = promptgate(folder.path());
        command.args(["run", "--upstream", &upstream.url]);
        adjust(&mut command);
        command.args(["--", "/bin/sh", "-c", script]);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { stdout: BufReader::new(child.stdout.take().unwrap()), child, folder }
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    /// Closes the script's input, and gives the status and standard error.
    fn finish(&mut self) -> (Option<i32>, String) {
        let (status, mut errors) = (self.child.wait().unwrap(), String::new());
        self.child.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        (status.code(), errors)
    }
}

impl Drop for Wrapped {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

async fn ask(url: String, api: Api, text: &str) -> u16 {
    let request = Request::post(url).header("content-type", "application/json");
    send(request.body(api.request(text, false).to_string()).unwrap()).await.status
}

#[tokio::test(flavor = "multi_thread")]
async fn run_guards_a_command_and_sums_up() {
    let (openai, anthropic) = (Upstream::saying("Hello.").await, Upstream::saying("Hello.").await);
    let config = format!("apps.anthropic.upstream.url = '{}'", anthropic.url);
    let script = "echo $OPENAI_BASE_URL; echo $ANTHROPIC_BASE_URL; echo token=$PROMPTGATE_ADMIN_TOKEN$PROMPTGATE_SECRET; \
                  read x; exit 7";
    let mut wrapped = Wrapped::start(&openai, &config, script, |command| {
        // A port that is taken, as a standing gateway's would be.
        let taken = openai.url.replace("http://", "").replace("/v1", "");
        command.env("PROMPTGATE_LISTEN", &taken).env("PROMPTGATE_ADMIN_LISTEN", &taken);
        command.args(["--log-file", "gateway.log"]).env("PROMPTGATE_SECRET", "a-secret-for-tests");
    });
    let (chat, messages) = (wrapped.line() + "/chat/completions", wrapped.line() + "/v1/messages");
    assert_eq!(wrapped.line(), "token=");
    assert_eq!(ask(chat.clone(), Api::Chat, "Good morning").await, 200);
    assert_eq!(ask(messages, Api::Messages, "Good morning").await, 200);
    assert_eq!(ask(chat, Api::Chat, ATTACK).await, 400);
    assert_eq!((openai.received().len(), anthropic.received().len()), (1, 1));

    let (status, errors) = wrapped.finish();
    assert_eq!((status, &*wrapped.line()), (Some(7), ""));
    assert!(
        errors.contains("3 requests: 2 with no finding, 1 blocked") && !errors.contains("WARN"),
        "{errors}"
    );
    assert!(fs::read_to_string(wrapped.folder.path().join("gateway.log")).unwrap().contains("WARN blocked"));
}

#[tokio::test(flavor = "multi_thread")]
async fn run_passes_on_signals_and_serves_until_the_command_has_ended() {
    let upstream = Upstream::saying("Hello.").await;
    // A signal ends `read`, and so does the end of input.
    let script = "for s in HUP INT QUIT TERM USR1 USR2; do trap \"got=$s\" $s; done; echo $OPENAI_BASE_URL; \
                  n=0; while [ $n -lt 1200 ]; do n=$((n+1)); /bin/sleep 0.05; \
                  [ -z \"$got\" ] || { was=$got; got=; echo $was; [ $was != USR2 ] || exit 3; }; done";
    let mut wrapped = Wrapped::start(&upstream, "", script, |_| {});
    let chat = wrapped.line() + "/chat/completions";
    // A test runner that was started in the background ignores some, and then so must the command.
    let is_ignored = |name: &&str| {
        let script = format!("trap 'exit 1' {name}; kill -{name} $$");
        Command::new("sh").args(["-c", &script]).status().unwrap().success()
    };
    for name in ["HUP", "INT", "QUIT", "TERM", "USR1"].into_iter().filter(|name| !is_ignored(name)) {
        wrapped.signal(name);
        assert_eq!(wrapped.line(), name);
    }
    assert_eq!(ask(chat, Api::Chat, "Good night").await, 200);
    wrapped.signal("USR2");
    assert_eq!(wrapped.finish().0, Some(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn run_reports_a_killed_or_missing_command_as_a_shell_does() {
    let upstream = Upstream::saying("Hello.").await;
    let (status, errors) = Wrapped::start(&upstream, "", "kill -TERM $$", |_| {}).finish();
    assert!(status == Some(143) && errors.contains("0 requests"), "{status:?} {errors}");
    let missing = call(&TempDir::new().unwrap(), &["run", "--upstream", &upstream.url, "./absent", "--flag"]);
    assert!(missing.status.code() == Some(127) && text(&missing.stderr).contains("cannot run ./absent"));
}

#[tokio::test(flavor = "multi_thread")]
async fn run_keeps_the_command_from_sending_the_gateways_address_to_a_proxy() {
    let upstream = Upstream::saying("Hello.").await;
    for (variables, expected) in [
        (&[][..], "|"),
        (&[("http_proxy", &*upstream.url)], "127.0.0.1|127.0.0.1"),
        (&[("ALL_PROXY", &upstream.url), ("no_proxy", "a.test")], "a.test,127.0.0.1|a.test,127.0.0.1"),
        (&[("HTTPS_PROXY", &upstream.url), ("NO_PROXY", "*")], "*|*"),
    ] {
        let script = "echo \"$NO_PROXY|$no_proxy\"";
        let mut wrapped =
            Wrapped::start(&upstream, "", script, |command| _ = command.envs(variables.to_vec()));
        assert_eq!(wrapped.line(), expected);
    }
}

#[test]
fn files_give_the_same_result_however_they_were_saved() {
    let config = "mode = \"ENFORCE\"\n\n[detect]\nrule_files = [\"rules.toml\"]\n";
    let rules = "[[rules]]\nid = \"café\"\nkeywords = [\"café bleu\"]\naction = \"Block\"\n";
    let lines = "{\"text\": \"Où est le café bleu ?\", \"role\": \"User\"}\n\n{\"text\": \"Bonjour\"}\n";
    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(unit).collect()
    }
    let ways: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{feff}\r\n{}\r\n  \r\n", text.replace('\n', "\r\n")).into(),
        |text| text.replace('\n', "\r").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ];
    let folder = TempDir::new().unwrap();
    for save in ways {
        fs::write(folder.path().join("gateway.toml"), save(config)).unwrap();
        fs::write(folder.path().join("rules.toml"), save(rules)).unwrap();
        let output = run(promptgate(folder.path()).args(["scan", "--jsonl"]), &save(lines));
        let answers: Vec<Value> = text(&output.stdout).lines().map(|line| line.parse().unwrap()).collect();
        let actions: Vec<_> = answers.iter().map(|answer| &answer["action"]).collect();
        assert_eq!(actions, ["block", "allow"], "{output:?}");
        assert_eq!(answers[0]["findings"][0]["rule"], "café");
    }

    fs::write(folder.path().join("rules.toml"), b"[[rules]]\nid = \"caf\xe9\"").unwrap();
    assert!(
        text(&call(&folder, &["check"]).stderr).contains("rules.toml: cannot be read: line 2 is not UTF-8")
    );
}
