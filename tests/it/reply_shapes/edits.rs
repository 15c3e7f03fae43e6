//! No edit of a reply leaves it in a state that a client or the provider cannot use.

use serde_json::{Value, json};

use super::events;
use crate::support::{Api::*, *};

/// The events of a Responses stream with one message, whose item has `more` members.
fn message_events(text: &str, annotations: &[Value], more: Value) -> Vec<Value> {
    let at = |data| with(json!({"output_index": 0, "content_index": 0}), data);
    let part = json!({"type": "output_text", "text": text, "annotations": annotations});
    let item = |content| with(json!({"id": "i", "type": "message", "content": content}), more.clone());
    let mut all = vec![
        json!({"type": "response.created", "response": {"id": "r"}}),
        at(json!({"type": "response.output_item.added", "item": item(json!([]))})),
    ];
    all.extend(tokens(text).iter().map(|it| at(json!({"type": "response.output_text.delta", "delta": it}))));
    all.extend(
        annotations
            .iter()
            .map(|it| at(json!({"type": "response.output_text.annotation.added", "annotation": it}))),
    );
    all.extend([
        at(json!({"type": "response.output_text.done", "text": text})),
        at(json!({"type": "response.content_part.done", "part": part})),
        at(json!({"type": "response.output_item.done", "item": item(json!([part]))})),
        json!({"type": "response.completed", "response": {"output": [item(json!([part]))]}}),
    ]);
    all
}

#[tokio::test]
async fn citations_point_at_the_same_words_after_a_redaction() {
    let rig = Rig::start("").await;
    let text = "Évora 🙂 TICKET-123456 says [this] TIC";
    let cite = |start, end| json!({"type": "url_citation", "end_index": end, "start_index": start});
    let citations = [cite(0, 5), cite(27, 33)];
    let nested = citations.clone().map(|it| json!({"url_citation": it}));
    let deltas =
        tokens(text).into_iter().map(|it| json!({"content": it})).chain([json!({"annotations": nested})]);
    let stream = message_events(text, &citations, json!({}));
    for (api, is_stream, copies, reply) in [
        (
            Chat,
            false,
            1,
            Reply::json(json!({"choices": [{"message": {"annotations": nested, "content": text}}]})),
        ),
        (Chat, true, 1, chat_stream(deltas.map(|delta| json!({"index": 0, "delta": delta})))),
        (Responses, false, 1, Reply::json(&stream.last().unwrap()["response"])),
        (Responses, true, 4, events(stream.clone())),
    ] {
        let answer = rig.relay("", api, is_stream, reply).await;
        for expected in [cite(0, 5), cite(24, 30)] {
            assert_eq!(answer.text().matches(&expected.to_string()).count(), copies, "{}", answer.text());
        }
    }
}

#[tokio::test]
async fn streamed_commentary_is_checked_but_not_held_to_the_format() {
    let rig = Rig::start("reply.json = 'block'").await;
    let saying = |phase| events(message_events("See TICKET-123456 first.", &[], json!({"phase": phase})));
    let commentary = rig.relay("", Responses, true, saying("commentary")).await;
    assert_eq!(commentary.error_code(), "");
    assert_no_trace("TICKET-123456", &commentary, "commentary");
    assert_eq!(
        rig.relay("", Responses, true, saying("final_answer")).await.error_code(),
        "response_rejected"
    );
}

#[tokio::test]
async fn a_streamed_compaction_is_edited_only_if_it_has_no_signature() {
    let rig = Rig::start("").await;
    let delta = json!({"type": "compaction_delta", "content": "See TICKET-123456."});
    for (signature, is_kept) in [(json!("EqQB"), true), (json!(""), true), (Value::Null, false)] {
        let block = json!({"type": "compaction", "content": null, "signature": signature});
        let answer = rig.relay("", Messages, true, messages_stream(vec![(block, vec![delta.clone()])])).await;
        assert_has(answer.text(), &[if is_kept { "See TICKET-123456." } else { "See [REDACTED]." }]);
    }
}

#[tokio::test]
async fn a_refusal_given_as_a_reply_ends_an_open_item_under_its_call_id() {
    let rig = Rig::start("refusal.as_reply = true").await;
    let item = json!({"type": "shell_call_output", "id": "i", "call_id": "call_7"});
    let reply = events([
        json!({"type": "response.created", "response": {"id": "r"}}),
        json!({"type": "response.output_item.added", "output_index": 0, "item": item}),
        json!({"type": "response.shell_call_output_content.delta", "output_index": 0, "delta": {"stdout": "LAUNCH-123456 "}}),
        json!({"type": "response.completed", "response": {"output": []}}),
    ]);
    let documents = rig.relay("", Responses, true, reply).await.documents();
    let done = documents.iter().find(|it| it["type"] == "response.output_item.done").unwrap();
    assert_eq!((&done["item"]["type"], &done["item"]["call_id"]), (&item["type"], &item["call_id"]));
}
