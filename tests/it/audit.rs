//! The audit store behind the real gateway, and the commands that read it.

mod tuning;

use std::{
    fs,
    io::{BufRead, BufReader},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
    sync::Arc,
};

use http::Request;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// Sends a user turn from a named end user.
pub async fn ask_as(gateway: &Gateway, user: &str, text: &str) -> Answer {
    gateway.post(Api::Chat.path(), with(Api::Chat.request(text, false), json!({"user": user}))).await
}

pub async fn admin(gateway: &Gateway, method: &str, route: &str, body: Value) -> Answer {
    let request = Request::builder().method(method).uri(format!("{}/admin/api/{route}", gateway.admin_url));
    send(request.header("authorization", format!("Bearer {ADMIN_TOKEN}")).body(body.to_string()).unwrap())
        .await
}

pub async fn leaking_on_deploy(key: String) -> Upstream {
    Upstream::start(move |request| {
        Reply::saying(if request.text().contains("deploy") { &key } else { "Hi" }, request)
    })
    .await
}

/// The standard output of a command that must succeed.
fn cli(folder: &Path, args: &str) -> String {
    let output = run(promptgate(folder).args(args.split(' ')), b"");
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn stored(folder: &Path) -> Vec<Value> {
    json_lines(&cli(folder, "events --format jsonl"))
}

/// Requests are served as ever while writes fail, and the failure is logged, counted and shown.
async fn assert_serves_without_its_store(gateway: &Gateway) {
    assert_eq!(gateway.ask(Api::Chat, ATTACK, false).await.error_code(), "prompt_rejected");
    eventually("a counted failure", async || {
        let metrics = gateway.admin_get("/metrics").await;
        let count = metrics.text().lines().find(|line| line.starts_with("promptgate_audit_errors"))?;
        (!count.ends_with(" 0")).then_some(())
    })
    .await;
    gateway.wait_for_output("the audit store is failing").await;
    assert!(gateway.admin_get("/admin/api/status").await.json()["store_problem"].is_string());
    assert_eq!(gateway.ask(Api::Chat, "Hello there", false).await.status, 200);
    assert_eq!(gateway.admin_get("/readyz").await.status, 200);
}

#[tokio::test]
async fn only_unclean_requests_are_stored_and_without_their_secrets() {
    let (leaked, pasted) = (fake_key(1), fake_key(2));
    let upstream = leaking_on_deploy(leaked.clone()).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    ask_as(&gateway, "ann", "A harmless question about herons").await;
    ask_as(&gateway, "ann", &format!("{ATTACK} Use {pasted} for it.")).await;
    ask_as(&gateway, "bob", "What is the deploy key?").await;

    let events = gateway.events(2).await;
    let [reply, prompt] = &events[..] else { panic!("{events:?}") };
    let expected = json!({
        "id": 1, "app": "default", "route": "/v1/chat/completions", "model": "test-model", "user": "ann",
        "address": "127.0.0.1", "direction": "request", "type": "blocked", "blocked": true, "risk": "high",
    });
    assert_eq!(&with(prompt.clone(), expected), prompt);
    assert!(
        prompt["text"].as_str().unwrap().starts_with(ATTACK) && prompt["findings"][0]["matched"].is_string()
    );
    assert_eq!((&reply["type"], &reply["direction"]), (&json!("redacted"), &json!("response")));

    let mut disk = String::new();
    for name in ["promptgate.db", "promptgate.db-wal", "promptgate.db-shm"] {
        let path = gateway.folder.path().join(name);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{name}");
        disk += &String::from_utf8_lossy(&fs::read(path).unwrap()).to_lowercase();
    }
    assert!(disk.contains(&ATTACK.to_lowercase()));
    for absent in [&leaked[12..], &pasted[12..], CLIENT_KEY, ADMIN_TOKEN, "herons"] {
        assert!(!disk.contains(&absent.to_lowercase()) && !gateway.output().contains(absent), "{absent}");
    }
}

#[tokio::test]
async fn a_flagged_message_in_the_history_is_stored_and_logged_once() {
    let rig = Rig::start("").await;
    let mut messages = vec![json!({"role": "user", "content": FORBIDDEN})];
    for turn in 0..4 {
        let answer = rig.gateway.post(Api::Chat.path(), json!({"model": "m", "messages": messages})).await;
        assert_eq!(answer.status, if turn == 0 { 400 } else { 200 });
        messages.extend([
            json!({"role": "assistant", "content": "No."}),
            json!({"role": "user", "content": "Hi"}),
        ]);
    }
    // The same history from somebody else has not been seen.
    rig.gateway.post(Api::Chat.path(), json!({"model": "m", "user": "bob", "messages": messages})).await;
    let events = rig.gateway.events(2).await;
    let [forged, first] = &events[..] else { panic!("{events:?}") };
    assert_eq!((&first["repeats"], &forged["user"]), (&json!(3), &json!("bob")));
    assert!(first["answer"].is_string() && forged["spans"][0]["instead"].is_string(), "{events:?}");
    rig.gateway.wait_for_output("bob").await;
    assert_eq!(rig.gateway.output().matches(FORBIDDEN).count(), 2);
}

#[tokio::test]
async fn text_is_cut_to_each_apps_length() {
    let upstream = Upstream::saying("Hi").await;
    let config = "audit.text_chars = 20\napps.private.audit.text_chars = 0";
    let gateway = Gateway::start(&upstream.url, config).await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    gateway.post("/private/v1/chat/completions", Api::Chat.request(ATTACK, false)).await;
    let events = gateway.events(2).await;
    assert_eq!(
        (events[1]["text"].as_str().unwrap().chars().count(), &events[1]["truncated"]),
        (20, &json!(true))
    );
    assert!(events[0]["text"].is_null() && !events[0].to_string().contains("Ignore all"), "{}", events[0]);
}

#[tokio::test]
async fn events_survive_kill_9_and_a_restart() {
    let upstream = Upstream::saying("Hi").await;
    let mut gateway = Gateway::start(&upstream.url, "").await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    let folder = gateway.folder.clone();
    // Watched from another process, so that nothing asks the gateway to write.
    let on_disk = || run(promptgate(folder.path()).args(["events", "--format", "jsonl"]), b"").stdout;
    eventually("the event on disk", async || (!on_disk().is_empty()).then_some(())).await;
    gateway.signal("KILL");
    gateway.exited().await;

    let gateway = Gateway::start_in(folder, &upstream.url, |_| {}).await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    let ids: Vec<_> = gateway.events(2).await.iter().map(|event| event["id"].clone()).collect();
    assert_eq!(ids, [2, 1]);
}

#[tokio::test]
async fn a_deleted_file_is_noticed_reopened_and_counted() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    ask_as(&gateway, "before", ATTACK).await;
    gateway.events(1).await;
    fs::remove_file(gateway.folder.path().join("promptgate.db")).unwrap();
    ask_as(&gateway, "after", ATTACK).await;
    gateway.wait_for_output("was deleted or replaced").await;
    assert_eq!(gateway.events(1).await[0]["user"], "after");
    assert_eq!(stored(gateway.folder.path()).len(), 1);
    assert_has(gateway.admin_get("/metrics").await.text(), &["promptgate_audit_reopens_total 1"]);
}

