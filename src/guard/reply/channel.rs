//! One channel's text as it grows: what has been found in it, and how much of it may go out.
//!
//! This is the hold-back. As text arrives, each check that can edit or block reports its finished matches, and the
//! earliest offset at which another could still start. Text before the earliest of those offsets is released, with
//! an edit for each match. The rest waits for more text or for the end, so no byte of a match goes out before the
//! match is known, and the result is that of the whole text however it was cut. The wait is bounded: past
//! `max_hold` the oldest text goes out as it stands, and a match that later turns out to begin in it blocks the
//! reply, since it can no longer be edited.

use std::{collections::VecDeque, ops::Range};

use super::{
    checks::matched::Match, citations::Citations, conversation::Conversation, policy::Policy,
    search::ListProgress,
};
use crate::{
    detect::sensitive::decoded::Tail,
    wire::{
        json::Text,
        reply::Kind,
        splice::{self, Splice},
    },
};

/// Text kept before the undecided part, for look-behind and for the record of a finding.
const CONTEXT: usize = 4_096;
/// The checks that only record hold nothing back, so they run in batches of this many bytes.
const WATCH_BATCH: usize = 4_096;
/// A longer undecided tail is searched again only once it has grown by an eighth, which keeps the work linear.
const EAGER_TAIL: usize = 256;
/// Past this many times `max_hold`, a possible match is no longer followed.
const FOLLOW_FACTOR: usize = 16;

pub(super) struct Channel {
    pub kind: Kind,
    pub text: String,
    /// Where `text` begins in the channel's whole text.
    pub base: usize,
    /// Text before this may go out, with `edits` applied.
    pub released: usize,
    /// Sorted and disjoint.
    pub edits: Vec<Splice>,
    pub waiting: VecDeque<Waiting>,
    pub citations: Citations,
    enforcing: ListProgress,
    watching: ListProgress,
    /// How long the text was when each search last ran.
    searched: usize,
    watched: usize,
}

/// A piece of an event whose text is not yet released.
pub(super) struct Waiting {
    pub event: u64,
    pub place: Text,
    pub range: Range<usize>,
    pub erasures: Range<usize>,
    /// Its first part has gone out in a copy of the event.
    pub split: bool,
    /// The text of a piece that repeats the whole channel so far.
    pub cumulative: Option<String>,
}

/// What a search turned up.
#[derive(Default)]
pub(super) struct Found {
    pub hits: Vec<Match>,
    /// A possible match grew too long to follow.
    pub gave_up: bool,
}

