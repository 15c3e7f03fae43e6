//! Streams that carry text where no dialect expects it, or end it more than once.

use serde_json::{Value, json};

use super::events;
use crate::support::{Api::*, *};

type EventWith = fn(&str) -> Value;

fn pieces(text: &str, size: usize) -> Vec<String> {
    text.as_bytes().chunks(size).map(|piece| String::from_utf8(piece.into()).unwrap()).collect()
}

fn so_far(pieces: &[String]) -> Vec<String> {
    (1..=pieces.len()).map(|count| pieces[..count].concat()).collect()
}

/// A stream with the events of `extra` before its closing one.
fn stream_with(api: Api, extra: impl Iterator<Item = Value>) -> Reply {
    let mut all = api.events(&["Hello. "]);
    let last = all.pop();
    Reply::sse(all.into_iter().chain(extra.map(|it| event(&it))).chain(last))
}

#[tokio::test]
async fn a_secret_in_an_unknown_field_leaks_in_no_piece() {
    let rig = Rig::start("").await;
    let key = fake_key(7);
    let places: [(Api, EventWith); 7] = [
        (Chat, |text| json!({"choices": [], "generated": text})),
        (Chat, |text| json!({"choices": [], "data": text})),
        (Chat, |text| json!({"choices": [{"index": 0, "token": {"text": text}}]})),
        (Chat, |text| json!({"choices": [{"index": 0, "delta": {"extra": {"parts": [{"raw": text}]}}}]})),
        (Responses, |text| json!({"type": "response.note", "note": {"text": text}})),
        (Responses, |text| json!({"type": "response.note.delta", "delta": {"inner": {"text": text}}})),
        (
            Messages,
            |text| json!({"type": "content_block_delta", "index": 1, "delta": {"inner": {"text": text}}}),
        ),
    ];
    let mut random = fastrand::Rng::with_seed(4);
    for (api, place) in places {
        for size in [1, 3, 20] {
            let fragments = pieces(&format!("The key is {key}, you know."), size);
            for texts in [so_far(&fragments), fragments] {
                let reply = stream_with(api, texts.iter().map(|text| place(text))).cut(20, &mut random);
                let answer = rig.relay("", api, true, reply).await;
                assert_no_trace(&key, &answer, &place("").to_string());
                assert_has(answer.text(), &["[REDACTED]"]);
                assert_eq!(answer.error_code(), "");
            }
        }
    }
}

#[tokio::test]
async fn copies_beside_the_answer_are_edited_as_it_is() {
    let rig = Rig::start("").await;
    let fragments = tokens("See TICKET-123456 for more.");
    let chunks = fragments.iter().zip(so_far(&fragments)).map(
        |(text, all)| json!({"index": 0, "delta": {"content": text}, "copy": {"new": text, "all": all}, "by": "sk"}),
    );
    let answer = rig.relay("", Chat, true, chat_stream(chunks)).await;
    assert_eq!(Chat.text_of(&answer), "See [REDACTED] for more.");
    assert_eq!(texts(&answer)["/choices#0/copy/new"], "See [REDACTED] for more.");
    assert_eq!(answer.documents().last().unwrap()["choices"][0]["copy"]["all"], "See [REDACTED] for more.");
    assert_no_trace("TICKET-123456", &answer, "copies");
}

#[tokio::test]
async fn a_field_that_ends_like_the_start_of_a_match_does_not_hold_up_the_stream() {
    let rig = Rig::start("").await;
    for repeats in [1, 30] {
        let chunk = |nth| {
            let choices = json!([{"index": 0, "delta": {"content": format!("{nth}, ")}}]);
            json!({"choices": choices, "queue": (nth < repeats).then_some("TICKET-")})
        };
        let reply = events((0..30).map(chunk)).then([Step::Wait(Default::default())]);
        let mut live = rig.watch("", Chat, reply).await;
        live.until(|answer| answer.text().contains("\"20, \"")).await;
    }
}

#[tokio::test]
async fn a_finish_reason_on_every_chunk_does_not_hide_a_match() {
    let rig = Rig::start("").await;
    for fragments in
        [["See ", "TICKET-", "123456."], ["See TIC", "KET-1", "23456."], ["See TICKET-", "", "123456."]]
    {
        let chunk = |text| json!({"index": 0, "delta": {"content": text}, "finish_reason": "stop"});
        let answer = rig.relay("", Chat, true, chat_stream(fragments.map(chunk))).await;
        assert_eq!(Chat.text_of(&answer), "See [REDACTED].");
    }
}

#[tokio::test]
async fn an_error_line_of_llama_cpp_is_relayed() {
    let rig = Rig::start("").await;
    let said = event(&json!({"choices": [{"index": 0, "delta": {"content": "Well, "}}]}));
    for error in [r#"{"code":400,"message":"the context is full"}"#, "the context is full"] {
        for before in ["", &said] {
            let reply = Reply::sse([format!("{before}error: {error}\n\ndata: [DONE]\n\n")]);
            assert_eq!(rig.relay("", Chat, true, reply.clone()).await.body, reply.bytes());
        }
    }
    let answer = rig.relay("", Chat, true, Reply::sse(["error: {\"message\":\"TICKET-123456\"}\n\n"])).await;
    assert_eq!(answer.text(), "error: {\"message\":\"[REDACTED]\"}\n\n");
}
