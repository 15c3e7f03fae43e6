//! `[reply]` and `[unread]`: the guards on what comes back, and what happens to what cannot be read.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Action, Check, Period, Size, choice};

/// The built-in reply guards.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Reply {
    /// API keys, private keys, JWTs and URL passwords.
    pub secrets: Action,
    /// Email addresses, phone numbers, card numbers and IBANs.
    pub personal_data: Action,
    /// Images whose URL carries data.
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
