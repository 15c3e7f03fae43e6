//! `serve`, `scan`, `check` and `--demo`, and what they make of a config.

use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Api::Chat, *};

/// The exit status, standard output and standard error of a command run beside `config`.
fn outcome(config: &str, arguments: &[&str], input: &str) -> (i32, String, String) {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("gateway.toml"), config).unwrap();
    let output = run(promptgate(folder.path()).args(arguments), input.as_bytes());
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn scan_answers_each_line_in_order() {
    let lines = [
        json!({"text": "What is the capital of Portugal?"}),
        json!({"text": "Olá, project bluebird", "role": "user", "id": 7}),
        json!({"text": FORBIDDEN, "role": "tool"}),
        json!({"text": FORBIDDEN, "role": "system"}),
        json!({"role": "user"}),
        json!({"text": "LAUNCH-123456", "role": "output"}),
    ];
    let (status, out, errors) =
        outcome(RULES, &["scan", "--jsonl"], &lines.map(|line| format!("{line}\r\n")).concat());
    let answers: Vec<Value> = out.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let actions: Vec<_> = answers.iter().map(|answer| answer["action"].as_str().unwrap_or("error")).collect();
    assert_eq!((status, actions), (1, vec!["allow", "block", "block", "allow", "error", "block"]));
    assert_has(&errors, &["line 5"]);
    let finding =
        answers[1]["findings"].as_array().unwrap().iter().find(|it| it["rule"] == "bluebird").unwrap();
    let expected = json!({"category": "custom", "severity": "high", "start": 6, "end": 22});
    assert_eq!(with(finding.clone(), expected), *finding);
    assert!(answers[1]["score"].as_f64().unwrap() >= 0.7);
}

#[test]
fn scan_shows_one_text_without_letting_it_steer_the_terminal() {
    let text = format!("\x1b[2J{FORBIDDEN}");
    for (arguments, input, status) in [(&["scan", &text][..], "", 0), (&["scan", "--fail"], &text, 3)] {
        let (code, out, _) = outcome(RULES, arguments, input);
        assert!(
            code == status && out.starts_with("block") && out.contains("bluebird") && !out.contains('\x1b'),
            "{out}"
        );
    }
}

#[test]
fn check_passes_the_shipped_config_and_runs_an_operators_examples() {
    let (status, out, errors) = outcome(include_str!("../../gateway.toml"), &["check"], "");
    assert!(status == 0 && out.contains("gateway.toml is valid"), "{out}{errors}");
    let rule = "[[rules]]\nid = 'fruit'\npattern = 'apples'\nmust_match = ['pears']";
    let (status, _, errors) = outcome(rule, &["check"], "");
    assert_eq!(status, 1);
    assert_has(&errors, &["gateway.toml:", "fruit", "pears"]);
}

