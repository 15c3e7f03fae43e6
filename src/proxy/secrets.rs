//! Keeps the provider's credentials out of what a client is sent. Providers quote a key that they refuse, in
//! error bodies and events, under any status, and in URLs.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::wire::splice::{self, Splice};

/// Shorter keys are placeholders such as "none", which would star out ordinary words.
pub const SHORTEST_KEY: usize = 8;

/// Each credential, in every spelling that a server is known to give it.
#[derive(Default)]
pub struct Secrets(Vec<String>);

impl Secrets {
    /// `query` is that of the upstream's URL, where some providers take their key.
    pub fn new(key: Option<&str>, query: Option<&str>) -> Self {
        let is_credential = |name: &str| {
            ["key", "token", "secret", "sig", "code", "auth", "pass"]
                .iter()
                .any(|word| name.to_lowercase().contains(word))
        };
        let pairs =
            query.into_iter().flat_map(|query| query.split('&')).filter_map(|pair| pair.split_once('='));
        let in_query = pairs
            .filter(|(name, _)| is_credential(name))
            .flat_map(|(_, value)| [value.to_owned(), percent_decode_str(value).decode_utf8_lossy().into()]);
        let mut spellings = Vec::new();
        for secret in key.map(str::to_owned).into_iter().chain(in_query).filter(|it| it.len() >= SHORTEST_KEY)
        {
            let unreserved = const { &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~') };
            let encoded = utf8_percent_encode(&secret, unreserved).to_string();
            spellings.extend([encoded.replace("%2F", "/"), encoded, secret.replace('/', "\\/"), secret]);
        }
        spellings.sort();
        spellings.dedup();
        Self(spellings)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn spellings(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// The edits that take the credentials out of a whole body or of whole events.
    pub fn redactions(&self, bytes: &[u8], is_success: bool) -> impl Iterator<Item = Splice> {
        self.find(bytes, is_success).into_iter().map(|range| Splice::new(range, "[REDACTED]"))
    }

    pub fn redact(&self, events: Bytes) -> Bytes {
        let splices: Vec<_> = self.redactions(&events, true).collect();
        if splices.is_empty() {
            return events;
        }
        let mut redacted = Vec::new();
        splice::write(&events, splices, &mut redacted);
        redacted.into()
    }

    /// Overwrites the credentials, keeping the length.
    pub fn star_out(&self, bytes: &mut [u8], is_success: bool) {
        self.find(bytes, is_success).into_iter().for_each(|range| bytes[range].fill(b'*'));
    }

    pub fn star_out_headers(&self, headers: &mut HeaderMap) {
        for value in headers.values_mut().filter(|value| !self.find(value.as_bytes(), false).is_empty()) {
            let mut bytes = value.as_bytes().to_vec();
            self.star_out(&mut bytes, false);
            *value = HeaderValue::from_bytes(&bytes).unwrap_or(HeaderValue::from_static("*"));
        }
    }

    /// How many bytes at the end of `bytes` could be the start of a credential.
    pub fn unfinished_tail(&self, bytes: &[u8]) -> usize {
        let begun = |secret: &String| {
            (1..secret.len()).rev().find(|length| bytes.ends_with(&secret.as_bytes()[..*length]))
        };
        self.0.iter().filter_map(begun).max().unwrap_or(0)
    }

    fn find(&self, bytes: &[u8], is_success: bool) -> Vec<Range<usize>> {
        // Local servers take any word for a key, and a model may well say that word.
        let is_word = |secret: &str| secret.len() < 20 && !secret.contains(|c: char| c.is_ascii_digit());
        let is_error = || !is_success || memmem::find(bytes, b"error").is_some();
        let sought = self.spellings().filter(|secret| !is_word(secret) || is_error());
        sought.flat_map(|secret| memmem::find_iter(bytes, secret).map(|at| at..at + secret.len())).collect()
    }
}
