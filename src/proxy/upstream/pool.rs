//! The connections to one upstream, in whichever HTTP version it speaks.
//!
//! A request takes an idle HTTP/1.1 connection, or a stream of the oldest HTTP/2 connection that has room, so
//! that newer ones fall idle and close when the load drops. If there is none, it needs a new connection. Where
//! that may be HTTP/2, as many requests as the last one could carry wait for the same handshake, and the next
//! request starts another. So a burst neither opens a connection for each request nor opens them one by one.

use std::{
    io,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use h2::client::SendRequest;
use tokio::time::{sleep, timeout};

use super::{
    http1::{self, IdleConnections},
    http2,
    socket::Dialer,
};
use crate::{
    config::{self, HttpVersion, Problem},
    net::{BoxError, causes, idle_timeout},
    sync::lock,
};

/// The least that RFC 9113 advises servers to allow. It is assumed until one has said.
const USUAL_STREAM_LIMIT: usize = 100;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    dialer: Dialer,
    version: HttpVersion,
    connect_timeout: Duration,
    idle_timeout: Duration,
    pub idle: Arc<IdleConnections>,
    state: Mutex<State>,
}

struct State {
    multiplexed: Vec<http2::Connection>,
    /// How many requests the newest connection can carry at once; 1 for HTTP/1.1.
    capacity: usize,
    /// The newest shared handshake, and how many more requests may wait for it.
    opening: Option<(Handshake, usize)>,
}

type Handshake = Shared<BoxFuture<'static, Result<(), ConnectError>>>;

/// Where one request can be sent.
pub(super) enum Channel {
    Http1 { connection: http1::Connection, is_reused: bool },
    Http2(SendRequest<Bytes>, http2::Slot),
}

enum Opened {
    Http1(http1::Connection),
    Http2(http2::Connection),
}

#[derive(Clone)]
pub(super) enum ConnectError {
    TimedOut,
    Failed(String),
}

impl Pool {
    /// Must be called inside the runtime.
    pub fn new(settings: &config::Upstream) -> Result<Arc<Self>, Problem> {
        let version = match settings.http_version() {
            HttpVersion::Auto if settings.url.0.scheme_str() == Some("http") => HttpVersion::Http1,
            version => version,
        };
        let capacity = if version == HttpVersion::Http1 { 1 } else { USUAL_STREAM_LIMIT };
        let idle_timeout = idle_timeout(&settings.url.0);
        let pool = Arc::new(Self {
            dialer: Dialer::new(settings)?,
            version,
            connect_timeout: settings.connect_timeout.0,
            idle_timeout,
            idle: Arc::new(IdleConnections::new(idle_timeout)),
            state: Mutex::new(State { multiplexed: Vec::new(), capacity, opening: None }),
        });
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        Ok(pool)
    }

    /// A channel on a connection that is already open.
    pub fn take(&self) -> Option<Channel> {
        let stream = (self.version != HttpVersion::Http1).then(|| lock(&self.state).reserve()).flatten();
        stream.or_else(|| self.idle.take().map(|connection| Channel::Http1 { connection, is_reused: true }))
    }

    /// A channel on a new connection, within the connect timeout.
    pub async fn connect(self: &Arc<Self>) -> Result<Channel, ConnectError> {
        let connecting = async {
            loop {
                let handshake = {
                    let mut state = lock(&self.state);
                    if let Some(channel) = state.reserve() {
                        return Ok(channel);
                    }
                    (state.capacity > 1).then(|| self.join_handshake(&mut state))
                };
                match handshake {
                    Some(handshake) => handshake.await?,
                    None => match self.open(self.version).await? {
                        Opened::Http1(connection) => {
                            return Ok(Channel::Http1 { connection, is_reused: false });
                        }
                        opened => self.add(opened),
                    },
                }
                if let Some(channel) = self.take() {
                    return Ok(channel);
                }
            }
        };
        timeout(self.connect_timeout, connecting).await.unwrap_or(Err(ConnectError::TimedOut))
    }

    /// A connection of its own for a request that switches protocols, which only HTTP/1.1 can.
    pub async fn connect_for_upgrade(&self) -> Result<Channel, ConnectError> {
        match self.open(HttpVersion::Http1).await? {
            Opened::Http1(connection) => Ok(Channel::Http1 { connection, is_reused: false }),
            Opened::Http2(_) => Err(ConnectError::Failed("it does not speak HTTP/1.1".into())),
        }
    }

    fn join_handshake(self: &Arc<Self>, state: &mut State) -> Handshake {
        if let Some((handshake, room @ 1..)) = &mut state.opening {
            *room -= 1;
            return handshake.clone();
        }
        // A task of its own, so that it does not end with the request that started it.
        let pool = self.clone();
        let task = tokio::spawn(async move {
            let added = pool.open(pool.version).await.map(|opened| pool.add(opened));
            // Later requests must not wait for a handshake that is over. At worst one more is started.
            lock(&pool.state).opening = None;
            added
        });
        let handshake =
            task.map(|ended| ended.unwrap_or_else(|cause| Err(ConnectError::Failed(cause.to_string()))));
        state.opening.insert((handshake.boxed().shared(), state.capacity - 1)).0.clone()
    }

    async fn open(&self, version: HttpVersion) -> Result<Opened, ConnectError> {
        let opening = async {
            Ok::<_, BoxError>(match self.dialer.dial(version).await? {
                (socket, true) => Opened::Http2(http2::Connection::open(socket).await?),
                (socket, false) => Opened::Http1(http1::Connection::open(socket).await?),
            })
        };
        let opened = timeout(self.connect_timeout, opening).await.map_err(|_| ConnectError::TimedOut)?;
        opened.map_err(|cause| match is_timeout(&*cause) {
            true => ConnectError::TimedOut,
            false => ConnectError::Failed(causes(&*cause)),
        })
    }

    fn add(&self, opened: Opened) {
        let mut state = lock(&self.state);
        match opened {
            Opened::Http1(connection) => {
                state.capacity = 1;
                self.idle.put(connection);
            }
            Opened::Http2(connection) => {
                state.capacity = connection.limit();
                state.multiplexed.retain_mut(|other| other.is_wanted(self.idle_timeout));
                state.multiplexed.push(connection);
            }
        }
    }
}

impl State {
    fn reserve(&mut self) -> Option<Channel> {
        let (sender, slot) = self.multiplexed.iter_mut().find_map(http2::Connection::reserve)?;
        Some(Channel::Http2(sender, slot))
    }
}

pub(super) fn is_timeout(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut chain = std::iter::successors(Some(error), |cause| (*cause).source());
    chain
        .any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::TimedOut))
}

/// Closes the connections that have been idle too long, for as long as the pool lives.
async fn sweep(pool: Weak<Pool>) {
    loop {
        sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.close_stale();
        lock(&pool.state).multiplexed.retain_mut(|connection| connection.is_wanted(pool.idle_timeout));
    }
}
