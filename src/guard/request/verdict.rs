//! What a text of one origin amounts to. It depends on the text and the policy alone, so it can be cached, and
//! every turn and replica edits a message in the same way.

use std::ops::Range;

use crate::{
    config::{Action, Mode, Severity},
    detect::Finding,
    event::{Origin, Outcome},
};

#[derive(Clone)]
pub struct Verdict {
    pub origin: Origin,
    pub score: f32,
    /// Their offsets, like all here, are in the text of the whole span.
    pub findings: Vec<Finding>,
    /// What the enforced findings call for.
    pub action: Action,
    /// The same with the rules in monitor mode counted.
    pub action_if_enforced: Action,
    /// What a blocking action does to this text.
    pub on_block: Outcome,
    /// A block that no judge can lift: a shape limit, or a honeypot.
    pub is_final: bool,
    /// What to cut if the text is not to be refused as a whole.
    pub passages: Vec<Range<usize>>,
    /// No cut is enough, because the field names of its JSON carry the attack.
    pub resists_cuts: bool,
}

impl Verdict {
    pub fn clean(origin: Origin, on_block: Outcome) -> Self {
        Self {
            origin,
            score: 0.0,
            findings: Vec::new(),
            action: Action::Off,
            action_if_enforced: Action::Off,
            on_block,
            is_final: false,
            passages: Vec::new(),
            resists_cuts: false,
        }
    }

    /// Adds what another reading of the same text found. The worse result counts.
    pub fn absorb(&mut self, other: Self) {
        self.score = self.score.max(other.score);
        let is_known =
            |new: &Finding| self.findings.iter().any(|it| it.span == new.span && it.rule.id == new.rule.id);
        let new: Vec<_> = other.findings.into_iter().filter(|finding| !is_known(finding)).collect();
        self.findings.extend(new);
        // What only warns has passages too, for a judge to confirm. They must not widen a cut.
        if other.action == Action::Block && self.action != Action::Block {
            self.passages.clear();
        }
        if other.action == Action::Block || self.action != Action::Block {
            self.passages.extend(other.passages);
        }
        self.action = self.action.max(other.action);
        self.action_if_enforced = self.action_if_enforced.max(other.action_if_enforced);
        self.is_final |= other.is_final;
    }

    /// What `action` does to this text.
    pub fn outcome(&self, action: Action) -> Outcome {
        if action == Action::Block { self.on_block } else { action.into() }
    }

    pub fn enforced(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| finding.rule.mode == Mode::Enforce)
    }

    /// Findings that a judge may weigh: those that could lead to a block.
    fn evidence(&self) -> impl Iterator<Item = &Finding> {
        self.enforced().filter(|Finding { rule, .. }| {
            rule.judge || !matches!(rule.action, Some(Action::Warn | Action::Redact))
        })
    }

    pub fn has_high_evidence(&self) -> bool {
        self.evidence()
            .any(|finding| finding.severity == Severity::High || finding.rule.action == Some(Action::Block))
    }

    /// One high finding, two medium ones, or a rule that asks.
    pub fn needs_judge(&self) -> bool {
        let mediums = self.evidence().filter(|finding| finding.severity == Severity::Medium).count();
        !self.is_final
            && (self.has_high_evidence() || mediums >= 2 || self.evidence().any(|finding| finding.rule.judge))
    }

    pub fn redactions(&self) -> impl Iterator<Item = Range<usize>> {
        self.enforced()
            .filter(|it| it.rule.action == Some(Action::Redact))
            .map(|finding| finding.span.clone())
    }
}

/// What the scan makes of one span.
#[derive(Clone, Default)]
pub struct Scanned {
    pub score: f32,
    /// Its third-party region, if it is a user's or the app's message.
    pub document: Option<Range<usize>>,
    /// Those that are not clean: at most one for its author's own words, and one for its document.
    pub verdicts: Vec<std::sync::Arc<Verdict>>,
}
