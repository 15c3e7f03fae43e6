//! The gateway's own words as completions and chunks.

use serde_json::{Value, json};

use crate::wire::{
    refusal::{Answer, now},
    reply::Progress,
    sse,
};

/// What every chunk of a stream repeats. SDKs refuse a stream whose id changes.
pub struct Identity {
    pub id: String,
    pub model: String,
}

impl Identity {
    pub fn of(answer: &Answer) -> Self {
        Self { id: format!("chatcmpl-{}", answer.request_id), model: answer.model.into() }
    }

    fn completion(&self, object: &str, choice: Value) -> Value {
        json!({"id": self.id, "object": object, "created": now(), "model": self.model, "choices": [choice]})
    }

    fn chunk(&self, index: u32, delta: Value, finish: Option<&str>) -> Value {
        self.completion(
            "chat.completion.chunk",
            json!({"index": index, "delta": delta, "finish_reason": finish}),
        )
    }

    fn legacy(&self, index: u32, text: &str, finish: Option<&str>) -> Value {
        self.completion(
            "text_completion",
            json!({"index": index, "text": text, "logprobs": null, "finish_reason": finish}),
        )
    }

    /// A chunk that adds nothing. It has a choice, since many clients read the first without looking.
    pub fn empty_chunk(&self, is_legacy: bool) -> String {
        sse::write(&if is_legacy { self.legacy(0, "", None) } else { self.chunk(0, json!({}), None) })
    }

    pub fn answer_events(&self, answer: &Answer, sent: Progress, is_legacy: bool) -> String {
        let mut chunks = Vec::new();
        for index in 0..sent.groups.max(1) {
            if is_legacy {
                chunks.push(self.legacy(index, answer.text, Some("stop")));
                continue;
            }
            let role = (!sent.started).then_some("assistant");
            chunks.push(self.chunk(index, json!({"role": role, "content": answer.text}), None));
            chunks.push(self.chunk(
                index,
                json!({}),
                Some(if sent.has_call { "tool_calls" } else { "stop" }),
            ));
        }
        if let Some(last) = chunks.last_mut() {
            last["usage"] = usage(answer);
        }
        chunks.iter().map(sse::write).collect::<String>() + "data: [DONE]\n\n"
    }
}

pub fn body(answer: &Answer, is_legacy: bool) -> Value {
    let identity = Identity::of(answer);
    let mut body = if is_legacy {
        identity.legacy(0, answer.text, Some("stop"))
    } else {
        let message = json!({"role": "assistant", "content": answer.text, "refusal": null});
        identity.completion(
            "chat.completion",
            json!({"index": 0, "message": message, "logprobs": null, "finish_reason": "stop"}),
        )
    };
    body["usage"] = usage(answer);
    body
}

pub fn replace_calls(reply: &mut Value, answer: &Answer) {
    for choice in reply.get_mut("choices").and_then(Value::as_array_mut).into_iter().flatten() {
        let Some(message) = choice.get_mut("message").and_then(Value::as_object_mut) else { continue };
        let removed = ["tool_calls", "function_call"].map(|key| message.remove(key));
        if removed.iter().flatten().all(Value::is_null) {
            continue;
        }
        match message.entry("content").or_insert(Value::Null) {
            Value::Array(parts) => {
                parts.push(json!({"type": "text", "text": answer.text_after(!parts.is_empty())}))
            }
            Value::String(said) => said.push_str(&answer.text_after(!said.is_empty())),
            nothing => *nothing = answer.text.into(),
        }
        choice["finish_reason"] = "stop".into();
    }
}

fn usage(Answer { input_tokens, output_tokens, .. }: &Answer) -> Value {
    json!({"prompt_tokens": input_tokens, "completion_tokens": output_tokens, "total_tokens": input_tokens.saturating_add(*output_tokens)})
}