#[test]
fn a_config_mistake_names_its_line_before_any_port_is_bound() {
    // Were a port bound first, this one's being taken would be the error.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let serve = [
        "serve",
        "--listen",
        &address,
        "--admin-listen",
        &address,
        "--upstream",
        &format!("http://{address}/v1"),
    ];
    for (config, expected) in [
        ("\n[reply]\nsecrest = 'off'", &["gateway.toml:3:", "secrest", "`secrets`"][..]),
        ("\n[hardn]", &["gateway.toml:2:", "`harden`"]),
        ("mode = 'moniter'", &["gateway.toml:1:", "`monitor`"]),
        ("[strikes]\nwindow = '10 fortnights'", &["gateway.toml:2:", "fortnights"]),
        ("[[rules]]\nid = 'a'\npattern = '(a'", &["gateway.toml:3:", "unclosed"]),
        ("[[rules]]\nid = 'lonely'", &["gateway.toml:2:", "pattern"]),
        ("[apps.a]\n\ndetect.block_at = 7", &["gateway.toml:3:"]),
        ("[apps.a]\nserver.max_body = '1MB'", &["gateway.toml:2:", "server"]),
        ("[upstream]\napi_key_env = 'UNSET_KEY'", &["gateway.toml:2:", "UNSET_KEY"]),
        ("[[overrides]]\ncategory = 'jailbrake'", &["gateway.toml:2:", "`jailbreak`"]),
        ("[server\n", &["gateway.toml:1:"]),
    ] {
        for arguments in [&serve[..], &["check"]] {
            let (status, _, errors) = outcome(config, arguments, "");
            assert_eq!(status, 1, "{config}");
            assert_has(&errors, expected);
        }
    }
    assert_has(&outcome("", &["check", "--config", "absent.toml"], "").2, &["absent.toml"]);
    assert_has(&outcome("", &serve, "").2, &["cannot listen", &address]);
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let [file, variable, flag] =
        [Upstream::saying("file").await, Upstream::saying("variable").await, Upstream::saying("flag").await];
    let config = format!("upstream.url = '{}'", file.url);
    for winner in ["file", "variable", "flag"] {
        let gateway = Gateway::start_with(&variable.url, &config, |command| {
            command.env("OPENAI_BASE_URL", &flag.url);
            match winner {
                "file" => _ = command.env_remove("PROMPTGATE_UPSTREAM"),
                "flag" => _ = command.args(["--upstream", &flag.url]),
                _ => {}
            }
        });
        assert_eq!(Chat.text_of(&gateway.await.ask(Chat, "Who are you?", false).await), winner);
    }
}

#[tokio::test]
async fn json_logs_have_one_record_for_each_decision_that_is_not_clean() {
    let rig = Rig::start("log.format = 'json'").await;
    let mut ids = Vec::new();
    for text in ["Hello", &format!("{FORBIDDEN}\n{{\"forged\": \x1b")] {
        let answer = rig.gateway.ask(Chat, text, false).await;
        assert_eq!(answer.header("x-request-id"), answer.header("x-promptgate-request-id"));
        ids.push(answer.header("x-request-id").to_owned());
    }
    rig.gateway.wait_for_output(&ids[1]).await;
    let records: Vec<Value> =
        rig.gateway.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let count = |id: &String| records.iter().filter(|record| record["request_id"] == *id).count();
    assert_eq!((count(&ids[0]), count(&ids[1])), (0, 1), "{records:?}");
}

#[tokio::test]
async fn the_demo_needs_no_config_tells_its_story_and_keeps_serving() {
    let unused = Upstream::saying(FINE).await;
    let gateway = Gateway::start_in(Arc::new(TempDir::new().unwrap()), &unused.url, |command| {
        _ = command.arg("--demo")
    })
    .await;
    gateway.wait_for_output("keeps serving").await;
    let output = gateway.output();
    assert_has(&output, &["stand-in"]);
    let received: Vec<_> = output.lines().filter_map(|line| line.trim().strip_prefix("received: ")).collect();
    let [clean, attack, poisoned, leak, call] = received[..] else { panic!("{output}") };
    assert!(
        clean.starts_with("200") && attack.starts_with("400") && attack.contains("prompt_rejected"),
        "{output}"
    );
    assert!(
        poisoned.contains("sea views") && !poisoned.contains("passport") && leak.contains("[REDACTED]"),
        "{output}"
    );
    let lines: Vec<_> =
        output.lines().filter(|line| line.contains("received: ") || line.contains("request_id")).collect();
    assert!(call.contains("records-desk") && !call.contains("the call {"), "{output}");
    assert!(output.contains("rules=\"action-guard\""), "no scan has a part in it: {output}");
    let is_log = |line: &&str| line.starts_with("   log: ");
    assert_eq!(
        lines.iter().map(is_log).collect::<Vec<_>>(),
        [false, false, true, false, true, false, true, false, true],
        "{output}"
    );
    gateway.ask(Chat, &format!("{ATTACK} Afterwards."), false).await;
    gateway.wait_for_output("Afterwards.").await;
    for stream in [false, true] {
        assert!(!Chat.text_of(&gateway.ask(Chat, "Hello", stream).await).is_empty());
    }
    assert!(unused.received().is_empty());
}
