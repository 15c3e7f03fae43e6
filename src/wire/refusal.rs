//! What the gateway says in the upstream's place: errors, and refusals dressed as assistant messages.

use http::StatusCode;
use serde_json::{Value, json};

/// An error of the gateway's own.
pub struct Envelope<'a> {
    pub status: StatusCode,
    pub code: &'a str,
    pub message: &'a str,
    pub request_id: &'a str,
}

impl Envelope<'_> {
    /// The class of the error, in the words that the providers share.
    pub fn kind(&self) -> &'static str {
        match self.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        }
    }

    /// The body that all of OpenAI's APIs use.
    pub fn openai_body(&self) -> Value {
        json!({"error": {"message": self.message, "type": self.kind(), "param": null, "code": self.code}})
    }
}

/// A refusal or a question, given as an ordinary answer.
#[derive(Clone, Copy, Default)]
pub struct Answer<'a> {
    pub text: &'a str,
    pub model: &'a str,
    pub request_id: &'a str,
    /// The stored response that the request continued; empty if none.
    pub previous: &'a str,
    /// What the upstream's call used, if there was one.
    pub input_tokens: u64,
    pub output_tokens: u64,
    /// The data of the upstream's closing event, if the answer takes its place.
    pub replaced_ending: Option<&'a Value>,
}

impl Answer<'_> {
    /// The text as a paragraph of its own, if the model has said something before it.
    pub fn text_after(&self, has_text: bool) -> String {
        [if has_text { "\n\n" } else { "" }, self.text].concat()
    }

    pub fn message_id(&self) -> String {
        format!("msg_{}", self.request_id)
    }
}

/// The time of an answer, in seconds since 1970.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
