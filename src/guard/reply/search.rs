//! Runs a list of checks over one growing text.

use super::{
    checks::{
        check::{Purpose, Reply, Setup},
        json_position::JsonPosition,
        list::{AnyCheck, AnyState},
        matched::{MAX_MATCHES, Match},
    },
    conversation::Conversation,
};
use crate::{config::Problem, detect::sensitive::decoded::Tail};

/// Checks that run together.
pub(super) struct CheckList {
    checks: Vec<AnyCheck>,
    purpose: Purpose,
    /// Matches that do not count, in lower case.
    allowed: Vec<String>,
}

/// How far a list has checked one text.
#[derive(Clone, Default)]
pub(super) struct ListProgress {
    /// Every match that starts before this has been returned.
    pub decided: usize,
    /// One for each check, once there is text.
    states: Vec<AnyState>,
    /// Matches that must wait for another check to pass them, so that matches come out in order.
    waiting: Vec<Match>,
    json: JsonPosition,
}

impl CheckList {
    pub fn new(setup: &Setup) -> Result<Self, Problem> {
        let allowed =
            setup.settings.detect.allow_phrases.iter().map(|phrase| phrase.to_lowercase()).collect();
        Ok(Self { checks: AnyCheck::build_all(setup)?, purpose: setup.purpose, allowed })
    }

    pub fn is_empty(&self) -> bool {
        self.checks.is_empty()
    }

    /// Every match in a text that is complete. `tool` is given for a call's arguments.
    pub fn check_whole(&self, conversation: &mut Conversation, text: &str, tool: Option<&str>) -> Vec<Match> {
        self.advance(&mut ListProgress::default(), conversation, Tail::whole(text), tool)
    }

    /// The new matches that no further text can change, in order.
    pub fn advance(
        &self,
        progress: &mut ListProgress,
        conversation: &mut Conversation,
        text: Tail,
        tool: Option<&str>,
    ) -> Vec<Match> {
        if progress.states.is_empty() {
            progress.states = self.checks.iter().map(AnyCheck::start).collect();
        }
        let mut reply = Reply { conversation, tool, matches: std::mem::take(&mut progress.waiting) };
        let checks = self.checks.iter().zip(&mut progress.states);
        let decided = checks.map(|(check, state)| check.advance(state, text, &mut reply)).min();
        progress.decided = decided.unwrap_or(text.end());

        let mut matches = reply.matches;
        if matches.len() > MAX_MATCHES {
            return matches;
        }
        if !matches.is_empty() {
            self.put_in_order(&mut matches, text);
            let ready =
                matches.partition_point(|found| text.is_complete || found.range.start < progress.decided);
            progress.waiting = matches.split_off(ready);
        }
        if self.purpose == Purpose::Enforcing {
            matches.iter_mut().for_each(|found| found.place = progress.json.place_of(text, &found.range));
            progress.json.advance(text, progress.decided);
        }
        matches
    }

    /// Sorts matches, and drops those that are allowed or repeat another.
    fn put_in_order(&self, matches: &mut Vec<Match>, text: Tail) {
        // The match of a check on a whole answer or name is no phrase.
        if !self.allowed.is_empty() && !matches!(self.purpose, Purpose::Answer | Purpose::ToolName) {
            matches.retain(|found| !self.allowed.contains(&text.slice(found.range.clone()).to_lowercase()));
        }
        matches
            .sort_by_key(|found| (found.range.start, usize::MAX - found.range.end, found.restores.is_none()));
        // A key with a label is found by its format and by its label, and is still one finding.
        matches.dedup_by(|later, earlier| {
            let kind = |it: &Match| (it.range.start, it.action(), it.rule.mode, it.rule.category.clone());
            kind(later) == kind(earlier)
                && (later.rule.id == earlier.rule.id || later.rule.id == "secret-assigned-key")
        });
    }
}
