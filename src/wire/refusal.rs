//! What the gateway says in the upstream's place: errors in the forms that the SDKs raise on, and refusals
//! dressed as assistant messages.

use http::StatusCode;
use serde_json::{Value, json};

use super::{Dialect, reply::Begun};

/// An error of the gateway's own.
pub struct Envelope<'a> {
    pub dialect: Dialect,
    pub status: StatusCode,
    pub code: &'a str,
    pub message: &'a str,
    pub request_id: &'a str,
}

impl Envelope<'_> {
    pub fn body(&self) -> Value {
        let Self { code, message, request_id, .. } = self;
        let kind = match self.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            404 if self.dialect == Dialect::Messages => "not_found_error",
            413 if self.dialect == Dialect::Messages => "request_too_large",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        match self.dialect {
            Dialect::Messages => {
                json!({"type": "error", "error": {"type": kind, "message": message, "code": code}, "request_id": request_id})
            }
            _ => json!({"error": {"message": message, "type": kind, "param": null, "code": code}}),
        }
    }

    /// The events that end a stream with this error.
    pub fn events(&self, begun: &Begun) -> String {
        let Self { code, message, .. } = self;
        let mut events = Events::new(self.dialect, begun);
        match self.dialect {
            Dialect::Chat | Dialect::Completions | Dialect::Messages => events.push(self.body()),
            Dialect::Responses => {
                // The SDKs raise only on the nested object; other clients read the flat fields, or `failed`.
                let error = &self.body()["error"];
                events.push(
                    json!({"type": "error", "code": code, "message": message, "param": null, "error": error}),
                );
                let mut response = response(&format!("resp_{}", self.request_id), "", "failed", json!([]));
                response["error"] = json!({"code": code, "message": message});
                events.push(json!({"type": "response.failed", "response": response}));
            }
        }
        events.text
    }
}

/// A refusal given as an ordinary answer.
pub struct Answer<'a> {
    pub dialect: Dialect,
    pub text: &'a str,
    pub model: &'a str,
    pub request_id: &'a str,
    /// The stored response that the refused request continued; empty if none.
    pub previous: &'a str,
}

/// An app will name a refusal as the `previous_response_id` of its next turn, though the upstream has never
/// heard of it. So its id ends with that of the response before it, which this gives back.
pub(super) fn before_refusal(id: &str) -> Option<&str> {
    Some(id.strip_prefix(REFUSAL_ID)?.split_once('-')?.1)
}

const REFUSAL_ID: &str = "resp_promptgate_";

