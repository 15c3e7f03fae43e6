//! Carries the OTLP exporter's requests to a collector, over HTTP or gRPC, with the gateway's own client.

use std::{
    fmt,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{BufMut, Bytes};
use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use tokio::runtime::Handle;

use super::Metrics;
use crate::net::{BoxError, ClientOptions, HttpClient, Versions, causes};

const MAX_REPLY: usize = 64_000;

pub(super) struct Collector {
    client: HttpClient,
    grpc: bool,
    timeout: Duration,
    /// The exporter calls from a thread of its own, which has no reactor.
    runtime: Handle,
    failing: AtomicBool,
    metrics: Arc<Metrics>,
}

impl Collector {
    pub fn new(
        url: &Uri,
        grpc: bool,
        ca_file: Option<&Path>,
        timeout: Duration,
        metrics: Arc<Metrics>,
    ) -> Result<Self, String> {
        let versions = if grpc { Versions::Http2 } else { Versions::Negotiated };
        let client = ClientOptions { ca_file, versions, ..ClientOptions::new(url) }.build();
        Ok(Self {
            client: client.map_err(|problem| problem.message)?,
            grpc,
            timeout,
            runtime: Handle::try_current().map_err(|cause| cause.to_string())?,
            failing: AtomicBool::new(false),
            metrics,
        })
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
        let (client, grpc, timeout) = (self.client.clone(), self.grpc, self.timeout);
        let request = if grpc { as_grpc(request)? } else { request };
        let exchange = async move {
            let (mut head, body) = client.request(request.map(Full::new)).await?.into_parts();
            let body = Limited::new(body, MAX_REPLY).collect().await?;
            if !grpc || !head.status.is_success() {
                return Ok(Response::from_parts(head, body.to_bytes()));
            }
            // The exporter knows from the HTTP status whether to try again.
            let status = body.trailers().unwrap_or(&head.headers).get("grpc-status");
            head.status = match status.map(HeaderValue::as_bytes) {
                Some(b"0") => StatusCode::OK,
                Some(b"1" | b"4" | b"10" | b"11" | b"14" | b"15") => StatusCode::SERVICE_UNAVAILABLE,
                Some(b"7") => StatusCode::FORBIDDEN,
                Some(b"12") => StatusCode::NOT_IMPLEMENTED,
                Some(b"16") => StatusCode::UNAUTHORIZED,
                _ => StatusCode::BAD_REQUEST,
            };
            Ok(Response::from_parts(head, Bytes::new()))
        };
        self.runtime.spawn(async move { tokio::time::timeout(timeout, exchange).await }).await??
    }
}

/// A unary gRPC call is the same protobuf message behind a flag and a length.
fn as_grpc(request: Request<Bytes>) -> Result<Request<Bytes>, BoxError> {
    let (mut head, message) = request.into_parts();
    let encoding = head.headers.remove(header::CONTENT_ENCODING);
    let mut body = Vec::with_capacity(5 + message.len());
    body.put_u8(encoding.is_some().into());
    body.put_u32(message.len().try_into()?);
    body.put(message);
    head.headers
        .extend(encoding.map(|encoding| (header::HeaderName::from_static("grpc-encoding"), encoding)));
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    head.headers.insert(header::TE, HeaderValue::from_static("trailers"));
    Ok(Request::from_parts(head, body.into()))
}

#[async_trait::async_trait]
impl opentelemetry_http::HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
        let result = self.exchange(request).await;
        let cause = match &result {
            Ok(response) if response.status().is_success() => None,
            Ok(response) => Some(format!("it answered {}", response.status())),
            Err(cause) => Some(causes(&**cause)),
        };
        if cause.is_some() {
            self.metrics.otlp_error();
        }
        match (self.failing.swap(cause.is_some(), Relaxed), cause) {
            (false, Some(cause)) => tracing::warn!(cause, "cannot export to the OpenTelemetry collector"),
            (true, None) => tracing::info!("exporting to the OpenTelemetry collector again"),
            _ => {}
        }
        result
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Collector").finish_non_exhaustive()
    }
}
