//! What the abuse tests share: readings from /proc, and peers that work on bare sockets.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use http::{Request, Response};
use http_body_util::StreamBody;
use hyper::{
    body::{Frame, Incoming},
    client::conn::http2,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

use crate::support::*;

pub const MB: usize = 1 << 20;
pub const CHAT: &str = "/v1/chat/completions";
/// The head of a stream that ends when its connection does.
pub const STREAM_HEAD: &str = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n";

/// What a gateway used before a test began to lean on it.
pub struct Baseline {
    pid: u32,
    peak: usize,
    sockets: usize,
}

impl Baseline {
    pub fn of(gateway: &Gateway) -> Self {
        let pid = gateway.child.id();
        Self { pid, peak: peak_memory(pid), sockets: sockets(pid) }
    }

    pub fn assert_grew_less_than(&self, bytes: usize) {
        let growth = peak_memory(self.pid).saturating_sub(self.peak);
        assert!(growth < bytes, "peak memory grew by {} MB", growth / MB);
    }

    /// Waits until the gateway has closed every socket that it has opened since.
    pub async fn sockets_closed(&self) {
        eventually("the gateway to close its sockets", async || {
            (sockets(self.pid) <= self.sockets).then_some(())
        })
        .await;
    }
}

fn peak_memory(pid: u32) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kilobytes = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    kilobytes.parse::<usize>().unwrap() << 10
}

fn sockets(pid: u32) -> usize {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let targets = descriptors.filter_map(|descriptor| descriptor.path().read_link().ok());
    targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
}

pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// `host:port` of a URL.
pub fn authority(url: &str) -> &str {
    url.split('/').nth(2).unwrap()
}

/// Connects and sends `bytes`, or as many of them as the server takes.
pub async fn dial(url: &str, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = TcpStream::connect(authority(url)).await.unwrap();
    let _ = in_time("the request to be taken", socket.write_all(bytes.as_ref())).await;
    socket
}

/// All that arrives until the connection is closed or reset.
pub async fn read_to_close(mut socket: impl AsyncRead + Unpin) -> String {
    let mut received = Vec::new();
    let _ = in_time("the connection to close", socket.read_to_end(&mut received)).await;
    String::from_utf8_lossy(&received).into()
}

/// What arrives until it holds `text`.
pub async fn read_until(socket: &mut (impl AsyncRead + Unpin), text: &str) -> String {
    let mut received = Vec::new();
    while memchr::memmem::find(&received, text.as_bytes()).is_none() {
        let count = in_time(text, socket.read_buf(&mut received)).await.unwrap();
        assert!(count > 0, "closed before {text:?}, after {}", String::from_utf8_lossy(&received));
    }
    String::from_utf8_lossy(&received).into()
}

/// The head of a POST whose connection ends with its response. `headers` are whole lines.
pub fn post_head(target: &str, headers: &str) -> String {
    format!("POST {target} HTTP/1.1\r\nhost: gateway\r\nconnection: close\r\n{headers}\r\n")
}

pub fn hello(stream: bool) -> String {
    Api::Chat.request("Hello", stream).to_string()
}

/// A clean chat request as it goes over HTTP/1.1.
pub fn raw_hello(target: &str, stream: bool) -> String {
    let body = hello(stream);
    post_head(target, &format!("content-length: {}\r\n", body.len())) + &body
}

/// Waits until a clean request is answered.
pub async fn serves_again(gateway: &Gateway) {
    eventually("a clean request to be answered", async || {
        let response = read_to_close(dial(&gateway.url, raw_hello(CHAT, false)).await).await;
        response.starts_with("HTTP/1.1 200").then_some(())
    })
    .await;
}

/// A chat event that adds `delta`.
pub fn chunk(delta: serde_json::Value) -> String {
    event(&serde_json::json!({"choices": [{"index": 0, "delta": delta}]}))
}

/// One HTTP/2 connection.
#[derive(Clone)]
pub struct Http2 {
    url: String,
    sender: http2::SendRequest<StreamBody<BoxStream<'static, std::io::Result<Frame<Bytes>>>>>,
}

impl Http2 {
    /// `window` is how much each stream takes before it is read; with 0, nothing ever.
    pub async fn connect(url: &str, window: u32) -> Self {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.initial_stream_window_size(window);
        let (sender, connection) = builder.handshake(TokioIo::new(dial(url, "").await)).await.unwrap();
        tokio::spawn(connection);
        Self { url: url.into(), sender }
    }

    pub async fn post(&self, path: &str, body: String) -> Response<Incoming> {
        self.send(&format!("{}{path}", self.url), futures_util::stream::iter([body]).boxed()).await
    }

    /// Posts a body that never ends, a byte at a time.
    pub async fn drip(&self, path: &str) -> Response<Incoming> {
        let drops = futures_util::stream::repeat(" ".to_owned()).then(async |byte| {
            tokio::time::sleep(Duration::from_millis(50)).await;
            byte
        });
        self.send(&format!("{}{path}", self.url), drops.boxed()).await
    }

    pub async fn send(&self, uri: &str, body: BoxStream<'static, String>) -> Response<Incoming> {
        let body = StreamBody::new(body.map(|piece| Ok(Frame::data(piece.into()))).boxed());
        let request = Request::post(uri).body(body).unwrap();
        in_time("a response", self.sender.clone().send_request(request)).await.unwrap()
    }
}

/// An upstream that reads one request from each connection and then does as it likes with the socket.
pub struct BareUpstream {
    pub url: String,
    requests: Arc<AtomicUsize>,
    _server: JoinSet<()>,
}

impl BareUpstream {
    /// `script` is given the socket and the number of earlier requests.
    pub async fn start<F: Future<Output = ()> + Send>(
        script: impl Fn(TcpStream, usize) -> F + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/v1", listener.local_addr().unwrap());
        let (requests, mut server) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
        let shared = Arc::new((script, requests.clone()));
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut socket, _)) = listener.accept().await {
                let shared = shared.clone();
                connections.spawn(async move {
                    if read_request(&mut socket).await.is_some() {
                        shared.0(socket, shared.1.fetch_add(1, Relaxed)).await;
                    }
                });
            }
        });
        Self { url, requests, _server: server }
    }

    /// Sends `opening` and then `piece` for as long as it is taken. Also returns a count of the bytes sent.
    pub async fn endless(opening: &str, piece: &str) -> (Self, Arc<AtomicUsize>) {
        let (opening, piece) = (opening.to_owned(), piece.repeat((32_usize << 10).div_ceil(piece.len())));
        let sent = Arc::new(AtomicUsize::new(0));
        let shared = Arc::new((opening, piece, sent.clone()));
        let upstream = Self::start(move |mut socket, _| {
            let shared = shared.clone();
            async move {
                let (opening, piece, sent) = &*shared;
                let mut next = opening;
                while socket.write_all(next.as_bytes()).await.is_ok() {
                    sent.fetch_add(next.len(), Relaxed);
                    next = piece;
                }
            }
        });
        (upstream.await, sent)
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }
}

pub async fn read_request(socket: &mut TcpStream) -> Option<()> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(socket.read_u8().await.ok()?.to_ascii_lowercase().into());
    }
    let length = head.split_once("content-length:")?.1.split_whitespace().next()?.parse().ok()?;
    socket.read_exact(&mut vec![0; length]).await.ok().map(drop)
}
