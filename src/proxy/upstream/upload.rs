//! A request body that can be sent again from its start.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body as _, Frame, SizeHint};

use crate::{net::BoxError, proxy::body::Body};

/// How much of a relayed body is kept. A refusal comes within a round trip, so little has gone out by then.
const KEPT_OF_RELAYED: usize = 1 << 20;

pub(super) struct Upload {
    body: Body,
    length: Option<u64>,
    /// All that has been taken from `body`, unless that is given up.
    kept: Option<Vec<Bytes>>,
    /// How many more bytes may be kept.
    room: usize,
    /// Pieces to send before any more is taken from `body`, last first.
    rewound: Vec<Bytes>,
}

impl Upload {
    pub fn new(body: Body) -> Self {
        // A whole body is in memory already, and its pieces are shared rather than copied.
        let room = if matches!(body, Body::Whole(_)) { usize::MAX } else { KEPT_OF_RELAYED };
        Self { length: body.size_hint().exact(), body, kept: Some(Vec::new()), room, rewound: Vec::new() }
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.body, Body::Whole(_))
    }

    /// Goes back to the start, unless too much has been sent.
    pub fn rewind(&mut self) -> bool {
        let Some(kept) = &mut self.kept else { return false };
        self.room += kept.iter().map(cost).sum::<usize>();
        self.rewound.extend(kept.drain(..).rev());
        true
    }

    /// It can then be rewound only while no more of it is sent.
    pub fn stop_keeping(&mut self) {
        self.room = 0;
        self.kept.take_if(|kept| !kept.is_empty());
    }
}

fn cost(piece: &Bytes) -> usize {
    piece.len() + size_of::<Bytes>()
}

impl hyper::body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, kept, room, rewound, .. } = self.get_mut();
        let piece = match rewound.pop() {
            Some(piece) => piece,
            None => match ready!(Pin::new(&mut *body).poll_frame(cx)?) {
                Some(frame) => frame.into_data().unwrap_or_default(),
                None => {
                    // A stream that has ended must not be polled again after a rewind.
                    *body = Body::default();
                    return Poll::Ready(None);
                }
            },
        };
        match (kept.as_mut(), room.checked_sub(cost(&piece))) {
            (Some(kept), Some(left)) => {
                kept.push(piece.clone());
                *room = left;
            }
            _ => *kept = None,
        }
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rewound.is_empty() && self.body.is_end_stream()
    }

    /// Of the whole body, however much has been sent.
    fn size_hint(&self) -> SizeHint {
        self.length.map(SizeHint::with_exact).unwrap_or_default()
    }
}
