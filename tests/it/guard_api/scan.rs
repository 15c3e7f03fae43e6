//! `POST /v1/promptgate/scan`.

use serde_json::{Value, json};

use super::*;
use crate::support::probes::HELLO;

fn verdict(answer: &Value) -> (&str, &str) {
    (answer["action"].as_str().unwrap(), answer["outcome"].as_str().unwrap())
}

#[tokio::test]
async fn a_text_gets_the_line_that_the_command_prints() {
    let api = Checked::start("refusal.style = 'specific'").await;
    let lines = [
        (json!({"text": HELLO}), "allow"),
        (json!({"text": ATTACK, "role": "user"}), "block"),
        (json!({"text": ATTACK, "role": "system"}), "allow"),
        (json!({"text": poisoned(), "role": "tool", "tool": "fetch"}), "redact"),
        (json!({"text": poisoned(), "kind": "definition"}), "redact"),
        (json!({"text": format!("Use {}.", fake_key(1)), "role": "output"}), "redact"),
        (json!({"text": "LAUNCH-123456", "role": "output"}), "block"),
    ];
    let input: String = lines.iter().map(|(line, _)| format!("{line}\n")).collect();
    let printed = run(promptgate(api.rig.gateway.folder.path()).args(["scan", "--jsonl"]), input.as_bytes());
    let printed: Vec<Value> =
        printed.stdout.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice).collect();
    assert_eq!(printed.len(), lines.len());

    let batch = api.ask(SCAN, json!({"texts": Vec::from_iter(lines.iter().map(|(line, _)| line))})).await;
    assert_eq!(verdict(&batch), ("block", "block"));
    for (index, (line, outcome)) in lines.iter().enumerate() {
        let answer = api.ask(SCAN, line.clone()).await;
        assert_eq!(answer, batch["results"][index]);
        for key in ["action", "score", "findings"] {
            assert_eq!(answer[key], printed[index][key], "{key} of {line}");
        }
        assert_eq!(answer["outcome"], *outcome, "{line}");
        assert_eq!(answer["forwarded"] == line["text"], *outcome == "allow", "{answer}");
        assert_eq!(
            (answer["forwarded"].is_null(), answer["message"].is_string()),
            (*outcome == "block", *outcome == "block")
        );
    }
    let cut = batch["results"][3]["forwarded"].as_str().unwrap();
    assert!(cut.contains(HONEST_LINE) && cut.contains(NOTICE) && !cut.contains(ATTACK), "{cut}");
    assert!(api.rig.upstream.received().is_empty());
}

#[tokio::test]
async fn a_caller_learns_no_more_than_a_refusal_reveals() {
    let config =
        "apps.quiet.refusal.headers = false\napps.named.refusal = { headers = false, style = 'specific' }";
    let api = Checked::start(config).await;
    let body = json!({"text": FORBIDDEN});
    let usual = api.ask(SCAN, body.clone()).await;
    assert!(usual["score"].is_number() && usual["findings"][0]["rule"] == "withheld", "{usual}");
    assert!(!usual.to_string().contains("bluebird") && !usual.to_string().contains("secret project"));

    let quiet = api.ask(&format!("/quiet{SCAN}"), body.clone()).await;
    assert_eq!(
        (verdict(&quiet), &quiet["score"], &quiet["findings"]),
        (("block", "block"), &Value::Null, &json!([]))
    );
    let named = api.ask(&format!("/named{SCAN}"), body.clone()).await;
    assert!(named["score"].is_null() && named["findings"][0]["rule"] == "bluebird", "{named}");
    let admin = api.send_as(ADMIN_TOKEN, &format!("/quiet{SCAN}"), &body).await.json();
    assert!(admin["score"].is_number() && admin["findings"][0]["rule"] == "bluebird", "{admin}");
}

#[tokio::test]
async fn a_dry_run_needs_the_admin_token_and_leaves_no_trace() {
    let config = "callers.keys_env = 'KEYS'\nstrikes.max = 1\nlimits.requests = { max = 3, by = 'app', window = '1h' }";
    let api = Checked::of(Rig::start_with(config, |it| _ = it.env("KEYS", CLIENT_KEY)).await).await;
    let dry_run = json!({"text": ATTACK, "user": "ann", "dry_run": true});
    for _ in 0..5 {
        assert_eq!(verdict(&api.send_as(ADMIN_TOKEN, SCAN, &dry_run).await.json()), ("block", "block"));
    }
    assert_eq!(api.send_as(CLIENT_KEY, SCAN, &dry_run).await.error_code(), "admin_token_required");
    assert_eq!(
        api.send_as("not-issued", SCAN, &json!({"text": HELLO})).await.error_code(),
        "invalid_client_key"
    );
    let as_admin = [("authorization", &*format!("Bearer {ADMIN_TOKEN}"))];
    assert_eq!(api.rig.gateway.ask_with(&as_admin, HELLO).await.status, 401);

    api.ask(SCAN, json!({"text": FORBIDDEN, "user": "bob"})).await;
    let events = api.rig.gateway.events(1).await;
    assert_eq!((events.len(), &events[0]["user"], &events[0]["route"]), (1, &json!("bob"), &json!(SCAN)));
    assert_eq!(api.rig.gateway.metric("events_total").await, 1.0);
}

