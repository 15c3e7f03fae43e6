//! Everything that the gateway refuses or fails at, and the one place where that becomes HTTP.

use std::time::Duration;

use http::{HeaderValue, Response, StatusCode, header};

use super::Body;
use crate::{
    guard::reply::Stop,
    limits::Denied,
    wire::{Dialect, json::JsonError, refusal::Envelope, request::RequestError},
};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: Code,
    pub message: String,
    retry_after: Option<Duration>,
}

macro_rules! codes {
    ($($variant:ident = $status:literal $word:literal,)+) => {
        /// The values of `error.code`, which apps match on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant),+ }

        impl Code {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }

            pub fn status(self) -> StatusCode {
                let status = match self { $(Self::$variant => $status),+ };
                StatusCode::from_u16(status).expect("the statuses below are valid")
            }
        }
    };
}

codes! {
    PromptRejected = 400 "prompt_rejected",
    ResponseRejected = 400 "response_rejected",
    InvalidRequest = 400 "invalid_request",
    InvalidClientKey = 401 "invalid_client_key",
    AddressDenied = 403 "address_denied",
    NotInspected = 403 "not_inspected",
    UnknownApp = 404 "unknown_app",
    RequestTimeout = 408 "request_timeout",
    RequestTooLarge = 413 "request_too_large",
    UnsupportedEncoding = 415 "unsupported_encoding",
    TooManyViolations = 429 "too_many_violations",
    RateLimited = 429 "rate_limited",
    UnsupportedTransferEncoding = 501 "unsupported_transfer_encoding",
    UpstreamUnreachable = 502 "upstream_unreachable",
    UpstreamError = 502 "upstream_error",
    UpstreamUnreadable = 502 "upstream_unreadable",
    ResponseTooLarge = 502 "response_too_large",
    Overloaded = 503 "overloaded",
    UpstreamTimeout = 504 "upstream_timeout",
    LoopDetected = 508 "loop_detected",
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Failure {
        let retry_after = (self == Self::Overloaded).then_some(Duration::from_secs(1));
        Failure { code: self, message: message.into(), retry_after }
    }

    pub fn is_block(self) -> bool {
        matches!(self, Self::PromptRejected | Self::ResponseRejected)
    }
}

impl Failure {
    pub fn envelope<'a>(&'a self, dialect: Dialect, request_id: &'a str) -> Envelope<'a> {
        Envelope {
            dialect,
            status: self.code.status(),
            code: self.code.as_str(),
            message: &self.message,
            request_id,
        }
    }

    pub fn response(&self, dialect: Dialect, request_id: &str) -> Response<Body> {
        let mut response =
            Body::text(self.envelope(dialect, request_id).body().to_string(), "application/json");
        *response.status_mut() = self.code.status();
        let headers = response.headers_mut();
        // A retry would be refused again, or billed again.
        if self.code != Code::RateLimited {
            headers.insert("x-should-retry", HeaderValue::from_static("false"));
        }
        if let Some(wait) = self.retry_after {
            headers.insert(header::RETRY_AFTER, (wait.as_secs_f64().ceil().max(1.0) as u64).into());
        }
        response
    }
}

impl From<RequestError> for Failure {
    fn from(error: RequestError) -> Self {
        let code =
            if error == JsonError::TooLarge.into() { Code::RequestTooLarge } else { Code::InvalidRequest };
        code.because(error.to_string())
    }
}

impl From<Denied> for Failure {
    fn from(denied: Denied) -> Self {
        let failure = match denied.locked_out {
            true => {
                Code::TooManyViolations.because("Too many requests were refused. Please try again later.")
            }
            false => Code::RateLimited.because(format!("Rate limit exceeded: {}.", denied.detail)),
        };
        Self { retry_after: Some(denied.retry_after), ..failure }
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Blocked(message) => Code::ResponseRejected.because(message),
            Stop::Unreadable(reason) => Code::UpstreamUnreadable.because(format!(
                "the upstream's reply cannot be inspected: {reason}. `[unread] replies = \"pass\"` would relay it unread"
            )),
            Stop::TooLarge => Code::ResponseTooLarge
                .because("checking the reply needs more than `server.max_body` held, or it has too many parts"),
            Stop::Cut => Code::UpstreamError.because("the upstream ended the stream before it was complete"),
        }
    }
}
