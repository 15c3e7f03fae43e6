//! Replies to chat completions and legacy completions, with the fields that compatible servers add.

use std::collections::BTreeMap;

use super::refusal::Identity;
use crate::wire::{
    json::Value,
    refusal::{Answer, Envelope},
    reply::{ChannelId, Collector, End, Kind, Progress, ReplyFormat, field, index},
    splice::Splice,
    sse,
    strings::{MAX_ID, is_opaque},
};

/// The most choices, and the most calls over all of them, that a stream may have.
const MAX_TRACKED: usize = 1024;

pub struct Format {
    is_legacy: bool,
    identity: Option<Identity>,
    choices: BTreeMap<u32, Choice>,
    calls: usize,
}

#[derive(Default)]
struct Choice {
    finished: bool,
    calls: Vec<Call>,
}

/// A streamed tool call, as far as is needed to tell where the next one begins.
struct Call {
    index: Option<u32>,
    id: String,
    name: String,
    /// The arguments so far end in a closing brace.
    looks_complete: bool,
}

impl ReplyFormat for Format {
    fn read(&mut self, root: Value, out: &mut Collector) {
        self.completion(out, root);
        if out.streamed && self.identity.is_none() {
            // Azure's first chunk has an empty id.
            let (id, model) = (root.word("id"), root.word("model"));
            let model = model.chars().take(256).collect();
            self.identity = (1..=MAX_ID).contains(&id.len()).then(|| Identity { id: id.into(), model });
        }
    }

    /// Some servers never send `[DONE]`.
    fn may_end(&self) -> bool {
        !self.choices.is_empty() && self.choices.values().all(|choice| choice.finished)
    }

    fn keep_alive(&self, _: Progress) -> Option<String> {
        Some(self.identity.as_ref()?.empty_chunk(self.is_legacy))
    }

    fn error_events(&self, error: &Envelope, _: Progress) -> String {
        sse::write(&error.openai_body())
    }

    fn answer_events(&self, answer: &Answer, sent: Progress) -> String {
        self.identity.as_ref().unwrap_or(&Identity::of(answer)).answer_events(answer, sent, self.is_legacy)
    }
}

impl Format {
    pub fn new(is_legacy: bool) -> Self {
        Self { is_legacy, identity: None, choices: BTreeMap::new(), calls: 0 }
    }

