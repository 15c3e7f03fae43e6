//! A streamed reply on its way through validation. The response body owns the upstream's and reads it only
//! when the client can take more, so backpressure and cancellation need no code.

use std::{pin::Pin, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use hyper::body::Body as _;
use tokio::time::{Instant, Sleep};

use super::{
    Body,
    body::{Decoder, Reservation},
    error::Failure,
    record::Exchange,
    upstream::{broken, next_data, pool::Download},
};
use crate::guard::reply::{Check, Stream};

/// How much that has already arrived is gathered into one write.
const MAX_BATCH: usize = 64 << 10;

/// The upstream's body, decoded.
pub(super) struct Source {
    body: Download,
    decoder: Option<Decoder>,
}

impl Source {
    pub fn new(body: Download, decoder: Option<Decoder>) -> Self {
        Self { body, decoder }
    }

    pub fn is_done(&self) -> bool {
        self.body.is_end_stream()
    }

    pub async fn read(&mut self, exchange: &Exchange) -> Result<Option<Bytes>, Failure> {
        let Some(data) = exchange.app.upstream.read(&mut self.body).await? else { return Ok(None) };
        self.decode(data, exchange).await.map(Some)
    }

    async fn decode(&mut self, data: Bytes, exchange: &Exchange) -> Result<Bytes, Failure> {
        let Some(mut decoder) = self.decoder.take() else { return Ok(data) };
        // A few bytes can decode to many.
        let (decoded, decoder) =
            exchange.gateway.compute(usize::MAX, move || (decoder.decode(&data), decoder)).await;
        self.decoder = Some(decoder);
        decoded.map(Bytes::from_owner)
    }
}

/// A stream that is ready to be sent.
pub(super) struct Validated {
    source: Source,
    /// Empty only while it is away on the pool.
    stream: Option<Box<Stream>>,
    /// What was read to tell that it is a stream.
    first: Vec<u8>,
    reservation: Reservation,
    /// The part of the reservation that the request's text takes.
    retained: usize,
}

impl Validated {
    pub fn new(
        source: Source,
        check: Check,
        first: Vec<u8>,
        reservation: Reservation,
        retained: usize,
    ) -> Self {
        Self { source, stream: Some(Box::new(Stream::new(check))), first, reservation, retained }
    }

    pub fn into_body(self, exchange: Box<Exchange>) -> Body {
        let now = Instant::now();
        let timer = Box::pin(tokio::time::sleep(exchange.app.upstream.timeout()));
        let pump = Pump {
            it: self,
            exchange,
            timer,
            heard: now,
            spoke: now,
            held_since: None,
            nudged: false,
            done: false,
        };
        let next = |mut pump: Box<Pump>| async { Some((Ok(pump.next().await?), pump)) };
        Body::Streamed(futures_util::stream::unfold(Box::new(pump), next).boxed(), None)
    }
}

struct Pump {
    it: Validated,
    exchange: Box<Exchange>,
    /// Moved only when it fires or must fire sooner, since moving it for each event would cost more.
    timer: Pin<Box<Sleep>>,
    /// When the upstream last sent something, and when the client was last sent something.
    heard: Instant,
    spoke: Instant,
    held_since: Option<Instant>,
    /// The present silence has already been used to release what could be.
    nudged: bool,
    done: bool,
}

/// How the upstream's body ended, if it has.
type Ending = Option<Result<(), Failure>>;

impl Pump {
    /// The next bytes for the client.
    async fn next(&mut self) -> Option<Bytes> {
        // Time spent waiting for the client is not the upstream's silence.
        self.heard += self.spoke.elapsed();
        while !self.done {
            let (out, ending) = match std::mem::take(&mut self.it.first) {
                first if !first.is_empty() => (self.push(first.into()).await?, None),
                _ => self.wait().await?,
            };
            let out = self.conclude(out, ending)?;
            let now = Instant::now();
            let is_holding = self.it.stream.as_ref()?.is_holding();
            if let Some(since) = self.held_since.take_if(|_| !out.is_empty()) {
                self.exchange.gateway.metrics.held(now - since);
            }
            self.held_since = self.held_since.or(Some(now)).filter(|_| is_holding);
            if !out.is_empty() {
                self.spoke = now;
                return Some(out);
            }
        }
        None
    }

    /// Waits for the upstream or for a deadline, and returns what that releases.
    async fn wait(&mut self) -> Option<(Bytes, Ending)> {
        let reply = &self.exchange.app.settings.reply;
        let give_up = self.heard + self.exchange.app.upstream.timeout();
        let split = self.held_since.filter(|_| !self.nudged).map(|_| self.heard + reply.split_after.0);
        let keep_alive = self.held_since.map(|_| self.spoke + reply.keep_alive.0);
        let deadline = split.into_iter().chain(keep_alive).fold(give_up, Instant::min);
        if self.timer.is_elapsed() || deadline < self.timer.deadline() {
            self.timer.as_mut().reset(deadline);
        }

        // A busy upstream must not keep the comments from going out while its events are held.
        let is_overdue = keep_alive.is_some_and(|at| at + Duration::from_millis(1) < Instant::now());
        let read = tokio::select! {
            biased;
            read = next_data(&mut self.it.source.body), if !is_overdue => Some(read),
            () = &mut self.timer => None,
        };
        let now = Instant::now();
        let Some(read) = read else {
            return Some(if now >= give_up {
                (Bytes::new(), Some(Err(self.exchange.app.upstream.silence())))
            } else if split.is_some_and(|at| now >= at) {
                self.nudged = true;
                (self.it.stream.as_mut()?.idle(), None)
            } else {
                (
                    if keep_alive.is_some_and(|at| now >= at) {
                        self.it.stream.as_ref()?.keep_alive()
                    } else {
                        Bytes::new()
                    },
                    None,
                )
            });
        };
        (self.heard, self.nudged) = (now, false);
        let (data, ending) = self.gather(read);
        match self.it.source.decode(data, &self.exchange).await {
            Ok(data) => Some((self.push(data).await?, ending)),
            Err(failure) => Some((Bytes::new(), Some(Err(failure)))),
        }
    }

    /// Adds whatever else has already arrived, so that a burst is checked and written once.
    fn gather(&mut self, first: Result<Option<Bytes>, super::upstream::BodyError>) -> (Bytes, Ending) {
        let (mut batch, mut read) = (Vec::new(), Some(first));
        let ending = loop {
            match read {
                Some(Ok(Some(data))) => batch.extend_from_slice(&data),
                Some(Ok(None)) => break Some(Ok(())),
                Some(Err(cause)) => break Some(Err(broken(&cause))),
                None => break None,
            }
            read = (batch.len() < MAX_BATCH)
                .then(|| next_data(&mut self.it.source.body).now_or_never())
                .flatten();
        };
        (batch.into(), ending)
    }

    async fn push(&mut self, data: Bytes) -> Option<Bytes> {
        let mut stream = self.it.stream.take()?;
        // Nothing is searched until a line ends, however much is held.
        let size = data.len()
            + if memchr::memchr2(b'\n', b'\r', &data).is_some() {
                stream.unread_bytes() + stream.check.work()
            } else {
                0
            };
        let (out, stream) = self.exchange.gateway.compute(size, move || (stream.push(&data), stream)).await;
        self.it.stream = Some(stream);
        Some(out)
    }

    /// Adds the end of the stream to `out`, if it has come.
    fn conclude(&mut self, out: Bytes, ending: Ending) -> Option<Bytes> {
        let Validated { stream, reservation, retained, .. } = &mut self.it;
        let stream = stream.as_mut()?;
        // What goes out stays in memory until the client has taken it.
        let held = *retained + stream.held_bytes() + out.len();
        let ending = ending.or(reservation.resize(held).err().map(Err));
        if ending.is_none() && stream.stop.is_none() {
            return Some(out);
        }
        self.done = true;
        let mut failure = stream.stop.clone().map(Failure::from);
        let mut last = Bytes::new();
        if let Some(ending) = ending.filter(|_| failure.is_none()) {
            last = stream.finish(ending.is_ok());
            failure = stream.stop.clone().map(|stop| ending.err().unwrap_or(stop.into()));
        }
        let exchange = &self.exchange;
        let closing = failure.filter(|_| !stream.is_complete()).map(|failure| {
            exchange.count(&failure);
            match exchange.answer_for(&failure) {
                Some(answer) => answer.events(&stream.begun()),
                None => failure.envelope(exchange.dialect, &exchange.id).events(&stream.begun()),
            }
        });
        Some(match closing {
            None if last.is_empty() => out,
            closing => [&out, &last, closing.unwrap_or_default().as_bytes()].concat().into(),
        })
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        if let Some(stream) = &mut self.it.stream {
            stream.close();
            self.exchange.recorder.absorb(stream.check.recorder());
            self.exchange.usage = stream.check.usage();
        }
    }
}
