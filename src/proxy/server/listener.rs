//! Accepting connections under a cap, serving HTTP/1.1 and HTTP/2 on them, and draining them.

use std::{
    collections::VecDeque, convert::Infallible, future::poll_fn, io, net::SocketAddr, pin::pin, sync::Arc,
    task::Poll, time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{Semaphore, watch},
    task::{AbortHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;

use super::watchdog::{Peer, STREAM_BUFFER, StreamExecutor, WatchedBody};
use crate::{config, net::BoxError, proxy::error::Code, telemetry::Metrics, wire::Dialect};

const BACKLOG: u32 = 4_096;
/// Also the largest request head.
const READ_BUFFER: usize = 256 << 10;
/// How many connections past the cap may be told so at once. Any more are just closed.
const MAX_TURNED_AWAY: usize = 256;

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    evicts: bool,
}

/// What all connections of a listener share.
struct Shared<H> {
    handler: H,
    http: auto::Builder<StreamExecutor>,
    tls: Option<TlsAcceptor>,
    draining: watch::Receiver<bool>,
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: Option<Arc<rustls::ServerConfig>>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(BACKLOG)?, tls: tls.map(Into::into), evicts: false })
    }

    /// At the cap, closes an old connection rather than turn the new one away, which may be a health check.
    pub fn evicting(self) -> Self {
        Self { evicts: true, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop` resolves, and then until the open requests are done. Dropping the future cuts them.
    pub async fn serve<H, F, B>(
        self,
        limits: &config::Server,
        metrics: &Metrics,
        handler: H,
        stop: impl Future,
    ) where
        H: Fn(Peer, Request<Incoming>) -> F + Send + Sync + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let mut http = auto::Builder::new(StreamExecutor(limits.write_timeout.0));
        // The connection's watchdog covers slow headers, without a timer for each request.
        http.http1().header_read_timeout(None).max_buf_size(READ_BUFFER);
        http.http2().timer(TokioTimer::new()).max_concurrent_streams(256).max_send_buf_size(STREAM_BUFFER);
        http.http2().initial_stream_window_size(256 << 10).initial_connection_window_size(2 << 20);
        let (drain, draining) = watch::channel(false);
        let shared = Arc::new(Shared { handler, http, tls: self.tls, draining });
        let cap = if self.evicts { usize::MAX } else { limits.max_connections };
        let permits = Arc::new(Semaphore::new(cap.min(Semaphore::MAX_PERMITS)));
        let mut evictable = VecDeque::new();
        let (idle, stalled) = (limits.header_timeout.0, limits.write_timeout.0);

        let (mut connections, mut turned_away, mut stop) = (JoinSet::new(), JoinSet::new(), pin!(stop));
        loop {
            let accepted = tokio::select! {
                accepted = self.socket.accept() => accepted,
                Some(_) = connections.join_next() => continue,
                Some(_) = turned_away.join_next() => continue,
                _ = &mut stop => break,
            };
            let (socket, address) = match accepted {
                Ok(accepted) => accepted,
                Err(cause) => {
                    // Out of file descriptors, most likely; open connections will give some back.
                    tracing::warn!("cannot accept a connection: {cause}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                metrics.shed("connections");
                if turned_away.len() < MAX_TURNED_AWAY {
                    turned_away.spawn(tokio::time::timeout(
                        Duration::from_secs(1),
                        turn_away(socket, shared.tls.clone()),
                    ));
                }
                continue;
            };
            let (shared, peer) = (shared.clone(), Peer::new(address.ip(), permit));
            let evictable_peer = self.evicts.then(|| peer.clone());
            let task = connections.spawn(async move {
                tokio::select! {
                    biased;
                    // A connection's errors are the client's business: it went away, or does not speak HTTP.
                    _ = shared.accept(socket, &peer) => {}
                    () = peer.overdue(idle, stalled) => {}
                }
            });
            if let Some(peer) = evictable_peer {
                make_room(&mut evictable, limits.max_connections);
                evictable.push_back((peer, task));
            }
        }
        drop(self.socket);
        drain.send_replace(true);
        while connections.join_next().await.is_some() {}
    }
}

impl<H, F, B> Shared<H>
where
    H: Fn(Peer, Request<Incoming>) -> F + Send + Sync + 'static,
    F: Future<Output = Response<B>> + Send + 'static,
    B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    async fn accept(self: &Arc<Self>, socket: TcpStream, peer: &Peer) -> Result<(), BoxError> {
        socket.set_nodelay(true)?;
        let socket = peer.watch(socket);
        match &self.tls {
            // Boxed, so that plain connections do not carry the room for TLS.
            Some(tls) => Box::pin(async { self.converse(tls.accept(socket).await?, peer).await }).await,
            None => self.converse(socket, peer).await,
        }
    }

    async fn converse(
        self: &Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        peer: &Peer,
    ) -> Result<(), BoxError> {
        let (shared, peer) = (self.clone(), peer.clone());
        let service = service_fn(move |request| {
            let underway = peer.begin_request();
            let response = (shared.handler)(peer.clone(), request);
            response
                .map(|response| Ok::<_, Infallible>(response.map(|body| WatchedBody::new(body, underway))))
        });
        let mut connection = pin!(self.http.serve_connection_with_upgrades(TokioIo::new(io), service));
        let mut draining = self.draining.clone();
        let mut drain = pin!(draining.wait_for(|draining| *draining).map(drop));
        // Polling a watch takes a lock. This task's waker stays the same, so once is enough until it changes.
        let mut is_registered = false;
        let drain = poll_fn(|cx| match std::mem::replace(&mut is_registered, true) {
            true if matches!(self.draining.has_changed(), Ok(false)) => Poll::Pending,
            _ => drain.as_mut().poll(cx),
        });
        tokio::select! {
            biased;
            result = connection.as_mut() => return result,
            () = drain => connection.as_mut().graceful_shutdown(),
        }
        connection.await
    }
}

/// Closes one of the `open` connections, oldest first, if they are at the cap. An idle one is preferred, but
/// only in the older half: a new connection is idle too until its request has been read.
fn make_room(open: &mut VecDeque<(Peer, AbortHandle)>, cap: usize) {
    open.retain(|(_, task)| !task.is_finished());
    if open.len() >= cap {
        let idle = open.iter().take(cap / 2).position(|(peer, _)| peer.is_idle());
        if let Some((_, task)) = open.remove(idle.unwrap_or(0)) {
            task.abort();
        }
    }
}

async fn turn_away(socket: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<()> {
    async fn tell(mut io: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let id = crate::proxy::headers::request_id();
        let failure = Code::Overloaded
            .because("the gateway has as many connections as `server.max_connections` allows");
        let body = failure.body(Dialect::Chat, &id);
        let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close\r\n\
                    retry-after: 1";
        let length = body.len();
        io.write_all(
            format!("{head}\r\nx-promptgate-request-id: {id}\r\ncontent-length: {length}\r\n\r\n{body}")
                .as_bytes(),
        )
        .await?;
        io.shutdown().await?;
        // Closing with the request unread would reset the connection and lose the answer.
        tokio::io::copy(&mut io, &mut tokio::io::sink()).await.map(drop)
    }
    match tls {
        Some(tls) => {
            let mut http1_only = rustls::ServerConfig::clone(tls.config());
            http1_only.alpn_protocols = vec![b"http/1.1".into()];
            tell(TlsAcceptor::from(Arc::new(http1_only)).accept(socket).await?).await
        }
        None => tell(socket).await,
    }
}
