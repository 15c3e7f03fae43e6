//! Everything that the gateway refuses or fails at, and the one place where that becomes HTTP.

use std::time::Duration;

use http::{HeaderValue, Response, StatusCode, header};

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
    status: StatusCode,
    retry: Retry,
    retry_after: Option<Duration>,
}

/// Who is at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    /// Nobody: the policy has refused a prompt or a reply.
    Policy,
    Gateway,
    Upstream,
}

/// Whether sending the same request again can help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Retry {
    /// The fault may pass, so SDKs are left to retry as they would with no gateway.
    MayHelp,
    /// It would be refused again, and perhaps billed again.
    Futile,
}

macro_rules! codes {
    ($($variant:ident = $status:literal $word:literal $side:ident $retry:ident,)+) => {
        /// The values of `error.code`, which apps match on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant),+ }

        impl Code {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }

            pub fn side(self) -> Side {
                match self { $(Self::$variant => Side::$side),+ }
            }

            pub fn because(self, message: impl Into<String>) -> Failure {
                let (status, retry) = match self { $(Self::$variant => ($status, Retry::$retry)),+ };
                Failure {
                    code: self,
                    message: message.into(),
                    status: StatusCode::from_u16(status).expect("the statuses below are valid"),
                    retry,
                    retry_after: (self == Self::Overloaded).then_some(Duration::from_secs(1)),
                }
            }
        }
    };
}

codes! {
    PromptRejected = 400 "prompt_rejected" Policy Futile,
    ResponseRejected = 400 "response_rejected" Policy Futile,
    InvalidRequest = 400 "invalid_request" Client Futile,
    InvalidClientKey = 401 "invalid_client_key" Client Futile,
    AdminTokenRequired = 401 "admin_token_required" Client Futile,
    AddressDenied = 403 "address_denied" Client Futile,
    OriginDenied = 403 "origin_denied" Client Futile,
    NotInspected = 403 "not_inspected" Client Futile,
    UnknownApp = 404 "unknown_app" Client Futile,
    RequestTimeout = 408 "request_timeout" Client MayHelp,
    RequestTooLarge = 413 "request_too_large" Client Futile,
    UnsupportedEncoding = 415 "unsupported_encoding" Client Futile,
    TooManyViolations = 429 "too_many_violations" Client Futile,
    RateLimited = 429 "rate_limited" Client MayHelp,
    UnsupportedTransferEncoding = 501 "unsupported_transfer_encoding" Client Futile,
    UpstreamUnreachable = 502 "upstream_unreachable" Upstream MayHelp,
    UpstreamError = 502 "upstream_error" Upstream MayHelp,
    UpstreamUnreadable = 502 "upstream_unreadable" Upstream Futile,
    ResponseTooLarge = 502 "response_too_large" Upstream Futile,
    Overloaded = 503 "overloaded" Gateway MayHelp,
    UpstreamTimeout = 504 "upstream_timeout" Upstream MayHelp,
    LoopDetected = 508 "loop_detected" Upstream Futile,
}

impl Failure {
    /// The same failure where it is known to repeat.
    pub fn lasting(self) -> Self {
        Self { retry: Retry::Futile, ..self }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn envelope<'a>(&'a self, request_id: &'a str) -> Envelope<'a> {
        Envelope { status: self.status, code: self.code.as_str(), message: &self.message, request_id }
    }

    pub fn body(&self, dialect: Dialect, request_id: &str) -> String {
        dialect.api().error_body(&self.envelope(request_id)).to_string()
    }

    pub fn response(&self, dialect: Dialect, request_id: &str) -> Response<String> {
        let mut response = Response::new(self.body(dialect, request_id));
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        if self.retry == Retry::Futile {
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
        let code = if matches!(error, RequestError::Json(JsonError::TooLarge) | RequestError::TooManyTexts(_))
        {
            Code::RequestTooLarge
        } else {
            Code::InvalidRequest
        };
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