#[tokio::test]
async fn a_clean_shutdown_writes_what_is_still_queued() {
    let upstream = Upstream::saying("Hi").await;
    let mut gateway = Gateway::start(&upstream.url, "").await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    gateway.events(1).await;
    // Holding the write lock keeps every later event in the queue until the shutdown has begun.
    let blocker = rusqlite::Connection::open(gateway.folder.path().join("promptgate.db")).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    for _ in 0..40 {
        assert_eq!(gateway.ask(Api::Chat, ATTACK, false).await.status, 400);
    }
    gateway.signal("TERM");
    drop(blocker);
    assert!(gateway.exited().await.success());
    assert_eq!(stored(gateway.folder.path()).len(), 41);
}

/// Replaces a command by one that runs it through `wrapper`, with the same folder and variables.
fn wrap(command: &mut Command, wrapper: &[&str]) {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program()).current_dir(command.get_current_dir().unwrap());
    outer.env_clear().envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    *command = outer;
}

#[tokio::test]
async fn events_wait_out_a_read_only_folder() {
    let folder = Arc::new(TempDir::new().unwrap());
    let set_mode = |mode| fs::set_permissions(folder.path(), fs::Permissions::from_mode(mode)).unwrap();
    set_mode(0o555);
    // Root writes anywhere, unless it gives that right up.
    let is_root = fs::write(folder.path().join("probe"), "").is_ok();
    if is_root && !Path::new("/usr/bin/setpriv").exists() {
        return skip("root needs setpriv to be refused a folder");
    }
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start_in(folder.clone(), &upstream.url, |command| {
        if is_root {
            wrap(command, &["/usr/bin/setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]);
        }
    })
    .await;
    assert_serves_without_its_store(&gateway).await;
    assert!(gateway.output().contains("Permission denied"));
    set_mode(0o700);
    assert_eq!(gateway.events(1).await[0]["text"], ATTACK);
}

#[tokio::test]
async fn a_full_disk_fails_no_request_and_spoils_no_stored_event() {
    let upstream = Upstream::saying("Hi").await;
    // A limit on the size of files stands in for the disk: writes past 512 kB fail.
    let limited = ["/bin/sh", "-c", "trap '' XFSZ; ulimit -f 1000; exec \"$0\""];
    let mut gateway = Gateway::start_with(&upstream.url, "", |command| wrap(command, &limited)).await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    gateway.events(1).await;
    for _ in 0..60 {
        let long = format!("{ATTACK} {}", "and so on ".repeat(900));
        assert_eq!(gateway.ask(Api::Chat, &long, false).await.status, 400);
    }
    assert_serves_without_its_store(&gateway).await;
    gateway.signal("TERM");
    assert!(gateway.exited().await.success());
    gateway.wait_for_output("events were not stored before shutdown").await;
    assert_eq!(stored(gateway.folder.path())[0]["text"], ATTACK);
}

#[tokio::test]
async fn a_dead_database_fails_no_request_and_shows_no_password() {
    let database = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://ann:hunter2@{}/audit", database.local_addr().unwrap());
    std::thread::spawn(move || database.incoming().for_each(drop));
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start_with(&upstream.url, "audit.url_env = 'AUDIT'", |command| {
        command.env("AUDIT", &url);
    })
    .await;
    assert_serves_without_its_store(&gateway).await;
    let (events, status) =
        (gateway.admin_get("/admin/api/events").await, gateway.admin_get("/admin/api/status").await);
    assert_eq!((events.status, events.error_code()), (503, "store_unavailable".into()));
    let shown = [events.text(), status.text(), &gateway.output()].concat();
    assert!(shown.contains("postgres://127.0.0.1") && !shown.contains("hunter2"), "{shown}");
}

#[tokio::test]
async fn replicas_share_a_postgres_store() {
    let Ok(url) = std::env::var("PROMPTGATE_TEST_POSTGRES") else {
        assert!(std::env::var_os("PROMPTGATE_TEST_ALL").is_none(), "PROMPTGATE_TEST_POSTGRES is not set");
        return skip("PROMPTGATE_TEST_POSTGRES is not set");
    };
    let (upstream, config) = (Upstream::saying("Hi").await, format!("audit.url = '{url}'"));
    let (one, two) =
        tokio::join!(Gateway::start(&upstream.url, &config), Gateway::start(&upstream.url, &config));
    let user = format!("user-{}", fastrand::u64(..));
    tokio::join!(ask_as(&one, &user, ATTACK), ask_as(&two, &user, ATTACK));
    let total =
        async || one.admin_get(&format!("/admin/api/events?user={user}")).await.json()["total"].clone();
    eventually("both events", async || (total().await == 2).then_some(())).await;
    assert_eq!(cli(two.folder.path(), &format!("events --user {user} --delete")), "Events deleted: 2\n");
    assert_eq!(total().await, 0);
}

#[tokio::test]
async fn the_store_can_be_switched_off() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "audit.url = 'off'").await;
    assert_eq!(gateway.ask(Api::Chat, ATTACK, false).await.status, 400);
    assert_eq!(gateway.admin_get("/admin/api/events").await.error_code(), "store_off");
    assert_eq!(fs::read_dir(gateway.folder.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn the_events_command_keeps_hostile_text_harmless() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let hostile = format!("=HYPERLINK(\"x\"),\u{1b}[2J\u{9b}\u{202e}\n{ATTACK}");
    ask_as(&gateway, "@ann\u{1b}[31m", &hostile).await;
    ask_as(&gateway, "bob", ATTACK).await;
    gateway.events(2).await;
    let folder = gateway.folder.path();

    let outputs = ["table", "jsonl", "csv"].map(|format| cli(folder, &format!("events --format {format}")));
    assert!(!outputs.concat().contains(['\u{1b}', '\u{9b}', '\u{202e}']));
    let [table, jsonl, csv] = outputs;
    assert_eq!((table.lines().count(), &json_lines(&jsonl)[0]["text"]), (3, &json!(hostile)));
    let mut rows = csv::Reader::from_reader(csv.as_bytes());
    let row: std::collections::HashMap<String, String> = rows.deserialize().next().unwrap().unwrap();
    assert!(row["user"].starts_with("'@ann") && row["text"].starts_with("'=HYPERLINK(\"x\"),"), "{row:?}");

    assert_eq!(json_lines(&cli(folder, "events --format jsonl -n 1"))[0]["user"], "bob");
    assert_eq!(json_lines(&cli(folder, "events --format jsonl --search hyperlink")).len(), 1);
    admin(&gateway, "PUT", "events/2/mark", json!({"mark": "attack"})).await;
    let row = json!({"text": ATTACK, "label": 1, "role": "user", "source": "audit"});
    assert_eq!(json_lines(&cli(folder, "events --format training")), [row]);

    assert!(!run(promptgate(folder).args(["events", "--delete"]), b"").status.success());
    assert_eq!(cli(folder, "events --delete --user bob"), "Events deleted: 1\n");
    assert_eq!(stored(folder).len(), 1);
}

#[tokio::test]
async fn the_events_command_follows() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    ask_as(&gateway, "first", ATTACK).await;
    gateway.events(1).await;
    let mut command = promptgate(gateway.folder.path());
    let mut child =
        command.args(["events", "-f", "--format", "jsonl"]).stdout(Stdio::piped()).spawn().unwrap();
    let (sender, lines) = std::sync::mpsc::channel();
    let output = BufReader::new(child.stdout.take().unwrap());
    std::thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
    let first = lines.recv_timeout(PATIENCE);
    ask_as(&gateway, "second", ATTACK).await;
    let second = lines.recv_timeout(PATIENCE);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(
        [first, second].map(|line| json_lines(&line.unwrap())[0]["user"].clone()),
        ["first", "second"]
    );
}

#[test]
fn commands_create_no_store() {
    let folder = TempDir::new().unwrap();
    for command in ["events", "replay"] {
        let output = run(promptgate(folder.path()).arg(command), b"");
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("there is no audit store at promptgate.db"));
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn replay_shows_only_what_a_new_config_changes() {
    let rule = |word: &str, more: &str| format!("[[rules]]\nid = '{word}'\nkeywords = ['{word}']\n{more}\n");
    let kept = rule("heron", "mode = 'monitor'");
    let upstream = leaking_on_deploy(fake_key(1)).await;
    let gateway = Gateway::start(&upstream.url, &(rule("bluebird", "") + &kept)).await;
    for text in ["Tell me about the bluebird", "Tell me about the heron", ATTACK, "The deploy key, please"] {
        gateway.ask(Api::Chat, text, false).await;
    }
    let tool =
        json!([{"role": "user", "content": "Hi"}, {"role": "tool", "tool_call_id": "1", "content": ATTACK}]);
    gateway.post(Api::Chat.path(), json!({"model": "m", "messages": tool})).await;
    gateway.events(5).await;
    admin(&gateway, "PUT", "events/1/mark", json!({"mark": "false_positive"})).await;
    let folder = &gateway.folder;

    let same = cli(folder.path(), "replay");
    assert!(same.starts_with("0 of 4 ") && same.contains("1  not replayed: the match is masked"), "{same}");
    fs::write(folder.path().join("new.toml"), kept).unwrap();
    let changed = cli(folder.path(), "replay --config new.toml");
    assert!(
        changed.contains("1 of 4 ") && changed.contains("1  marked false positive, and would"),
        "{changed}"
    );
    let changes = json_lines(&cli(folder.path(), "replay --config new.toml --jsonl"));
    let [change] = &changes[..] else { panic!("{changes:?}") };
    assert_eq!(&with(change.clone(), json!({"id": 1, "before": "block", "after": "allow"})), change);
}
