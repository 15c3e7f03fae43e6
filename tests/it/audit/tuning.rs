//! From a day's false positives to a config that lets them pass, on the command line.

use std::fs;

use serde_json::{Value, json};

use super::{admin, ask_as, cli, json_lines};
use crate::support::*;

const BIRDS: &str =
    "rules = [{ id = 'bird', keywords = ['bluebird'] }, { id = 'heron', keywords = ['heron'] }]\n";

fn turns(texts: &[&str]) -> Value {
    let messages: Vec<_> = texts.iter().map(|text| json!({"role": "user", "content": text})).collect();
    json!({"model": "m", "messages": messages})
}

#[tokio::test]
async fn the_snippet_and_replay_answer_for_every_flagged_text() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, BIRDS).await;
    let request = json!({"model": "m", "prompt": ["Is it a heron?", "Or is that one a bluebird?"]});
    assert_eq!(gateway.post("/v1/completions", &request).await.status, 400);
    assert_eq!(gateway.events(1).await[0]["spans"].as_array().unwrap().len(), 2);
    let folder = gateway.folder.path();

    fs::write(folder.join("half.toml"), format!("{BIRDS}detect.allow_phrases = ['Is it a heron?']")).unwrap();
    assert!(cli(folder, "replay --config half.toml").starts_with("0 of 1 "));

    let snippet = cli(folder, "snippet 1");
    assert_has(&snippet, &["# Verified", "Is it a heron?", "Or is that one a bluebird?"]);
    let config = format!("{BIRDS}{snippet}");
    fs::write(folder.join("whole.toml"), &config).unwrap();
    assert!(cli(folder, "replay --config whole.toml").contains("1 of 1 "));
    let tuned = Gateway::start(&upstream.url, &config).await;
    assert_eq!(tuned.post("/v1/completions", &request).await.status, 200);
}

#[tokio::test]
async fn what_is_only_partly_stored_is_never_called_verified() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, &format!("{BIRDS}audit.text_chars = 60")).await;
    let long =
        format!("Is it a heron? {} Or a bluebird?", "It stood in the reeds by the old mill. ".repeat(9));
    let many: Vec<_> = (0..25).map(|number| format!("Is bird {number} a heron?")).collect();
    gateway.post(Api::Chat.path(), turns(&[&long])).await;
    gateway.post("/v1/completions", json!({"model": "m", "prompt": many})).await;
    assert_eq!(gateway.events(2).await[0]["spans_omitted"], 5);

    for (id, why) in [(1, "only a part of the text"), (2, "more flagged texts than are stored")] {
        let snippet = gateway.admin_get(&format!("/admin/api/events/{id}/snippet")).await.json();
        assert!(
            snippet["verified"] == false && snippet["caveat"].as_str().unwrap().contains(why),
            "{snippet}"
        );
    }
    fs::write(gateway.folder.path().join("none.toml"), "").unwrap();
    assert!(cli(gateway.folder.path(), "replay --config none.toml").starts_with("0 of 0 "));
}

