//! An event stream under validation: bytes in, the bytes that may go out.

use bytes::{Buf, Bytes, BytesMut};

use super::{
    Check, Stop,
    queue::{Event, Frame},
};
use crate::wire::{
    json::Json,
    reply::{Begun, End, Progress, Reading},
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
    has_ids: bool,
}

impl Stream {
    pub fn new(check: Check) -> Self {
        let (buffer, framer, sent) = Default::default();
        Self { check, stop: None, sent, buffer, queued: 0, framer, ended: false, has_ids: false }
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
                self.pass_unread(length, reason);
            }
            self.take_stop();
        }
        self.check.validator.settle(false);
        let released = self.release();
        if self.held_bytes() > self.check.validator.guard.settings.server.max_body.0 {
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
            if self.ended { self.pass_unread(rest, reason) } else { is_whole = false }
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

    /// Whether the closing event has gone out, so that nothing may be added.
    pub fn is_complete(&self) -> bool {
        self.ended && !self.check.validator.is_holding()
    }

    pub fn begun(&self) -> Begun<'_> {
        self.check.reader.begun(self.sent)
    }

    /// A comment, the only thing that every SDK ignores. After an `id:` line, OpenAI's Python SDK takes any
    /// blank line for an event, so the comment is then left to join the next one.
    pub fn keep_alive(&self) -> Bytes {
        Bytes::from_static(if self.has_ids { b": keep-alive\n" } else { b": keep-alive\n\n" })
    }

    pub fn is_holding(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// The bytes of the event that is still arriving.
    pub fn unread_bytes(&self) -> usize {
        self.buffer.len() - self.queued
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.len() + self.check.validator.bytes()
    }

    /// Records what is left to record. Call it once, however the stream ends.
    pub fn close(&mut self) {
        self.check.validator.abandon();
    }

    fn read_event(&mut self, length: usize) -> Result<(), String> {
        let Check { validator, reader } = &mut self.check;
        let event = sse::Event::parse(&self.buffer[self.queued..self.queued + length])
            .ok_or("the stream has a line that is not SSE, or not UTF-8")?;
        let frame = |progress| Frame { length, offset: event.offset, progress };
        let end = match event.data.trim_ascii() {
            data @ ("" | "[DONE]") => {
                let end = (!data.is_empty()).then_some(End::Complete);
                validator.add("", &Reading { end, ..Reading::default() }, frame(reader.progress));
                end
            }
            _ => {
                let json =
                    Json::lenient(&event.data).map_err(|cause| format!("an event is not JSON: {cause}"))?;
                let (reading, progress) = reader.read(json.root(), true);
                validator.add(&event.data, reading, frame(progress));
                reading.end
            }
        };
        self.has_ids |= event.has_id;
        self.ended |= end.is_some() || event.name == "error";
        self.queued += length;
        Ok(())
    }

    fn pass_unread(&mut self, length: usize, reason: String) {
        self.stop = self.check.unreadable(reason).err();
        if self.stop.is_none() {
            let frame = Frame { length, offset: 0, progress: self.check.reader.progress };
            self.check.validator.add("", &Reading::default(), frame);
            self.queued += length;
        }
    }

    fn take_stop(&mut self) {
        if self.stop.is_none() {
            self.stop.clone_from(&self.check.validator.stop);
        }
    }

    /// The events that are ready, as one write.
    fn release(&mut self) -> Bytes {
        self.take_stop();
        if self.check.validator.guard.settings.reply.buffer && (!self.ended || self.stop.is_some()) {
            return Bytes::new();
        }
        // Untouched events are handed on without a copy, unless an edited one is among them.
        let (mut taken, mut copied, mut out) = (0, 0, Vec::new());
        while let Some(event) = self.check.validator.next_ready() {
            let length = event.frame.length;
            self.sent = event.frame.progress;
            if event.dropped || !event.splices.is_empty() {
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

/// Appends `event`, whose bytes start `bytes`, with its edits.
fn write(bytes: &[u8], event: Event, out: &mut Vec<u8>) {
    let Frame { length, offset, .. } = event.frame;
    let shifted = |Splice { range, with }| Splice::new(range.start + offset..range.end + offset, with);
    if !event.dropped {
        splice::write(&bytes[..length], event.splices.into_iter().map(shifted).collect(), out);
    }
}
