//! `[[alerts]]`.

use std::{fmt, num::NonZeroU32, path::PathBuf, str::FromStr};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{EnvName, choice, written_as_text};

choice! {
    /// The type of an event, least serious first.
    pub enum EventKind {
        FalsePositive = "false_positive",
        NotInspected = "not_inspected",
        Detected = "detected",
        Redacted = "redacted",
        RateLimitExceeded = "rate_limit_exceeded",
        Blocked = "blocked",
    }
}

/// A webhook that is told about chosen events.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Alert {
    /// Where to post. An alert needs this or `url_env`.
    pub url: Option<WebhookUrl>,
    /// The variable that holds the URL, which is often a secret.
    pub url_env: Option<EnvName>,
    /// PEM certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// `json` or `slack`.
    pub format: AlertFormat,
    /// The event types that are sent.
    pub events: Vec<EventKind>,
    /// The most alerts in any minute. The next one sent says how many were left out.
    pub per_minute: NonZeroU32,
    /// How many characters of flagged text an alert shows.
    pub preview_chars: usize,
}

impl Default for Alert {
    fn default() -> Self {
        Self {
            url: None,
            url_env: None,
            ca_file: None,
            format: AlertFormat::Json,
            events: vec![EventKind::Blocked],
            per_minute: const { NonZeroU32::new(10).unwrap() },
            preview_chars: 200,
        }
    }
}

choice! {
    /// The body of a webhook call.
    pub enum AlertFormat {
        /// The event's fields as one JSON object.
        Json = "json",
        /// A message for a Slack incoming webhook.
        Slack = "slack",
    }
}

/// A URL whose path and query are secret. Only its host is shown.
#[derive(Clone, PartialEq, Eq)]
pub struct WebhookUrl(pub http::Uri);
written_as_text!(WebhookUrl, "An http or https URL");

impl FromStr for WebhookUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let uri = text.trim().parse::<http::Uri>().unwrap_or_default();
        match (uri.scheme_str(), uri.authority()) {
            (Some("http" | "https"), Some(authority)) if !authority.as_str().contains('@') => Ok(Self(uri)),
            _ => Err("bad webhook URL: write it like \"https://host/path\", with no user or password".into()),
        }
    }
}

impl fmt::Debug for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.authority().map_or("", |authority| authority.as_str()))
    }
}
