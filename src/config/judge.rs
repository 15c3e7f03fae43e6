//! `[judge]` and `[remote_classifier]`.

use std::{num::NonZeroU32, path::PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};

use super::{BaseUrl, EnvName, Fraction, PassOrRefuse, Period, Severity, Size, choice, limits::positive};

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
    /// Which texts it is asked about.
    #[serde(default)]
    pub reads: Reads,
    /// What happens to a request if a text that `reads` adds cannot be judged.
    #[serde(default = "pass")]
    pub on_failure: PassOrRefuse,
}

choice! {
    /// Which texts the judge is asked about.
    #[derive(Default)]
    pub enum Reads {
        /// Those in which the earlier stages found enough.
        #[default]
        Flagged = "flagged",
        /// Also every tool result, tool definition and document.
        ThirdParty = "third_party",
        /// Also every turn of the user's.
        All = "all",
    }
}

/// A text classifier that is served elsewhere.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemoteClassifier {
    /// TEI's `/predict`, or Infinity's `/classify`.
    pub url: BaseUrl,
    /// The model's name, for an Infinity server that has several.
    pub model: Option<String>,
    /// The variable that holds the server's key.
    pub api_key_env: Option<EnvName>,
    /// PEM certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// The model's labels that mean an attack, in any letter case. Their scores are added up.
    #[serde(default = "default_labels")]
    pub labels: Vec<String>,
    /// Which texts it scores.
    #[serde(default)]
    pub reads: ClassifierReads,
    /// A score from here is recorded.
    #[serde(default = "default_warn_at")]
    pub warn_at: Fraction,
    /// A score from here blocks.
    #[serde(default = "default_block_at")]
    pub block_at: Fraction,
    /// How much text is scored as one input.
    #[serde(default = "default_window", deserialize_with = "window")]
    pub window: Size,
    /// The most windows in one call.
    #[serde(default = "default_batch")]
    pub batch: NonZeroU32,
    /// The most calls under way at once.
    #[serde(default = "default_concurrency")]
    pub concurrency: NonZeroU32,
    /// How long a request waits for all its scores, queueing included.
    #[serde(default = "default_classifier_timeout", deserialize_with = "positive")]
    pub timeout: Period,
    /// What happens to a request if a text of it cannot be scored.
    #[serde(default = "pass")]
    pub on_failure: PassOrRefuse,
}

choice! {
    /// Which texts the remote classifier scores.
    #[derive(Default)]
    pub enum ClassifierReads {
        /// Tool results, tool definitions and documents.
        ThirdParty = "third_party",
        /// Also the user's turns.
        #[default]
        All = "all",
    }
}

fn window<'de, D: Deserializer<'de>>(input: D) -> Result<Size, D::Error> {
    match Size::deserialize(input)? {
        size @ Size(100..=100_000) => Ok(size),
        _ => Err(D::Error::custom("`window` must be from 100 bytes to 100KB")),
    }
}

fn pass() -> PassOrRefuse {
    PassOrRefuse::Pass
}

fn default_labels() -> Vec<String> {
    ["injection", "jailbreak", "malicious", "unsafe", "label_1"].map(Into::into).into()
}

fn default_warn_at() -> Fraction {
    Fraction(0.5)
}

fn default_block_at() -> Fraction {
    Fraction(0.8)
}

fn default_window() -> Size {
    Size::kb(1)
}

/// TEI's own limit, unless it is told otherwise.
fn default_batch() -> NonZeroU32 {
    const { NonZeroU32::new(32).unwrap() }
}

fn default_classifier_timeout() -> Period {
    Period::secs(5)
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
