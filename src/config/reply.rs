//! `[reply]` and `[unread]`: the guards on what comes back, and what happens to what cannot be read.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Action, Check, EnvName, Period, Size, choice};

/// The built-in reply guards.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Reply {
    /// API keys, private keys, JWTs, labelled secrets, and passwords and signatures in URLs.
    pub secrets: Action,
    /// Email addresses, phone numbers, card numbers and IBANs.
    pub personal_data: Action,
    /// Images, and all else that is fetched without a click, whose URL carries data.
    pub exfiltration: Action,
    /// Hosts that images may send data to (`*` is a wildcard).
    pub image_hosts: Vec<String>,
    /// The marker in the hardening text.
    pub canary: Action,
    /// A long verbatim run of the app's system prompt.
    pub system_prompt: Action,
    /// How many bytes make a run long.
    #[schemars(range(min = 32))]
    pub system_prompt_run: usize,
    /// Values that must not be given away in any spelling.
    pub confidential: Confidential,
    /// Whether the answer must be JSON.
    pub json: Check,
    /// A JSON Schema that the answer must match, as JSON text.
    pub json_schema: Option<String>,
    /// Anthropic's signed thinking cannot be edited: `pass` it unread, or `refuse` a reply that leaks in it.
    pub signed_reasoning: PassOrRefuse,
    /// Holds the whole reply until all of it has passed.
    pub buffer: bool,
    /// The most text held back for one possible match.
    pub max_hold: Size,
    /// After this much silence, an event that is only partly held is split and its safe part sent.
    pub split_after: Period,
    /// How often a comment is sent while something is held.
    pub keep_alive: Period,
    /// Checks on tool calls.
    pub tools: ToolCalls,
}

impl Default for Reply {
    fn default() -> Self {
        Self {
            secrets: Action::Redact,
            personal_data: Action::Off,
            exfiltration: Action::Redact,
            image_hosts: Vec::new(),
            canary: Action::Block,
            system_prompt: Action::Warn,
            system_prompt_run: 120,
            confidential: Confidential::default(),
            json: Check::Off,
            json_schema: None,
            signed_reasoning: PassOrRefuse::Pass,
            buffer: false,
            max_hold: Size::kb(16),
            split_after: Period::millis(300),
            keep_alive: Period::secs(10),
            tools: ToolCalls::default(),
        }
    }
}

/// Values that are caught plain, spaced, reversed, spelt out and encoded.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Confidential {
    /// The values. Each needs 3 letters or digits, and may have up to 256 bytes.
    pub values: Vec<String>,
    /// Variables that each hold one more value.
    pub values_env: Vec<EnvName>,
    /// The action for those values.
    pub listed: Action,
    /// The action for values that the system prompt marks as confidential.
    pub inferred: Action,
}

impl Default for Confidential {
    fn default() -> Self {
        Self { values: Vec::new(), values_env: Vec::new(), listed: Action::Redact, inferred: Action::Warn }
    }
}

/// Which tools the model may call.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ToolCalls {
    /// If given, only these names (`*` is a wildcard).
    pub allow: Option<Vec<String>>,
    /// Never these names.
    pub deny: Vec<String>,
    /// What a forbidden name does: `block` or `warn`.
    pub action: Check,
    /// Lets the built-in guards redact and block in arguments, where they otherwise only warn.
    pub enforce_guards: bool,
}

/// What the gateway cannot inspect. Whatever passes is recorded as `not_inspected`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Unread {
    /// Paths that pass, with everything below them, such as `"/v1/batches"`; `"*"` is every path.
    pub routes: Vec<String>,
    /// Whether protocol upgrades (WebSocket) pass.
    pub upgrades: PassOrRefuse,
    /// Replies and stream events that are not JSON, or use an unknown coding.
    pub replies: PassOrRefuse,
    /// Completion prompts given as token ids, which only the app can write.
    pub token_ids: PassOrRefuse,
}

impl Default for Unread {
    fn default() -> Self {
        Self {
            routes: Vec::new(),
            upgrades: PassOrRefuse::Refuse,
            replies: PassOrRefuse::Refuse,
            token_ids: PassOrRefuse::Pass,
        }
    }
}

choice! {
    /// Whether something gets through.
    pub enum PassOrRefuse {
        Refuse = "refuse",
        Pass = "pass",
    }
}
