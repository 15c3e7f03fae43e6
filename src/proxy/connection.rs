//! Deadlines for one client connection, in HTTP/1.1 and HTTP/2 alike.
//!
//! hyper has no deadline for a client that is silent before its first request or that stops reading, so the
//! socket and the response bodies report their progress here and one watchdog reads it.

use std::{
    io,
    net::IpAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use hyper::body::{Body, Frame, SizeHint};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::Instant,
};

/// An HTTP/2 ping or settings frame is shorter than this, even under TLS. Answering one is not progress.
const SMALLEST_PROGRESS: usize = 64;

/// The client of a connection. The connection keeps its place under the cap while any clone lives.
#[derive(Clone)]
pub struct Peer {
    pub(super) address: IpAddr,
    activity: Arc<Activity>,
}

struct Activity {
    requests: AtomicUsize,
    /// Response bodies that have handed over data and not been asked for more.
    stalled: AtomicUsize,
    socket_full: AtomicBool,
    progressed: AtomicBool,
    _place: OwnedSemaphorePermit,
}

impl Peer {
    pub(super) fn new(address: IpAddr, place: OwnedSemaphorePermit) -> Self {
        let (requests, stalled, socket_full, progressed) = Default::default();
        Self {
            address,
            activity: Arc::new(Activity { requests, stalled, socket_full, progressed, _place: place }),
        }
    }

    /// Returns when the connection has been idle for `idle`, or unread for `unread`.
    pub(super) async fn overdue(&self, idle: Duration, unread: Duration) {
        let (activity, mut since) = (&self.activity, Instant::now());
        loop {
            tokio::time::sleep(idle.min(unread) / 4).await;
            let is_unread = activity.socket_full.load(Relaxed) || activity.stalled.load(Relaxed) > 0;
            let is_working = !is_unread && activity.requests.load(Relaxed) > 0;
            if activity.progressed.swap(false, Relaxed) || is_working {
                since = Instant::now();
            } else if since.elapsed() >= if is_unread { unread } else { idle } {
                return;
            }
        }
    }

    /// Counts a request as under way until the result is dropped.
    pub(super) fn begin_request(&self) -> Underway {
        self.activity.requests.fetch_add(1, Relaxed);
        self.activity.progressed.store(true, Relaxed);
        Underway { activity: self.activity.clone(), stalled: false }
    }

    pub(super) fn watch(&self, socket: TcpStream) -> WatchedSocket {
        WatchedSocket { socket, activity: self.activity.clone() }
    }
}

pub(super) struct Underway {
    activity: Arc<Activity>,
    stalled: bool,
}

impl Underway {
    fn set_stalled(&mut self, stalled: bool) {
        match (std::mem::replace(&mut self.stalled, stalled), stalled) {
            (false, true) => self.activity.stalled.fetch_add(1, Relaxed),
            (true, false) => self.activity.stalled.fetch_sub(1, Relaxed),
            _ => return,
        };
    }
}

impl Drop for Underway {
    fn drop(&mut self) {
        self.set_stalled(false);
        self.activity.requests.fetch_sub(1, Relaxed);
        self.activity.progressed.store(true, Relaxed);
    }
}

pub(super) struct WatchedBody<B>(pub B, pub Underway);

impl<B: Body + Unpin> Body for WatchedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let polled = Pin::new(&mut self.0).poll_frame(cx);
        self.1.set_stalled(polled.is_ready());
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

pub(super) struct WatchedSocket {
    socket: TcpStream,
    activity: Arc<Activity>,
}

impl WatchedSocket {
    fn note(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.activity.socket_full.store(written.is_pending(), Relaxed);
        if matches!(written, Poll::Ready(Ok(SMALLEST_PROGRESS..))) {
            self.activity.progressed.store(true, Relaxed);
        }
        written
    }
}

impl AsyncRead for WatchedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for WatchedSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
