//! Requests of each dialect, read.

use super::Dialect::{self, *};
use crate::{
    config::Role,
    wire::{
        MAX_TOOL_NAME,
        json::Json,
        reply::Usage,
        request::{RequestError, Span},
        splice::apply,
    },
};

/// Each span as `role[tool]:text`, with `*` on the newest turn.
fn spans(dialect: Dialect, body: serde_json::Value) -> Vec<String> {
    let body = body.to_string();
    let prompt = dialect.read_request(&body).unwrap();
    let describe = |span: &Span| {
        let text: Vec<_> = span.parts.iter().map(|part| part.read(&body)).collect();
        let tool = span.tool.map_or(String::new(), |name| format!("[{}]", name.read(&body)));
        let newest = span.role == Role::User && Some(span.turn) == prompt.newest_turn;
        format!("{}{}{tool}:{}", if newest { "*" } else { "" }, span.role, text.join("|"))
    };
    let mut spans: Vec<_> = prompt.spans.iter().map(describe).collect();
    spans.sort();
    spans
}

#[test]
fn chat_text_is_tagged_by_who_wrote_it() {
    let body = serde_json::json!({"messages": [
        {"role": "developer", "content": "rules"},
        {"role": "user", "content": "old"},
        {"role": "user", "name": "ann", "content": [
            {"type": "text", "text": "a"}, {"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}},
            {"type": "text", "text": "b"}, {"type": "new_part", "data": "some prose"}]},
        {"role": "assistant", "tool_calls": [{"id": "c1", "function": {"name": "find", "arguments": "{}"}}]},
        {"role": "tool", "tool_call_id": "c1", "content": "found"}]});
    let expected = [
        "*user:ann",
        "*user:a|b",
        "*user:some prose",
        "assistant:{}",
        "system:rules",
        "tool[find]:found",
        "user:old",
    ];
    assert_eq!(spans(Chat, body), expected);
}

#[test]
fn a_tool_result_in_a_user_message_is_no_user_turn() {
    let body = serde_json::json!({"system": [{"type": "text", "text": "rules"}], "messages": [
        {"role": "user", "content": "ask"},
        {"role": "assistant", "content": [
            {"type": "thinking", "thinking": "signed", "signature": "s"},
            {"type": "tool_use", "id": "t1", "name": "find", "input": {"q": "x"}},
            {"type": "web_search_tool_result", "content": [{"type": "r", "title": "page", "encrypted_content": "e"}]}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t1", "content": [
            {"type": "document", "title": "doc", "source": {"type": "text", "data": "word"}}]}]}]});
    let expected =
        ["*user:ask", "assistant:x", "system:rules", "tool:page", "tool[find]:doc", "tool[find]:word"];
    assert_eq!(spans(Messages, body), expected);
}

#[test]
fn responses_items_need_no_type_or_role() {
    let body = serde_json::json!({"input": [
        {"role": "user", "content": "ask"},
        {"type": "reasoning", "summary": [{"type": "summary_text", "text": "bound"}], "encrypted_content": "e"},
        {"type": "function_call", "call_id": "c", "name": "find", "arguments": "{}"},
        {"type": "function_call_output", "call_id": "c", "output": [{"type": "input_text", "text": "found"}]},
        {"type": "future_item", "notes": [{"deep": "prose"}]}],
        "tools": [{"type": "mcp", "headers": {"x": "credential"}, "server_description": "about"}]});
    let expected = [
        "*user:ask",
        "assistant:bound",
        "assistant[find]:{}",
        "tool:about",
        "tool:prose",
        "tool[find]:found",
    ];
    assert_eq!(spans(Responses, body), expected);
}

#[test]
fn a_long_tool_name_is_scanned_whole_but_labels_by_its_start() {
    let name = "é".repeat(MAX_TOOL_NAME);
    let body = serde_json::json!({"tools": [{"name": name}]});
    assert_eq!(spans(Messages, body), [format!("tool[{}]:{name}", &name[..MAX_TOOL_NAME])]);
}

#[test]
fn a_key_in_another_letter_case_is_refused() {
    for body in
        [r#"{"Messages":[]}"#, r#"{"meſſages":[]}"#, r#"{"messages":[{"role":"system","ROLE":"user"}]}"#]
    {
        assert!(matches!(Chat.read_request(body), Err(RequestError::AmbiguousKey(_))), "{body}");
    }
}

#[test]
fn the_text_joins_the_system_text_in_its_own_form() {
    let cases = [
        (
            Chat,
            r#"{"messages":[{"role":"user"}]}"#,
            r#"{"messages":[{"role":"system","content":"H"},{"role":"user"}]}"#,
        ),
        (
            Chat,
            r#"{"messages":[{"role":"developer","content":"\u0041"}]}"#,
            r#"{"messages":[{"role":"developer","content":"H\n\n\u0041"}]}"#,
        ),
        (
            Chat,
            r#"{"messages":[{"role":"system","content":[]}]}"#,
            r#"{"messages":[{"role":"system","content":[{"type":"text","text":"H"}]}]}"#,
        ),
        (Responses, r#"{ }"#, r#"{"instructions":"H" }"#),
        (Responses, r#"{"instructions":null}"#, r#"{"instructions":"H"}"#),
        (Responses, r#"{"prompt":{"id":"p"},"input":"a"}"#, r#"{"prompt":{"id":"p"},"input":"H\n\na"}"#),
        (Messages, r#"{"n":1.0}"#, r#"{"system":"H","n":1.0}"#),
        (Messages, r#"{"system":[{"text":"a"}]}"#, r#"{"system":[{"text":"a"},{"type":"text","text":"H"}]}"#),
    ];
    for (dialect, body, expected) in cases {
        let site = dialect.read_request(body).unwrap().system_site.unwrap();
        assert_eq!(apply(body, vec![site.fill("H")]), expected);
    }
    assert!(Completions.read_request(r#"{"prompt":"a"}"#).unwrap().system_site.is_none());
}

#[test]
fn usage_counts_each_iteration_once() {
    let step = |kind, input, output| serde_json::json!({"type": kind, "input_tokens": input, "output_tokens": output});
    for (iterations, input, output) in [
        (vec![step("message", 10, 2)], 10, 2),
        (vec![step("compaction", 900, 50), step("message", 10, 2)], 910, 52),
        (vec![step("advisor_message", 900, 50)], 910, 52),
        (vec![step("message", 7, 1), step("fallback_message", 10, 2)], 17, 3),
    ] {
        let usage = serde_json::json!({"input_tokens": 10, "output_tokens": 2, "iterations": iterations});
        let (body, mut reader) = (serde_json::json!({"usage": usage}).to_string(), Messages.reply_reader());
        reader.read_body(Json::lenient(&body).unwrap().root());
        assert_eq!(reader.usage(), Usage { input: Some(input), output: Some(output) });
    }
}
