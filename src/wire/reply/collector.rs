//! Collects the pieces of an event as a dialect's reader finds them.

use super::pieces::{ChannelId, Kind, Piece, Progress, Reading, Usage};
use crate::wire::{
    json::{Text, Value},
    splice::Splice,
    strings::{each_string, is_opaque},
};

#[derive(Default)]
pub struct Collector {
    /// What the event now being read holds.
    pub reading: Reading,
    pub progress: Progress,
    pub usage: Usage,
    /// Whether the reply is a stream.
    pub streamed: bool,
    next_slot: u32,
}

impl Collector {
    /// Runs `read` on one event, in the room that the one before it used.
    pub(super) fn collect(&mut self, read: impl FnOnce(&mut Self)) {
        let Reading { mut pieces, mut erasures, mut closes, .. } = std::mem::take(&mut self.reading);
        pieces.clear();
        erasures.clear();
        closes.clear();
        self.reading = Reading { pieces, erasures, closes, ..Reading::default() };
        self.next_slot = 0;
        read(self);
        if self.next_slot > 0 {
            self.reading.closes.push(ChannelId::WITHIN_EVENT);
        }
    }

    pub fn push(&mut self, kind: Kind, channel: Option<ChannelId>, value: Value) {
        self.progress.has_text |= kind == Kind::Answer && value.raw() != "\"\"";
        // Tool arguments may be an object, which is read as its JSON.
        let text = if kind == Kind::Arguments && !value.is_scalar() {
            Some(value.as_text())
        } else {
            value.string()
        };
        match (text, channel) {
            (Some(text), _) => self.add(kind, channel, text),
            (None, _) if kind == Kind::Signed => self.strings(kind, "", value),
            (None, Some(id)) => self.unknown(id.field ^ id.group, "", value),
            (None, None) => self.prose("", value),
        }
    }

    pub(super) fn add(&mut self, kind: Kind, channel: Option<ChannelId>, text: Text) {
        self.reading.pieces.push(Piece { text, kind, channel, erasures: 0..0 });
    }

    /// Every string at or below `value`, each complete in itself.
    pub fn strings(&mut self, kind: Kind, key: &str, value: Value) {
        each_string(key, value, &mut |text| {
            if !text.is_empty() {
                self.add(kind, None, text);
            }
        });
    }

    pub fn prose(&mut self, key: &str, value: Value) {
        self.strings(Kind::Prose, key, value);
    }

    /// A field that the dialect does not know. In a stream, each of its strings may continue the one that the last
    /// event had at the same path. `scope` stands for the path so far.
    pub fn unknown(&mut self, scope: u32, key: &str, value: Value) {
        if self.streamed { self.follow(scope, 0, key, value) } else { self.prose(key, value) }
    }

    fn follow(&mut self, path: u32, slot: u32, key: &str, value: Value) {
        if value.is_scalar() || is_opaque(key, value) {
            return;
        }
        let path = path.rotate_left(5) ^ field(key);
        if let Some(text) = value.string().filter(|text| !text.is_empty()) {
            self.reading.stays_whole = true;
            self.add(Kind::Unknown, Some(ChannelId { group: 0, slot, field: path }), text);
        }
        for (position, item) in (0_u32..).zip(value.items()) {
            self.follow(path, (slot * 16 + position.min(15)) % 256, "", item);
        }
        value.members().for_each(|(key, value)| self.follow(path, slot, &key, value));
    }

    /// The offsets of the citations at or below `value`, which point into `channel`. Call it after the text is read.
    pub fn citations(&mut self, value: Value, channel: ChannelId) {
        for (key, member) in value.members() {
            let is_offset = matches!(&*key, "start_index" | "end_index")
                || (key == "index" && value.word("type") == "file_citation");
            match member.number() {
                Some(_) if is_offset => self.add(Kind::Offset, Some(channel), member.as_text()),
                _ => self.citations(member, channel),
            }
        }
        value.items().for_each(|item| self.citations(item, channel));
    }

    /// The name of a call that has no arguments to follow, such as one that the provider has run.
    pub fn call_name(&mut self, call: Value) {
        let name = call.get("function").unwrap_or(call).get("name").or(call.get("type"));
        if let Some(name) = name {
            let channel = self.local_channel();
            self.push(Kind::ToolName, Some(channel), name);
            self.reading.hosted_calls.push(channel);
        }
    }

    /// A channel of its own for a text or call that this event holds whole.
    pub fn local_channel(&mut self) -> ChannelId {
        self.next_slot += 1;
        ChannelId { group: ChannelId::WITHIN_EVENT, slot: self.next_slot, field: ChannelId::TOOL_NAME }
    }

    /// Runs `read`, and ties the erasures that it finds to the pieces that it finds.
    pub fn with_erasures(&mut self, read: impl FnOnce(&mut Self)) {
        let (first_piece, first_erasure) = (self.reading.pieces.len(), self.reading.erasures.len());
        read(self);
        let erasures = first_erasure..self.reading.erasures.len();
        self.reading.pieces[first_piece..].iter_mut().for_each(|piece| piece.erasures = erasures.clone());
    }

    pub fn erase_on_edit(&mut self, value: Value) {
        if !value.is_null() {
            self.reading
                .erasures
                .push(Splice::new(value.range(), if value.is_array() { "[]" } else { "null" }));
        }
    }

    /// A list of tokens, as strings or as objects with a `token`.
    pub fn tokens(&mut self, list: Value, channel: ChannelId) {
        for token in list.items().filter_map(|entry| entry.get("token").unwrap_or(entry).string()) {
            self.add(Kind::Tokens, Some(channel), token);
        }
    }

    pub fn note_usage(&mut self, usage: Value) {
        // The top-level figures leave out a compaction, an advisor's turn, and an attempt that another model redid.
        let iterations = || usage.get("iterations").into_iter().flat_map(Value::items);
        let is_apart = |step: &Value| matches!(&*step.word("type"), "compaction" | "advisor_message");
        let total = |count: fn(Value) -> Option<u64>| {
            let with_extras = iterations().filter(is_apart).chain([usage]).filter_map(count);
            with_extras
                .reduce(u64::saturating_add)
                .max(iterations().filter_map(count).reduce(u64::saturating_add))
        };
        self.usage.input = self.usage.input.max(total(input_tokens));
        self.usage.output = self.usage.output.max(total(output_tokens));
    }
}

fn input_tokens(usage: Value) -> Option<u64> {
    let anthropic = ["input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens"];
    let count = |key| usage.get(key)?.number();
    count("prompt_tokens").or_else(|| anthropic.into_iter().filter_map(count).reduce(u64::saturating_add))
}

fn output_tokens(usage: Value) -> Option<u64> {
    ["completion_tokens", "output_tokens"].into_iter().find_map(|key| usage.get(key)?.number())
}

/// Whether an item, block or part of this type is a call. New kinds keep to these endings.
pub fn is_call(kind: &str) -> bool {
    kind.ends_with("_call") || kind.ends_with("_use") || matches!(kind, "mcp_approval_request" | "program")
}

/// A position given by the upstream, kept clear of `ChannelId::WITHIN_EVENT`.
pub fn index(object: Value, key: &str) -> Option<u32> {
    object.get(key)?.number().map(|index| index.min(1 << 24) as u32)
}

/// A channel field for a name, so that fields which are new to us still get a channel each.
pub fn field(name: &str) -> u32 {
    name.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)) | 1
}
