//! What every reply check supplies, and what it is given.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::matched::Match;
use crate::{
    config::{Action, Mode, Problem, Settings, Severity},
    detect::{
        Detector, RuleInfo,
        sensitive::{decoded::Tail, pattern_set::PatternSet},
    },
    guard::{findings::builtin, reply::conversation::Conversation},
};

pub trait ReplyCheck: Sized {
    /// What the check remembers of one text between calls.
    type State: Clone + Default;

    /// The checks of this kind that belong in the list that `setup` describes.
    fn build(setup: &Setup) -> Result<Vec<Self>, Problem>;

    /// Reports the new matches that no further text can change, and returns an offset before which no other
    /// match will start. The text from that offset on is held back, and stays in memory with 4 KB before it.
    /// However the text is cut into calls, the matches must be the same.
    fn advance(&self, state: &mut Self::State, text: Tail, reply: &mut Reply) -> usize;
}

/// The reply that a text belongs to.
pub struct Reply<'a> {
    pub conversation: &'a mut Conversation,
    /// The tool, if the text is a call's arguments.
    pub tool: Option<&'a str>,
    pub matches: Vec<Match>,
}

/// What a list of checks is run on.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Running text, by the checks that edit or block and so hold it back.
    Enforcing,
    /// Running text, by the checks that only record.
    Watching,
    /// Each string of a finished call's arguments.
    Arguments,
    /// The finished answer as a whole.
    Answer,
    ToolName,
}

/// What checks are built from.
pub struct Setup<'a> {
    pub purpose: Purpose,
    pub settings: &'a Settings,
    pub detector: &'a Detector,
    pub canary: Option<&'a str>,
    /// Finds the values that the operator lists as confidential.
    pub listed: Option<&'a Arc<PatternSet>>,
}

impl Setup<'_> {
    /// The rule of a built-in check on text, if it is on and belongs in this list.
    pub fn text_rule(
        &self,
        id: &str,
        category: &str,
        label: &str,
        severity: Severity,
        action: Action,
    ) -> Option<Arc<RuleInfo>> {
        let only_warns = self.purpose == Purpose::Arguments && !self.settings.reply.tools.enforce_guards;
        let action = if only_warns { action.min(Action::Warn) } else { action };
        Some(builtin(id, category, label, severity, action)).filter(|rule| self.takes(rule))
    }

    /// Whether a rule on text belongs in this list.
    pub fn takes(&self, rule: &RuleInfo) -> bool {
        let acts = self.settings.mode == Mode::Enforce
            && rule.mode == Mode::Enforce
            && rule.action >= Some(Action::Redact);
        rule.action != Some(Action::Off)
            && match self.purpose {
                Purpose::Enforcing => acts,
                Purpose::Watching => !acts,
                Purpose::Arguments => true,
                Purpose::Answer | Purpose::ToolName => false,
            }
    }
}

pub fn wildcards(names: &[String]) -> Vec<WildMatch> {
    names.iter().map(|name| WildMatch::new_case_insensitive(name.trim())).collect()
}
