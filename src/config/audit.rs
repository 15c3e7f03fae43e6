//! `[audit]`.

use schemars::JsonSchema;
use serde::Deserialize;

/// Where events are stored, and for how long.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// How many characters of flagged text are stored; 0 stores none.
    pub text_chars: usize,
}

impl Default for Audit {
    fn default() -> Self {
        Self { text_chars: 10_000 }
    }
}
