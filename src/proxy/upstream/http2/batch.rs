//! A socket that gathers frames into few writes.
//!
//! h2 flushes after each DATA frame, which costs a TLS record and a system call for every request and every
//! 16 KB of a large one. Here a flush does nothing. The connection's task writes out what has gathered each time
//! that h2 has no more to do, so nothing waits for a timer.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{proxy::upstream::socket::Socket, sync::lock};

/// With this much gathered, a further write waits for the socket.
const BATCH: usize = 48 << 10;

/// h2 owns one handle, and the task that polls it the other, so the lock is never contended.
#[derive(Clone)]
pub(super) struct BatchedSocket(Arc<Mutex<Inner>>);

struct Inner {
    socket: Socket,
    gathered: BytesMut,
    has_read: bool,
}

impl BatchedSocket {
    pub fn new(socket: Socket) -> Self {
        Self(Arc::new(Mutex::new(Inner { socket, gathered: BytesMut::new(), has_read: false })))
    }

    /// An error is left for a read to find, since replies that arrived before it can still be read.
    pub fn write_out(&self, cx: &mut Context<'_>) {
        let mut inner = lock(&self.0);
        if let Poll::Ready(Err(_)) = inner.poll_write_out(cx) {
            inner.gathered.clear();
        }
    }

    /// Whether anything has arrived since this was last asked.
    pub fn has_read(&self) -> bool {
        std::mem::take(&mut lock(&self.0).has_read)
    }
}

impl Inner {
    fn poll_write_out(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.gathered.advance(written),
            }
        }
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl AsyncRead for BatchedSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut inner = lock(&self.0);
        let polled = Pin::new(&mut inner.socket).poll_read(cx, out);
        inner.has_read |= polled.is_ready();
        polled
    }
}

impl AsyncWrite for BatchedSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut inner = lock(&self.0);
        if inner.gathered.len() >= BATCH {
            ready!(inner.poll_write_out(cx))?;
        }
        slices.iter().for_each(|slice| inner.gathered.extend_from_slice(slice));
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut inner = lock(&self.0);
        ready!(inner.poll_write_out(cx))?;
        Pin::new(&mut inner.socket).poll_shutdown(cx)
    }
}
