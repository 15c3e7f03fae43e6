//! Replies to chat completions and legacy completions, with the fields that compatible servers add.

use std::collections::BTreeMap;

use super::refusal::Identity;
use crate::wire::{
    json::Value,
    refusal::{Answer, Envelope},
    reply::{ChannelId, Collector, End, Kind, Piece, Progress, ReplyFormat, field, index, is_call},
    splice::Splice,
    sse,
    strings::MAX_ID,
};

/// The most choices, and the most calls over all of them, that a stream may have.
const MAX_TRACKED: usize = 1024;

pub struct Format {
    is_legacy: bool,
    identity: Option<Identity>,
    choices: BTreeMap<u32, Choice>,
    calls: usize,
    /// The choices whose finish reason came with text, and so may not have been their end.
    unclosed: Vec<u32>,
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
        Self { is_legacy, identity: None, choices: BTreeMap::new(), calls: 0, unclosed: Vec::new() }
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
                "x_groq" => {
                    for (key, value) in value.members() {
                        if key == "usage" { out.note_usage(value) } else { out.unknown(0, &key, value) }
                    }
                }
                "citations" | "search_results" => out.prose(&key, value),
                "error" if value.raw().len() > 2 => {
                    out.reading.end = Some(End::Failed);
                    out.prose("", value);
                }
                _ => out.unknown(u32::MAX, &key, value),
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
                "delta" | "message" if !value.is_object() => out.unknown(group, &key, value),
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
                _ => out.unknown(group, &key, value),
            }
        }
        if out.streamed {
            // After the delta, which the text so far includes.
            for (key, value) in choice.get("message").into_iter().flat_map(Value::members) {
                match &*key {
                    "content" => out.push(Kind::Cumulative, Some(channel("content")), value),
                    "tool_calls" | "function_call" => {
                        value.items().chain([value]).for_each(|call| out.call_name(call));
                        out.unknown(group ^ field("message"), &key, value);
                    }
                    _ => out.unknown(group ^ field("message"), &key, value),
                }
            }
            let state = self.choices.entry(group).or_default();
            if state.finished {
                // Usage often comes with an empty delta, which must not begin a second answer.
                out.reading.pieces.extract_if(first_piece.., |piece| piece.text.is_empty()).for_each(drop);
            }
            // Some servers give a finish reason with each chunk. So only a first one that comes without text ends
            // a choice at once. Otherwise the stream's end does, or text of another choice that comes without one.
            let is_text = |piece: &Piece| !piece.text.is_empty() && piece.kind != Kind::Cumulative;
            let has_text = out.reading.pieces[first_piece..].iter().any(is_text);
            out.reading.stays_whole |= finished;
            if has_text && !finished {
                out.reading.closes.extend(self.unclosed.drain(..).filter(|other| *other != group));
            }
            let is_first = finished && !state.finished;
            self.unclosed.extend((is_first && has_text).then_some(group));
            (state.finished, finished) = (state.finished || finished, is_first && !has_text);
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
        let mut citations = None;
        for (key, value) in message.members() {
            match &*key {
                _ if value.is_scalar() => {}
                "role" => out.reading.after_split = Some(Splice::new(value.range(), "null")),
                "content" if value.is_array() => {
                    for bare in value.items().filter(|part| !part.is_object()) {
                        out.push(Kind::Answer, channel("content"), bare);
                    }
                    value
                        .items()
                        .filter(|part| is_call(&part.word("type")))
                        .for_each(|call| out.call_name(call));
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
                            _ => out.unknown(group ^ field("content"), &key, value),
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
                "tool_calls" | "function_call" if value.is_object() => self.tool_call(out, value, group),
                "refusal" => out.push(Kind::Prose, channel(&key), value),
                "annotations" => {
                    out.prose(&key, value);
                    citations = Some(value);
                }
                // Groq's report of the tools that it has run.
                "executed_tools" => {
                    value.items().for_each(|call| out.call_name(call));
                    out.prose(&key, value);
                }
                _ => out.unknown(group ^ field("delta"), &key, value),
            }
        }
        if let Some((citations, content)) = citations.and_then(|it| Some((it, channel("content")?))) {
            out.citations(citations, content);
        }
    }

    fn tool_call(&mut self, out: &mut Collector, call: Value, group: u32) {
        if !call.is_object() {
            return out.unknown(group, "", call);
        }
        // A call's details are under the name of its type. A built-in tool may go by that type alone.
        let kind = call.word("type");
        let details = [&*kind, "function", "custom"].into_iter().find_map(|key| call.get(key));
        let function = details.filter(|it| it.is_object()).unwrap_or(call);
        let is_built_in = !matches!(&*kind, "" | "function" | "custom");
        let name = function.get("name").or_else(|| call.get("type").filter(|_| is_built_in));
        let arguments = function.get("arguments").or(function.get("input"));
        if self.calls > MAX_TRACKED {
            return;
        }
        let (channel, repeats_name) = match out.streamed {
            true => self.place_fragment(call, name, arguments, group),
            false => (out.local_channel(), false),
        };
        out.reading.overflows |= self.calls > MAX_TRACKED;
        out.progress.has_call = true;
        if let Some(name) = name.filter(|_| !repeats_name) {
            out.push(Kind::ToolName, Some(channel), name);
        }
        if let Some(arguments) = arguments {
            out.push(Kind::Arguments, Some(ChannelId { field: field("arguments"), ..channel }), arguments);
        }
        let is_read = |value: Value| {
            [Some(function), name, arguments].iter().flatten().any(|it| it.range() == value.range())
        };
        let inner = (function.range() != call.range()).then(|| function.members());
        for (key, value) in call.members().chain(inner.into_iter().flatten()).filter(|(_, it)| !is_read(*it))
        {
            out.unknown(group ^ field("tool_calls"), &key, value);
        }
    }

    /// Finds the call that a fragment continues. Some servers give every call index 0, or no index, or no id.
    fn place_fragment(
        &mut self,
        call: Value,
        name: Option<Value>,
        arguments: Option<Value>,
        group: u32,
    ) -> (ChannelId, bool) {
        let calls = &mut self.choices.entry(group).or_default().calls;
        let short = |text: &str| text.chars().take(256).collect::<String>();
        let (index, id, name) = (
            index(call, "index"),
            short(&call.word("id")),
            short(&name.and_then(Value::str).unwrap_or_default()),
        );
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
