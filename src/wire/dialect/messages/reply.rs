//! Anthropic's messages and their events.

use serde_json::json;

use super::refusal;
use crate::wire::{
    json::Value,
    refusal::{Answer, Envelope},
    reply::{ChannelId, Collector, End, Kind, Progress, ReplyFormat, field, index, is_call},
    sse,
    strings::is_opaque,
};

#[derive(Default)]
pub struct Format {
    /// How many runs of text blocks have ended.
    text_runs: u32,
    /// The open block has a signature, which covers all of its strings.
    is_signed: bool,
}

impl ReplyFormat for Format {
    fn read(&mut self, root: Value, out: &mut Collector) {
        if out.streamed { self.event(out, root) } else { self.message(out, root) }
    }

    fn keep_alive(&self, _: Progress) -> Option<String> {
        Some(sse::write(&json!({"type": "ping"})))
    }

    fn error_events(&self, error: &Envelope, _: Progress) -> String {
        sse::write(&refusal::error_body(error))
    }

    fn answer_events(&self, answer: &Answer, sent: Progress) -> String {
        refusal::answer_events(answer, sent)
    }
}

impl Format {
    fn event(&mut self, out: &mut Collector, event: Value) {
        let group = index(event, "index").unwrap_or(0);
        let kind = event.word("type");
        for (key, value) in event.members() {
            match (&*kind, &*key) {
                ("message_start", "message") => self.message(out, value),
                ("content_block_start", "content_block") => self.block(out, value, group),
                ("content_block_delta", "delta") if value.is_object() => self.block_delta(out, value, group),
                (_, "usage") => out.note_usage(value),
                ("message_delta", "delta") => out.prose(&key, value),
                _ => out.unknown(0, &key, value),
            }
        }
        match &*kind {
            "message_start" => out.progress.started = true,
            "content_block_start" => (out.progress.groups, out.progress.block_open) = (group + 1, true),
            "content_block_stop" => {
                out.progress.block_open = false;
                out.reading.closes.push(group);
            }
            "message_delta" => self.end_text_run(out),
            "ping" => out.reading.is_heartbeat = out.reading.pieces.is_empty(),
            "message_stop" => out.reading.end = Some(End::Complete),
            "error" => out.reading.end = Some(End::Failed),
            _ => {}
        }
    }

    fn message(&mut self, out: &mut Collector, message: Value) {
        for (key, value) in message.members() {
            match &*key {
                "content" if value.is_array() => {
                    for (group, block) in (0..).zip(value.items()) {
                        self.block(out, block, group);
                        out.reading.closes.push(group);
                    }
                }
                "usage" => out.note_usage(value),
                _ => out.prose(&key, value),
            }
        }
    }

    fn block(&mut self, out: &mut Collector, block: Value, group: u32) {
        let channel = |field| Some(ChannelId { group, slot: 0, field });
        let kind = block.word("type");
        out.progress.block_is_text = kind == "text";
        out.progress.has_call |= kind == "tool_use";
        if kind.ends_with("_tool_use") {
            out.reading.hosted_calls.extend(channel(ChannelId::TOOL_NAME));
        }
        if kind != "text" {
            self.end_text_run(out);
        }
        if !block.is_object() {
            return out.prose("", block);
        }
        let is_call = is_call(&kind);
        self.is_signed = kind != "text" && !is_call && has_signature(block, out.streamed);
        if let Some(name) = block.get("name").or(block.get("type")).filter(|_| is_call) {
            out.push(Kind::ToolName, channel(ChannelId::TOOL_NAME), name);
        }
        for (key, value) in block.members() {
            match (&*kind, &*key) {
                ("text", "text") => out.push(Kind::Answer, Some(self.text_channel()), value),
                ("thinking", "thinking") => out.push(Kind::Signed, channel(field("thinking")), value),
                ("redacted_thinking", _) => {}
                (_, "name") if is_call => {}
                (_, "input") if is_call => out.push(Kind::Arguments, channel(field("input")), value),
                _ if self.is_signed => out.strings(Kind::Signed, &key, value),
                _ => out.prose(&key, value),
            }
        }
    }

    fn block_delta(&mut self, out: &mut Collector, delta: Value, group: u32) {
        for (key, value) in delta.members() {
            let channel = Some(ChannelId { group, slot: 0, field: field(&key) });
            match &*key {
                "type" | "signature" => {}
                "text" => out.push(Kind::Answer, Some(self.text_channel()), value),
                "thinking" => out.push(Kind::Signed, channel, value),
                "partial_json" => out.push(Kind::Arguments, channel, value),
                _ if is_opaque(&key, value) => {}
                "citation" => out.prose(&key, value),
                _ if self.is_signed || has_signature(delta, false) => out.push(Kind::Signed, channel, value),
                _ => out.unknown(group, &key, value),
            }
        }
    }

    /// Citations cut one sentence into several text blocks, so a run of them shares a group that no block has.
    fn text_channel(&self) -> ChannelId {
        ChannelId { group: (1 << 25) + (self.text_runs & 0xff_ffff), slot: 0, field: field("text") }
    }

    fn end_text_run(&mut self, out: &mut Collector) {
        out.reading.closes.push(self.text_channel().group);
        self.text_runs = self.text_runs.wrapping_add(1);
    }
}

/// A streamed block begins with an empty signature, if it is to have one.
fn has_signature(block: Value, may_be_empty: bool) -> bool {
    block.get("signature").and_then(Value::string).is_some_and(|it| may_be_empty || !it.is_empty())
}
