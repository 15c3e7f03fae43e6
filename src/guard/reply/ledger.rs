//! What happens to a channel's hits: they are recorded, and they block the reply or edit its events.

use std::sync::Arc;

use super::{
    channel::Channel,
    conversation::Conversation,
    queue::Queue,
    search::{Hit, MAX_HITS},
    stop::Stop,
};
use crate::{
    config::{Action, Role},
    event::{Direction, EventKind, Outcome},
    guard::{
        policy::Guard,
        record::{Flag, Recorder},
    },
    wire::{
        reply::{Kind, Piece, Reading},
        splice::{self, Splice},
    },
};

/// All that the channels of one reply share.
pub(super) struct Ledger {
    pub guard: Arc<Guard>,
    pub conversation: Conversation,
    pub queue: Queue,
    pub recorder: Recorder,
}

impl Ledger {
    /// Records hits, blocks if one says so, and settles the pieces that are now released.
    pub fn conclude(&mut self, channel: &mut Channel, hits: &[Hit], tool: &str, is_complete: bool) {
        let guard = &self.guard;
        let event_at = |offset: usize| {
            let first =
                channel.waiting.iter().find(|piece| piece.range.end > offset).or(channel.waiting.front());
            first.map_or(self.queue.newest(), |piece| piece.event)
        };
        let blocking = hits.iter().filter(|hit| guard.reply.acts_on(hit) && hit.action() == Action::Block);
        if let Some(start) = blocking.clone().map(|hit| hit.range.start).min() {
            let findings: Vec<_> = blocking.take(100).map(Hit::finding).collect();
            let message = guard.refusal_message(&guard.settings.refusal.reply_message, &findings);
            self.recorder.set_answer(&message);
            self.queue.halt(Stop::Blocked(message), event_at(start));
        } else if hits.len().max(channel.edits.len()) > MAX_HITS {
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
                event.splices.extend((channel.kind != Kind::Tokens).then(|| piece.place.replace(&text)));
                event.splices.extend(event.erasures[piece.erasures].iter_mut().map_while(Option::take));
            }
        }
    }

    pub fn record(&mut self, channel: &Channel, hits: &[Hit], tool: &str, is_complete: bool) {
        let hits = hits.iter().filter(|hit| hit.restores.is_none());
        let Some(wanted) = hits.clone().map(Hit::action).max() else { return };
        let kind = match hits.clone().filter(|hit| self.guard.reply.acts_on(hit)).map(Hit::action).max() {
            Some(Action::Block) => EventKind::Blocked,
            Some(_) => EventKind::Redacted,
            None => EventKind::Detected,
        };
        // An unfinished text may end in the first half of a secret, which could not be starred out.
        let end = hits.clone().map(|hit| hit.range.end - channel.base).max().filter(|_| !is_complete);
        let redactions = hits.clone().filter(|hit| hit.action() == Action::Redact);
        let removed: Vec<_> = redactions.map(|hit| (hit.range.clone(), hit.notice)).collect();
        let findings: Vec<_> = hits.map(Hit::finding).collect();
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
                hits.iter().filter(|hit| hit.restores.is_some()).map(Hit::splice).collect(),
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
