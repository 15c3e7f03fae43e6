//! One request and its response on an HTTP/2 connection.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{Reason, RecvStream, SendStream, client::SendRequest};
use http::{Method, Request, Response, Version, header, request::Parts};
use hyper::body::{Body, SizeHint};

use super::connection::Slot;
use crate::{net::BoxError, proxy::upstream::upload::Upload};

pub enum StreamError {
    /// The server has provably not processed the request (RFC 9113, section 8.7).
    Refused(h2::Error, Box<Upload>),
    Failed(BoxError),
}

/// `head` is copied, so that the caller can send it again.
pub async fn send(
    mut sender: SendRequest<Bytes>,
    slot: Slot,
    head: &Parts,
    upload: Upload,
) -> Result<Response<Receiving>, StreamError> {
    let refused = |cause, upload| {
        slot.retire_connection();
        StreamError::Refused(cause, Box::new(upload))
    };
    let mut request = Request::from_parts(head.clone(), ());
    *request.version_mut() = Version::HTTP_2;
    let expects_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = upload.size_hint().exact().filter(|length| *length > 0 || expects_body) {
        request.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    let is_empty = upload.is_end_stream();
    let (mut response, stream) = match sender.send_request(request, is_empty) {
        Ok(opened) => opened,
        Err(cause) => {
            // Nothing has been sent. If the connection is still good, the request itself is at fault.
            let is_spent =
                matches!(sender.poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)));
            return Err(if is_spent { refused(cause, upload) } else { StreamError::Failed(cause.into()) });
        }
    };
    drop(sender);

    let mut sending = Sending { stream: (!is_empty).then_some(stream), upload };
    let answered = poll_fn(|cx| {
        sending.advance(cx)?;
        response.poll_unpin(cx).map(Ok::<_, BoxError>)
    });
    let response = match answered.await.map_err(StreamError::Failed)? {
        Ok(response) => response,
        // h2 gives the server's GOAWAY only to the streams past the last one that it may have processed.
        Err(cause)
            if cause.is_remote()
                && (cause.is_go_away() || cause.reason() == Some(Reason::REFUSED_STREAM)) =>
        {
            return Err(refused(cause, sending.upload));
        }
        Err(cause) => return Err(StreamError::Failed(cause.into())),
    };
    sending.upload.stop_keeping();
    let sending = sending.stream.is_some().then(|| Box::new(sending));
    let length = response.headers().get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    Ok(response.map(|stream| Receiving {
        remaining: if stream.is_end_stream() { Some(0) } else { length },
        stream,
        sending,
        unacknowledged: 0,
        _slot: slot,
    }))
}

/// The request's body on its way out.
struct Sending {
    /// `None` once all is sent, or the server wants no more.
    stream: Option<SendStream<Bytes>>,
    upload: Upload,
}

impl Sending {
    /// Fails only if the body does. What is wrong with the stream is reported with the response.
    fn advance(&mut self, cx: &mut Context<'_>) -> Result<(), BoxError> {
        if let Poll::Ready(result) = self.poll_send(cx) {
            self.stream = None;
            result?;
        }
        Ok(())
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        while let Some(stream) = &mut self.stream {
            // A relayed body is read only as fast as the server takes it.
            if !self.upload.is_in_memory() {
                stream.reserve_capacity(1);
                while stream.capacity() == 0 {
                    let Some(Ok(_)) = ready!(stream.poll_capacity(cx)) else { return Poll::Ready(Ok(())) };
                }
            }
            let frame = ready!(Pin::new(&mut self.upload).poll_frame(cx)?);
            let is_last = frame.is_none() || self.upload.is_end_stream();
            let data = frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default();
            if stream.send_data(data, is_last).is_err() || is_last {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

/// A response body. Dropped unfinished, it resets its stream.
pub struct Receiving {
    stream: RecvStream,
    /// A server may answer before it has the whole request.
    sending: Option<Box<Sending>>,
    /// By `Content-Length`, which h2 enforces.
    remaining: Option<u64>,
    unacknowledged: usize,
    _slot: Slot,
}

impl Receiving {
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        if let Some(sending) = &mut self.sending {
            sending.advance(cx)?;
        }
        let data = ready!(self.stream.poll_data(cx)?);
        let length = data.as_ref().map_or(0, Bytes::len);
        self.unacknowledged += length;
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(length as u64));
        Poll::Ready(data.map(Ok))
    }

    /// Lets the server send as much again as has been read. Each call takes the connection's lock.
    pub fn acknowledge(&mut self) {
        // It fails only for more than was received.
        let _ = self.stream.flow_control().release_capacity(std::mem::take(&mut self.unacknowledged));
    }

    pub fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}
