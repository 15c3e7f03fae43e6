//! An upstream on loopback that follows a script and remembers what it was sent.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    body::{Frame, Incoming},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use serde_json::Value;
use tokio::{net::TcpListener, sync::Notify, task::JoinSet};
use tokio_rustls::TlsAcceptor;

use super::Api;

/// A request that reached the upstream.
#[derive(Clone, Debug)]
pub struct Received {
    pub method: String,
    /// With the query.
    pub path: String,
    pub version: http::Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }
}

/// What the upstream does about one request.
#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    /// A single `Send` goes out with a `Content-Length`, and anything else in chunks.
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub enum Step {
    Send(Bytes),
    Sleep(Duration),
    /// Waits for `notify_one`.
    Wait(Arc<Notify>),
    /// Cuts the connection.
    Abort,
}

impl Reply {
    pub fn json(body: impl ToString) -> Self {
        Self::new(200, "application/json", vec![Step::Send(body.to_string().into())])
    }

    /// An event stream with one chunk for each piece.
    pub fn sse(pieces: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        Self::new(
            200,
            "text/event-stream",
            pieces.into_iter().map(|piece| Step::Send(piece.into())).collect(),
        )
    }

    pub fn new(status: u16, content_type: &str, steps: Vec<Step>) -> Self {
        Self { status, headers: vec![("content-type", content_type.into())], steps }
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn then(mut self, steps: impl IntoIterator<Item = Step>) -> Self {
        self.steps.extend(steps);
        self
    }

    /// All that the reply sends.
    pub fn bytes(&self) -> Vec<u8> {
        let sent = self
            .steps
            .iter()
            .filter_map(|step| if let Step::Send(bytes) = step { Some(bytes) } else { None });
        sent.flatten().copied().collect()
    }

    /// The same bytes, cut at `count` arbitrary offsets, with pauses so that the pieces arrive apart.
    pub fn cut(self, count: usize, random: &mut fastrand::Rng) -> Self {
        let bytes = Bytes::from(self.bytes());
        let mut cuts: Vec<_> =
            (0..count).map(|_| random.usize(..=bytes.len())).chain([0, bytes.len()]).collect();
        cuts.sort_unstable();
        let pieces = cuts.windows(2).map(|ends| Step::Send(bytes.slice(ends[0]..ends[1])));
        Self {
            steps: pieces.flat_map(|piece| [Step::Sleep(Duration::from_millis(1)), piece]).collect(),
            ..self
        }
    }

    /// `text` as the answer to `request`, in its dialect and streamed if it asks.
    pub fn saying(text: &str, request: &Received) -> Self {
        let api = Api::of(&request.path);
        if serde_json::from_slice::<Value>(&request.body).is_ok_and(|body| body["stream"] == true) {
            let chars: Vec<char> = text.chars().collect();
            Self::sse(api.events(&chars.chunks(3).map(String::from_iter).collect::<Vec<_>>()))
        } else {
            Self::json(api.reply(text))
        }
    }
}

/// Stops when dropped.
pub struct Upstream {
    /// Such as `http://127.0.0.1:40001/v1`.
    pub url: String,
    state: Arc<State>,
    _server: JoinSet<()>,
}

struct State {
    script: Box<dyn Fn(&Received) -> Reply + Send + Sync>,
    received: Mutex<Vec<Received>>,
    connections: AtomicUsize,
    open_replies: Arc<()>,
}

impl Upstream {
    /// Speaks HTTP/1.1, and HTTP/2 with prior knowledge.
    pub async fn start(script: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> Self {
        Self::start_with(None, script).await
    }

    pub async fn start_with(
        tls: Option<TlsAcceptor>,
        script: impl Fn(&Received) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}/v1", listener.local_addr().unwrap());
        let (received, connections, open_replies) = Default::default();
        let state = Arc::new(State { script: Box::new(script), received, connections, open_replies });
        let (mut server, shared) = (JoinSet::new(), state.clone());
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                shared.connections.fetch_add(1, Ordering::Relaxed);
                let state = shared.clone();
                let service = service_fn(move |request| state.clone().answer(request));
                let (http, tls) = (auto::Builder::new(TokioExecutor::new()), tls.clone());
                connections.spawn(async move {
                    match tls {
                        Some(tls) => {
                            http.serve_connection(TokioIo::new(tls.accept(socket).await?), service).await
                        }
                        None => http.serve_connection(TokioIo::new(socket), service).await,
                    }
                });
            }
        });
        Self { url, state, _server: server }
    }

    /// Answers every request with `text`.
    pub async fn saying(text: &str) -> Self {
        let text = text.to_owned();
        Self::start(move |request| Reply::saying(&text, request)).await
    }

    pub fn received(&self) -> Vec<Received> {
        self.state.received.lock().unwrap().clone()
    }

    pub fn last(&self) -> Received {
        self.state.received.lock().unwrap().last().expect("nothing reached the upstream").clone()
    }

    /// How many connections have been accepted.
    pub fn connections(&self) -> usize {
        self.state.connections.load(Ordering::Relaxed)
    }

    /// How many chunked replies are neither finished nor cancelled.
    pub fn open_replies(&self) -> usize {
        Arc::strong_count(&self.state.open_replies) - 1
    }
}

impl State {
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> hyper::Result<Response<UnsyncBoxBody<Bytes, io::Error>>> {
        let (head, body) = request.into_parts();
        let (method, path) = (head.method.to_string(), head.uri.path_and_query().unwrap().to_string());
        let body = body.collect().await?.to_bytes();
        let request = Received { method, path, version: head.version, headers: head.headers, body };
        let Reply { status, headers, steps } = (self.script)(&request);
        self.received.lock().unwrap().push(request);

        let open = self.open_replies.clone();
        let perform = move |step| {
            let _open = &open;
            async move {
                match step {
                    Step::Send(bytes) => return Some(Ok(Frame::data(bytes))),
                    Step::Sleep(time) => tokio::time::sleep(time).await,
                    Step::Wait(gate) => gate.notified().await,
                    Step::Abort => {
                        // Lets hyper write out what came before.
                        tokio::task::yield_now().await;
                        return Some(Err(io::ErrorKind::ConnectionAborted.into()));
                    }
                }
                None
            }
        };
        let body = match &steps[..] {
            [Step::Send(bytes)] => Full::new(bytes.clone()).map_err(|never| match never {}).boxed_unsync(),
            _ => StreamBody::new(futures_util::stream::iter(steps).filter_map(perform)).boxed_unsync(),
        };
        let response = headers
            .into_iter()
            .fold(Response::builder().status(status), |it, (name, value)| it.header(name, value));
        Ok(response.body(body).unwrap())
    }
}