impl Answer<'_> {
    pub fn body(&self) -> Value {
        let Self { text, model, .. } = *self;
        match self.dialect {
            Dialect::Chat => {
                let message = json!({"role": "assistant", "content": text, "refusal": null});
                self.completion(
                    "chat.completion",
                    json!({"index": 0, "message": message, "logprobs": null, "finish_reason": "stop"}),
                )
            }
            Dialect::Completions => self.text_completion(0),
            Dialect::Responses => response(
                &self.response_id(),
                model,
                "completed",
                json!([self.item("completed", json!([part(text)]))]),
            ),
            Dialect::Messages => self.message(json!([{"type": "text", "text": text}]), json!("end_turn")),
        }
    }

    /// The events that give the answer, after whatever of the stream the client has already been sent.
    pub fn events(&self, begun: &Begun) -> String {
        let gap = if begun.progress.has_text { "\n\n" } else { "" };
        Answer { text: &[gap, self.text].concat(), ..*self }.ending(begun)
    }

    fn ending(&self, begun: &Begun) -> String {
        let (text, progress, index) = (self.text, begun.progress, begun.progress.groups);
        let mut events = Events::new(self.dialect, begun);
        match self.dialect {
            Dialect::Chat | Dialect::Completions => {
                for choice in 0..progress.groups.max(1) {
                    if self.dialect == Dialect::Completions {
                        events.push(self.text_completion(choice));
                        continue;
                    }
                    let role = (!progress.started).then_some("assistant");
                    for (delta, finish) in
                        [(json!({"role": role, "content": text}), None), (json!({}), Some("stop"))]
                    {
                        let choice = json!({"index": choice, "delta": delta, "finish_reason": finish});
                        events.push(self.completion("chat.completion.chunk", choice));
                    }
                }
                events.text += "data: [DONE]\n\n";
            }
            Dialect::Responses => {
                if !progress.started {
                    let response = response(&self.response_id(), self.model, "in_progress", json!([]));
                    events.push(json!({"type": "response.created", "response": response}));
                }
                // The Python SDK refuses to complete a response with an item still open.
                for open in &begun.open_items {
                    let mut item = json!({"type": open.kind, "id": open.id, "status": "incomplete"});
                    match &*open.kind {
                        "message" => (item["role"], item["content"]) = (json!("assistant"), json!([])),
                        "reasoning" => item["summary"] = json!([]),
                        _ => {}
                    }
                    events.push(json!({"type": "response.output_item.done", "output_index": open.index, "item": item}));
                }
                let item = |stage: &str, item| json!({"type": format!("response.output_item.{stage}"), "output_index": index, "item": item});
                let within = |kind: &str, key: &str, value: Value| {
                    let id = format!("msg_{}", self.request_id);
                    json!({"type": kind, "item_id": id, "output_index": index, "content_index": 0, "logprobs": [], key: value})
                };
                events.push(item("added", self.item("in_progress", json!([]))));
                events.push(within("response.content_part.added", "part", part("")));
                events.push(within("response.output_text.delta", "delta", json!(text)));
                events.push(within("response.output_text.done", "text", json!(text)));
                events.push(within("response.content_part.done", "part", part(text)));
                events.push(item("done", self.item("completed", json!([part(text)]))));
                events.push(json!({"type": "response.completed", "response": self.body()}));
            }
            Dialect::Messages => {
                if !progress.started {
                    events.push(
                        json!({"type": "message_start", "message": self.message(json!([]), Value::Null)}),
                    );
                }
                // The app will replay this message, and the API refuses an empty text block.
                let joins_text = progress.block_open && progress.block_is_text;
                let index = index - u32::from(joins_text);
                if !joins_text {
                    if progress.block_open {
                        events.push(json!({"type": "content_block_stop", "index": index - 1}));
                    }
                    events.push(json!({"type": "content_block_start", "index": index, "content_block": {"type": "text", "text": ""}}));
                }
                events.push(json!({"type": "content_block_delta", "index": index, "delta": {"type": "text_delta", "text": text}}));
                events.push(json!({"type": "content_block_stop", "index": index}));
                // It also refuses a call that the app has not answered.
                let reason = if progress.has_tool_use { "tool_use" } else { "end_turn" };
                let delta = json!({"stop_reason": reason, "stop_sequence": null});
                events.push(json!({"type": "message_delta", "delta": delta, "usage": {"output_tokens": 0}}));
                events.push(json!({"type": "message_stop"}));
            }
        }
        events.text
    }

    fn response_id(&self) -> String {
        format!("{REFUSAL_ID}{}-{}", self.request_id, self.previous)
    }

    fn completion(&self, object: &str, choice: Value) -> Value {
        json!({
            "id": format!("chatcmpl-{}", self.request_id), "object": object, "created": now(), "model": self.model,
            "choices": [choice], "usage": {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0},
        })
    }

    fn text_completion(&self, index: u32) -> Value {
        self.completion(
            "text_completion",
            json!({"index": index, "text": self.text, "logprobs": null, "finish_reason": "stop"}),
        )
    }

    fn item(&self, status: &str, content: Value) -> Value {
        json!({"id": format!("msg_{}", self.request_id), "type": "message", "status": status, "role": "assistant", "content": content})
    }

    fn message(&self, content: Value, stop_reason: Value) -> Value {
        json!({
            "id": format!("msg_{}", self.request_id), "type": "message", "role": "assistant", "model": self.model,
            "content": content, "stop_reason": stop_reason, "stop_sequence": null,
            "usage": {"input_tokens": 0, "output_tokens": 0},
        })
    }
}

fn part(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}

fn response(id: &str, model: &str, status: &str, output: Value) -> Value {
    json!({
        "id": id, "object": "response", "created_at": now(), "status": status, "model": model,
        "output": output, "error": null, "parallel_tool_calls": true, "tool_choice": "auto", "tools": [],
    })
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// Writes events as a dialect frames them.
struct Events<'a> {
    dialect: Dialect,
    /// SDKs refuse a stream whose id changes.
    begun_as: Option<&'a str>,
    sequence: u64,
    text: String,
}

impl<'a> Events<'a> {
    fn new(dialect: Dialect, begun: &Begun<'a>) -> Self {
        Self { dialect, begun_as: begun.id, sequence: begun.progress.sequence, text: String::new() }
    }

    fn push(&mut self, mut data: Value) {
        let place = if self.dialect == Dialect::Responses { "/response/id" } else { "/id" };
        if let Some((id, begun_as)) = data.pointer_mut(place).zip(self.begun_as) {
            *id = begun_as.into();
        }
        if self.dialect == Dialect::Responses {
            data["sequence_number"] = self.sequence.into();
            self.sequence = self.sequence.saturating_add(1);
        }
        if let Some(name) = data["type"].as_str() {
            self.text += &format!("event: {name}\n");
        }
        self.text += &format!("data: {data}\n\n");
    }
}
