//! One HTTP/2 connection: its task, and the count of its streams.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{Ping, PingPong, client::SendRequest};
use tokio::time::{Instant, sleep, timeout};

use super::batch::BatchedSocket;
use crate::{net::BoxError, proxy::upstream::socket::Socket};

/// However many the server allows. It also bounds how many calls one broken connection fails.
const MAX_STREAMS: usize = 256;
/// The most that waits here for a client that reads slowly.
const STREAM_WINDOW: u32 = 256 << 10;
/// Every stream can stall with a full window, and the connection's is still not used up. It is twice their sum
/// because h2 gives credit back in batches.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;
/// h2 closes a connection whose unread small frames cost more than this to keep. A stalled stream of short
/// events costs several times its window, which under h2's default would end the other streams too.
const SMALL_FRAME_BUDGET: usize = 4 * CONNECTION_WINDOW as usize;
const MAX_HEAD: u32 = 64 << 10;
const PING_AFTER: Duration = Duration::from_secs(60);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// The pool's handle. Once it is dropped, the connection closes with its last stream.
pub struct Connection {
    sender: SendRequest<Bytes>,
    load: Arc<Load>,
    /// How many streams it has been given in all.
    given: u64,
    /// `given` when it was last seen in use, and the time.
    last_busy: (u64, Instant),
}

struct Load {
    streams: AtomicUsize,
    /// The server may change it at any time.
    limit: AtomicUsize,
    /// It takes no new streams: it has ended, or the server has refused one.
    is_retired: AtomicBool,
}

/// The right to one stream of a connection, until it is dropped.
pub struct Slot {
    load: Arc<Load>,
    is_first: bool,
}

struct Driver {
    io: h2::client::Connection<BatchedSocket>,
    socket: BatchedSocket,
    load: Arc<Load>,
}

impl Connection {
    /// Waits for the server's settings, so that no stream is ever queued behind its limit.
    pub async fn open(socket: Socket) -> Result<Self, BoxError> {
        let socket = BatchedSocket::new(socket);
        let (sender, io) = h2::client::Builder::new()
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .data_frame_budget(SMALL_FRAME_BUDGET)
            .max_header_list_size(MAX_HEAD)
            .enable_push(false)
            .handshake(socket.clone())
            .await?;
        let load = Arc::new(Load { streams: 0.into(), limit: 0.into(), is_retired: false.into() });
        let mut driver = Driver { io, socket, load: load.clone() };
        let settings = poll_fn(|cx| match driver.poll(cx) {
            Poll::Ready(Ok(())) => {
                Poll::Ready(Err(BoxError::from("it closed the HTTP/2 connection at once")))
            }
            Poll::Ready(Err(cause)) => {
                Poll::Ready(Err(format!("its HTTP/2 handshake failed: {cause}").into()))
            }
            Poll::Pending if load.limit.load(Relaxed) > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        });
        settings.await?;
        tokio::spawn(driver.run());
        Ok(Self { sender, load, given: 0, last_busy: (0, Instant::now()) })
    }

    pub fn limit(&self) -> usize {
        self.load.limit.load(Relaxed)
    }

    /// Room for one more stream, if there is any.
    pub fn reserve(&mut self) -> Option<(SendRequest<Bytes>, Slot)> {
        let load = &self.load;
        if load.streams.load(Relaxed) >= self.limit() || load.is_retired.load(Relaxed) {
            return None;
        }
        load.streams.fetch_add(1, Relaxed);
        self.given += 1;
        Some((self.sender.clone(), Slot { load: load.clone(), is_first: self.given == 1 }))
    }

    /// Whether it is worth keeping. Idleness is measured from the calls of this, so requests read no clock.
    pub fn is_wanted(&mut self, idle_timeout: Duration) -> bool {
        if self.last_busy.0 != self.given || self.load.streams.load(Relaxed) > 0 {
            self.last_busy = (self.given, Instant::now());
        }
        !self.load.is_retired.load(Relaxed) && self.last_busy.1.elapsed() < idle_timeout
    }
}

impl Slot {
    pub fn is_first(&self) -> bool {
        self.is_first
    }

    pub fn retire_connection(&self) {
        self.load.is_retired.store(true, Relaxed);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.load.streams.fetch_sub(1, Relaxed);
    }
}

impl Driver {
    /// The connection's errors reach its streams.
    async fn run(mut self) {
        let (pings, socket) = (self.io.ping_pong(), self.socket.clone());
        tokio::select! {
            biased;
            _ = poll_fn(|cx| self.poll(cx)) => {}
            () = unresponsive(pings.expect("it is taken once"), socket) => {}
        }
        self.load.is_retired.store(true, Relaxed);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        let polled = self.io.poll_unpin(cx);
        self.socket.write_out(cx);
        self.load.limit.store(self.io.max_concurrent_send_streams().min(MAX_STREAMS), Relaxed);
        polled
    }
}

/// Returns when a server that has been silent does not answer a ping.
async fn unresponsive(mut pings: PingPong, socket: BatchedSocket) {
    loop {
        sleep(PING_AFTER).await;
        if !socket.has_read() && !matches!(timeout(PING_TIMEOUT, pings.ping(Ping::opaque())).await, Ok(Ok(_)))
        {
            return;
        }
    }
}
