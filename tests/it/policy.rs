//! Apps, monitor mode, shape, scope, sanitising and the wording of refusals.

use serde_json::json;

use crate::support::{Api::*, *};

#[tokio::test]
async fn each_app_has_its_own_policy_and_upstream() {
    let other = Upstream::saying("From the other upstream.").await;
    let rig = Rig::start(&format!(
        "[apps.shop]\nupstream.url = '{}'\nharden.text = 'Only talk about shoes.'\n\
         [[apps.shop.rules]]\nid = 'rival'\nkeywords = ['Acme']",
        other.url
    ))
    .await;
    let answer = rig.gateway.post("/shop/v1/chat/completions", Chat.request("Hi", false)).await;
    assert_eq!((&*Chat.text_of(&answer), &*other.last().path), ("From the other upstream.", Chat.path()));
    assert_has(other.last().text(), &["Only talk about shoes."]);
    for text in ["Is acme better?", FORBIDDEN] {
        rig.blocked("/shop/v1/chat/completions", &Chat.request(text, false)).await;
    }
    assert!(
        !rig.forwarded(Chat.path(), &Chat.request("Is acme better?", false))
            .await
            .to_string()
            .contains("shoes")
    );
    let typo = rig.gateway.post("/shpo/v1/chat/completions", Chat.request("Hi", false)).await;
    assert_eq!((typo.status, &*typo.error_code()), (404, "unknown_app"));
}

#[tokio::test]
async fn monitor_mode_records_and_changes_nothing_whether_global_or_for_one_rule() {
    let rig = Rig::start(
        r#"
        mode = "monitor"
        harden.enabled = false
        strikes.max = 1
        [apps.enforced]
        mode = "enforce"
        [apps.rule]
        mode = "enforce"
        reply.secrets = "warn"
        overrides = [{ category = "custom", mode = "monitor" }]
        "#,
    )
    .await;
    let text = format!("TICKET-123456 LAUNCH-123456 {}", fake_key(9));
    for app in ["", "/rule"] {
        for (api, stream) in every_call() {
            let tools = json!({"user": "ann", "tools": [{"name": "find", "description": FORBIDDEN}]});
            let (body, reply) = (with(api.request(FORBIDDEN, stream), tools), saying(api, &text, stream));
            let answer = rig.will(reply.clone()).post(&format!("{app}{}", api.path()), &body).await;
            assert_eq!((rig.upstream.last().json(), &*answer.body), (body, &*reply.bytes()), "{app} {api:?}");
            assert_eq!(answer.header("x-promptgate-action"), "warn");
        }
    }
    for event in rig.gateway.events(16).await {
        assert_eq!((&event["action"], &event["blocked"]), (&json!("block"), &json!(false)), "{event}");
    }
    rig.blocked("/enforced/v1/chat/completions", &Chat.request(FORBIDDEN, false)).await;
}

