//! Deadlines for one client connection, in HTTP/1.1 and HTTP/2 alike.
//!
//! hyper has no deadline for a client that is silent before its first request or that stops reading, so the
//! socket and the response bodies report their progress here and a watchdog reads it.

use std::{
    cell::Cell,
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

use bytes::Bytes;
use hyper::{
    body::{Body, Frame, SizeHint},
    rt::Executor,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::Instant,
};

/// An HTTP/2 ping or settings frame is shorter than this, even under TLS. Answering one is not progress.
const SMALLEST_PROGRESS: usize = 64;
/// The most that an HTTP/2 stream is handed at once, so that a slow reader is seen to make progress.
pub const STREAM_BUFFER: usize = 64 << 10;

tokio::task_local! {
    /// When the body of this task's HTTP/2 stream handed over data, if it has not been asked for more.
    static STALLED_SINCE: Cell<Option<Instant>>;
}

/// The client of a connection. The connection counts against the cap while any clone lives.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    activity: Arc<Activity>,
}

struct Activity {
    requests: AtomicUsize,
    socket_full: AtomicBool,
    progressed: AtomicBool,
    _permit: OwnedSemaphorePermit,
}

impl Peer {
    pub fn new(address: IpAddr, permit: OwnedSemaphorePermit) -> Self {
        let (requests, socket_full, progressed) = Default::default();
        Self { address, activity: Arc::new(Activity { requests, socket_full, progressed, _permit: permit }) }
    }

    /// Returns when the connection has been idle for `idle`, or its client has read nothing for `stalled`.
    pub async fn overdue(&self, idle: Duration, stalled: Duration) {
        let (activity, mut since) = (&self.activity, Instant::now());
        loop {
            tokio::time::sleep(idle.min(stalled) / 4).await;
            let is_stalled = activity.socket_full.load(Relaxed);
            let is_working = !is_stalled && activity.requests.load(Relaxed) > 0;
            if activity.progressed.swap(false, Relaxed) || is_working {
                since = Instant::now();
            } else if since.elapsed() >= if is_stalled { stalled } else { idle } {
                return;
            }
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.activity.requests.load(Relaxed) == 0
    }

    /// Counts a request as under way until the result is dropped.
    pub fn begin_request(&self) -> Underway {
        self.activity.requests.fetch_add(1, Relaxed);
        self.activity.progressed.store(true, Relaxed);
        Underway(self.activity.clone())
    }

    pub fn watch(&self, socket: TcpStream) -> WatchedSocket {
        WatchedSocket { socket, activity: self.activity.clone() }
    }
}

pub struct Underway(Arc<Activity>);

impl Drop for Underway {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
        self.0.progressed.store(true, Relaxed);
    }
}

/// Runs each HTTP/2 stream, and resets one whose client leaves it unread for this long. The other streams of
/// the connection go on, since behind a load balancer they are other people's.
#[derive(Clone)]
pub struct StreamExecutor(pub Duration);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let stalled = self.0;
        let overdue = async move {
            while STALLED_SINCE.with(Cell::get).is_none_or(|since| since.elapsed() < stalled) {
                tokio::time::sleep(stalled / 4).await;
            }
        };
        tokio::spawn(STALLED_SINCE.scope(Cell::new(None), async {
            tokio::select! {
                biased;
                () = stream => {}
                () = overdue => {}
            }
        }));
    }
}

pub struct WatchedBody<B> {
    body: B,
    /// What is left of data that goes out in several frames.
    rest: Bytes,
    _underway: Underway,
}

impl<B> WatchedBody<B> {
    pub fn new(body: B, underway: Underway) -> Self {
        Self { body, rest: Bytes::new(), _underway: underway }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for WatchedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let mut polled = match self.rest.is_empty() {
            true => Pin::new(&mut self.body).poll_frame(cx),
            false => Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.rest))))),
        };
        let is_http2 =
            STALLED_SINCE.try_with(|since| since.set(polled.is_ready().then(Instant::now))).is_ok();
        if is_http2
            && let Poll::Ready(Some(Ok(frame))) = &mut polled
            && let Some(data) = frame.data_mut().filter(|data| data.len() > STREAM_BUFFER)
        {
            self.rest = data.split_off(STREAM_BUFFER);
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.body.size_hint().exact();
        length.map(|length| SizeHint::with_exact(length + self.rest.len() as u64)).unwrap_or_default()
    }
}

pub struct WatchedSocket {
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
