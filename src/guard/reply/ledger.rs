//! What happens to a channel's hits: they are recorded, and they block the reply or edit its events.

use std::sync::Arc;

use super::{
    channel::Channel,
    checks::matched::{MAX_MATCHES, Match},
    citations::Offset,
    conversation::Conversation,
    queue::Queue,
    stop::Stop,
};
use crate::{
    config::{Action, Role},
    event::{Direction, EventKind, Outcome},
    guard::{
        notice::REDACTED,
        policy::Guard,
        record::{Flag, Recorder},
    },
    wire::{
        reply::{Kind, Piece, Reading},
        splice::{self, Splice},
    },
};

/// How many of an event's edits are searched for another of the same string.
const RECENT: usize = 256;

/// All that the channels of one reply share.
pub(super) struct Ledger {
    pub guard: Arc<Guard>,
    pub conversation: Conversation,
    pub queue: Queue,
    pub recorder: Recorder,
}

impl Ledger {
    /// Searches an open channel's new text, and settles what that releases.
    pub fn settle(&mut self, channel: &mut Channel, is_idle: bool) {
        let max_hold = self.guard.settings.reply.max_hold.0;
        let found = channel.settle(&self.guard.reply, &mut self.conversation, max_hold, is_idle);
        if found.gave_up {
            let detail = "a possible match grew too long to follow; see `reply.max_hold`".into();
            self.recorder.note(EventKind::NotInspected, Direction::Response, false, detail);
        }
        self.conclude(channel, &found.hits, "", false);
    }

    /// Records hits, blocks if one says so, and settles the pieces that are now released.
    pub fn conclude(&mut self, channel: &mut Channel, hits: &[Match], tool: &str, is_complete: bool) {
        let guard = &self.guard;
        let event_at = |offset: usize| {
            let first =
                channel.waiting.iter().find(|piece| piece.range.end > offset).or(channel.waiting.front());
            first.map_or(self.queue.newest(), |piece| piece.event)
        };
        let blocking = hits.iter().filter(|hit| guard.reply.acts_on(hit) && hit.action() == Action::Block);
        if let Some(start) = blocking.clone().map(|hit| hit.range.start).min() {
            let findings: Vec<_> = blocking.take(100).map(Match::finding).collect();
            let message = guard.refusal_message(&guard.settings.refusal.reply_message, &findings);
            self.recorder.set_answer(&message);
            self.queue.halt(Stop::Blocked(message), event_at(start));
        } else if hits.len().max(channel.edits.len()) > MAX_MATCHES {
            self.queue.halt(Stop::TooLarge, event_at(0));
        }
        self.record(channel, hits, tool, is_complete);

        while let Some(piece) = channel.waiting.pop_front_if(|piece| piece.range.end <= channel.released) {
            let edited = match &piece.cumulative {
                Some(copy) => self.edit_copy(channel, copy, piece.event),
                None if piece.split || !channel.edits.is_empty() => {
                    let text = channel.slice(&piece.range);
                    channel.edited(piece.range.clone(), text).or(piece.split.then(|| text.into()))
                }
                None => None,
            };
            let event = self.queue.get(piece.event);
            event.unsettled -= 1;
            if let Some(text) = edited {
                let splice = piece.place.replace(&text);
                // An unknown field is read in two ways. Where they disagree, nothing of the string is kept.
                let is_same_place = |other: &&mut Splice| other.range == splice.range;
                let other = (channel.kind == Kind::Unknown)
                    .then(|| event.splices.iter_mut().rev().take(RECENT).find(is_same_place));
                match other.flatten() {
                    Some(other) if *other != splice => *other = piece.place.replace(REDACTED),
                    None if channel.kind != Kind::Tokens => event.splices.push(splice),
                    _ => {}
                }
                event.splices.extend(event.erasures[piece.erasures].iter_mut().map_while(Option::take));
            }
        }
        if matches!(channel.kind, Kind::Answer | Kind::Prose) {
            self.shift_citations(channel);
        }
    }