impl Channel {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            text: String::new(),
            base: 0,
            released: 0,
            edits: Vec::new(),
            waiting: VecDeque::new(),
            citations: Citations::default(),
            enforcing: ListProgress::default(),
            watching: ListProgress::default(),
            searched: 0,
            watched: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.base + self.text.len()
    }

    pub fn is_call(&self) -> bool {
        matches!(self.kind, Kind::ToolName | Kind::Arguments)
    }

    /// Searches the text that has arrived and releases what is settled. Unless `eager`, the search of a
    /// long undecided tail waits until the tail has grown enough to be worth it.
    pub fn settle(
        &mut self,
        policy: &Policy,
        conversation: &mut Conversation,
        max_hold: usize,
        eager: bool,
    ) -> Found {
        let (length, mut found) = (self.len(), Found::default());
        let (fresh, undecided) = (length - self.searched, length - self.enforcing.decided);
        let is_due =
            eager || undecided <= EAGER_TAIL || fresh >= undecided / 8 || length - self.released > max_hold;
        if fresh > 0 && is_due {
            self.searched = length;
            let hits = self.enforce(policy, conversation, false);
            found.hits = self.accept(hits, self.enforcing.decided);
            if length - self.enforcing.decided > max_hold.saturating_mul(FOLLOW_FACTOR) {
                let hits = self.enforce(policy, conversation, true);
                // The rest of a match that is still growing could no longer be recognised.
                let hits =
                    hits.into_iter().map(|hit| if hit.range.end == length { hit.escalated() } else { hit });
                found.hits.extend(self.accept(hits.collect(), length));
                found.gave_up = true;
            } else if length - self.released > max_hold {
                let until = self.base + self.text.floor_char_boundary(self.text.len() - max_hold / 8 * 7);
                found.hits.extend(self.release_early(policy, conversation, until));
            }
        }
        if length - self.watched >= WATCH_BATCH.max((length - self.watching.decided) / 2) {
            let is_stuck = self.watched - self.watching.decided > max_hold.saturating_mul(FOLLOW_FACTOR);
            found.hits.extend(self.watch(policy, conversation, is_stuck));
        }
        found
    }

    /// Releases text that is still undecided, edited as it would be if it ended here. Should a match turn out
    /// to begin in it after all, that match blocks the reply.
    pub fn release_early(
        &mut self,
        policy: &Policy,
        conversation: &mut Conversation,
        until: usize,
    ) -> Vec<Match> {
        let text = Tail { text: &self.text, base: self.base, is_complete: true };
        let mut hits = policy.enforcing.advance(&mut self.enforcing.clone(), conversation, text, None);
        hits.retain(|hit| hit.range.start < until);
        self.accept(hits, until)
    }

    /// Ends the text.
    pub fn finish(&mut self, policy: &Policy, conversation: &mut Conversation) -> Vec<Match> {
        let hits = self.enforce(policy, conversation, true);
        let mut hits = self.accept(hits, self.len());
        hits.extend(self.watch(policy, conversation, true));
        hits
    }

    /// Runs the checks that edit or block.
    fn enforce(&mut self, policy: &Policy, conversation: &mut Conversation, is_complete: bool) -> Vec<Match> {
        let text = Tail { text: &self.text, base: self.base, is_complete };
        policy.enforcing.advance(&mut self.enforcing, conversation, text, None)
    }

    /// Runs the checks that only record.
    pub fn watch(
        &mut self,
        policy: &Policy,
        conversation: &mut Conversation,
        is_complete: bool,
    ) -> Vec<Match> {
        self.watched = self.len();
        let text = Tail { text: &self.text, base: self.base, is_complete };
        policy.watching.advance(&mut self.watching, conversation, text, None)
    }

    /// Turns the enforcing checks' hits into edits, and moves the release point up to `until`.
    fn accept(&mut self, hits: Vec<Match>, until: usize) -> Vec<Match> {
        let is_editable = !matches!(self.kind, Kind::ReadOnly | Kind::Signed);
        let mut accepted = Vec::with_capacity(hits.len());
        for hit in hits {
            let overlapped = self.edits.partition_point(|edit| edit.range.end <= hit.range.start);
            match self
                .edits
                .get(overlapped)
                .filter(|edit| edit.range.start <= hit.range.start)
                .map(|edit| edit.range.end)
            {
                _ if hit.restores.is_some() && (!is_editable || hit.range.start < self.released) => continue,
                Some(end) if hit.range.end <= end => {}
                Some(end) if end >= self.released && overlapped + 1 == self.edits.len() => {
                    self.edits[overlapped].range.end = hit.range.end;
                }
                None if is_editable && hit.range.start >= self.released => self.edits.push(hit.splice()),
                _ => {
                    accepted.push(hit.escalated());
                    continue;
                }
            }
            accepted.push(hit);
        }
        self.released = self.released.max(until);
        accepted
    }

    /// A released stretch of the text, if any edit falls on it.
    pub fn edited(&self, range: Range<usize>, text: &str) -> Option<String> {
        let first = self.edits.partition_point(|edit| edit.range.end <= range.start);
        let count = self.edits[first..].partition_point(|edit| edit.range.start < range.end);
        let edits = splice::within(&self.edits[first..first + count], range);
        let fits = |edit: &Splice| text.get(edit.range.clone()).is_some();
        (!edits.is_empty() && edits.iter().all(fits)).then(|| splice::apply(text, edits))
    }

    pub fn slice(&self, range: &Range<usize>) -> &str {
        &self.text[range.start - self.base..range.end - self.base]
    }

    /// Drops text that nothing will look at again.
    pub fn trim(&mut self) {
        let first_waiting =
            self.waiting.iter().find(|piece| piece.cumulative.is_none()).map(|piece| piece.range.start);
        let needed =
            self.enforcing.decided.min(self.watching.decided).min(first_waiting.unwrap_or(usize::MAX));
        if needed - self.base > 2 * CONTEXT {
            let cut = self.text.floor_char_boundary(needed - self.base - CONTEXT);
            self.text = self.text[cut..].into();
            self.base += cut;
        }
    }
}