    fn completion(&mut self, out: &mut Collector, root: Value) {
        for (key, value) in root.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "choices" if value.is_array() => {
                    for (position, choice) in (0..).zip(value.items()) {
                        let given = index(choice, "index").filter(|_| out.streamed);
                        let group = given.unwrap_or(position);
                        if out.streamed && group as usize >= MAX_TRACKED {
                            out.reading.overflows = true;
                            return;
                        }
                        out.with_erasures(|out| self.choice(out, choice, group));
                    }
                }
                "usage" => out.note_usage(value),
                "x_groq" if value.get("usage").is_some() => {
                    value.get("usage").into_iter().for_each(|it| out.note_usage(it))
                }
                "error" if value.raw().len() > 2 => {
                    out.reading.end = Some(End::Failed);
                    out.prose("", value);
                }
                _ => out.prose(&key, value),
            }
        }
    }

    fn choice(&mut self, out: &mut Collector, choice: Value, group: u32) {
        let channel = |name: &str| ChannelId { group, slot: 0, field: field(name) };
        if !choice.is_object() {
            return out.prose("", choice);
        }
        let (mut finished, first_piece) = (!out.streamed, out.reading.pieces.len());
        for (key, value) in choice.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "delta" | "message" if !value.is_object() => out.prose("", value),
                "delta" => self.chat_message(out, value, group),
                "message" if !out.streamed => self.chat_message(out, value, group),
                "message" => {}
                "text" => out.push(Kind::Answer, Some(channel("text")), value),
                "finish_reason" => finished |= value.raw() != "\"\"",
                "logprobs" => {
                    out.erase_on_edit(value);
                    for (name, list) in value
                        .members()
                        .filter(|(name, _)| matches!(&**name, "content" | "refusal" | "tokens"))
                    {
                        out.tokens(list, ChannelId { slot: u32::MAX, ..channel(&name) });
                    }
                }
                "token_ids" | "prompt_logprobs" => out.erase_on_edit(value),
                _ => out.prose(&key, value),
            }
        }
        if out.streamed {
            // After the delta, which the text so far includes.
            for (key, value) in choice.get("message").into_iter().flat_map(Value::members) {
                match &*key {
                    "content" => out.push(Kind::Cumulative, Some(channel("content")), value),
                    _ => out.prose(&key, value),
                }
            }
            let state = self.choices.entry(group).or_default();
            if state.finished {
                // Usage often comes with an empty delta, which must not begin a second answer.
                out.reading.pieces.extract_if(first_piece.., |piece| piece.text.is_empty()).for_each(drop);
            }
            // Some servers give a finish reason with each chunk. What follows the first ends with the stream.
            (state.finished, finished) = (state.finished || finished, finished && !state.finished);
            out.progress.groups = out.progress.groups.max(group + 1);
            out.progress.started = true;
        }
        if finished {
            out.reading.closes.push(group);
        }
    }

    /// A `message`, or a `delta`, in which any string continues the one of the same name before it.
    fn chat_message(&mut self, out: &mut Collector, message: Value, group: u32) {
        let channel = |name: &str| Some(ChannelId { group, slot: 0, field: field(name) });
        for (key, value) in message.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "role" => out.reading.after_split = Some(Splice::new(value.range(), "null")),
                "content" if value.is_array() => {
                    for bare in value.items().filter(|part| !part.is_object()) {
                        out.push(Kind::Answer, channel("content"), bare);
                    }
                    for (key, value) in value.items().flat_map(Value::members) {
                        match &*key {
                            "text" => out.push(Kind::Answer, channel("content"), value),
                            "thinking" if value.is_array() => {
                                for part in value.items() {
                                    out.push(
                                        Kind::Reasoning,
                                        channel("thinking"),
                                        part.get("text").unwrap_or(part),
                                    );
                                }
                            }
                            "thinking" => out.push(Kind::Reasoning, channel("thinking"), value),
                            _ => out.prose(&key, value),
                        }
                    }
                }
                "content" => out.push(Kind::Answer, channel("content"), value),
                "reasoning" | "reasoning_content" => out.push(Kind::Reasoning, channel(&key), value),
                // These repeat `reasoning`, and may be signed.
                "reasoning_details" | "thinking_blocks" if value.is_array() => {
                    for (name, text) in value.items().flat_map(Value::members) {
                        if matches!(&*name, "text" | "summary" | "thinking") {
                            out.push(Kind::ReadOnly, channel(&key), text);
                        }
                    }
                }
                "audio" if value.is_object() => value
                    .get("transcript")
                    .into_iter()
                    .for_each(|it| out.push(Kind::ReadOnly, channel("audio"), it)),
                "tool_calls" if value.is_array() => {
                    value.items().for_each(|call| self.tool_call(out, call, group))
                }
                "function_call" if value.is_object() => self.tool_call(out, value, group),
                _ if value.string().is_some() && !is_opaque(&key, value) => {
                    out.push(Kind::Prose, channel(&key), value)
                }
                _ => out.prose(&key, value),
            }
        }
    }

    fn tool_call(&mut self, out: &mut Collector, call: Value, group: u32) {
        let function = call.get("function").or(call.get("custom")).unwrap_or(call);
        let arguments = function.get("arguments").or(function.get("input"));
        if self.calls > MAX_TRACKED {
            return;
        }
        let (channel, repeats_name) = match out.streamed {
            true => self.place_fragment(call, function, arguments, group),
            false => (out.local_channel(), false),
        };
        out.reading.overflows |= self.calls > MAX_TRACKED;
        out.progress.has_call = true;
        let name = function.get("name").filter(|_| !repeats_name);
        if let Some(name) = name {
            out.push(Kind::ToolName, Some(channel), name);
        }
        if let Some(arguments) = arguments {
            out.push(Kind::Arguments, Some(ChannelId { field: field("arguments"), ..channel }), arguments);
        }
    }

    /// Finds the call that a fragment continues. Some servers give every call index 0, or no index, or no id.
    fn place_fragment(
        &mut self,
        call: Value,
        function: Value,
        arguments: Option<Value>,
        group: u32,
    ) -> (ChannelId, bool) {
        let calls = &mut self.choices.entry(group).or_default().calls;
        let short = |text: &str| text.chars().take(256).collect::<String>();
        let (index, id, name) =
            (index(call, "index"), short(&call.word("id")), short(&function.word("name")));
        let arguments = arguments.map(|it| it.str().unwrap_or(it.raw().into())).unwrap_or_default();
        let arguments = arguments.trim();

        let by_id = calls.iter().rposition(|call| !id.is_empty() && call.id == id && call.index == index);
        let latest = by_id.or_else(|| calls.iter().rposition(|call| call.index == index || index.is_none()));
        let continued = latest.filter(|&slot| {
            let call = &calls[slot];
            let opens_anew = call.looks_complete && (arguments.is_empty() || arguments.starts_with('{'));
            let has_other_id = !id.is_empty() && !call.id.is_empty() && call.id != id;
            name.is_empty() || !(has_other_id || opens_anew)
        });
        if continued.is_none() {
            self.calls += 1;
            calls.push(Call { index, id, name: String::new(), looks_complete: false });
        }
        let slot = continued.unwrap_or(calls.len() - 1);
        let call = &mut calls[slot];
        let repeats_name = !name.is_empty() && call.name == name;
        if call.name.is_empty() {
            call.name = name;
        }
        if !arguments.is_empty() {
            call.looks_complete = arguments.ends_with('}');
        }
        (ChannelId { group, slot: slot as u32 + 1, field: ChannelId::TOOL_NAME }, repeats_name)
    }
}
