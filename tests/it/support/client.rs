//! A plain HTTP/1.1 client, with a connection for each request.

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde_json::Value;

use super::PATIENCE;

/// A whole response.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Sends a request and returns as soon as the response's headers are in.
pub async fn open(request: Request<impl Into<Bytes>>) -> Response<Incoming> {
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = client.request(request.map(|body| Full::new(body.into())));
    tokio::time::timeout(PATIENCE, response).await.expect("no response in time").unwrap()
}

pub async fn send(request: Request<impl Into<Bytes>>) -> Answer {
    Answer::collect(open(request).await).await
}

impl Answer {
    pub async fn collect(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body =
            tokio::time::timeout(PATIENCE, body.collect()).await.expect("the body did not end").unwrap();
        Self { status: head.status.as_u16(), headers: head.headers, body: body.to_bytes() }
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|cause| panic!("{cause} in {self:?}"))
    }

    /// Empty if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The JSON of each event of a stream, or of a whole body.
    pub fn documents(&self) -> Vec<Value> {
        if let Ok(whole) = serde_json::from_slice(&self.body) {
            return vec![whole];
        }
        let data = self
            .text()
            .lines()
            .filter_map(|line| line.strip_prefix("data:"))
            .filter(|data| data.trim() != "[DONE]");
        data.map(|data| serde_json::from_str(data).unwrap_or_else(|cause| panic!("{cause} in {data}")))
            .collect()
    }

    /// The `error.code` of the body or of an event; empty if there is none.
    pub fn error_code(&self) -> String {
        self.documents()
            .iter()
            .find_map(|document| document["error"]["code"].as_str())
            .unwrap_or_default()
            .into()
    }
}
