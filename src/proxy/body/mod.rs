//! Message bodies, and the budget that bounds how much of them is in memory at once.

use std::{
    collections::VecDeque,
    io::{self, Write},
    pin::Pin,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use http::{HeaderValue, Response, header};
use hyper::body::{Frame, SizeHint};

use super::error::{Code, Failure};
use crate::{
    net::BoxError,
    wire::{
        coding::{self, Codings},
        splice::{self, Segment, Splice},
    },
};

/// Up to this size, copying an edited body is cheaper than writing it in pieces.
const COPY_BELOW: usize = 16 << 10;
/// A body past this size may not use the last eighth of the budget, so that ordinary requests still get in.
const LARGE: usize = 1 << 20;

/// A body on its way to the upstream or the client.
pub enum Body {
    Whole(VecDeque<Bytes>),
    /// Pulled only as fast as the receiver takes it, with its length if that is known.
    Streamed(BoxStream<'static, Result<Bytes, BoxError>>, Option<u64>),
}

impl Default for Body {
    fn default() -> Self {
        Self::Whole(VecDeque::new())
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::Whole(VecDeque::from_iter((!bytes.is_empty()).then_some(bytes)))
    }
}

impl Body {
    pub(super) fn text(text: String, content_type: &'static str) -> Response<Self> {
        let mut response = Response::new(Bytes::from(text).into());
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        response
    }

    /// `data` with its edits, which count against the budget too: they can outweigh it.
    pub(super) fn edited(
        budget: &Arc<Budget>,
        data: impl AsRef<[u8]> + Send + 'static,
        splices: Vec<Splice>,
    ) -> Result<Self, Failure> {
        let mut reservation = budget.reservation();
        reservation.resize(splices.iter().map(|it| it.with.len() + 2 * size_of::<Bytes>()).sum())?;
        Ok(Self::spliced(Bytes::from_owner(Held { data, reservation }), splices))
    }

    fn spliced(bytes: Bytes, splices: Vec<Splice>) -> Self {
        if splices.is_empty() {
            return bytes.into();
        }
        if bytes.len() < COPY_BELOW {
            let mut edited =
                Vec::with_capacity(bytes.len() + splices.iter().map(|it| it.with.len()).sum::<usize>());
            splice::write(&bytes, splices, &mut edited);
            return Bytes::from(edited).into();
        }
        let pieces = splice::segments(bytes.len(), splices).into_iter().map(|segment| match segment {
            Segment::Kept(range) => bytes.slice(range),
            Segment::New(text) => text.into(),
        });
        Self::Whole(pieces.filter(|piece| !piece.is_empty()).collect())
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Whole(pieces) => Poll::Ready(next_piece(pieces).map(|piece| Ok(Frame::data(piece)))),
            Self::Streamed(stream, _) => stream.poll_next_unpin(cx).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(pieces) => pieces.is_empty(),
            Self::Streamed(_, length) => *length == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(pieces) => SizeHint::with_exact(pieces.iter().map(|piece| piece.len() as u64).sum()),
            Self::Streamed(_, length) => length.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}

/// Small neighbours are joined, so that a body with many edits does not take a write for each.
fn next_piece(pieces: &mut VecDeque<Bytes>) -> Option<Bytes> {
    let first = pieces.pop_front()?;
    let mut joined = Vec::new();
    while let Some(next) = pieces.pop_front_if(|next| joined.len().max(first.len()) + next.len() < COPY_BELOW)
    {
        if joined.is_empty() {
            joined.extend_from_slice(&first);
        }
        joined.extend_from_slice(&next);
    }
    Some(if joined.is_empty() { first } else { joined.into() })
}

/// The bytes of bodies that all requests together may hold.
pub(super) struct Budget {
    max: usize,
    used: AtomicUsize,
}

/// A share of the budget, given back when dropped.
pub(super) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self { max, used: AtomicUsize::new(0) })
    }

    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    pub fn resize(&mut self, bytes: usize) -> Result<(), Failure> {
        let Budget { max, used } = &*self.budget;
        if bytes > self.bytes {
            let (more, limit) = (bytes - self.bytes, if bytes > LARGE { max - max / 8 } else { *max });
            let take = |used: usize| Some(used + more).filter(|total| *total <= limit);
            used.try_update(Ordering::Relaxed, Ordering::Relaxed, take).map_err(|_| {
                Code::Overloaded
                    .because("the gateway is holding as much as `server.max_buffered` allows; try again")
            })?;
        } else if bytes < self.bytes {
            used.fetch_sub(self.bytes - bytes, Ordering::Relaxed);
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// Data that counts against the budget for as long as any of it is in memory.
pub(super) struct Held<T> {
    pub data: T,
    pub reservation: Reservation,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Held<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}

/// Collects a body up to a size, under the budget.
pub(super) struct Collector {
    pub held: Held<Vec<u8>>,
    max: usize,
    too_large: Code,
}

impl Collector {
    pub fn new(budget: &Arc<Budget>, max: usize, too_large: Code) -> Self {
        Self { held: Held { data: Vec::new(), reservation: budget.reservation() }, max, too_large }
    }

    /// Refuses at once a body that is announced to be too large. Nothing is reserved for it, or a client
    /// could take the whole budget without sending a byte.
    pub fn expect(&mut self, length: Option<u64>) -> Result<(), Failure> {
        let length = usize::try_from(length.unwrap_or(0)).unwrap_or(usize::MAX);
        self.check_size(length)?;
        if length > LARGE {
            self.held.reservation.budget.reservation().resize(length)?;
        }
        self.held.data.reserve(length.min(LARGE / 4));
        Ok(())
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let length = self.held.data.len() + bytes.len();
        self.check_size(length)?;
        self.held.reservation.resize(length)?;
        self.held.data.extend_from_slice(bytes);
        Ok(())
    }

    /// Takes what has been collected, and starts again.
    pub fn take(&mut self) -> Held<Vec<u8>> {
        std::mem::replace(self, Self::new(&self.held.reservation.budget, self.max, self.too_large)).held
    }

    fn check_size(&self, length: usize) -> Result<(), Failure> {
        if length > self.max { Err(self.oversize()) } else { Ok(()) }
    }

    fn oversize(&self) -> Failure {
        let max = crate::config::Size(self.max);
        self.too_large.because(format!("the body is larger than `server.max_body` ({max})"))
    }
}

/// Decodes a compressed body piece by piece, stopping as soon as the result is too large.
pub(super) struct Decoder {
    writer: coding::Decoder,
    sink: Sink,
    corrupt: Code,
}

#[derive(Clone)]
struct Sink(Arc<Mutex<(Collector, Option<Failure>)>>);

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (collector, failure) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *failure = failure.take().or_else(|| collector.push(bytes).err());
        if failure.is_some() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Decoder {
    /// `corrupt` is the code for data that does not decode.
    pub fn new(codings: &Codings, collector: Collector, corrupt: Code) -> Result<Self, Failure> {
        let max = collector.max;
        let sink = Sink(Arc::new(Mutex::new((collector, None))));
        let writer = codings.decoder(Box::new(sink.clone()), max);
        Ok(Self {
            writer: writer.map_err(|cause| Code::Overloaded.because(cause.to_string()))?,
            sink,
            corrupt,
        })
    }

    pub fn decode(&mut self, bytes: &[u8]) -> Result<Held<Vec<u8>>, Failure> {
        let written = self.writer.write_all(bytes).and_then(|()| self.writer.flush());
        let (collector, failure) = &mut *self.sink.0.lock().unwrap_or_else(PoisonError::into_inner);
        match (failure.clone(), written) {
            (Some(failure), _) => Err(failure),
            (_, Err(cause)) if cause.kind() == io::ErrorKind::FileTooLarge => Err(collector.oversize()),
            (_, Err(cause)) => {
                Err(self.corrupt.because(format!("the body does not match its content encoding: {cause}")))
            }
            _ => Ok(collector.take()),
        }
    }
}
