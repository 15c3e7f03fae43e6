//! A pooled HTTP client for the gateway's own calls to one server.

use std::{
    io,
    path::Path,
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
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use tokio::net::TcpStream;
use tower_service::Service;

use super::{error::BoxError, tcp::TcpDialer, tls::client_tls};
use crate::config::Problem;

/// How long a connection to the server in `url` is kept unused.
pub fn idle_timeout(url: &Uri) -> Duration {
    match url.scheme_str() {
        // Hosted providers keep connections for a minute or more, and a handshake with them is dear.
        Some("https") => Duration::from_secs(30),
        // Below the idle time of common servers (uvicorn and Node: 5 s). A request that is written to a
        // connection while the server closes it cannot be sent again.
        _ => Duration::from_secs(4),
    }
}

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
    Http2,
}

impl<'a> ClientOptions<'a> {
    pub fn new(url: &'a Uri) -> Self {
        Self { url, ca_file: None, connect_timeout: Duration::from_secs(10), versions: Versions::Negotiated }
    }

    /// The client retries only a request that it never began to write.
    pub fn build<B: Body<Data: Send> + Send>(&self) -> Result<HttpClient<B>, Problem> {
        let dialer = TcpDialer::new(self.url);
        let tls = HttpsConnectorBuilder::new().with_tls_config(client_tls(self.ca_file)?).https_or_http();
        let https = match self.versions {
            Versions::Negotiated => tls.enable_all_versions().wrap_connector(dialer),
            Versions::Http2 => tls.enable_http2().wrap_connector(dialer),
        };
        Ok(Client::builder(TokioExecutor::new())
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(idle_timeout(self.url))
            .http2_only(self.versions == Versions::Http2)
            .http2_keep_alive_interval(Duration::from_secs(60))
            .build(Connector { https, timeout: self.connect_timeout }))
    }
}

/// Connects and shakes hands within one deadline.
#[derive(Clone)]
pub struct Connector {
    https: HttpsConnector<TcpDialer>,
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
