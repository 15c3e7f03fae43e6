//! An event stream under validation: bytes in, the bytes that may go out.

use bytes::{Buf, Bytes, BytesMut};

use super::{
    check::{Check, answer_id},
    queue::{Event, Frame},
    stop::Stop,
    validator::Validator,
};
use crate::wire::{
    refusal::{Answer, Envelope},
    reply::{Progress, Reading},
    splice::{self, Splice},
    sse,
};

/// A queued event takes far more room than the shortest one does on the wire, so this much is read at a time.
const SLICE: usize = 64 << 10;

pub struct Stream {
    pub check: Check,
    /// Why the stream must end. What `push`, `idle` or `finish` returned along with it is still to be sent.
    pub stop: Option<Stop>,
    /// How far the client has been taken.
    sent: Progress,
    /// The queued events' bytes, then those of the unfinished event.
    buffer: BytesMut,
    queued: usize,
    framer: sse::Framer,
    /// The closing event has arrived.
    ended: bool,
    max_held: usize,
}

impl Stream {
    pub fn new(check: Check) -> Self {
        let max_held = check.validator.ledger.guard.settings.server.max_body.0;
        let (buffer, framer, sent) = Default::default();
        Self { check, stop: None, sent, buffer, queued: 0, framer, ended: false, max_held }
    }

    /// Takes more of the upstream's bytes.
    pub fn push(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.len() <= SLICE {
            return self.push_slice(bytes);
        }
        let mut out = Vec::new();
        for slice in bytes.chunks(SLICE) {
            out.extend_from_slice(&self.push_slice(slice));
            if self.stop.is_some() {
                break;
            }
        }
        out.into()
    }

    fn push_slice(&mut self, bytes: &[u8]) -> Bytes {
        self.buffer.extend_from_slice(bytes);
        while self.stop.is_none()
            && let Some(length) = self.framer.next_event(&self.buffer[self.queued..])
        {
            if let Err(reason) = self.read_event(length) {
                self.pass_uninspected(length, reason);
            }
            self.take_stop();
        }
        self.check.validator.settle(false);
        let released = self.release();
        if self.held_bytes() > self.max_held {
            self.stop.get_or_insert(Stop::TooLarge);
        }
        released
    }

    /// The upstream has gone quiet: lets out all that is settled, even part of an event.
    pub fn idle(&mut self) -> Bytes {
        self.check.validator.settle(true);
        let released = self.release();
        let Some(copy) = self.check.validator.split_first().filter(|_| self.stop.is_none()) else {
            return released;
        };
        let mut out = released.to_vec();
        self.sent = copy.frame.progress;
        write(&self.buffer, copy, &mut out);
        out.into()
    }

    /// The upstream's body has ended, properly if `is_clean`. What a cut leaves held is never sent.
    pub fn finish(&mut self, is_clean: bool) -> Bytes {
        let rest = self.buffer.len() - self.queued;
        let mut is_whole = is_clean;
        // The last event may lack its blank line.
        if rest > 0
            && is_clean
            && let Err(reason) = self.read_event(rest)
        {
            if self.ended { self.pass_uninspected(rest, reason) } else { is_whole = false }
        }
        self.take_stop();
        if self.ended || (is_whole && self.check.reader.may_end()) {
            self.ended = true;
            self.check.validator.close_all();
            return self.release();
        }
        self.stop.get_or_insert(Stop::Cut);
        Bytes::new()
    }

    /// Goes on after a judge has had its chance with the doubtful calls.
    pub fn resume(&mut self) -> Bytes {
        let Validator { calls, ledger, .. } = &mut self.check.validator;
        calls.settle(ledger);
        self.release()
    }

    /// Whether the closing event has gone out, so that nothing may be added.
    pub fn is_complete(&self) -> bool {
        self.ended && self.queued == 0
    }

    /// The events that end the stream with `error`, or with `answer` in its place if the client can take one.
    pub fn ending(&self, error: &Envelope, answer: Option<&Answer>) -> String {
        // An ordinary ending would pass off half a call as a whole one.
        match answer.filter(|_| !self.check.validator.is_mid_call()) {
            Some(answer) => self.check.reader.answer_events(answer, self.sent),
            None => self.check.reader.error_events(error, self.sent),
        }
    }

    /// Something harmless that shows the client that the stream is alive.
    pub fn keep_alive(&self) -> Bytes {
        self.check.reader.keep_alive(self.sent).into()
    }

