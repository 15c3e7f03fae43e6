//! `[actions]`, compiled.

use std::sync::LazyLock;

use ring::hmac;
use wildmatch::WildMatch;

use super::rules::Rule;
use crate::config::{Effect, Problem, Settings};

/// Stands in for `PROMPTGATE_SECRET`. It outlives a reload, but no other replica knows it.
static PROCESS_KEY: LazyLock<hmac::Key> = LazyLock::new(|| {
    hmac::Key::generate(hmac::HMAC_SHA256, &ring::rand::SystemRandom::new())
        .expect("the operating system supplies random bytes")
});

pub struct Policy {
    /// Longest name first.
    effects: Vec<(WildMatch, Effect)>,
    pub(super) rules: Vec<Rule>,
    /// Signs questions to the user.
    pub(super) key: hmac::Key,
}

impl Policy {
    pub fn new(Settings { actions, .. }: &Settings, secret: Option<&str>) -> Result<Self, Problem> {
        let mut effects: Vec<_> = actions.effects.iter().collect();
        effects.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
        Ok(Self {
            effects: effects
                .into_iter()
                .map(|(name, effect)| (WildMatch::new_case_insensitive(name), *effect))
                .collect(),
            rules: actions.rules.iter().map(Rule::new).collect::<Result<_, _>>()?,
            key: secret.map_or_else(
                || PROCESS_KEY.clone(),
                |secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            ),
        })
    }

    /// Runs the examples of every rule. Returns their number and the failures.
    pub fn check_examples(&self) -> (usize, Vec<Problem>) {
        let count = self.rules.iter().map(Rule::example_count).sum();
        (count, self.rules.iter().flat_map(Rule::failed_examples).collect())
    }

    /// The effect that the operator has stated for a tool.
    pub(super) fn stated_effect(&self, name: &str) -> Option<Effect> {
        self.effects
            .iter()
            .find(|(pattern, _)| super::rules::names_tool(pattern, name))
            .map(|(_, effect)| *effect)
    }
}
