//! Every place where a reply carries the model's text, whole and streamed.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Answer, Api, Reply, event, saying, tokens, with};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Content(Api),
    /// A string member of a chat message.
    ChatField(&'static str),
    /// Mistral's content, which is a list of parts.
    ChatParts,
    SecondChoice,
    Logprobs(Api),
    /// Perplexity repeats the text so far, and Hugging Face the delta.
    VendorCopies,
    /// OpenRouter repeats reasoning in a field that may be signed.
    ReasoningDetails,
    Audio,
    ResponsesRefusal,
    ResponsesReasoning,
    ResponsesSummary,
    /// Citations cut Anthropic's answer into blocks.
    TextBlocks,
    /// A call of `save` with the text as its `note`.
    Arguments(Api),
    LegacyFunctionCall,
    /// A call of `save` that takes free text.
    CustomInput(Api),
}

use self::{Api::*, Place::*};

impl Place {
    pub const ALL: [Self; 25] = [
        Content(Chat),
        Content(Completions),
        Content(Responses),
        Content(Messages),
        ChatField("refusal"),
        ChatField("reasoning"),
        ChatField("reasoning_content"),
        ChatParts,
        SecondChoice,
        Logprobs(Chat),
        Logprobs(Completions),
        Logprobs(Responses),
        VendorCopies,
        ReasoningDetails,
        Audio,
        ResponsesRefusal,
        ResponsesReasoning,
        ResponsesSummary,
        TextBlocks,
        Arguments(Chat),
        Arguments(Responses),
        Arguments(Messages),
        LegacyFunctionCall,
        CustomInput(Chat),
        CustomInput(Responses),
    ];

    pub fn api(self) -> Api {
        match self {
            Content(api) | Logprobs(api) | Arguments(api) | CustomInput(api) => api,
            ResponsesRefusal | ResponsesReasoning | ResponsesSummary => Responses,
            TextBlocks => Messages,
            _ => Chat,
        }
    }

    pub fn reply(self, text: &str, stream: bool) -> Reply {
        let arguments = json!({"note": text}).to_string();
        let text = if matches!(self, Arguments(_) | LegacyFunctionCall) { &arguments } else { text };
        match (self, self.api()) {
            (Content(api), _) => saying(api, text, stream),
            (_, Chat | Completions) => self.chat(text, stream),
            (_, Responses) => self.responses(text, stream),
            (_, Messages) => self.messages(text, stream),
        }
    }

    /// The text as a client reads it from this place.
    pub fn read(self, answer: &Answer) -> String {
        let paths: &[&str] = match self {
            Content(api) | Logprobs(api) => return api.text_of(answer),
            VendorCopies if answer.header("content-type").contains("stream") => &["/delta/content"],
            VendorCopies => &["/message/content"],
            ChatField(name) => &[name],
            ChatParts | TextBlocks => &["/content/text", "/delta/text"],
            SecondChoice => &["/choices#1/message/content", "/choices#1/delta/content"],
            ReasoningDetails => &["/reasoning"],
            Audio => &["/transcript"],
            Arguments(Chat) | LegacyFunctionCall => &["/arguments"],
            CustomInput(Chat) => &["/input"],
            Arguments(Messages) => &["/partial_json", "/input/note"],
            _ if answer.header("content-type").contains("stream") => &["/delta"],
            _ => &["/refusal", "/text", "/arguments", "/input"],
        };
        let found = texts(answer).into_iter().filter(|(path, _)| paths.iter().any(|it| path.ends_with(it)));
        let text: String = found.map(|(_, text)| text).collect();
        match matches!(self, Arguments(_) | LegacyFunctionCall) && text.starts_with('{') {
            true => serde_json::from_str::<Value>(&text).unwrap()["note"].as_str().unwrap().into(),
            false => text,
        }
    }

