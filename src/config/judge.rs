//! `[judge]`.

use schemars::JsonSchema;
use serde::Deserialize;

/// A model that confirms or clears doubtful findings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Judge {}
