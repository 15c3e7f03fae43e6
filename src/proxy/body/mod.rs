//! Message bodies, and the budget that bounds how much of them is in memory at once.

mod budget;
mod collect;
mod decode;

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use http::{HeaderValue, Response, header};
use hyper::body::{Frame, SizeHint};

pub(super) use self::{
    budget::{Budget, Held, Reservation},
    collect::Collector,
    decode::Decoder,
};
use super::error::Failure;
use crate::{
    net::BoxError,
    wire::splice::{self, Segment, Splice},
};

/// Up to this size, copying an edited body is cheaper than writing it in pieces.
const COPY_BELOW: usize = 16 << 10;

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
        mut reservation: Reservation,
        data: impl AsRef<[u8]> + Send + 'static,
        splices: Vec<Splice>,
    ) -> Result<Self, Failure> {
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
