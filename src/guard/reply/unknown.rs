//! The strings of a stream that stand in fields which no dialect knows.
//!
//! Such a field may hold the next fragment of a text, all of the text so far, or a value of its own, and nothing
//! says which. So it is read both ways: as fragments, joined from event to event; and as a value, which goes on
//! while each string begins with the one before and otherwise starts afresh. An event waits for both readings.
//!
//! A field has no end of its own, and its last characters may look like the start of a match. Once it has been
//! still for a few events they are let go, and a match that begins in them after all blocks the reply.

use std::collections::BTreeMap;

use super::{
    channel::{Channel, Waiting},
    ledger::Ledger,
};
use crate::wire::reply::{ChannelId, Kind, Piece};

/// Strings in further fields are checked one by one.
const MAX_READINGS: usize = 512;

/// The events for which a field must be still: few if no known text is in doubt either, since it may be a copy.
const STILL_EVENTS: u64 = 4;
const STILL_EVENTS_IN_DOUBT: u64 = 32;

/// A string that has repeated itself for this many bytes is a constant, and no fragment.
const CONSTANT_BYTES: usize = 48;

#[derive(Default)]
pub(super) struct UnknownFields {
    /// By the field's path. A value also has its place in any lists, while a list's fragments are joined.
    readings: BTreeMap<(u32, Option<u32>), Reading>,
}

struct Reading {
    channel: Channel,
    /// The last event that brought something new.
    changed_at: u64,
    repeated_bytes: usize,
}

impl UnknownFields {
    pub fn can_follow(&self, id: ChannelId) -> bool {
        self.readings.len() < MAX_READINGS || self.readings.contains_key(&(id.field, Some(id.slot)))
    }

    /// Takes a piece of the newest event.
    pub fn add(&mut self, ledger: &mut Ledger, text: &str, piece: &Piece, id: ChannelId) {
        let event = ledger.queue.newest();
        let fresh = || Reading { channel: Channel::new(Kind::Unknown), changed_at: event, repeated_bytes: 0 };
        let waiting = |range, cumulative| Waiting {
            event,
            place: piece.text,
            range,
            erasures: piece.erasures.clone(),
            split: false,
            cumulative,
        };

        let value = self.readings.entry((id.field, Some(id.slot))).or_insert_with(fresh);
        if !text.starts_with(&value.channel.text) {
            close(ledger, std::mem::replace(value, fresh()).channel);
        }
        let is_repeat = text.len() == value.channel.len();
        if is_repeat {
            value.repeated_bytes += text.len();
        } else {
            (value.changed_at, value.repeated_bytes) = (event, 0);
            value.channel.text.push_str(&text[value.channel.len()..]);
        }
        value.channel.waiting.push_back(waiting(0..text.len(), Some(text.into())));
        ledger.queue.get(event).unsettled += 1;
        if value.repeated_bytes > CONSTANT_BYTES {
            return;
        }

        let fragments = self.readings.entry((id.field, None)).or_insert_with(fresh);
        if !is_repeat {
            fragments.changed_at = event;
        }
        let start = fragments.channel.len();
        fragments.channel.text.push_str(text);
        fragments.channel.waiting.push_back(waiting(start..start + text.len(), None));
        ledger.queue.get(event).unsettled += 1;
    }

    /// Releases what can be. `is_in_doubt` says whether any known text is being held.
    pub fn settle(&mut self, ledger: &mut Ledger, is_idle: bool, is_in_doubt: bool) {
        let patience = if is_in_doubt { STILL_EVENTS_IN_DOUBT } else { STILL_EVENTS };
        let busy = self.readings.iter_mut().filter(|(_, reading)| !reading.channel.waiting.is_empty());
        for ((_, position), Reading { channel, changed_at, .. }) in busy {
            ledger.settle(channel, is_idle);
            if !channel.waiting.is_empty() && ledger.queue.newest() >= *changed_at + patience {
                let hits =
                    channel.release_early(&ledger.guard.reply, &mut ledger.conversation, channel.len());
                ledger.conclude(channel, &hits, "", true);
            }
            // A value is kept whole, to be compared with the next.
            if position.is_none() {
                channel.trim();
            }
        }
    }

    pub fn close(&mut self, ledger: &mut Ledger) {
        std::mem::take(&mut self.readings).into_values().for_each(|reading| close(ledger, reading.channel));
    }

    pub fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.readings.values().map(|reading| &reading.channel)
    }
}

fn close(ledger: &mut Ledger, mut channel: Channel) {
    let hits = channel.finish(&ledger.guard.reply, &mut ledger.conversation);
    ledger.conclude(&mut channel, &hits, "", true);
}
