//! Reading queries and bodies, and writing answers and errors.

use std::{fmt::Display, str::FromStr, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::{Serialize, de::DeserializeOwned};

use crate::{audit, config::unknown};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
pub const SMALL_BODY: usize = 65_536;
pub const LARGE_BODY: usize = 2_000_000;

pub type Reply = Response<Full<Bytes>>;

pub fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(value: &impl Serialize) -> Result<Reply, Failure> {
    let mut body = Vec::new();
    audit::json_line(&mut body, value).map_err(Failure::internal)?;
    Ok(reply(StatusCode::OK, "application/json", body))
}

pub async fn json_body<T: DeserializeOwned>(request: Request<Incoming>, limit: usize) -> Result<T, Failure> {
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(request.into_body(), limit).collect()).await {
        Ok(Ok(body)) => serde_json::from_slice(&body.to_bytes())
            .map_err(|cause| Failure::bad_request(format!("bad JSON body: {cause}"))),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => Err(Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("the body is over {limit} bytes"),
        )),
        Ok(Err(cause)) => Err(Failure::bad_request(format!("the body cannot be read: {cause}"))),
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body came too slowly")),
    }
}

/// A query string whose parameters are taken one by one, so that a misspelt one is left over.
pub struct Query {
    pairs: Vec<(String, String)>,
    known: Vec<&'static str>,
}

impl Query {
    pub fn of(uri: &Uri) -> Self {
        let pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        Self { pairs: pairs.into_owned().collect(), known: Vec::new() }
    }

    /// The name of a parameter that is given without a value.
    pub fn blank(&self) -> Option<&str> {
        self.pairs.iter().find(|(_, value)| value.trim().is_empty()).map(|(name, _)| &**name)
    }

    /// An empty value, as a form sends for a field left alone, counts as none.
    pub fn text(&mut self, name: &'static str) -> Option<String> {
        self.known.push(name);
        let at = self.pairs.iter().position(|(given, _)| given == name)?;
        Some(self.pairs.remove(at).1).filter(|value| !value.is_empty())
    }

    pub fn parsed<T: FromStr<Err: Display>>(&mut self, name: &'static str) -> Result<Option<T>, Failure> {
        let value = self.text(name).map(|value| value.parse());
        value.transpose().map_err(|cause| Failure::bad_request(format!("`{name}`: {cause}")))
    }

    pub fn finish(self) -> Result<(), Failure> {
        match self.pairs.first() {
            Some((name, _)) if self.known.contains(&&**name) => {
                Err(Failure::bad_request(format!("`{name}` is given twice")))
            }
            Some((name, _)) => Err(Failure::bad_request(unknown("parameter", name, self.known))),
            None => Ok(()),
        }
    }
}

/// An error answer: `{"error": {"code", "message"}}`.
#[derive(Debug)]
pub struct Failure {
    status: StatusCode,
    code: &'static str,
    message: String,
    allow: Option<&'static str>,
}

impl Failure {
    pub fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code, message: message.to_string(), allow: None }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn unauthorized(message: &str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn wrong_method(allow: &'static str) -> Self {
        let failure = Self::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", format!("use {allow}"));
        Self { allow: Some(allow), ..failure }
    }

    pub fn internal(cause: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", cause)
    }

    pub fn into_reply(self) -> Reply {
        let body = serde_json::json!({"error": {"code": self.code, "message": self.message}});
        let mut response = reply(self.status, "application/json", format!("{body}\n"));
        let headers = response.headers_mut();
        headers.extend(self.allow.map(|allow| (header::ALLOW, HeaderValue::from_static(allow))));
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<audit::Error> for Failure {
    fn from(error: audit::Error) -> Self {
        let code = if matches!(error, audit::Error::Off) { "store_off" } else { "store_unavailable" };
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, error)
    }
}
