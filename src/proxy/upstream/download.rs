//! The body of an upstream's response, in either HTTP version.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::{http1, http2};
use crate::net::BoxError;

/// How much that has already arrived is joined into one frame.
const MAX_BATCH: usize = 64 << 10;
const FIRST_BATCH_BUFFER: usize = 8 << 10;

/// Each frame holds all that has arrived, so that a burst of events is checked and written once. Dropped
/// unfinished, it closes its connection or resets its stream.
pub struct Download {
    /// `None` after the end, so that the connection is free for the next call at once.
    source: Option<Source>,
    /// An error that came behind data, for the next poll.
    error: Option<BodyError>,
}

enum Source {
    Http1(http1::Receiving),
    Http2(http2::Receiving),
}

/// The connection broke during a response.
#[derive(Debug)]
pub struct BodyError(BoxError);

impl std::fmt::Display for BodyError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for BodyError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}

impl Download {
    pub(super) fn http1(body: http1::Receiving) -> Self {
        Self { source: (!body.has_ended()).then_some(Source::Http1(body)), error: None }
    }

    pub(super) fn http2(body: http2::Receiving) -> Self {
        Self { source: (body.size_hint().exact() != Some(0)).then_some(Source::Http2(body)), error: None }
    }

    fn gather(&mut self, cx: &mut Context<'_>) -> Bytes {
        // A lone piece is passed on as it is. Only a second one makes a copy.
        let (mut first, mut joined) = (Bytes::new(), Vec::new());
        while let Some(source) = self.source.as_mut().filter(|_| first.len().max(joined.len()) < MAX_BATCH) {
            let polled = match source {
                Source::Http1(body) => body.poll_data(cx),
                Source::Http2(body) => body.poll_data(cx),
            };
            match polled {
                Poll::Ready(Some(Ok(data))) if first.is_empty() => first = data,
                Poll::Ready(Some(Ok(data))) => {
                    if joined.is_empty() {
                        joined.reserve(FIRST_BATCH_BUFFER);
                        joined.extend_from_slice(&first);
                    }
                    joined.extend_from_slice(&data);
                }
                Poll::Ready(Some(Err(cause))) => (self.source, self.error) = (None, Some(BodyError(cause))),
                Poll::Ready(None) => self.source = None,
                Poll::Pending => break,
            }
        }
        if let Some(Source::Http2(body)) = self.source.as_mut().filter(|_| !first.is_empty()) {
            body.acknowledge();
        }
        if joined.is_empty() { first } else { joined.into() }
    }
}

impl hyper::body::Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.gather(cx) {
            data if !data.is_empty() => Poll::Ready(Some(Ok(Frame::data(data)))),
            _ if self.source.is_some() => Poll::Pending,
            _ => Poll::Ready(self.error.take().map(Err)),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_none() && self.error.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Some(Source::Http1(body)) => body.size_hint(),
            Some(Source::Http2(body)) => body.size_hint(),
            None if self.error.is_none() => SizeHint::with_exact(0),
            None => SizeHint::default(),
        }
    }
}
