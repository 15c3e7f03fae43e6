//! All of a profile's checks run over one growing text.

use std::{ops::Range, sync::Arc};

use super::{
    Conversation, Policy, REDACTED,
    checks::{images::Images, patterns, prompt_leak},
};
use crate::{
    config::Action,
    detect::{Finding, RuleInfo},
    guard::finding,
    wire::splice::Splice,
};

/// A text with more hits than this is refused, to bound memory.
pub const MAX_HITS: usize = 100_000;

/// Checks that run together.
pub struct Profile {
    pub rules: Option<patterns::RuleSet>,
    pub images: Option<Arc<RuleInfo>>,
    pub verbatim: Option<Arc<RuleInfo>>,
}

/// The part of a text that is still in memory.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    pub text: &'a str,
    /// Where it begins in the whole text.
    pub base: usize,
    /// No more text follows.
    pub last: bool,
}

#[derive(Clone)]
pub struct Hit {
    pub rule: Arc<RuleInfo>,
    pub range: Range<usize>,
    /// The value that a placeholder stands for. Such a hit is an edit and not a finding.
    pub restores: Option<String>,
    /// What replaces the range if it is redacted.
    pub notice: &'static str,
}

impl Hit {
    pub fn new(rule: &Arc<RuleInfo>, range: Range<usize>) -> Self {
        Self { rule: rule.clone(), range, restores: None, notice: REDACTED }
    }

    pub fn action(&self) -> Action {
        self.rule.action.unwrap_or(Action::Warn)
    }

    /// The same hit where there is no way to edit.
    pub fn escalated(self) -> Self {
        match self.action() {
            Action::Redact => Self {
                rule: Arc::new(RuleInfo { action: Some(Action::Block), ..(*self.rule).clone() }),
                ..self
            },
            _ => self,
        }
    }

    pub fn finding(&self) -> Finding {
        finding(&self.rule, self.range.clone())
    }

    pub fn splice(&self) -> Splice {
        Splice::new(self.range.clone(), self.restores.as_deref().unwrap_or(self.notice))
    }
}

#[derive(Clone, Default)]
pub struct Search {
    /// Every hit that starts before this has been returned.
    pub decided: usize,
    rules: patterns::Cursor,
    images: Images,
    verbatim_at: usize,
    /// Hits that must wait for another check to pass them, so that hits come out in order.
    early: Vec<Hit>,
}

impl Search {
    /// The hits that no further text can change, in order. `tool` is given for a call's arguments.
    pub fn advance(
        &mut self,
        profile: &Profile,
        policy: &Policy,
        conversation: &mut Conversation,
        window: Window,
        tool: Option<&str>,
    ) -> Vec<Hit> {
        let mut hits = std::mem::take(&mut self.early);
        self.decided = window.base + window.text.len();
        if let Some(rules) = &profile.rules {
            rules.advance(&mut self.rules, conversation, window, tool, &mut hits);
            self.decided = self.decided.min(self.rules.at);
        }
        if let Some(rule) = &profile.images {
            let mut carries_data =
                |url: &str| super::checks::image_url::carries_data(url, &policy.image_hosts, conversation);
            self.images.advance(window, &mut carries_data, &mut |range, notice| {
                hits.extend((hits.len() <= MAX_HITS).then(|| Hit { notice, ..Hit::new(rule, range) }));
            });
            self.decided = self.decided.min(self.images.at);
        }
        if let Some(rule) = &profile.verbatim
            && let Some((system, index)) = conversation.system_text(policy.verbatim_run)
        {
            let runs = prompt_leak::advance(&mut self.verbatim_at, system, index, window);
            hits.extend(runs.into_iter().map(|range| Hit::new(rule, range)));
            self.decided = self.decided.min(self.verbatim_at);
        }
        if hits.is_empty() || hits.len() > MAX_HITS {
            return hits;
        }
        let matched = |hit: &Hit| {
            window.text[hit.range.start - window.base..hit.range.end - window.base].to_lowercase()
        };
        hits.retain(|hit| policy.allowed.is_empty() || !policy.allowed.contains(&matched(hit)));
        hits.sort_by_key(|hit| (hit.range.start, usize::MAX - hit.range.end));
        self.early = hits.split_off(hits.partition_point(|hit| hit.range.start < self.decided));
        hits
    }
}
