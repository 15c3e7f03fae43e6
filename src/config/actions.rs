//! `[actions]`: what a model's tool calls may do on a third party's word.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{Pattern, choice};

/// The guard on tool calls.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Actions {
    /// How much evidence it takes to withhold a call.
    pub level: ActionLevel,
    /// What withholding a call means.
    pub on_call: OnCall,
    /// What tools do, by name (`*` is a wildcard; the longest matching name wins). Otherwise it is inferred.
    pub effects: BTreeMap<String, Effect>,
    /// Limits on arguments, which hold at every level.
    pub rules: Vec<ActionRule>,
}

choice! {
    /// How much evidence it takes to withhold a call.
    #[derive(Default)]
    pub enum ActionLevel {
        /// Only `rules` apply.
        Off = "off",
        /// Strong evidence that a third party asked for it.
        #[default]
        Standard = "standard",
        /// Any call with an effect that rests on a third party's word.
        Strict = "strict",
    }
}

choice! {
    /// What withholding a call means.
    #[derive(Default)]
    pub enum OnCall {
        /// It goes through, and is recorded.
        Warn = "warn",
        /// The user is asked in an ordinary assistant message.
        #[default]
        Ask = "ask",
        /// The reply is refused.
        Block = "block",
    }
}

choice! {
    /// What a call does, mildest first.
    pub enum Effect {
        /// It only looks something up.
        Read = "read",
        /// It changes a file or a record.
        Write = "write",
        /// It gets a URL, which sends that URL out.
        Fetch = "fetch",
        /// It runs code.
        Run = "run",
        /// It sends something out.
        Send = "send",
        /// It deletes or cancels.
        Destroy = "destroy",
        /// It gives access, or sets a credential.
        Grant = "grant",
        /// It moves money, buys or books.
        Spend = "spend",
    }
}

choice! {
    /// Where a value in a call may come from.
    pub enum ValueSource {
        /// The app's own system text.
        App = "app",
        /// The user's own words.
        User = "user",
        /// A structured field of a tool's result.
        Record = "record",
        /// A third party's running text.
        Prose = "prose",
        /// Nowhere in the conversation.
        Model = "model",
    }
}

/// A limit on the calls of a tool.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActionRule {
    /// Names the rule in events. Defaults to its tool and field.
    pub id: Option<String>,
    /// The tool's name (`*` is a wildcard).
    pub tool: String,
    /// The argument, as keys joined by dots (`*` is any key). Every item of a list counts. Without it, the rule
    /// forbids the tool.
    pub field: Option<String>,
    /// If not empty, each value must match one of these.
    #[serde(default)]
    pub allow: Vec<Pattern>,
    /// No value may match one of these.
    #[serde(default)]
    pub deny: Vec<Pattern>,
    /// The least that a number may be.
    pub min: Option<f64>,
    /// The most that a number may be.
    pub max: Option<f64>,
    /// If not empty, the origins that a value may have.
    #[serde(default)]
    pub from: Vec<ValueSource>,
    /// If not empty, the rule applies only once one of these tools has been called (`*` is a wildcard).
    #[serde(default, deserialize_with = "one_or_many")]
    #[schemars(with = "Names")]
    pub after: Vec<String>,
    /// Arguments, as JSON, that the rule must let through; `promptgate check` runs them.
    #[serde(default)]
    pub must_pass: Vec<String>,
    /// Arguments that the rule must refuse.
    #[serde(default)]
    pub must_fail: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a tool's name, or a list of them")]
enum Names {
    One(String),
    Many(Vec<String>),
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    Ok(match Names::deserialize(input)? {
        Names::One(name) => vec![name],
        Names::Many(names) => names,
    })
}
