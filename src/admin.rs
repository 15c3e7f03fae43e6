//! Health checks and metrics. `admin/mod.rs` replaces this file.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;

use crate::proxy::Gateway;

pub struct Admin(Arc<Gateway>);

impl Admin {
    pub fn new(gateway: Arc<Gateway>, _secure: bool) -> Self {
        Self(gateway)
    }

    pub fn sign_in_path(&self) -> Option<String> {
        None
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let (status, text) = match request.uri().path() {
            "/readyz" if !self.0.is_ready() => (StatusCode::SERVICE_UNAVAILABLE, "draining".into()),
            "/healthz" | "/readyz" => (StatusCode::OK, "ok".into()),
            "/metrics" => (StatusCode::OK, self.0.metrics.render()),
            _ => (StatusCode::NOT_FOUND, String::new()),
        };
        let mut response = Response::new(text.into());
        *response.status_mut() = status;
        response
    }
}
