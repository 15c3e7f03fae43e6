//! The gateway's own words as responses and their events.

use serde_json::{Value, json};

use crate::wire::{
    refusal::{Answer, Envelope, now},
    reply::Progress,
    sse,
};

const REFUSAL_ID: &str = "resp_promptgate_";

/// An app will name a refusal as the `previous_response_id` of its next turn, though the upstream has never
/// heard of it. So its id ends with that of the response before it, which this gives back.
pub fn response_before(id: &str) -> Option<&str> {
    Some(id.strip_prefix(REFUSAL_ID)?.split_once('-')?.1)
}

/// An output item that the client has seen begin and not end.
pub struct OpenItem<'a> {
    pub index: u32,
    pub kind: &'a str,
    pub id: Option<&'a str>,
    /// The SDKs know a call by its `call_id`.
    pub call_id: Option<&'a str>,
    pub name: Option<&'a str>,
}

/// Writes events that continue a stream.
pub struct Events<'a> {
    /// SDKs refuse a stream whose id changes.
    id: Option<&'a str>,
    sent: Progress,
    text: String,
}

impl<'a> Events<'a> {
    pub fn new(id: Option<&'a str>, sent: Progress) -> Self {
        Self { id: id.filter(|_| sent.started), sent, text: String::new() }
    }

    /// It takes no number of its own, since the upstream's next event has the next one. The SDKs want the
    /// response's first event before any other.
    pub fn keep_alive(self) -> Option<String> {
        let number = self.sent.sequence.saturating_sub(1);
        self.sent.started.then(|| sse::write(&json!({"type": "keepalive", "sequence_number": number})))
    }

    pub fn error(mut self, error: &Envelope) -> String {
        let Envelope { code, message, request_id, .. } = error;
        // The SDKs raise only on the nested object; other clients read the flat fields, or `failed`.
        let nested = &error.openai_body()["error"];
        self.push(json!({"type": "error", "code": code, "message": message, "param": null, "error": nested}));
        let mut response = response(&format!("resp_{request_id}"), "", "failed", Vec::new());
        response["error"] = json!({"code": code, "message": message});
        self.push(json!({"type": "response.failed", "response": response}));
        self.text
    }

    pub fn answer(mut self, answer: &Answer, open_items: impl Iterator<Item = OpenItem<'a>>) -> String {
        if !self.sent.started {
            let response = response(&response_id(answer), answer.model, "in_progress", Vec::new());
            self.push(json!({"type": "response.created", "response": response}));
        }
        // The Python SDK refuses to complete a response with an item still open.
        for open in open_items {
            let mut item = json!({"type": open.kind, "id": open.id, "status": "incomplete"});
            match open.kind {
                "message" => (item["role"], item["content"]) = (json!("assistant"), json!([])),
                "reasoning" => item["summary"] = json!([]),
                "function_call" => item["arguments"] = json!(""),
                "custom_tool_call" => item["input"] = json!(""),
                _ => {}
            }
            for (key, value) in [("call_id", open.call_id), ("name", open.name)] {
                if let Some(value) = value {
                    item[key] = value.into();
                }
            }
            self.push(json!({"type": "response.output_item.done", "output_index": open.index, "item": item}));
        }
        let (index, text) = (self.sent.groups, answer.text);
        let item = |stage: &str, item| json!({"type": format!("response.output_item.{stage}"), "output_index": index, "item": item});
        let within = |kind: &str, key: &str, value: Value| json!({"type": kind, "item_id": answer.message_id(), "output_index": index, "content_index": 0, "logprobs": [], key: value});
        self.push(item("added", message(answer, "in_progress", json!([]))));
        self.push(within("response.content_part.added", "part", part("")));
        self.push(within("response.output_text.delta", "delta", json!(text)));
        self.push(within("response.output_text.done", "text", json!(text)));
        self.push(within("response.content_part.done", "part", part(text)));
        self.push(item("done", message(answer, "completed", json!([part(text)]))));
        // SDKs take the final response from this event alone, so it repeats the items that the client has had.
        let output = answer.replaced_ending.and_then(|ending| ending["response"]["output"].as_array());
        let earlier = output.into_iter().flatten().take(index as usize).cloned().collect();
        self.push(json!({"type": "response.completed", "response": body(answer, earlier)}));
        self.text
    }

    fn push(&mut self, mut data: Value) {
        if let Some((place, id)) = data.pointer_mut("/response/id").zip(self.id) {
            *place = id.into();
        }
        data["sequence_number"] = self.sent.sequence.into();
        self.sent.sequence = self.sent.sequence.saturating_add(1);
        self.text += &sse::write(&data);
    }
}

/// A response whose last item is the answer.
pub fn body(answer: &Answer, mut output: Vec<Value>) -> Value {
    // The API refuses replayed reasoning that has lost the item which followed it.
    while output.pop_if(|item| item["type"] == "reasoning").is_some() {}
    output.push(message(answer, "completed", json!([part(answer.text)])));
    let mut body = response(&response_id(answer), answer.model, "completed", output);
    let Answer { input_tokens, output_tokens, .. } = answer;
    body["usage"] = json!({
        "input_tokens": input_tokens, "output_tokens": output_tokens, "total_tokens": input_tokens.saturating_add(*output_tokens),
        "input_tokens_details": {"cached_tokens": 0}, "output_tokens_details": {"reasoning_tokens": 0},
    });
    body
}

/// The stored response still has its calls, so this one gets an id of the gateway's.
pub fn replace_calls(reply: &mut Value, answer: &Answer) {
    let Some(output) = reply.get_mut("output").and_then(Value::as_array_mut) else { return };
    let before_calls = output
        .drain(..)
        .take_while(|item| item.get("call_id").is_none() && item["type"] != "mcp_approval_request");
    let earlier: Vec<_> = before_calls.collect();
    let text = answer.text_after(earlier.iter().any(|item| item["type"] == "message"));
    let mut own = body(&Answer { text: &text, ..*answer }, earlier);
    for key in ["id", "output"] {
        reply[key] = own[key].take();
    }
}

fn response_id(answer: &Answer) -> String {
    format!("{REFUSAL_ID}{}-{}", answer.request_id, answer.previous)
}

fn response(id: &str, model: &str, status: &str, output: Vec<Value>) -> Value {
    json!({
        "id": id, "object": "response", "created_at": now(), "status": status, "model": model,
        "output": output, "error": null, "parallel_tool_calls": true, "tool_choice": "auto", "tools": [],
    })
}

fn message(answer: &Answer, status: &str, content: Value) -> Value {
    json!({"id": answer.message_id(), "type": "message", "status": status, "role": "assistant", "content": content})
}

fn part(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}
