//! A pooled HTTP client that honours `HTTPS_PROXY` and `NO_PROXY`.

use std::{
    io,
    path::Path,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Uri;
use http_body_util::Full;
use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::{
    client::{
        legacy::{Client, connect::HttpConnector, connect::proxy::Tunnel},
        proxy::matcher::Matcher,
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use tokio::net::TcpStream;
use tower_service::Service;

use super::{BoxError, client_tls};
use crate::config::Problem;

/// Below the idle time of common servers (uvicorn and Node: 5 s), so that a request is rarely written to a
/// connection that is being closed. Such a request could not be retried.
pub const POOL_IDLE_PLAIN: Duration = Duration::from_secs(4);
/// Hosted providers keep connections for a minute or more, and a handshake with them is dear.
const POOL_IDLE_TLS: Duration = Duration::from_secs(30);

pub type HttpClient<B = Full<Bytes>> = Client<Connector, B>;

/// How a client reaches its one server.
pub struct ClientOptions<'a> {
    pub url: &'a Uri,
    pub ca_file: Option<&'a Path>,
    pub connect_timeout: Duration,
    pub versions: Versions,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Negotiated,
    Http1,
    Http2,
}

impl<'a> ClientOptions<'a> {
    pub fn new(url: &'a Uri) -> Self {
        Self { url, ca_file: None, connect_timeout: Duration::from_secs(10), versions: Versions::Negotiated }
    }

    /// The client retries only a request that it never began to write.
    pub fn build<B: Body<Data: Send> + Send>(&self) -> Result<HttpClient<B>, Problem> {
        let secure = self.url.scheme_str() == Some("https");
        let dialer = Dialer { tcp: tcp_connector(), proxies: Arc::new(Matcher::from_env()) };

        let tls = HttpsConnectorBuilder::new().with_tls_config(client_tls(self.ca_file)?).https_or_http();
        let https = match self.versions {
            Versions::Negotiated => tls.enable_all_versions().wrap_connector(dialer),
            Versions::Http1 => tls.enable_http1().wrap_connector(dialer),
            Versions::Http2 => tls.enable_http2().wrap_connector(dialer),
        };
        Ok(Client::builder(TokioExecutor::new())
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(if secure { POOL_IDLE_TLS } else { POOL_IDLE_PLAIN })
            .http2_only(self.versions == Versions::Http2)
            // Many stream windows fit in the connection's, so that stalled streams do not starve the rest.
            .http2_initial_stream_window_size(256 << 10)
            .http2_initial_connection_window_size(64 << 20)
            .http2_keep_alive_interval(Duration::from_secs(60))
            .build(Connector { https, timeout: self.connect_timeout }))
    }
}

/// Opens connections without Nagle's delay, which tokens would suffer from.
pub fn tcp_connector() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(Duration::from_secs(60)));
    tcp
}

/// Connects and shakes hands within one deadline.
#[derive(Clone)]
pub struct Connector {
    https: HttpsConnector<Dialer>,
    timeout: Duration,
}

impl Service<Uri> for Connector {
    type Response = MaybeHttpsStream<TokioIo<TcpStream>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.https.poll_ready(cx)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = tokio::time::timeout(self.timeout, self.https.call(uri));
        Box::pin(async { connecting.await.map_err(|_| io::Error::from(io::ErrorKind::TimedOut))? })
    }
}

/// Opens a TCP connection, directly or through a proxy's `CONNECT`.
#[derive(Clone)]
struct Dialer {
    tcp: HttpConnector,
    proxies: Arc<Matcher>,
}

impl Service<Uri> for Dialer {
    type Response = TokioIo<TcpStream>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let mut tcp = self.tcp.clone();
        // Plain HTTP is for a model server close by, and most proxies refuse to tunnel it.
        let proxy = self.proxies.intercept(&uri).filter(|_| uri.scheme_str() == Some("https"));
        Box::pin(async move {
            let Some(proxy) = proxy else { return Ok(tcp.call(uri).await?) };
            if proxy.uri().scheme_str() != Some("http") {
                return Err("HTTPS_PROXY must be an http:// URL".into());
            }
            let mut tunnel = Tunnel::new(proxy.uri().clone(), tcp);
            if let Some(credentials) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(credentials.clone());
            }
            Ok(tunnel.call(uri).await?)
        })
    }
}
