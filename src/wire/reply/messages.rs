//! Anthropic's Messages API.

use super::{ChannelId, End, Kind, Reader, field, index};
use crate::wire::json::Value;

impl Reader {
    pub(super) fn messages_event(&mut self, event: Value) {
        let group = index(event, "index").unwrap_or(0);
        let kind = event.word("type");
        for (key, value) in event.members() {
            match (&*kind, &*key) {
                ("message_start", "message") => self.message(value),
                ("content_block_start", "content_block") => self.block(value, group),
                ("content_block_delta", "delta") if value.is_object() => self.block_delta(value, group),
                (_, "usage") => self.note_usage(value),
                _ => self.prose(&key, value),
            }
        }
        match &*kind {
            "message_start" => self.progress.started = true,
            "content_block_start" => (self.progress.groups, self.progress.block_open) = (group + 1, true),
            "content_block_stop" => {
                self.progress.block_open = false;
                self.out.closes.push(group);
            }
            "message_delta" => self.end_text_run(),
            "message_stop" => self.out.end = Some(End::Complete),
            "error" => self.out.end = Some(End::Failed),
            _ => {}
        }
    }

    pub(super) fn message(&mut self, message: Value) {
        for (key, value) in message.members() {
            match &*key {
                "content" if value.is_array() => {
                    for (group, block) in (0..).zip(value.items()) {
                        self.block(block, group);
                        self.out.closes.push(group);
                    }
                }
                "usage" => self.note_usage(value),
                _ => self.prose(&key, value),
            }
        }
    }

    fn block(&mut self, block: Value, group: u32) {
        let channel = |field| Some(ChannelId { group, slot: 0, field });
        let kind = block.word("type");
        self.progress.block_is_text = kind == "text";
        self.progress.has_tool_use |= kind == "tool_use";
        if kind != "text" {
            self.end_text_run();
        }
        if !block.is_object() {
            return self.prose("", block);
        }
        for (key, value) in block.members() {
            match (&*kind, &*key) {
                ("text", "text") => self.push(Kind::Answer, Some(self.text_channel()), value),
                ("thinking", "thinking") => self.push(Kind::Signed, channel(field("thinking")), value),
                ("redacted_thinking", _) => {}
                (_, "name") if kind.ends_with("tool_use") => {
                    self.push(Kind::ToolName, channel(ChannelId::TOOL_NAME), value)
                }
                (_, "input") if kind.ends_with("tool_use") => {
                    self.push(Kind::Arguments, channel(field("input")), value)
                }
                _ => self.prose(&key, value),
            }
        }
    }

    fn block_delta(&mut self, delta: Value, group: u32) {
        for (key, value) in delta.members() {
            let channel = Some(ChannelId { group, slot: 0, field: field(&key) });
            match &*key {
                "type" | "signature" => {}
                "text" => self.push(Kind::Answer, Some(self.text_channel()), value),
                "thinking" => self.push(Kind::Signed, channel, value),
                "partial_json" => self.push(Kind::Arguments, channel, value),
                _ if crate::wire::is_opaque(&key, value) => {}
                _ => self.push(Kind::Prose, channel, value),
            }
        }
    }

    /// Citations cut one sentence into several text blocks, so a run of them shares a group that no block has.
    fn text_channel(&self) -> ChannelId {
        ChannelId { group: (1 << 25) + (self.text_runs & 0xff_ffff), slot: 0, field: field("text") }
    }

    fn end_text_run(&mut self) {
        self.out.closes.push(self.text_channel().group);
        self.text_runs = self.text_runs.wrapping_add(1);
    }
}