    /// Takes the upstream's own heartbeats out from behind the events that are held.
    pub fn heartbeats(&mut self) -> Bytes {
        let (mut at, mut out) = (0, Vec::new());
        for event in self.check.validator.ledger.queue.events() {
            if std::mem::take(&mut event.is_heartbeat) {
                out.extend_from_slice(&self.buffer[at..at + event.frame.length]);
                event.is_dropped = true;
            }
            at += event.frame.length;
        }
        out.into()
    }

    pub fn is_holding(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// The bytes of the event that is still arriving.
    pub fn unframed_bytes(&self) -> usize {
        self.buffer.len() - self.queued
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.len() + self.check.validator.bytes()
    }

    fn read_event(&mut self, length: usize) -> Result<(), String> {
        let Check { validator, reader, .. } = &mut self.check;
        let event = reader.read_event(&self.buffer[self.queued..self.queued + length])?;
        let frame = Frame { length, offset: event.offset, progress: reader.progress() };
        validator.add(&event.data, reader.reading(), frame);
        self.ended = reader.ending().is_some();
        self.queued += length;
        Ok(())
    }

    fn pass_uninspected(&mut self, length: usize, reason: String) {
        self.stop = self.check.unreadable(reason).err();
        if self.stop.is_none() {
            let frame = Frame { length, offset: 0, progress: self.check.reader.progress() };
            self.check.validator.add("", &Reading::default(), frame);
            self.queued += length;
        }
    }

    fn take_stop(&mut self) {
        if self.stop.is_none() {
            self.stop.clone_from(&self.check.validator.ledger.queue.stop);
        }
    }

    /// The events that are ready, as one write, and then any message that takes the place of withheld calls.
    fn release(&mut self) -> Bytes {
        let ready = self.release_ready();
        let Some(message) = self.check.validator.calls.replacement.take().filter(|_| self.stop.is_none())
        else {
            return ready;
        };
        // The upstream's closing event lists what the client has had, as the checks left it.
        let (mut at, mut ending) = (0, None);
        for event in self.check.validator.ledger.queue.take_held() {
            let (start, mut edited) = (at, Vec::new());
            at += event.frame.length;
            if event.is_ending {
                write(&self.buffer[start..], event, &mut edited);
                ending = ending
                    .or(sse::Event::parse(&edited).and_then(|event| serde_json::from_str(&event.data).ok()));
            }
        }
        self.buffer.advance(self.queued);
        self.queued = 0;
        let id = answer_id();
        let answer = Answer { replaced_ending: ending.as_ref(), ..self.check.answer(&message, &id) };
        [&ready, self.check.reader.answer_events(&answer, self.sent).as_bytes()].concat().into()
    }

    fn release_ready(&mut self) -> Bytes {
        self.take_stop();
        if self.check.validator.ledger.guard.settings.reply.buffer && (!self.ended || self.stop.is_some()) {
            return Bytes::new();
        }
        // Untouched events are handed on without a copy, unless an edited one is among them.
        let (mut taken, mut copied, mut out) = (0, 0, Vec::new());
        while let Some(event) = self.check.validator.ledger.queue.next_ready() {
            let length = event.frame.length;
            self.sent = event.frame.progress;
            if event.is_dropped || !event.splices.is_empty() {
                out.extend_from_slice(&self.buffer[copied..taken]);
                write(&self.buffer[taken..], event, &mut out);
                copied = taken + length;
            }
            taken += length;
        }
        self.queued -= taken;
        let released = if copied == 0 {
            self.buffer.split_to(taken).freeze()
        } else {
            out.extend_from_slice(&self.buffer[copied..taken]);
            self.buffer.advance(taken);
            out.into()
        };
        // An idle stream should not keep the room that one burst needed. The copy is paid for by what left.
        if self.buffer.len() <= taken {
            self.buffer = BytesMut::from(&self.buffer[..]);
            self.check.validator.shrink();
        }
        released
    }
}

impl AsMut<Check> for Stream {
    fn as_mut(&mut self) -> &mut Check {
        &mut self.check
    }
}

/// Appends `event`, whose bytes start `bytes`, with its edits.
fn write(bytes: &[u8], event: Event, out: &mut Vec<u8>) {
    let Frame { length, offset, .. } = event.frame;
    let shifted = |Splice { range, with }| Splice::new(range.start + offset..range.end + offset, with);
    if !event.is_dropped {
        splice::write(&bytes[..length], event.splices.into_iter().map(shifted).collect(), out);
    }
}
