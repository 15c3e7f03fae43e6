//! `[judge]`.

use std::{num::NonZeroU32, path::PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{BaseUrl, EnvName, Period, Severity, limits::positive};

/// A model that confirms or clears doubtful findings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Judge {
    /// The base URL of an OpenAI-compatible API, such as `http://127.0.0.1:11434/v1`.
    pub url: BaseUrl,
    /// The model to ask.
    #[serde(default = "default_model")]
    pub model: String,
    /// The variable that holds the judge's own key. A client's key is never used.
    pub api_key_env: Option<EnvName>,
    /// PEM certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// How long a request waits for a verdict, queueing included.
    #[serde(default = "default_timeout", deserialize_with = "positive")]
    pub timeout: Period,
    /// The most calls under way at once.
    #[serde(default = "default_concurrency")]
    pub concurrency: NonZeroU32,
    /// The most calls in any minute. Past it, the judge counts as failed.
    #[serde(default = "default_calls_per_minute")]
    pub calls_per_minute: NonZeroU32,
    /// A verdict to block with less confidence than this counts as cleared.
    #[serde(default = "default_min_confidence")]
    pub min_confidence: Severity,
}

fn default_model() -> String {
    "gpt-4o-mini".into()
}

fn default_timeout() -> Period {
    Period::secs(10)
}

fn default_concurrency() -> NonZeroU32 {
    const { NonZeroU32::new(8).unwrap() }
}

fn default_calls_per_minute() -> NonZeroU32 {
    const { NonZeroU32::new(300).unwrap() }
}

fn default_min_confidence() -> Severity {
    Severity::Low
}
