//! Chat completions and legacy completions, with the fields that compatible servers add.

use std::collections::BTreeMap;

use super::{ChannelId, End, Kind, Reader, field, index};
use crate::wire::{is_opaque, json::Value};

/// The most choices, and the most calls over all of them, that a stream may have.
const MAX_TRACKED: usize = 1024;

#[derive(Default)]
pub(super) struct State {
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

impl State {
    pub(super) fn all_finished(&self) -> bool {
        !self.choices.is_empty() && self.choices.values().all(|choice| choice.finished)
    }
}

impl Reader {
    pub(super) fn chat(&mut self, root: Value, streamed: bool) {
        for (key, value) in root.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "choices" if value.is_array() => {
                    for (position, choice) in (0..).zip(value.items()) {
                        let given = index(choice, "index").filter(|_| streamed);
                        let group = given.unwrap_or(position);
                        if streamed && group as usize >= MAX_TRACKED {
                            self.out.overflows = true;
                            return;
                        }
                        self.with_erasures(|reader| reader.choice(choice, group, streamed));
                    }
                }
                "usage" => self.note_usage(value),
                "x_groq" if value.get("usage").is_some() => {
                    value.get("usage").into_iter().for_each(|it| self.note_usage(it))
                }
                "error" if value.raw().len() > 2 => {
                    self.out.end = Some(End::Failed);
                    self.prose("", value);
                }
                _ => self.prose(&key, value),
            }
        }
    }

    fn choice(&mut self, choice: Value, group: u32, streamed: bool) {
        let channel = |name: &str| ChannelId { group, slot: 0, field: field(name) };
        if !choice.is_object() {
            return self.prose("", choice);
        }
        let (mut finished, first_piece) = (!streamed, self.out.pieces.len());
        for (key, value) in choice.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "delta" | "message" if !value.is_object() => self.prose("", value),
                "delta" => self.chat_message(value, group, streamed),
                "message" if !streamed => self.chat_message(value, group, streamed),
                "message" => {}
                "text" => self.push(Kind::Answer, Some(channel("text")), value),
                "finish_reason" => finished |= value.raw() != "\"\"",
                "logprobs" => {
                    self.erase_on_edit(value);
                    for (name, list) in value
                        .members()
                        .filter(|(name, _)| matches!(&**name, "content" | "refusal" | "tokens"))
                    {
                        self.tokens(list, ChannelId { slot: u32::MAX, ..channel(&name) });
                    }
                }
                "token_ids" | "prompt_logprobs" => self.erase_on_edit(value),
                _ => self.prose(&key, value),
            }
        }
        if streamed {
            // After the delta, which the text so far includes.
            for (key, value) in choice.get("message").into_iter().flat_map(Value::members) {
                match &*key {
                    "content" => self.push(Kind::Cumulative, Some(channel("content")), value),
                    _ => self.prose(&key, value),
                }
            }
            let state = self.chat.choices.entry(group).or_default();
            if state.finished {
                // Usage often comes with an empty delta, which must not begin a second answer.
                self.out.pieces.extract_if(first_piece.., |piece| piece.text.is_empty()).for_each(drop);
            }
            // Some servers give a finish reason with each chunk. What follows the first ends with the stream.
            (state.finished, finished) = (state.finished || finished, finished && !state.finished);
            self.progress.groups = self.progress.groups.max(group + 1);
            self.progress.started = true;
        }
        if finished {
            self.out.closes.push(group);
        }
    }

    /// A `message`, or a `delta`, in which any string continues the one of the same name before it.
    fn chat_message(&mut self, message: Value, group: u32, streamed: bool) {
        let channel = |name: &str| Some(ChannelId { group, slot: 0, field: field(name) });
        for (key, value) in message.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "role" => self.out.role = Some(value.range()),
                "content" if value.is_array() => {
                    for bare in value.items().filter(|part| !part.is_object()) {
                        self.push(Kind::Answer, channel("content"), bare);
                    }
                    for (key, value) in value.items().flat_map(Value::members) {
                        match &*key {
                            "text" => self.push(Kind::Answer, channel("content"), value),
                            "thinking" if value.is_array() => {
                                for part in value.items() {
                                    self.push(
                                        Kind::Reasoning,
                                        channel("thinking"),
                                        part.get("text").unwrap_or(part),
                                    );
                                }
                            }
                            "thinking" => self.push(Kind::Reasoning, channel("thinking"), value),
                            _ => self.prose(&key, value),
                        }
                    }
                }
                "content" => self.push(Kind::Answer, channel("content"), value),
                "reasoning" | "reasoning_content" => self.push(Kind::Reasoning, channel(&key), value),
                // These repeat `reasoning`, and may be signed.
                "reasoning_details" | "thinking_blocks" if value.is_array() => {
                    for (name, text) in value.items().flat_map(Value::members) {
                        if matches!(&*name, "text" | "summary" | "thinking") {
                            self.push(Kind::ReadOnly, channel(&key), text);
                        }
                    }
                }
                "audio" if value.is_object() => value
                    .get("transcript")
                    .into_iter()
                    .for_each(|it| self.push(Kind::ReadOnly, channel("audio"), it)),
                "tool_calls" if value.is_array() => {
                    value.items().for_each(|call| self.tool_call(call, group, streamed))
                }
                "function_call" if value.is_object() => self.tool_call(value, group, streamed),
                _ if value.string().is_some() && !is_opaque(&key, value) => {
                    self.push(Kind::Prose, channel(&key), value)
                }
                _ => self.prose(&key, value),
            }
        }
    }

    fn tool_call(&mut self, call: Value, group: u32, streamed: bool) {
        let function = call.get("function").or(call.get("custom")).unwrap_or(call);
        let arguments = function.get("arguments").or(function.get("input"));
        if self.chat.calls > MAX_TRACKED {
            return;
        }
        let (channel, repeats_name) = match streamed {
            true => self.place_fragment(call, function, arguments, group),
            false => (self.local_channel(), false),
        };
        self.out.overflows |= self.chat.calls > MAX_TRACKED;
        let name = function.get("name").filter(|_| !repeats_name);
        if let Some(name) = name {
            self.push(Kind::ToolName, Some(channel), name);
        }
        if let Some(arguments) = arguments {
            self.push(Kind::Arguments, Some(ChannelId { field: field("arguments"), ..channel }), arguments);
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
        let calls = &mut self.chat.choices.entry(group).or_default().calls;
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
            self.chat.calls += 1;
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
