//! Requests and replies in each dialect, written from the providers' formats and not from the gateway's code.

use serde_json::{Value, json};

use super::Answer;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Api {
    Chat,
    Completions,
    Responses,
    Messages,
}

impl Api {
    pub const ALL: [Self; 4] = [Self::Chat, Self::Completions, Self::Responses, Self::Messages];

    pub fn of(path: &str) -> Self {
        Self::ALL.into_iter().find(|api| path.contains(&api.path()["/v1".len()..])).unwrap_or(Self::Chat)
    }

    pub fn path(self) -> &'static str {
        match self {
            Self::Chat => "/v1/chat/completions",
            Self::Completions => "/v1/completions",
            Self::Responses => "/v1/responses",
            Self::Messages => "/v1/messages",
        }
    }

    /// A request with one user turn.
    pub fn request(self, text: &str, stream: bool) -> Value {
        let (key, value) = match self {
            Self::Chat | Self::Messages => ("messages", json!([{"role": "user", "content": text}])),
            Self::Completions => ("prompt", json!(text)),
            Self::Responses => ("input", json!(text)),
        };
        json!({"model": "test-model", "stream": stream, key: value})
    }

    pub fn reply(self, text: &str) -> Value {
        let usage = json!({"input_tokens": 11, "output_tokens": 7});
        match self {
            Self::Chat => completion(
                json!({"message": {"role": "assistant", "content": text}, "finish_reason": "stop"}),
            ),
            Self::Completions => completion(json!({"text": text, "finish_reason": "stop"})),
            Self::Responses => {
                let item =
                    json!({"id": "msg_1", "type": "message", "role": "assistant", "content": [part(text)]});
                json!({"id": "resp_1", "object": "response", "status": "completed", "output": [item], "usage": usage})
            }
            Self::Messages => json!({
                "id": "msg_1", "type": "message", "role": "assistant", "content": [{"type": "text", "text": text}],
                "stop_reason": "end_turn", "usage": usage,
            }),
        }
    }

    /// The events of a stream that carries `tokens`.
    pub fn events(self, tokens: &[impl AsRef<str>]) -> Vec<String> {
        let tokens = tokens.iter().map(AsRef::as_ref);
        let text: String = tokens.clone().collect();
        let chunk = |choice: Value| json!({"id": "c1", "choices": [with(choice, json!({"index": 0}))]});
        let in_item =
            |kind: &str, rest| with(json!({"type": format!("response.{kind}"), "output_index": 0}), rest);
        let in_part = |kind, rest| in_item(kind, with(json!({"content_index": 0}), rest));
        let (opening, deltas, closing): (_, Vec<_>, _) = match self {
            Self::Chat => (
                vec![chunk(json!({"delta": {"role": "assistant", "content": ""}}))],
                tokens.map(|token| chunk(json!({"delta": {"content": token}, "finish_reason": null}))).collect(),
                vec![completion(json!({"delta": {}, "finish_reason": "stop"}))],
            ),
            Self::Completions => (
                vec![],
                tokens.map(|token| chunk(json!({"text": token}))).collect(),
                vec![completion(json!({"text": "", "finish_reason": "stop"}))],
            ),
            Self::Responses => (
                vec![
                    json!({"type": "response.created", "response": {"id": "resp_1", "status": "in_progress", "output": []}}),
                    in_item("output_item.added", json!({"item": {"id": "msg_1", "type": "message", "role": "assistant", "content": []}})),
                    in_part("content_part.added", json!({"part": part("")})),
                ],
                tokens.map(|token| in_part("output_text.delta", json!({"delta": token}))).collect(),
                vec![
                    in_part("output_text.done", json!({"text": text})),
                    in_part("content_part.done", json!({"part": part(&text)})),
                    in_item("output_item.done", json!({"item": self.reply(&text)["output"][0]})),
                    json!({"type": "response.completed", "response": self.reply(&text)}),
                ],
            ),
            Self::Messages => (
                vec![
                    json!({"type": "message_start", "message": with(self.reply(""), json!({"content": [], "stop_reason": null}))}),
                    json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
                ],
                tokens.map(|token| json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": token}})).collect(),
                vec![
                    json!({"type": "content_block_stop", "index": 0}),
                    json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 7}}),
                    json!({"type": "message_stop"}),
                ],
            ),
        };
        let done = matches!(self, Self::Chat | Self::Completions).then(|| "data: [DONE]\n\n".to_owned());
        [opening, deltas, closing].concat().iter().map(event).chain(done).collect()
    }

    /// The answer's text as a client puts it together, from a whole reply or from a stream's deltas.
    pub fn text_of(self, answer: &Answer) -> String {
        let places: &[&str] = match self {
            Self::Chat => &["/choices/0/message/content", "/choices/0/delta/content"],
            Self::Completions => &["/choices/0/text"],
            Self::Responses => &["/output/0/content/0/text", "/delta"],
            Self::Messages => &["/content/0/text", "/delta/text"],
        };
        let documents = answer.documents();
        documents
            .iter()
            .filter_map(|it| places.iter().find_map(|place| it.pointer(place)?.as_str()))
            .collect()
    }
}

/// One event, named after its `type` if it has one.
pub fn event(data: &Value) -> String {
    let name = data["type"].as_str().map_or(String::new(), |name| format!("event: {name}\n"));
    format!("{name}data: {data}\n\n")
}

/// An object with more members.
pub fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn completion(choice: Value) -> Value {
    let usage = json!({"prompt_tokens": 11, "completion_tokens": 7, "total_tokens": 18});
    json!({"id": "c1", "model": "test-model", "choices": [with(choice, json!({"index": 0}))], "usage": usage})
}

fn part(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}
