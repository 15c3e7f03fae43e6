//! The queue of a reply's events. Each waits until all of its text is settled and then goes out, in order, so
//! a clean stream keeps its bytes and a redaction is spread over the events that carried the match.

use std::collections::VecDeque;

use super::stop::Stop;
use crate::wire::{
    reply::{Progress, Reading},
    splice::Splice,
};

/// The events that a stream keeps room for between bursts.
pub(super) const USUAL_LENGTH: usize = 8;

/// Where an event stands in its stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    /// Its length in bytes, and the offset of its data.
    pub length: usize,
    pub offset: usize,
    pub progress: Progress,
}

#[derive(Default)]
pub(super) struct Event {
    pub frame: Frame,
    /// Relative to the event's data.
    pub splices: Vec<Splice>,
    /// It is not to be sent: it carries part of a call that will never be finished, or it was sent ahead.
    pub is_dropped: bool,
    /// Each moves to `splices` once, however many pieces call for it.
    pub erasures: Vec<Option<Splice>>,
    pub after_split: Option<Splice>,
    /// How many of its pieces wait for their channel.
    pub unsettled: usize,
    /// It carries part of a call that is held until it is whole.
    pub has_held_call: bool,
    /// It holds one text and ends nothing, so a copy of it can carry part of that text.
    pub is_splittable: bool,
    pub is_heartbeat: bool,
    pub is_ending: bool,
}

/// Events are numbered from 0 in the order of their arrival.
#[derive(Default)]
pub(super) struct Queue {
    pub stop: Option<Stop>,
    events: VecDeque<Event>,
    front: u64,
    /// The first event that `stop` keeps back.
    stopped_from: Option<u64>,
    /// The first event that waits for the review of the reply's calls.
    held_from: Option<u64>,
}

impl Queue {
    pub fn push(&mut self, reading: &Reading, frame: Frame) {
        self.events.push_back(Event {
            frame,
            erasures: reading.erasures.iter().cloned().map(Some).collect(),
            after_split: reading.after_split.clone(),
            is_splittable: reading.pieces.len() == 1 && reading.closes.is_empty() && !reading.stays_whole,
            is_heartbeat: reading.is_heartbeat,
            is_ending: reading.end.is_some(),
            ..Event::default()
        });
    }

    pub fn front(&self) -> u64 {
        self.front
    }

    pub fn newest(&self) -> u64 {
        (self.front + self.events.len() as u64).saturating_sub(1)
    }

    /// An event that has not yet gone out.
    pub fn get(&mut self, number: u64) -> &mut Event {
        &mut self.events[(number - self.front) as usize]
    }

    pub fn events(&mut self) -> impl Iterator<Item = &mut Event> {
        self.events.iter_mut()
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// Ends the reply before event `from`.
    pub fn halt(&mut self, stop: Stop, from: u64) {
        self.stop.get_or_insert(stop);
        self.stopped_from = Some(self.stopped_from.map_or(from, |earlier| earlier.min(from)));
    }

    pub fn held_from(&self) -> Option<u64> {
        self.held_from
    }

    pub fn hold_from(&mut self, from: u64) {
        self.held_from = Some(self.held_from.map_or(from, |earlier| earlier.min(from)));
    }

    pub fn release_hold(&mut self) {
        self.held_from = None;
    }

    /// Takes out the events that are held, and all after them.
    pub fn take_held(&mut self) -> impl Iterator<Item = Event> + use<> {
        let from =
            self.held_from.take().map_or(self.events.len(), |from| from.saturating_sub(self.front) as usize);
        self.events.split_off(from.min(self.events.len())).into_iter()
    }

    pub fn next_ready(&mut self) -> Option<Event> {
        if self.held_from.is_some_and(|from| self.front >= from) {
            return None;
        }
        // A block may fall between a call's fragments, and half a call is worse than none.
        let is_kept_back =
            |event: &Event| self.stopped_from.is_some_and(|from| self.front >= from || event.has_held_call);
        let event = self.events.pop_front_if(|event| event.unsettled == 0 && !is_kept_back(event))?;
        self.front += 1;
        Some(event)
    }

    /// Gives back the room that a burst of events needed.
    pub fn shrink(&mut self) {
        self.events.shrink_to(USUAL_LENGTH);
    }
}