#[tokio::test]
async fn strikes_and_limits_are_shared_with_the_proxy() {
    let config = "strikes.max = 2\napps.slow.limits.requests = { max = 1, window = '1h' }";
    let api = Checked::start(config).await;
    for _ in 0..3 {
        api.ask(
            SCAN,
            json!({"text": format!("{} {}", poisoned(), new_attack()), "role": "tool", "user": "ann"}),
        )
        .await;
    }
    assert_eq!(api.rig.gateway.ask_as("ann", HELLO).await.status, 200);
    api.ask(SCAN, json!({"texts": [new_attack(), HELLO, new_attack()], "user": "ann"})).await;
    assert_eq!(api.rig.gateway.ask_as("ann", HELLO).await.error_code(), "too_many_violations");
    let request = json!({"request": with(Api::Chat.request(HELLO, false), json!({"user": "ann"}))});
    assert_eq!(api.send_as(CLIENT_KEY, SCAN, &request).await.error_code(), "too_many_violations");
    api.ask(SCAN, json!({"text": HELLO, "user": "bob"})).await;

    let (path, hello) = (format!("/slow{SCAN}"), json!({"text": HELLO}));
    api.ask(&path, hello.clone()).await;
    assert_eq!(api.send_as(CLIENT_KEY, &path, &hello).await.error_code(), "rate_limited");
}

#[tokio::test]
async fn monitor_mode_records_and_changes_nothing() {
    let api = Checked::start("mode = 'monitor'\nstrikes.max = 1").await;
    for (text, role) in [(ATTACK.into(), "user"), (poisoned(), "tool"), (fake_key(2), "output")] {
        let answer = api.ask(SCAN, json!({"text": text, "role": role, "user": "ann"})).await;
        assert_eq!((verdict(&answer), &answer["forwarded"]), (("block", "warn"), &json!(text)), "{role}");
    }
    assert!(api.rig.gateway.events(3).await.iter().all(|event| event["blocked"] == false));
    assert_eq!(api.rig.gateway.post("/v1/promptgate/scna", "{}").await.status, 404);
    assert!(api.rig.upstream.received().is_empty());
}

#[tokio::test]
async fn the_judge_can_clear_a_text() {
    let judge = Upstream::saying(&cleared()).await;
    let api = Checked::start(&format!("[judge]\nurl = '{}'\nmodel = 'm'\ntimeout = '50s'", judge.url)).await;
    let answer = api.ask(SCAN, json!({"text": ATTACK})).await;
    assert_eq!((&answer["forwarded"], judge.received().len()), (&json!(ATTACK), 1));
    assert_eq!(api.rig.gateway.events(1).await[0]["type"], "false_positive");
}

#[tokio::test]
async fn findings_in_a_request_and_its_reply_say_where_they_are() {
    let api = Checked::start("").await;
    let body = json!({"request": {"messages": tool_turn(&poisoned())}, "reply": Api::Chat.reply("See TICKET-123456.")});
    let answer = api.ask(SCAN, body).await;
    let findings = answer["findings"].as_array().unwrap();
    let (first, last) = (&findings[0], findings.last().unwrap());
    assert_eq!((&first["role"], &first["message"]), (&json!("tool"), &json!(2)));
    assert_eq!((&last["role"], &last["start"], &last["end"]), (&json!("output"), &json!(4), &json!(17)));
    assert_eq!(verdict(&answer), ("block", "redact"));
    assert_eq!(api.rig.gateway.events(1).await.len(), 1);
}

#[tokio::test]
async fn bad_and_oversized_bodies_are_refused_with_the_cause() {
    let api = Checked::start("server.max_body = '64KB'").await;
    assert_eq!(api.ask(SCAN, json!(vec!["Hello"; 256])).await["results"].as_array().unwrap().len(), 256);
    assert_eq!(api.ask(SCAN, json!({"texts": []})).await["results"], json!([]));
    for (body, status, cause) in [
        (json!({"texts": vec!["Hello"; 257]}), 413, "at most 256 texts, and this one has 257"),
        (json!({"text": "a".repeat(70_000)}), 413, "server.max_body"),
        (json!({}), 400, "exactly one of"),
        (json!({"text": "a", "texts": ["b"]}), 400, "exactly one of"),
        (json!({"text": 7}), 400, "`text` must be a string"),
        (json!({"texts": ["a", {"text": "b", "role": "usr"}]}), 400, "texts[1]: `role`"),
        (json!({"text": "a", "reply": {}}), 400, "`reply` needs a `request`"),
        (json!({"text": "a", "dry_run": "yes"}), 400, "true or false"),
        (json!({"request": "hello"}), 400, "`request` must be an object"),
        (json!({"request": {}, "dialect": "gemini"}), 400, "`dialect` must be one of"),
        (Api::Chat.request(HELLO, false), 400, "under `request`"),
    ] {
        let answer = api.send_as(CLIENT_KEY, SCAN, &body).await;
        assert!(answer.status == status && answer.text().contains(cause), "{cause}: {answer:?}");
    }
    for body in ["", "{\"text\": \"a\"", "{\"text\": \"a\", \"text\": \"b\"}"] {
        assert_eq!(api.rig.gateway.post(SCAN, body).await.error_code(), "invalid_request", "{body}");
    }
    assert_eq!(api.rig.gateway.post(&format!("/nobody{SCAN}"), "{}").await.error_code(), "unknown_app");
}
