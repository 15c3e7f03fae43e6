//! The one record of a decision, which logs, metrics, alerts and the audit store all receive.

mod call;
mod decision;
mod kinds;
mod span;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use ring::digest;
use serde::{Deserialize, Serialize};

pub use self::{
    call::{CallOutcome, CallVerdict, Destination, ValueOrigin},
    decision::{ACTION_CATEGORY, Decision, MAX_FINDINGS, Note, gravity},
    kinds::{Direction, Origin, Outcome, Profile},
    span::{CLASSIFIER_RULE, EventFinding, FlaggedSpan, Judgement, Removal},
};
pub use crate::config::EventKind;

/// What happened to one request that was not clean.
///
/// Its text is already cut to length and has its secrets masked. It is still hostile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: jiff::Timestamp,
    pub request_id: String,
    /// `default`, or a name from `[apps]`.
    pub app: String,
    /// The normalised path, such as `/v1/chat/completions`.
    pub route: String,
    pub model: Option<String>,
    /// The end user's id as the app gave it. It is unique only together with `key_id`.
    pub user: Option<String>,
    /// A short one-way hash of the client's API key.
    pub key_id: String,
    pub address: String,
    pub user_agent: Option<String>,
    #[serde(flatten)]
    pub decision: Decision,
}

impl Event {
    /// Overwrites `secret` wherever a client may have put it, keeping every offset true.
    pub fn star_out(&mut self, secret: &str) {
        for text in self.texts().filter(|text| text.contains(secret)) {
            *text = text.replace(secret, &"*".repeat(secret.len()));
        }
    }

    /// Keeps at most `max_chars` characters of each flagged text, match and passage.
    pub fn cut_text(&mut self, max_chars: usize) {
        self.decision.cut(max_chars);
    }

    /// Every string in it that a peer may have written.
    pub fn texts(&mut self) -> impl Iterator<Item = &mut String> {
        let optional = [&mut self.user, &mut self.model, &mut self.user_agent].into_iter().flatten();
        optional.chain([&mut self.route]).chain(self.decision.texts())
    }

    /// Identifies a span among those that this caller sends. It is made of recorded fields alone, so it gives
    /// away nothing that was starred out.
    ///
    /// A refused message that comes back as history is cut, and is the same span. One that passed in monitor
    /// mode and is cut later is not.
    pub fn fingerprint(&self, span: &FlaggedSpan) -> String {
        let caller = (&self.app, &self.key_id, self.user.as_ref().unwrap_or(&self.address));
        let fields = serde_json::to_vec(&(caller, span.identity(), span.kind >= EventKind::Redacted));
        short_hash(&fields.unwrap_or_default())
    }

    /// The event less the resent spans for which `is_known` holds, or none if nothing else happened. A span
    /// that fails the request is never dropped: each refusal is an event.
    pub fn without_repeats(mut self, mut is_known: impl FnMut(&str) -> bool) -> Option<Self> {
        let spans = std::mem::take(&mut self.decision.spans);
        let count = spans.len();
        let is_new = |span: &FlaggedSpan| {
            !span.resent || span.kind == EventKind::Blocked || !is_known(&self.fingerprint(span))
        };
        self.decision.spans = spans.into_iter().filter(is_new).collect();
        (self.decision.spans.len() == count || self.decision.summarise()).then_some(self)
    }
}

/// 96 bits of SHA-256, safe in a URL.
pub fn short_hash(bytes: &[u8]) -> String {
    BASE64.encode(&digest::digest(&digest::SHA256, bytes).as_ref()[..12])
}