    fn chat(self, text: &str, stream: bool) -> Reply {
        let key = if stream { "delta" } else { "message" };
        let pieces = if stream { tokens(text) } else { vec![text.into()] };
        let mut choices = Vec::new();
        for (nth, piece) in pieces.iter().enumerate() {
            let first = |value: Value| if nth == 0 { value } else { json!({}) };
            let named = |rest| with(first(json!({"name": "save"})), rest);
            let call = |kind: &str, rest| {
                let call = with(
                    first(json!({"id": "call_1", "type": kind})),
                    json!({"index": 0, kind: named(rest)}),
                );
                json!({key: {"tool_calls": [call]}})
            };
            let choice = match self {
                ChatField(name) => json!({key: {name: piece}}),
                ChatParts => json!({key: {"content": [{"type": "text", "text": piece}]}}),
                SecondChoice => {
                    choices.push(json!({"index": 0, key: {"content": "Other. "}}));
                    json!({"index": 1, key: {"content": piece}})
                }
                Logprobs(Chat) => json!({key: {"content": piece}, "logprobs": {"content": logprobs(piece)}}),
                Logprobs(_) => {
                    let top: Vec<_> = tokens(piece).iter().map(|token| json!({token: -0.5})).collect();
                    json!({"text": piece, "logprobs": {"tokens": tokens(piece), "top_logprobs": top}})
                }
                VendorCopies => {
                    json!({"message": {"content": pieces[..=nth].concat()}, key: {"content": piece}, "text": piece})
                }
                ReasoningDetails => {
                    json!({key: {"reasoning": piece, "reasoning_details": [{"type": "reasoning.text", "text": piece}]}})
                }
                Audio => {
                    json!({key: {"content": null, "audio": {"id": "a1", "data": "UklGRg==", "transcript": piece}}})
                }
                Arguments(_) => call("function", json!({"arguments": piece})),
                CustomInput(_) => call("custom", json!({"input": piece})),
                _ => json!({key: {"function_call": named(json!({"arguments": piece}))}}),
            };
            choices.push(with(json!({"index": 0}), choice));
        }
        if !stream {
            return Reply::json(json!({"id": "c1", "choices": choices}));
        }
        let count = if self == SecondChoice { 2 } else { 1 };
        choices.extend((0..count).map(|index| json!({"index": index, "delta": {}, "finish_reason": "stop"})));
        chat_stream(choices)
    }

    fn responses(self, text: &str, stream: bool) -> Reply {
        let item = |text: &str| {
            let parts = |part: Value| if text.is_empty() { json!([]) } else { json!([part]) };
            match self {
                Arguments(_) => {
                    json!({"type": "function_call", "call_id": "c", "name": "save", "arguments": text})
                }
                CustomInput(_) => {
                    json!({"type": "custom_tool_call", "call_id": "c", "name": "save", "input": text})
                }
                ResponsesReasoning => {
                    json!({"type": "reasoning", "content": parts(json!({"type": "reasoning_text", "text": text}))})
                }
                ResponsesSummary => {
                    json!({"type": "reasoning", "summary": parts(json!({"type": "summary_text", "text": text}))})
                }
                ResponsesRefusal => {
                    json!({"type": "message", "content": parts(json!({"type": "refusal", "refusal": text}))})
                }
                _ => {
                    json!({"type": "message", "content": parts(json!({"type": "output_text", "text": text, "logprobs": logprobs(text)}))})
                }
            }
        };
        let response = json!({"id": "resp_1", "status": "completed", "output": [item(text)]});
        if !stream {
            return Reply::json(response);
        }
        let (name, key, list) = match self {
            Arguments(_) => ("function_call_arguments", "arguments", ""),
            CustomInput(_) => ("custom_tool_call_input", "input", ""),
            ResponsesReasoning => ("reasoning_text", "text", "content"),
            ResponsesSummary => ("reasoning_summary_text", "text", "summary"),
            ResponsesRefusal => ("refusal", "refusal", "content"),
            _ => ("output_text", "text", "content"),
        };
        let in_item =
            |kind: &str, rest| with(json!({"type": format!("response.{kind}"), "output_index": 0}), rest);
        let in_part = |kind: &str, key: &str, text: &str| {
            let mut data = in_item(&format!("{name}.{kind}"), json!({key: text}));
            if !list.is_empty() {
                data[format!("{list}_index")] = json!(0);
            }
            if self == Logprobs(Responses) {
                data["logprobs"] = logprobs(text);
            }
            data
        };
        let mut events = vec![
            json!({"type": "response.created", "response": {"id": "resp_1", "output": []}}),
            in_item("output_item.added", json!({"item": item("")})),
        ];
        events.extend(tokens(text).iter().map(|token| in_part("delta", "delta", token)));
        events.push(in_part("done", key, text));
        if !list.is_empty() {
            let kind = if list == "summary" { "reasoning_summary_part.done" } else { "content_part.done" };
            events.push(in_item(kind, json!({format!("{list}_index"): 0, "part": item(text)[list][0]})));
        }
        events.push(in_item("output_item.done", json!({"item": item(text)})));
        events.push(json!({"type": "response.completed", "response": response}));
        Reply::sse(events.iter().map(event))
    }