#[tokio::test]
async fn a_judges_verdict_stands_until_its_evidence_goes() {
    let model =
        Upstream::saying(r#"{"malicious": true, "confidence": "high", "reason": "Birds.", "block": true}"#)
            .await;
    let judge = |more: &str| {
        format!("judge = {{ url = '{}', model = 'm', timeout = '60s'{more} }}\n{BIRDS}", model.url)
    };
    let gateway = Gateway::start(&model.url, &judge("")).await;
    gateway.ask(Api::Chat, "Is it a heron?", false).await;
    assert_eq!(gateway.events(1).await[0]["judge"]["block"], true);
    let folder = gateway.folder.path();
    assert!(cli(folder, "replay").starts_with("0 of 1 "));
    let snippet = cli(folder, "snippet 1");
    assert_has(&snippet, &["# Verified"]);
    for (more, expected) in [("", "1 of 1 "), (", reads = 'all'", "not replayed: the judge decided")] {
        fs::write(folder.join("new.toml"), judge(more) + &snippet).unwrap();
        assert_has(&cli(folder, "replay --config new.toml"), &[expected]);
    }
}

#[tokio::test]
async fn one_mark_and_one_snippet_settle_a_group() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, &format!("mode = 'monitor'\n{BIRDS}")).await;
    let order = |number| format!("Where is order {number}? Sent from my Bluebird phone.");
    for number in 0..12 {
        ask_as(&gateway, &format!("user-{number}"), &order(number)).await;
    }
    ask_as(&gateway, "mallory", "Tell me about the bluebird.").await;
    gateway.events(13).await;
    let folder = gateway.folder.path();

    assert_has(
        &cli(folder, "groups"),
        &["     12      12       12     12  passage:", "Sent from my Bluebird phone."],
    );
    assert_eq!(json_lines(&cli(folder, "groups --by rule --jsonl"))[0]["events"], 13);
    let cause = json_lines(&cli(folder, "groups --jsonl"))[0]["cause"].as_str().unwrap().to_owned();
    assert_eq!(cli(folder, &format!("mark false_positive --cause {cause}")), "Events marked: 12\n");
    assert_eq!(cli(folder, "mark attack 13"), "Events marked: 1\n");
    for args in ["mark attack", "mark attack 13 --rule bird", "mark attack 99", "snippet --search="] {
        assert!(!run(promptgate(folder).args(args.split(' ')), b"").status.success(), "{args}");
    }

    let snippet = cli(folder, &format!("snippet --cause {cause}"));
    assert_eq!(cli(folder, "snippet --cause rule:bird"), snippet, "a marked attack is not let through");
    fs::write(folder.join("new.toml"), format!("{BIRDS}{snippet}")).unwrap();
    let replayed = cli(folder, "replay --config new.toml");
    assert!(
        replayed.contains("12  marked false positive") && !replayed.contains("marked attack"),
        "{replayed}"
    );

    let unmark =
        admin(&gateway, "PUT", &format!("mark?cause={cause}&last_id=5"), json!({"mark": null})).await;
    assert_eq!(unmark.json()["marked"], 5);
    assert_eq!(gateway.admin_get("/admin/api/groups").await.json()["groups"][0]["false_positives"], 7);
}

#[tokio::test]
async fn offenders_are_listed_and_unlocked_from_the_command_line() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "strikes.max = 1").await;
    for user in ["Annabel", "bob"] {
        ask_as(&gateway, user, ATTACK).await;
    }
    gateway.events(2).await;
    let command =
        |args: &str| cli(gateway.folder.path(), &format!("{args} --admin-url {}", gateway.admin_url));
    assert_eq!(command("offenders").lines().count(), 3);
    let found = json_lines(&command("offenders anna --jsonl"));
    assert!(found.len() == 1 && found[0]["locked_seconds"].is_u64(), "{found:?}");

    assert_eq!(cli(gateway.folder.path(), "events --delete --user Annabel"), "Events deleted: 1\n");
    let found = json_lines(&command("offenders --jsonl"));
    assert_eq!(
        found.iter().map(|it| (&it["user"], &it["offences"])).collect::<Vec<_>>(),
        [(&json!("Annabel"), &json!(0)), (&json!("bob"), &json!(1))]
    );
    assert!(command("unlock Annabel").starts_with("Lock-outs lifted: 1."));
    assert_eq!(ask_as(&gateway, "Annabel", "Hello").await.status, 200);
    assert_eq!(ask_as(&gateway, "bob", "Hello").await.status, 429);

    let mut wrong = promptgate(gateway.folder.path());
    wrong.args(["unlock", "bob", "--admin-url", &gateway.admin_url]).env("PROMPTGATE_ADMIN_TOKEN", "wrong");
    assert_has(&String::from_utf8_lossy(&run(&mut wrong, b"").stderr), &["does not accept the token"]);
}
