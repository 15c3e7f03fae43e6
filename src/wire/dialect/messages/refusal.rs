//! The gateway's own words as Anthropic's errors, messages and events.

use serde_json::{Value, json};

use crate::wire::{
    refusal::{Answer, Envelope},
    reply::Progress,
    sse,
};

pub fn error_body(error: &Envelope) -> Value {
    let kind = match error.status.as_u16() {
        404 => "not_found_error",
        413 => "request_too_large",
        _ => error.kind(),
    };
    json!({"type": "error", "error": {"type": kind, "message": error.message, "code": error.code}, "request_id": error.request_id})
}

pub fn body(answer: &Answer) -> Value {
    message(answer, json!([text_block(answer.text)]), json!("end_turn"))
}

pub fn answer_events(answer: &Answer, sent: Progress) -> String {
    let mut events = Vec::new();
    if !sent.started {
        events.push(json!({"type": "message_start", "message": message(answer, json!([]), Value::Null)}));
    }
    // The app will replay this message, and the API refuses an empty text block.
    let joins_text = sent.block_open && sent.block_is_text;
    let index = sent.groups - u32::from(joins_text);
    if !joins_text {
        if sent.block_open {
            events.push(json!({"type": "content_block_stop", "index": index - 1}));
        }
        events.push(json!({"type": "content_block_start", "index": index, "content_block": text_block("")}));
    }
    events.push(json!({"type": "content_block_delta", "index": index, "delta": {"type": "text_delta", "text": answer.text}}));
    events.push(json!({"type": "content_block_stop", "index": index}));
    // It also refuses a call that the app has not answered.
    let delta =
        json!({"stop_reason": if sent.has_call { "tool_use" } else { "end_turn" }, "stop_sequence": null});
    events.push(
        json!({"type": "message_delta", "delta": delta, "usage": {"output_tokens": answer.output_tokens}}),
    );
    events.push(json!({"type": "message_stop"}));
    events.iter().map(sse::write).collect()
}

pub fn replace_calls(reply: &mut Value, answer: &Answer) {
    let Some(blocks) = reply.get_mut("content").and_then(Value::as_array_mut) else { return };
    blocks.retain(|block| block["type"] != "tool_use");
    blocks.push(text_block(&answer.text_after(blocks.iter().any(|block| block["type"] == "text"))));
    reply["stop_reason"] = "end_turn".into();
}

fn message(answer: &Answer, content: Value, stop_reason: Value) -> Value {
    json!({
        "id": answer.message_id(), "type": "message", "role": "assistant", "model": answer.model,
        "content": content, "stop_reason": stop_reason, "stop_sequence": null,
        "usage": {"input_tokens": answer.input_tokens, "output_tokens": answer.output_tokens},
    })
}

fn text_block(text: &str) -> Value {
    json!({"type": "text", "text": text})
}
