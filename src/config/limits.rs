//! `[limits]` and `[strikes]`.

use schemars::JsonSchema;
use serde::Deserialize;

/// Rate limits, all off unless set.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {}

/// Lock-outs for end users whose prompts keep being blocked.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Strikes {}
