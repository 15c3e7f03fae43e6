//! HTTP/1.1 connections, each driven by the task that uses it.
//!
//! hyper splits a connection in two: a future that does the I/O, and a sender and body that talk to it over
//! channels. With the future in a task of its own, each chunk of a stream costs two switches between tasks.
//! Here the request's task polls both. The channels are polled with a waker that does nothing, which is sound
//! because only the connection can fill them, and it is polled just before with the real waker.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response, StatusCode};
use hyper::{
    body::{Body, Incoming, SizeHint},
    client::conn::{TrySendError, http1},
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    task::coop::unconstrained,
    time::Instant,
};

use super::{socket::Socket, upload::Upload};
use crate::{net::BoxError, sync::lock};

const MAX_IDLE: usize = 1_024;
/// hyper doubles its buffer after a read that fills it, and an idle stream keeps that buffer. Its first has 8 KiB.
const LONGEST_READ: u64 = 8_191;

pub(super) struct Connection {
    sender: http1::SendRequest<Upload>,
    /// `None` once the connection has ended.
    io: Option<BoxFuture<'static, hyper::Result<()>>>,
}

impl Connection {
    pub async fn open(socket: Socket) -> hyper::Result<Self> {
        let (sender, io) = http1::handshake(TokioIo::new(ShortReads(socket))).await?;
        Ok(Self { sender, io: Some(io.with_upgrades().boxed()) })
    }

    /// The error gives the request back if none of it was written. The connection goes to `home` afterwards.
    pub async fn send(
        mut self,
        request: Request<Upload>,
        home: Option<Arc<IdleConnections>>,
    ) -> Result<Response<Receiving>, Box<TrySendError<Request<Upload>>>> {
        // A spent task budget would make the channel wait on the waker that does nothing.
        let mut sent = pin!(unconstrained(self.sender.try_send_request(request)));
        let response = poll_fn(|cx| {
            self.drive(cx);
            sent.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        });
        let response = response.await?;
        if let Some(io) = self.io.take_if(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            // Nobody reads such a body, and the socket is handed over only when this future ends.
            tokio::spawn(io);
        }
        Ok(response.map(|body| Receiving { body, connection: Some(self), home, has_ended: false }))
    }

    /// The connection's errors reach the response or its body. Dropping its future tells them of its end.
    fn drive(&mut self, cx: &mut Context<'_>) {
        self.io.take_if(|io| io.poll_unpin(cx).is_ready());
    }

    /// Also notices that the server has closed it.
    fn is_reusable(&mut self) -> bool {
        self.io.take_if(|io| unconstrained(io).now_or_never().is_some());
        self.io.is_some() && self.sender.is_ready()
    }
}

/// Oldest first, each with the time at which it fell idle.
pub(super) struct IdleConnections {
    connections: Mutex<Vec<(Connection, Instant)>>,
    timeout: Duration,
}

impl IdleConnections {
    pub fn new(timeout: Duration) -> Self {
        Self { connections: Mutex::default(), timeout }
    }

    pub fn take(&self) -> Option<Connection> {
        loop {
            let (mut connection, since) = lock(&self.connections).pop()?;
            if since.elapsed() < self.timeout && connection.is_reusable() {
                return Some(connection);
            }
        }
    }

    pub fn put(&self, connection: Connection) {
        let mut connections = lock(&self.connections);
        if connections.len() < MAX_IDLE {
            connections.push((connection, Instant::now()));
        }
    }

    pub fn close_stale(&self) {
        let is_stale = |(_, since): &mut (_, Instant)| since.elapsed() >= self.timeout;
        let stale: Vec<_> = lock(&self.connections).extract_if(.., is_stale).collect();
        // Closed here, with the lock released.
        drop(stale);
    }
}

/// A response body. Dropped unfinished, it closes its connection.
pub(super) struct Receiving {
    body: Incoming,
    /// Taken only by `drop`.
    connection: Option<Connection>,
    home: Option<Arc<IdleConnections>>,
    has_ended: bool,
}

impl Receiving {
    /// Trailers are dropped, since they would go uninspected.
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        let mut next = || Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let mut polled = next();
        if let (Poll::Pending, Some(connection)) = (&polled, &mut self.connection) {
            connection.drive(cx);
            polled = next();
        }
        self.has_ended |= matches!(polled, Poll::Ready(None));
        polled.map_ok(|frame| frame.into_data().unwrap_or_default()).map_err(Into::into)
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended || self.body.is_end_stream()
    }

    pub fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        if let (Some(mut connection), Some(home)) = (self.connection.take(), &self.home)
            && self.has_ended()
            && (connection.sender.is_ready() || connection.is_reusable())
        {
            home.put(connection);
        }
    }
}

struct ShortReads(Socket);

impl AsyncRead for ShortReads {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut (&mut self.0).take(LONGEST_READ)).poll_read(cx, out)
    }
}

impl AsyncWrite for ShortReads {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