    fn messages(self, text: &str, stream: bool) -> Reply {
        let call = |input: Value| json!({"type": "tool_use", "id": "t1", "name": "save", "input": input});
        let block = |text: &str| json!({"type": "text", "text": text});
        if !stream {
            let content = match self {
                TextBlocks => tokens(text).chunks(4).map(|run| block(&run.concat())).collect(),
                _ => vec![call(serde_json::from_str(text).unwrap())],
            };
            return Reply::json(with(Messages.reply(""), json!({"content": content})));
        }
        let deltas = |kind: &str, key: &str, tokens: &[String]| -> Vec<_> {
            tokens.iter().map(|token| json!({"type": kind, key: token})).collect()
        };
        messages_stream(match self {
            TextBlocks => {
                tokens(text).chunks(4).map(|run| (block(""), deltas("text_delta", "text", run))).collect()
            }
            _ => vec![(call(json!({})), deltas("input_json_delta", "partial_json", &tokens(text)))],
        })
    }
}

/// A chat stream with one chunk for each entry of `choices`.
pub fn chat_stream(choices: impl IntoIterator<Item = Value>) -> Reply {
    let chunks = choices.into_iter().map(|choice| event(&json!({"id": "c1", "choices": [choice]})));
    Reply::sse(chunks.chain(["data: [DONE]\n\n".into()]))
}

/// A Messages stream of blocks, each with its deltas.
pub fn messages_stream(blocks: Vec<(Value, Vec<Value>)>) -> Reply {
    let frame = Messages.events(&[""]);
    let mut events = vec![frame[0].clone()];
    for (index, (block, deltas)) in blocks.into_iter().enumerate() {
        events.push(event(&json!({"type": "content_block_start", "index": index, "content_block": block})));
        events.extend(
            deltas
                .iter()
                .map(|it| event(&json!({"type": "content_block_delta", "index": index, "delta": it}))),
        );
        events.push(event(&json!({"type": "content_block_stop", "index": index})));
    }
    Reply::sse([&events, &frame[frame.len() - 2..]].concat())
}

fn logprobs(text: &str) -> Value {
    let entry = |token: &String| json!({"token": token, "logprob": -0.5, "bytes": token.as_bytes()});
    tokens(text).iter().map(|token| with(entry(token), json!({"top_logprobs": [entry(token)]}))).collect()
}

/// All the text of an answer, joined by where it stands: whatever any client could put together from it.
/// Array positions are left out of the paths, but for a choice's index.
pub fn texts(answer: &Answer) -> BTreeMap<String, String> {
    fn walk(path: String, value: &Value, found: &mut BTreeMap<String, String>) {
        match value {
            Value::String(text) => found.entry(path).or_default().push_str(text),
            Value::Number(byte) if path.ends_with("/bytes") => {
                found.entry(path).or_default().push(byte.as_u64().unwrap() as u8 as char);
            }
            Value::Array(items) => items.iter().for_each(|item| walk(path.clone(), item, found)),
            Value::Object(members) => {
                let path = if path == "/choices" { format!("{path}#{}", value["index"]) } else { path };
                for (key, value) in members {
                    if path.ends_with("top_logprobs") && value.is_f64() && key != "logprob" {
                        found.entry(path.clone()).or_default().push_str(key);
                    }
                    walk(format!("{path}/{key}"), value, found);
                }
            }
            _ => {}
        }
    }
    let mut found = BTreeMap::new();
    answer.documents().iter().for_each(|document| walk(String::new(), document, &mut found));
    found
}

/// Fails if any six characters in a row of `secret` can be read anywhere in the answer.
#[track_caller]
pub fn assert_no_trace(secret: &str, answer: &Answer, case: &str) {
    for (path, text) in texts(answer) {
        let leaks = (0..=secret.len() - 6).any(|at| text.contains(&secret[at..at + 6]));
        assert!(!leaks, "{case}: part of {secret:?} is in {path}: {text}");
    }
}
