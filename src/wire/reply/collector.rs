//! Collects the pieces of an event as a dialect's reader finds them.

use super::pieces::{ChannelId, Kind, Piece, Progress, Reading, Usage};
use crate::wire::{json::Value, splice::Splice, strings::each_string};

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
        match text {
            Some(text) => self.reading.pieces.push(Piece { text, kind, channel, erasures: 0..0 }),
            None => self.prose("", value),
        }
    }

    /// Every string at or below `value`, each complete in itself.
    pub fn strings(&mut self, kind: Kind, key: &str, value: Value) {
        each_string(key, value, &mut |text| {
            if !text.is_empty() {
                self.reading.pieces.push(Piece { text, kind, channel: None, erasures: 0..0 });
            }
        });
    }

    pub fn prose(&mut self, key: &str, value: Value) {
        self.strings(Kind::Prose, key, value);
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
            self.reading.pieces.push(Piece {
                text: token,
                kind: Kind::Tokens,
                channel: Some(channel),
                erasures: 0..0,
            });
        }
    }

    pub fn note_usage(&mut self, usage: Value) {
        let sum = |keys: &[&str]| {
            keys.iter().filter_map(|key| usage.get(key)?.number()).reduce(u64::saturating_add)
        };
        let anthropic = ["input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens"];
        self.usage.input = self.usage.input.max(sum(&["prompt_tokens"]).or(sum(&anthropic)));
        self.usage.output = self.usage.output.max(sum(&["completion_tokens"]).or(sum(&["output_tokens"])));
    }
}

/// A position given by the upstream, kept clear of `ChannelId::WITHIN_EVENT`.
pub fn index(object: Value, key: &str) -> Option<u32> {
    object.get(key)?.number().map(|index| index.min(1 << 24) as u32)
}

/// A channel field for a name, so that fields which are new to us still get a channel each.
pub fn field(name: &str) -> u32 {
    name.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)) | 1
}
