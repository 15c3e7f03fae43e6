//! Pooled HTTP/1.1 connections to a model server close by, each driven by the task that uses it.
//!
//! hyper-util's client gives a connection a task of its own, which hands over one chunk of a stream for each
//! switch between tasks. Driving it here lets a burst of events be read, checked and written at once.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header};
use hyper::{
    body::{Frame, Incoming, SizeHint},
    client::conn::http1,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, Join, ReadBuf},
    net::tcp::{OwnedReadHalf, OwnedWriteHalf},
    task::coop::unconstrained,
    time::Instant,
};
use tower_service::Service;

use crate::{
    net::{BoxError, POOL_IDLE_PLAIN, tcp_connector},
    proxy::Body,
};

pub struct Pool {
    url: Uri,
    host: HeaderValue,
    connect_timeout: Duration,
    /// Oldest first, each with the time at which it fell idle.
    idle: Mutex<Vec<(Link, Instant)>>,
}

type Socket = TokioIo<Join<ShortReads, OwnedWriteHalf>>;

/// hyper doubles a connection's buffer after each read that fills it, and an idle stream keeps that buffer.
struct ShortReads(OwnedReadHalf);

impl AsyncRead for ShortReads {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        const HYPERS_FIRST_BUFFER: u64 = 8_192;
        Pin::new(&mut (&mut self.0).take(HYPERS_FIRST_BUFFER - 1)).poll_read(cx, buffer)
    }
}

struct Link {
    sender: http1::SendRequest<Body>,
    /// `None` once it has ended.
    connection: Option<Box<http1::Connection<Socket, Body>>>,
}

/// Why a call failed.
pub struct CallError {
    pub while_connecting: bool,
    pub cause: BoxError,
}

impl Pool {
    /// Must be called inside the runtime.
    pub fn new(url: &Uri, connect_timeout: Duration) -> Arc<Self> {
        let host =
            crate::proxy::headers::own_value(url.authority().map_or("", |authority| authority.as_str()));
        let pool = Arc::new(Self { url: url.clone(), host, connect_timeout, idle: Mutex::default() });
        tokio::spawn(close_stale(Arc::downgrade(&pool)));
        pool
    }

    /// A request is tried again only if none of it was written.
    pub async fn send(self: &Arc<Self>, mut request: Request<Body>) -> Result<Response<Download>, CallError> {
        *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert(header::HOST, self.host.clone());
        loop {
            let (mut link, is_reused) = match self.take_idle() {
                Some(link) => (link, true),
                None => (
                    Box::pin(self.connect())
                        .await
                        .map_err(|cause| CallError { while_connecting: true, cause })?,
                    false,
                ),
            };
            // Unconstrained, or a spent task budget would leave it waiting on the waker that does nothing.
            let mut sent = pin!(unconstrained(link.sender.try_send_request(request)));
            let response = poll_fn(|cx| {
                link.drive(cx);
                // Only the connection can complete it, and that has the real waker.
                sent.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            });
            match response.await {
                Ok(response) => {
                    return Ok(response.map(|body| Download {
                        body,
                        from: Some((link, self.clone())),
                        ended: false,
                    }));
                }
                Err(mut error) => match error.take_message().filter(|_| is_reused) {
                    Some(unsent) => request = unsent,
                    None => {
                        return Err(CallError { while_connecting: false, cause: error.into_error().into() });
                    }
                },
            }
        }
    }

    async fn connect(&self) -> Result<Link, BoxError> {
        let connecting = tokio::time::timeout(self.connect_timeout, tcp_connector().call(self.url.clone()));
        let socket = connecting.await.map_err(|_| io::Error::from(io::ErrorKind::TimedOut))??;
        let (reader, writer) = socket.into_inner().into_split();
        let socket = TokioIo::new(tokio::io::join(ShortReads(reader), writer));
        let (sender, connection) = http1::handshake(socket).await?;
        Ok(Link { sender, connection: Some(Box::new(connection)) })
    }

    fn take_idle(&self) -> Option<Link> {
        loop {
            let (mut link, since) = self.idle().pop()?;
            if since.elapsed() < POOL_IDLE_PLAIN && link.is_reusable() {
                return Some(link);
            }
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Link, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn close_stale(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(pool) = pool.upgrade() else { return };
        let stale: Vec<_> =
            pool.idle().extract_if(.., |(_, since)| since.elapsed() >= POOL_IDLE_PLAIN).collect();
        // Closed here, with the lock released.
        drop(stale);
    }
}

impl Link {
    /// The connection's errors reach the response or its body. Dropping it tells them of its end.
    fn drive(&mut self, cx: &mut Context<'_>) {
        self.connection.take_if(|connection| Pin::new(&mut **connection).poll(cx).is_ready());
    }

    /// Also notices that the server has closed it.
    fn is_reusable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.connection.is_some() && self.sender.is_ready()
    }
}

/// The body of an upstream's response. Dropped unfinished, it closes its connection or resets its stream.
pub struct Download {
    body: Incoming,
    /// The connection that it must drive, and where that goes back to.
    from: Option<(Link, Arc<Pool>)>,
    ended: bool,
}

impl From<Incoming> for Download {
    fn from(body: Incoming) -> Self {
        Self { body, from: None, ended: false }
    }
}

impl hyper::body::Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { body, from, ended } = self.get_mut();
        let Some((link, _)) = from else { return Pin::new(body).poll_frame(cx) };
        let mut next = || Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let mut polled = next();
        if polled.is_pending() {
            link.drive(cx);
            polled = next();
        }
        *ended |= matches!(polled, Poll::Ready(None));
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some((mut link, pool)) = self.from.take()
            && (self.ended || hyper::body::Body::is_end_stream(&self.body))
            && (link.sender.is_ready() || link.is_reusable())
        {
            pool.idle().push((link, Instant::now()));
        }
    }
}
