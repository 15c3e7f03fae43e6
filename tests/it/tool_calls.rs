//! Tool calls in replies: released whole or not at all, and still valid JSON.

use serde_json::{Value, json};

use crate::support::{Api::*, *};

fn every_kind_of_call() -> impl Iterator<Item = (Place, bool)> {
    let is_call =
        |it: &Place| matches!(it, Place::Arguments(_) | Place::CustomInput(_) | Place::LegacyFunctionCall);
    Place::ALL.into_iter().filter(is_call).flat_map(|place| [(place, false), (place, true)])
}

#[tokio::test]
async fn names_and_arguments_are_checked_before_any_of_a_call_goes_out() {
    let rig = Rig::start(
        r#"
        apps.denied.reply.tools.deny = ["sa*"]
        apps.unlisted.reply.tools.allow = ["search"]
        apps.warned.reply.tools = { deny = ["save"], action = "warn" }
        [[apps.listed.rules]]
        id = "wipe"
        pattern = 'rm -rf "/'
        applies_to = ["arguments"]
        tools = ["save"]
        [[apps.listed.rules]]
        id = "other-tool"
        pattern = 'tidy'
        applies_to = ["arguments"]
        tools = ["shell"]
        [apps.listed.reply]
        tools.allow = ["save"]
        "#,
    )
    .await;
    let key = fake_key(7);
    for (app, note, expected) in [
        ("/denied", "tidy up", None),
        ("/unlisted", "tidy up", None),
        ("/warned", "tidy up", Some("tidy up")),
        ("/listed", "tidy up", Some("tidy up")),
        ("/listed", "tidy up; rm -rf \"/\"", None),
        ("", "tidy LAUNCH-123456", None),
        ("", "a \"b\"\n\\ TICKET-123456 é", Some("a \"b\"\n\\ [REDACTED] é")),
        // Built-in guards only warn, so that a coding agent's files are not rewritten.
        ("", &key, Some(&*key)),
    ] {
        for (place, stream) in every_kind_of_call() {
            let answer = rig.relay(app, place.api(), stream, place.reply(note, stream)).await;
            let case = format!("{app} {note:?} {place:?} {stream}: {}", answer.text());
            assert_eq!(place.read(&answer), expected.unwrap_or_default(), "{case}");
            assert_eq!(answer.error_code() == "response_rejected", expected.is_none(), "{case}");
            assert_eq!(answer.text().contains("\"save\""), expected.is_some(), "{case}");
        }
    }
}

#[tokio::test]
async fn a_call_that_the_upstream_never_finishes_is_never_sent() {
    let rig = Rig::start("").await;
    for (place, _) in every_kind_of_call().filter(|(_, stream)| *stream) {
        let error = event(&json!({"type": "error", "error": {"code": "overloaded", "message": "Sorry"}}));
        for ending in [vec![], vec![Step::Abort], vec![Step::Send(error.into())]] {
            let mut reply = place.reply("a long note that is cut off in the middle", true);
            reply.steps.truncate(6);
            let answer = rig.relay("", place.api(), true, reply.then(ending)).await;
            assert!(
                !answer.error_code().is_empty() && !answer.text().contains("save"),
                "{place:?}: {answer:?}"
            );
        }
    }
}

#[tokio::test]
async fn parallel_calls_are_told_apart_without_a_usable_index() {
    let rig = Rig::start("apps.deny.reply.tools.deny = ['second']").await;
    let arguments = [r#"{"a":"TICKET-111111"}"#, r#"{"b":"\u0054ICKET-222222 \"x\""}"#];
    let indexes: [fn(usize) -> Value; 3] =
        [|nth| json!({"index": nth}), |_| json!({"index": 0}), |_| json!({})];
    for (index, has_ids, whole) in
        indexes.into_iter().flat_map(|it| [(it, true, false), (it, false, false), (it, false, true)])
    {
        let mut fragments = Vec::new();
        for (nth, name) in ["first", "second"].into_iter().enumerate() {
            let pieces = if whole { vec![arguments[nth].into()] } else { tokens(arguments[nth]) };
            let opening = json!({"id": if has_ids { name } else { "" }, "function": {"name": name, "arguments": pieces[0]}});
            fragments.push(with(index(nth), opening));
            fragments.extend(
                pieces[1..].iter().map(|it| with(index(nth), json!({"function": {"arguments": it}}))),
            );
        }
        let deltas = fragments
            .chunks(if whole { 2 } else { 1 })
            .map(|calls| json!({"index": 0, "delta": {"tool_calls": calls}}));
        let reply = chat_stream(deltas.chain([json!({"index": 0, "delta": {}, "finish_reason": "stop"})]));

        let answer = rig.relay("", Chat, true, reply.clone()).await;
        let sent = &texts(&answer)["/choices#0/delta/tool_calls/function/arguments"];
        assert_eq!(sent, r#"{"a":"[REDACTED]"}{"b":"[REDACTED] \"x\""}"#, "{fragments:?}");
        let denied = rig.relay("/deny", Chat, true, reply).await;
        assert!(
            denied.error_code() == "response_rejected" && !denied.text().contains("second"),
            "{denied:?}"
        );
    }
}
