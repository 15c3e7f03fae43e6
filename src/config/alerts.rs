//! `[[alerts]]`.

use schemars::JsonSchema;
use serde::Deserialize;

/// A webhook that is told about chosen events.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Alert {}