    /// Holds the newest event until it is known where an offset into `channel` will point.
    pub fn await_offset(&mut self, channel: &mut Channel, document: &str, piece: &Piece) {
        let (event, place) = (self.queue.newest(), piece.text);
        if let Ok(value) = place.raw(document).parse()
            && matches!(channel.kind, Kind::Answer | Kind::Prose)
        {
            let text_length = channel.len();
            channel.citations.waiting.push(Offset { event, place, value, text_length });
            self.queue.get(event).unsettled += 1;
        }
    }

    fn shift_citations(&mut self, channel: &mut Channel) {
        let Channel { citations, text, base, released, edits, .. } = channel;
        citations.count(text, *base, *released, edits);
        let due = citations.waiting.partition_point(|offset| offset.text_length <= *released);
        for Offset { event, place, value, .. } in &citations.waiting[..due] {
            let (event, shifted) = (self.queue.get(*event), citations.shifted(*value));
            event.unsettled -= 1;
            event.splices.extend((shifted != *value).then(|| place.replace(&shifted.to_string())));
        }
        citations.waiting.drain(..due);
    }

    pub fn record(&mut self, channel: &Channel, hits: &[Match], tool: &str, is_complete: bool) {
        let hits = hits.iter().filter(|hit| hit.restores.is_none());
        let Some(wanted) = hits.clone().map(Match::action).max() else { return };
        let kind = match hits.clone().filter(|hit| self.guard.reply.acts_on(hit)).map(Match::action).max() {
            Some(Action::Block) => EventKind::Blocked,
            Some(_) => EventKind::Redacted,
            None => EventKind::Detected,
        };
        // An unfinished text may end in the first half of a secret, which could not be starred out.
        let end = hits.clone().map(|hit| hit.range.end - channel.base).max().filter(|_| !is_complete);
        let redactions = hits.clone().filter(|hit| hit.action() == Action::Redact);
        let removed: Vec<_> = redactions.map(|hit| (hit.range.clone(), hit.notice)).collect();
        let findings: Vec<_> = hits.map(Match::finding).collect();
        let role = if channel.is_call() { Role::Arguments } else { Role::Output };
        let text = &channel.text[..end.unwrap_or(channel.text.len())];
        self.recorder.flag(Flag {
            offset: channel.base,
            tool: Some(tool).filter(|name| !name.is_empty()),
            removed: &removed,
            ..Flag::new(Direction::Response, kind, Outcome::from(wanted), role, text, &findings)
        });
    }

    /// Gives the caller its own text back: without the hardening text, and with masked values restored.
    pub fn restore_echo(&mut self, document: &str, piece: &Piece, reading: &Reading) {
        let echo = piece.text.read(document);
        let rest = self.guard.hardening.strip_from(&echo);
        let mut own = rest.map_or(&*echo, |rest| rest.strip_prefix("\n\n").unwrap_or(rest)).to_owned();
        if !self.conversation.context.originals.is_empty() {
            let hits = self.guard.reply.whole_text(&mut self.conversation, &own);
            own = splice::apply(
                &own,
                hits.iter().filter(|hit| hit.restores.is_some()).map(Match::splice).collect(),
            );
        }
        let nullable =
            reading.nullable_echo.clone().filter(|place| place.contains(&piece.text.range().start));
        let splice = match nullable {
            Some(place) if rest == Some("") => Splice::new(place, "null"),
            _ if own != echo => piece.text.replace(&own),
            _ => return,
        };
        self.queue.get(self.queue.newest()).splices.push(splice);
    }

    /// A copy of the text so far takes the channel's edits. If it is no such copy, it is checked on its own.
    fn edit_copy(&mut self, channel: &Channel, copy: &str, event: u64) -> Option<String> {
        let known = channel.text.get(..copy.len().saturating_sub(channel.base));
        if known.is_some() && copy.get(channel.base..) == known {
            return channel.edited(0..copy.len(), copy);
        }
        let mut alone = Channel::new(Kind::Prose);
        alone.text = copy.into();
        let hits = alone.finish(&self.guard.reply, &mut self.conversation);
        self.conclude(&mut alone, &hits, "", true);
        if let Some(stop) = self.queue.stop.clone() {
            self.queue.halt(stop, event);
        }
        alone.edited(0..copy.len(), copy)
    }
}