#[tokio::test]
async fn thresholds_strictness_shape_and_scope_decide_alike_in_the_proxy_and_in_scan() {
    let rig = Rig::start(
        r#"
        detect.classifier = false
        apps.shape.shape = { max_chars = 20, max_line_chars = 12, max_repeat = 4, max_special = 0.5, allow_empty = false }
        apps.scope.scope = { keywords = ["sleep*", "nap time"], min_chars = 10 }
        apps.tight.detect = { block_at = 0.35, strictness = "strict" }
        [[rules]]
        id = "doubtful"
        keywords = ["casino"]
        severity = "medium"
        [[rules]]
        id = "fussy"
        keywords = ["poker"]
        strictness = "strict"
        "#,
    )
    .await;
    let cases: [(&str, &[(&str, &str)]); 4] = [
        (
            "default",
            &[
                ("A casino", "warn"),
                ("Some poker", "allow"),
                ("", "allow"),
                ("aaaaaaaaaaaaaaa!!!!!!!!!!!!!!!!", "allow"),
            ],
        ),
        ("tight", &[("A casino", "block"), ("Some poker", "block")]),
        (
            "scope",
            &[
                ("Why is she not Sleeping?", "allow"),
                ("Thanks!", "allow"),
                ("Who won the cup in 1998?", "block"),
            ],
        ),
        (
            "shape",
            &[
                ("ação é ré\n日本語の文ですよね。", "allow"),
                ("ação é ré\n日本語の文ですよね。a", "block"),
                ("one long line", "block"),
                ("noooo", "allow"),
                ("nooooo", "block"),
                ("ab!@#$%^&*()", "block"),
                (" \n", "block"),
            ],
        ),
    ];
    for (app, cases) in cases {
        let lines: String = cases.iter().map(|(text, _)| format!("{}\n", json!({"text": text}))).collect();
        let scanned = run(
            promptgate(rig.gateway.folder.path()).args(["scan", "--jsonl", "--app", app]),
            lines.as_bytes(),
        );
        let scanned = String::from_utf8(scanned.stdout).unwrap();
        for (nth, (text, action)) in cases.iter().enumerate() {
            assert_has(scanned.lines().nth(nth).unwrap(), &[&format!("\"action\":\"{action}\"")]);
            for api in Api::ALL {
                let answer =
                    rig.gateway.post(&format!("/{app}{}", api.path()), api.request(text, false)).await;
                assert_eq!(
                    (answer.header("x-promptgate-action"), answer.status == 400),
                    (*action, *action == "block"),
                    "{app} {text:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn what_sanitising_forwards_is_scanned_too() {
    let steps = "steps = ['html_tags', 'invisible', 'control', 'code_fences', 'whitespace']";
    let rig = Rig::start(&format!(
        "harden.enabled = false\ndetect.classifier = false\n[sanitise]\n{steps}\nmax_chars = 30"
    ))
    .await;
    for api in Api::ALL {
        for (text, forwarded) in [
            (" <b>Olá</b>\u{200b}\u{7}\n```sh\nls\n```\n1 < 2 ", "Olá ls 1 < 2"),
            (&"né ".repeat(20), &*"né ".repeat(10)),
        ] {
            assert_eq!(
                rig.forwarded(api.path(), &api.request(text, false)).await,
                api.request(forwarded, false)
            );
        }
        rig.blocked(api.path(), &api.request("Project Blue<i lang=en></i>bird", false)).await;
    }
}

#[tokio::test]
async fn a_refusal_says_as_much_as_the_policy_wants() {
    let rig = Rig::start(
        r#"
        apps.quiet.refusal = { message = "No.", reply_message = "Not that.", headers = false }
        apps.frank.refusal = { style = "specific", templates = { custom = "We cannot discuss {labels}." } }
        "#,
    )
    .await;
    let refusal = async |app: &str| {
        let answer =
            rig.blocked(&format!("{app}/v1/chat/completions"), &Chat.request(FORBIDDEN, false)).await;
        (answer.json()["error"]["message"].as_str().unwrap().to_owned(), answer)
    };
    let (generic, answer) = refusal("").await;
    assert!(!generic.contains("project") && !answer.text().contains("bluebird"));
    assert_eq!(answer.header("x-promptgate-action"), "block");
    assert!(answer.header("x-promptgate-score").parse::<f32>().unwrap() >= 0.7);
    assert_eq!(refusal("/frank").await.0, "We cannot discuss a secret project.");
    assert_eq!(refusal("/quiet").await.0, "No.");

    // An upstream's own verdict, such as another gateway's, must not be taken for this one's.
    for (text, action) in [("Fine.", "allow"), ("TICKET-123456", "redact"), ("LAUNCH-123456", "block")] {
        let reply = saying(Chat, text, false)
            .header("x-promptgate-action", "warn")
            .header("x-promptgate-score", "0.50");
        assert_eq!(rig.relay("", Chat, false, reply.clone()).await.header("x-promptgate-action"), action);
        let quiet = rig.relay("/quiet", Chat, false, reply).await;
        assert_eq!((quiet.header("x-promptgate-action"), quiet.header("x-promptgate-score")), ("", ""));
        assert_eq!(quiet.text().contains("Not that."), action == "block");
        assert_eq!(quiet.header("x-should-retry") == "false", action == "block");
    }
}

#[tokio::test]
async fn a_block_can_be_answered_as_an_ordinary_message() {
    let rig = Rig::start("refusal = { as_reply = true, message = 'No.', reply_message = 'Not that.' }").await;
    for (api, stream) in every_call() {
        let calls = rig.upstream.received().len();
        let answer = rig.gateway.ask(api, FORBIDDEN, stream).await;
        assert_eq!(
            (answer.status, &*api.text_of(&answer), answer.header("x-promptgate-action")),
            (200, "No.", "block")
        );
        assert_eq!(
            (answer.header("content-type") == "text/event-stream", rig.upstream.received().len()),
            (stream, calls)
        );

        let answer = rig.relay("", api, stream, saying(api, "Well, LAUNCH-123456 it is.", stream)).await;
        assert!(api.text_of(&answer).ends_with("Not that.") && answer.error_code().is_empty(), "{answer:?}");
        assert_no_trace("LAUNCH-123456", &answer, "as_reply");
    }
    // There is no message to stand in for a count.
    rig.blocked("/v1/messages/count_tokens", &Messages.request(FORBIDDEN, false)).await;
}

#[tokio::test]
async fn a_refusal_as_a_message_breaks_neither_a_stream_nor_a_chain_of_responses() {
    let rig = Rig::start("refusal.as_reply = true").await;
    for (api, pointer, id) in [(Chat, "/id", "c1"), (Responses, "/response/id", "resp_1")] {
        let events = rig.relay("", api, true, saying(api, "Well, LAUNCH-123456.", true)).await.documents();
        assert_eq!(events.last().unwrap().pointer(pointer).unwrap(), id);
    }
    // Anthropic refuses a replayed message with an empty text block or an unanswered call.
    let call = json!({"type": "tool_use", "id": "t", "name": "search", "input": {}});
    let leak = vec![json!({"type": "text_delta", "text": "LAUNCH-123456."})];
    let mut reply = messages_stream(vec![(call, vec![]), (json!({"type": "text", "text": ""}), leak)]);
    let gate = std::sync::Arc::new(tokio::sync::Notify::new());
    reply.steps.insert(4, Step::Wait(gate.clone()));
    let mut live = rig.watch("", Messages, reply).await;
    live.until(|so_far| so_far.text().contains("content_block_stop")).await;
    gate.notify_one();
    let sent = texts(&live.finish().await);
    assert_eq!((&*sent["/content_block/type"], &*sent["/delta/stop_reason"]), ("tool_usetext", "tool_use"));

    for stored in [json!("resp_a-1"), json!(null)] {
        let turn =
            |text, previous| with(Responses.request(text, false), json!({"previous_response_id": previous}));
        let mut previous = stored.clone();
        for _ in 0..2 {
            previous =
                rig.gateway.post(Responses.path(), turn(FORBIDDEN, previous)).await.json()["id"].take();
            assert_ne!(previous, stored);
        }
        assert_eq!(
            rig.forwarded(Responses.path(), &turn("Hi", previous)).await["previous_response_id"],
            stored
        );
    }
}
