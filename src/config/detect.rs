//! `[detect]`, `[[rules]]` and `[[overrides]]`: what counts as a finding.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Action, Fraction, Mode, Pattern, Role, Severity, choice};

/// How text is scanned, and what its score means.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Detect {
    /// Rules up to this level run.
    pub strictness: Strictness,
    /// A score from here is recorded as a warning.
    pub warn_at: Fraction,
    /// A score from here blocks.
    pub block_at: Fraction,
    /// Roles that the built-in rules and the classifier scan for injection.
    pub roles: Vec<Role>,
    /// What a blocking score does to a user's turn: `block`, `redact` the passage, or only `warn`.
    pub on_user: Action,
    /// What a blocking score does to tool text: `redact` the passage, `block`, or only `warn`.
    pub on_tool: Action,
    /// Whether the classifier adds to the score.
    pub classifier: bool,
    /// A model written by `promptgate train`, in place of the built-in one.
    pub model: Option<PathBuf>,
    /// Content packs to switch on.
    pub packs: Vec<String>,
    /// TOML files with more `[[rules]]`.
    pub rule_files: Vec<PathBuf>,
    /// Phrases that are never evidence. The text around them is still scanned.
    pub allow_phrases: Vec<String>,
}

impl Default for Detect {
    fn default() -> Self {
        Self {
            strictness: Strictness::Standard,
            warn_at: Fraction(0.3),
            block_at: Fraction(0.7),
            roles: vec![Role::User, Role::Tool],
            on_user: Action::Block,
            on_tool: Action::Redact,
            classifier: true,
            model: None,
            packs: Vec::new(),
            rule_files: Vec::new(),
            allow_phrases: Vec::new(),
        }
    }
}

choice! {
    /// How much ordinary text a policy accepts losing in return for coverage.
    #[derive(Default)]
    pub enum Strictness {
        /// Safe for any app.
        #[default]
        Standard = "standard",
        /// For single-purpose apps: role changes, requests to run commands.
        Strict = "strict",
        /// Single words such as "sudo" and "jailbreak".
        Paranoid = "paranoid",
    }
}

/// One rule, in a built-in pack or in the operator's config.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// Names the rule in events and overrides.
    pub id: String,
    /// Groups rules for overrides and refusal templates.
    #[serde(default = "custom_category")]
    pub category: String,
    /// What was found, in words fit for an end user. Defaults to the id.
    pub label: Option<String>,
    /// A regular expression. A rule needs this or `keywords`.
    pub pattern: Option<Pattern>,
    /// Whole words or phrases, in any letter case.
    #[serde(default)]
    pub keywords: Vec<String>,
    /// The roles that the rule reads. Defaults to `detect.roles`.
    pub applies_to: Option<Vec<Role>>,
    /// Limits the rule to the results, definitions or arguments of these tools (`*` is a wildcard).
    #[serde(default)]
    pub tools: Vec<String>,
    /// How much a match adds to the score.
    #[serde(default = "high")]
    pub severity: Severity,
    /// What a match does, whatever the score. Without it, the score decides.
    pub action: Option<Action>,
    /// The rule runs when `detect.strictness` is at least this.
    #[serde(default)]
    pub strictness: Strictness,
    /// `monitor` records matches without acting on them.
    #[serde(default)]
    pub mode: Mode,
    /// Whether a match is always put to the judge.
    #[serde(default)]
    pub judge: bool,
    /// Whether a block by this rule locks the user out at once.
    #[serde(default)]
    pub lockout: bool,
    /// Texts that the rule must match; `promptgate check` runs them.
    #[serde(default)]
    pub must_match: Vec<String>,
    /// Texts that the rule must not match.
    #[serde(default)]
    pub must_not_match: Vec<String>,
}

fn custom_category() -> String {
    "custom".into()
}

fn high() -> Severity {
    Severity::High
}

/// Changes one rule, or every rule of a category. Later overrides win.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Override {
    /// The id of the rule to change.
    pub rule: Option<String>,
    /// The category whose rules change.
    pub category: Option<String>,
    /// `false` disables; `true` enables whatever the strictness.
    pub enabled: Option<bool>,
    /// Replaces the action.
    pub action: Option<Action>,
    /// Replaces the severity.
    pub severity: Option<Severity>,
    /// Replaces the mode.
    pub mode: Option<Mode>,
    /// Replaces the roles that are read.
    pub applies_to: Option<Vec<Role>>,
    /// Whether a match is always put to the judge.
    pub judge: Option<bool>,
    /// Roles that are exempt.
    pub except_roles: Vec<Role>,
    /// Tools that are exempt (`*` is a wildcard).
    pub except_tools: Vec<String>,
}
