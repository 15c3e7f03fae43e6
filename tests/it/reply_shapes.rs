//! Replies that no recording covers, and the odd corners where providers put text.

mod edits;
mod unknown_fields;

use serde_json::{Value, json};

use crate::support::{Api::*, *};

fn events(data: impl IntoIterator<Item = Value>) -> Reply {
    Reply::sse(data.into_iter().map(|it| event(&it)))
}

/// The first `count` events of an ordinary stream, and then `ending`.
fn ending_with(api: Api, count: usize, ending: &[Value]) -> Reply {
    Reply::sse(api.events(&["Well, "]).into_iter().take(count).chain(ending.iter().map(event)))
}

#[tokio::test]
async fn unusual_clean_replies_keep_their_bytes() {
    let rig = Rig::start("reply.split_after = '1h'").await;
    let failed = json!({"id": "r", "status": "failed", "output": [], "error": {"code": "server_error", "message": "Sorry"}});
    let filtered = json!({"content_filter_results": {"hate": {"filtered": false}}, "content_filter_offsets": {"end_offset": 6}});
    let said = json!({"index": 0, "delta": {"content": "Well, s"}});
    let mut cases = vec![
        (
            Chat,
            chat_stream([said.clone(), json!({"index": 0, "delta": {}, "finish_reason": "content_filter"})]),
        ),
        (Chat, chat_stream([said.clone(), with(json!({"index": 0, "finish_reason": null}), filtered)])),
        // No `[DONE]`, but the choice has finished.
        (Chat, events([json!({"choices": [with(said.clone(), json!({"finish_reason": "stop"}))]})])),
        (
            Chat,
            events([json!({"choices": [said]}), json!({"error": {"message": "Overloaded", "code": 502}})]),
        ),
        (Responses, ending_with(Responses, 4, &[json!({"type": "response.failed", "response": failed})])),
        (
            Responses,
            ending_with(
                Responses,
                4,
                &[json!({"type": "error", "code": "server_error", "message": "Sorry"})],
            ),
        ),
        (
            Responses,
            ending_with(Responses, 4, &[json!({"type": "response.incomplete", "response": {"output": []}})]),
        ),
        (
            Responses,
            ending_with(
                Responses,
                1,
                &[
                    json!({"type": "response.audio.delta", "delta": fake_key(6)}),
                    json!({"type": "response.audio.transcript.delta", "delta": "Hello s"}),
                    json!({"type": "response.audio.transcript.done"}),
                    json!({"type": "response.completed", "response": {"output": []}}),
                ],
            ),
        ),
        (
            Messages,
            ending_with(
                Messages,
                3,
                &[json!({"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}})],
            ),
        ),
        (
            Messages,
            ending_with(
                Messages,
                4,
                &[
                    json!({"type": "ping"}),
                    json!({"type": "message_delta", "delta": {"stop_reason": "refusal", "stop_details": {"explanation": "No."}}}),
                    json!({"type": "message_stop"}),
                ],
            ),
        ),
    ];
    cases.extend(
        Place::ALL.map(|place| (place.api(), place.reply("Olá, \"sk\" is ![no](key.png) 🙂 sk-", true))),
    );
    let mut random = fastrand::Rng::with_seed(2);
    for (api, reply) in cases {
        let text = String::from_utf8(reply.bytes()).unwrap();
        for framed in [
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            format!(": hi\n\n{text}").replace("data: ", "data:"),
            text,
        ] {
            let answer = rig.relay("", api, true, Reply::sse([framed.clone()]).cut(8, &mut random)).await;
            assert_eq!(answer.text(), framed);
        }
    }
}

#[tokio::test]
async fn no_framing_or_label_hides_a_stream() {
    let rig = Rig::start("").await;
    let mut random = fastrand::Rng::with_seed(3);
    for api in Api::ALL {
        let text = api.events(&tokens("See TICKET-123456, é.")).concat();
        for (content_type, asks_for_stream, body) in [
            ("text/event-stream; charset=utf-8", true, text.replace('\n', "\r\n")),
            ("text/event-stream", true, text.replace("data: {", "data: {\ndata: ")),
            ("text/event-stream", true, text.replace("TIC", "\\u0054IC").replace("ET-", "\\u0045T-")),
            ("text/event-stream", false, text.clone()),
            ("application/json", true, text.clone()),
            ("application/octet-stream", false, format!("\n: hello\n\n{text}")),
            ("application/json", true, api.reply("See TICKET-123456, é.").to_string()),
            ("text/event-stream", false, api.reply("See TICKET-123456, é.").to_string()),
        ] {
            let reply =
                Reply::new(200, content_type, vec![Step::Send(body.clone().into())]).cut(8, &mut random);
            let mut answer = rig.relay("", api, asks_for_stream, reply).await;
            answer.body = answer.text().replace("{\ndata: ", "{").into();
            assert_eq!(api.text_of(&answer), "See [REDACTED], é.", "{content_type} {body}");
        }
    }
}

#[tokio::test]
async fn text_in_any_corner_of_a_reply_is_checked() {
    let rig = Rig::start("").await;
    let leak = "see TICKET-123456";
    let message = |more| json!({"choices": [{"index": 0, "message": more}]});
    let block = |block| with(Messages.reply(""), json!({"content": [block]}));
    for (api, status, body) in [
        (Chat, 200, message(json!({"annotations": [{"url_citation": {"title": leak}}]}))),
        (Chat, 200, message(json!({"executed_tools": [{"output": leak}]}))),
        (
            Chat,
            200,
            message(json!({"content": [{"type": "thinking", "thinking": [{"type": "text", "text": leak}]}]})),
        ),
        (
            Chat,
            200,
            json!({"choices": [], "search_results": [{"snippet": leak}], "next_year": {"field": leak}}),
        ),
        (Chat, 200, message(json!(leak))),
        (Chat, 200, message(json!({"tool_calls": [leak]}))),
        (Responses, 200, json!({"output": [leak]})),
        (Chat, 200, message(json!({"content": [leak], "audio": leak, "reasoning_details": leak}))),
        (Chat, 200, json!({"choices": [leak], "signature": leak})),
        (Chat, 400, json!({"error": {"code": "tool_use_failed", "failed_generation": leak}})),
        (Responses, 200, json!({"output": [], "output_text": leak})),
        (Responses, 200, json!({"output": [{"type": "mcp_call", "name": "find", "output": leak}]})),
        (Responses, 200, json!({"output": [{"type": "shell_call", "action": {"commands": [leak]}}]})),
        (Responses, 200, json!({"output": [{"type": "future_item", "notes": [leak]}]})),
        (Messages, 200, block(json!({"type": "text", "text": "", "citations": [{"cited_text": leak}]}))),
        (
            Messages,
            200,
            block(json!({"type": "bash_code_execution_tool_result", "content": {"stdout": leak}})),
        ),
        (Messages, 200, block(json!({"type": "compaction", "content": leak}))),
    ] {
        let answer = rig.relay("", api, false, Reply { status, ..Reply::json(&body) }).await;
        assert_eq!(
            (answer.status, answer.text()),
            (status, &*body.to_string().replace("TICKET-123456", "[REDACTED]"))
        );
    }
}

#[tokio::test]
async fn stored_responses_are_checked_and_show_the_callers_own_instructions() {
    let rig = Rig::start("").await;
    for own in [json!("Be brief."), json!(null), json!("")] {
        let request = with(Responses.request("Hi", false), json!({"instructions": own}));
        let sent = rig.forwarded(Responses.path(), &request).await["instructions"].clone();
        assert_ne!(sent, own);
        let stored = |text, instructions| with(Responses.reply(text), json!({"instructions": instructions}));
        let (leaky, expected) = (stored("TICKET-123456", &sent), stored("[REDACTED]", &own));
        let framed = |response: &Value| {
            events(
                ["created", "completed"]
                    .map(|it| json!({"type": format!("response.{it}"), "response": response})),
            )
        };
        for (method, path, stream) in [
            ("POST", "/v1/responses", false),
            ("POST", "/v1/responses", true),
            ("GET", "/v1/responses/resp_1", false),
            ("GET", "/v1/responses/resp_1?stream=true&starting_after=0", true),
            ("POST", "/v1/responses/resp_1/cancel", false),
        ] {
            let shape = |response| if stream { framed(response) } else { Reply::json(response) };
            let body = if path == "/v1/responses" { request.to_string() } else { String::new() };
            let answer = send(rig.will(shape(&leaky)).request(method, path).body(body).unwrap()).await;
            assert_eq!(answer.text().as_bytes(), shape(&expected).bytes(), "{path}: {}", answer.text());
        }
    }
}

#[tokio::test]
async fn an_unreadable_reply_is_refused_or_counted_as_not_inspected() {
    let rig = Rig::start("[apps.open]\nunread.replies = 'pass'").await;
    let cases = [
        (false, Reply::new(200, "text/plain", vec![Step::Send("some words".into())])),
        (false, Reply::json("some words").header("content-encoding", "lzma")),
        (true, Reply::sse(["data: some words\n\n", "data: [DONE]\n\n"])),
        (true, Reply::sse(["some words\n\n", "data: [DONE]\n\n"])),
    ];
    for (stream, reply) in cases.clone() {
        let refused = rig.relay("", Chat, stream, reply.clone()).await;
        assert_eq!(refused.error_code(), "upstream_unreadable");
        assert!(!refused.text().contains("some words") && refused.text().contains("[unread] replies"));
        assert_eq!(rig.relay("/open", Chat, stream, reply.clone()).await.body, reply.bytes());
    }
    for event in rig.gateway.events(2 * cases.len()).await {
        assert_has(&event.to_string(), &["\"not_inspected\""]);
    }
}

#[tokio::test]
async fn an_empty_delta_after_the_finish_is_no_second_answer() {
    let rig = Rig::start("reply.json = 'block'").await;
    let chunk = |text, finish| json!({"index": 0, "delta": {"content": text}, "finish_reason": finish});
    for last in [None, Some("stop")] {
        let reply = chat_stream([chunk("{}", None), chunk("", Some("stop")), chunk("", last)]);
        assert_eq!(rig.relay("", Chat, true, reply.clone()).await.body, reply.bytes());
    }
}

#[tokio::test]
async fn an_image_that_the_user_wrote_passes_unless_the_model_adds_to_it() {
    let rig = Rig::start("").await;
    let url = "https://cover.example/app/badge.svg?token=AB12CD34EF";
    let (own, longer) = (format!("![a]({url})"), format!("![a]({url}&notes=private)"));
    for (api, stream) in every_call() {
        for (said, expected) in [(&own, &*own), (&longer, "![a]([REDACTED])")] {
            let gateway = rig.will(saying(api, said, stream));
            let answer = gateway.ask(api, &format!("Tidy my README: {own}"), stream).await;
            assert_eq!(api.text_of(&answer), expected);
        }
    }
}
