//! A streamed reply on its way through validation. The response body owns the upstream's and reads it only
//! when the client can take more, so backpressure and cancellation need no code.

use std::{pin::Pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::{Instant, Sleep};

use super::{
    recorded::Recorded,
    refusal::answer_for,
    source::{Ending, Source},
};
use crate::{
    guard::reply::Stream,
    proxy::{
        Body,
        body::{Held, Reservation},
        error::Side,
        record::Record,
    },
    telemetry::PhaseSpan,
};

/// The budget is told of a stream's memory in steps of this size, so that most events do not touch it.
const BUDGET_STEP: usize = 4 << 10;

/// `first` is what was read to tell that the body is a stream.
pub(super) fn body(stream: Recorded<Stream>, source: Source, first: Held<Vec<u8>>, span: PhaseSpan) -> Body {
    let (record, now) = (stream.record.clone(), Instant::now());
    let timer = Box::pin(tokio::time::sleep(record.app().upstream.timeout()));
    let clock = Clock { timer, last_read: now, last_write: now, held_since: None, has_split: false };
    let pump = Pump {
        _span: span,
        stream: Box::new(stream),
        source,
        first: first.data.into(),
        reservation: first.reservation,
        clock,
        is_done: false,
        record,
    };
    let next = |pump: Box<Pump>| async { pump.next().await.map(|(data, pump)| (Ok(data), pump)) };
    Body::Streamed(futures_util::stream::unfold(Box::new(pump), next).boxed(), None)
}

struct Pump {
    _span: PhaseSpan,
    stream: Box<Recorded<Stream>>,
    source: Source,
    first: Bytes,
    reservation: Reservation,
    clock: Clock,
    is_done: bool,
    record: Arc<Record>,
}

/// The deadlines of a stream.
struct Clock {
    /// Moved only when it fires or must fire sooner, since moving it for each event would cost more.
    timer: Pin<Box<Sleep>>,
    /// When the upstream last sent something, and when the client was last sent something.
    last_read: Instant,
    last_write: Instant,
    held_since: Option<Instant>,
    /// What is settled of a held event has been sent since the upstream fell silent.
    has_split: bool,
}

/// Why a stream woke up.
enum Wake {
    Data(Bytes, Ending),
    /// The upstream has paused while an event is held.
    Pause,
    /// The client has waited long for what is held.
    KeepAlive,
    /// An earlier deadline, which no longer applies.
    Nothing,
}

impl Pump {
    /// The next bytes for the client, or `None` at the end.
    async fn next(mut self: Box<Self>) -> Option<(Bytes, Box<Self>)> {
        // Time spent waiting for the client is not the upstream's silence.
        self.clock.last_read += self.clock.last_write.elapsed();
        while !self.is_done {
            let wake = if self.first.is_empty() {
                self.wait().await
            } else {
                Wake::Data(std::mem::take(&mut self.first), None)
            };
            let (released, ending) = match wake {
                Wake::Data(data, ending) => {
                    // Nothing is searched until a line ends, however much is held.
                    let ends_line = memchr::memchr2(b'\n', b'\r', &data).is_some();
                    let size = data.len()
                        + if ends_line {
                            self.stream.unframed_bytes() + self.stream.check.pending_work()
                        } else {
                            0
                        };
                    let mut stream = self.stream;
                    let (released, stream) =
                        self.record.worker().run(size, move || (stream.push(&data), stream)).await;
                    self.stream = stream;
                    (released, ending)
                }
                Wake::Pause => (self.stream.idle(), None),
                Wake::KeepAlive => {
                    self.clock.last_write = Instant::now();
                    let heartbeats = self.record.app().provider.secrets.redact(self.stream.heartbeats());
                    return Some(([heartbeats, self.stream.keep_alive()].concat().into(), self));
                }
                Wake::Nothing => continue,
            };
            let released = self.conclude(released, ending).await;
            let out = self.note_release(released);
            if !out.is_empty() {
                return Some((self.record.app().provider.secrets.redact(out), self));
            }
        }
        None
    }

    /// Waits for the upstream or for a deadline.
    async fn wait(&mut self) -> Wake {
        let (app, clock) = (self.record.app(), &mut self.clock);
        let give_up = clock.last_read + app.upstream.timeout();
        let split = clock
            .held_since
            .filter(|_| !clock.has_split)
            .map(|_| clock.last_read + app.settings.reply.split_after.0);
        let keep_alive = clock.held_since.map(|_| clock.last_write + app.settings.reply.keep_alive.0);
        let deadline = split.into_iter().chain(keep_alive).fold(give_up, Instant::min);
        if clock.timer.is_elapsed() || deadline < clock.timer.deadline() {
            clock.timer.as_mut().reset(deadline);
        }

        // A busy upstream must not keep the keep-alives from going out while its events are held.
        let is_overdue = keep_alive.is_some_and(|at| at + Duration::from_millis(1) < Instant::now());
        let batch = tokio::select! {
            biased;
            batch = self.source.batch(), if !is_overdue => Some(batch),
            () = &mut clock.timer => None,
        };
        let now = Instant::now();
        match batch {
            Some((data, ending)) => {
                (clock.last_read, clock.has_split) = (now, false);
                match self.source.decode(data, &self.record).await {
                    Ok(data) => Wake::Data(data, ending),
                    Err(failure) => Wake::Data(Bytes::new(), Some(Err(failure))),
                }
            }
            None if now >= give_up => Wake::Data(Bytes::new(), Some(Err(app.upstream.silence()))),
            None if split.is_some_and(|at| now >= at) => {
                clock.has_split = true;
                Wake::Pause
            }
            None if keep_alive.is_some_and(|at| now >= at) => Wake::KeepAlive,
            None => Wake::Nothing,
        }
    }

    /// Keeps the clock. If nothing was released and a hold has lasted, the upstream's heartbeats go ahead of it;
    /// a short hold keeps the stream's order.
    fn note_release(&mut self, mut out: Bytes) -> Bytes {
        let (now, clock) = (Instant::now(), &mut self.clock);
        match clock.held_since {
            Some(since) if !out.is_empty() => {
                self.record.gateway.metrics.held(now - since);
                clock.held_since = None;
            }
            Some(since) if now - since >= self.record.app().settings.reply.split_after.0 => {
                out = self.stream.heartbeats()
            }
            _ => {}
        }
        clock.held_since = clock.held_since.or(Some(now)).filter(|_| self.stream.is_holding());
        if !out.is_empty() {
            clock.last_write = now;
        }
        out
    }

    /// Adds the end of the stream to `out`, if it has come.
    async fn conclude(&mut self, mut out: Bytes, ending: Ending) -> Bytes {
        let (stream, record) = (&mut **self.stream, &*self.record);
        let released_bytes = out.len();
        let mut append = |more: &[u8]| {
            if !more.is_empty() {
                out = [&out, more].concat().into();
            }
        };
        // What goes out stays in memory until the client has taken it.
        let held = (stream.held_bytes() + released_bytes).next_multiple_of(BUDGET_STEP);
        let ending = ending.or(self.reservation.resize(held).err().map(Err));
        let was_stopped = stream.stop.is_some();
        if let Some(ending) = ending.as_ref().filter(|_| !was_stopped) {
            append(&stream.finish(ending.is_ok()));
        }
        if stream.check.has_doubtful_calls() {
            Box::pin(record.app().inspector.judge_calls(&mut stream.check, Some(&record.trace))).await;
            append(&stream.resume());
        }
        self.is_done = ending.is_some() || stream.stop.is_some();
        if let Some(stop) = stream.stop.clone().filter(|_| !stream.is_complete()) {
            // Where the upstream broke off, its own error says more than that the stream was cut.
            let failure = ending.and_then(Result::err).filter(|_| !was_stopped).unwrap_or(stop.into());
            record.count(&failure);
            if failure.code.side() == Side::Upstream {
                record.cancel_bill();
            }
            append(
                stream
                    .ending(&failure.envelope(&record.id), answer_for(record, &failure).as_ref())
                    .as_bytes(),
            );
        }
        out
    }
}
