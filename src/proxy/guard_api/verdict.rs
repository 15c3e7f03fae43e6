//! What was decided about a text or a request, and how much of that a caller is told.

use serde::Serialize;

use super::object::Object;
use crate::{
    config::{Refusal, Role, Style},
    event::{CallOutcome, CallVerdict, EventKind, Outcome},
    guard::{Recorder, Report, ReportedFinding},
};

/// Stands in for a name that the policy does not reveal.
const WITHHELD: &str = "withheld";

pub(super) struct Verdict {
    /// As in `scan --jsonl`: as if the policy were enforced, and `Block` for a cut too.
    pub action: Outcome,
    pub score: f32,
    pub findings: Vec<Finding>,
    /// What the proxy would do under the policy's mode.
    pub outcome: Outcome,
    /// What the proxy would tell its client in place of an answer or a call.
    pub message: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Finding {
    #[serde(flatten)]
    pub found: ReportedFinding,
    /// None for a text that came alone.
    #[serde(flatten)]
    pub place: Option<Place>,
}

/// Which text of a request or reply a finding is in.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Place {
    pub role: Role,
    /// The index of its message in the request.
    pub message: Option<u32>,
}

/// A caller learns no more here than by sending the same text through the proxy.
#[derive(Clone, Copy)]
pub(super) struct Disclosure {
    /// How near a text came to a block, which the proxy's response headers say.
    scores: bool,
    /// What was found, which a specific refusal says.
    names: bool,
}

impl Verdict {
    pub fn new(Report { action, score, findings }: Report, recorder: &Recorder) -> Self {
        let decision = recorder.decision();
        let outcome = decision.map_or(Outcome::Allow, |decision| match decision.kind {
            _ if decision.blocked => Outcome::Block,
            EventKind::Redacted => Outcome::Redact,
            _ => decision.action.min(Outcome::Warn),
        });
        let findings = findings.into_iter().map(|found| Finding { found, place: None }).collect();
        Self { action, score, findings, outcome, message: decision.and_then(|it| it.answer.clone()) }
    }

    /// The verdict on a reply, from the record of its check.
    pub fn of_reply(recorder: &Recorder) -> Self {
        let (action, score) = recorder.decision().map_or((Outcome::Allow, 0.0), |it| (it.action, it.score));
        let action = if action == Outcome::Redact { Outcome::Block } else { action };
        let recorded = recorder.decision().into_iter().flat_map(|decision| &decision.findings);
        let findings = recorded.map(|it| Finding {
            found: ReportedFinding {
                rule: it.rule.clone(),
                category: it.category.clone(),
                label: it.label.clone(),
                severity: it.severity,
                start: it.start,
                end: it.end,
            },
            place: Some(Place { role: it.role, message: None }),
        });
        Self {
            findings: findings.collect(),
            ..Self::new(Report { action, score, findings: vec![] }, recorder)
        }
    }

    /// Adds the verdict on a later part of the same exchange, all but its score.
    pub fn absorb(&mut self, later: Self) {
        self.action = self.action.max(later.action);
        self.outcome = self.outcome.max(later.outcome);
        self.findings.extend(later.findings);
        self.message = later.message.or(self.message.take());
    }
}

impl Disclosure {
    pub fn new(refusal: &Refusal, is_admin: bool) -> Self {
        Self { scores: is_admin || refusal.headers, names: is_admin || refusal.style == Style::Specific }
    }

    /// Begins an answer with the members that sum it up.
    pub fn summary(self, action: Outcome, score: f32, outcome: Outcome) -> Object {
        // Without scores, only what the proxy would visibly do is told: no warning, and nothing in monitor mode.
        let is_told = self.scores || outcome > Outcome::Warn;
        let [action, outcome] = [action, outcome].map(|it| if is_told { it } else { Outcome::Allow });
        Object::default()
            .with("action", action)
            .with("score", self.scores.then_some(score))
            .with("outcome", outcome)
    }

    pub fn verdict(self, Verdict { action, score, mut findings, outcome, message }: Verdict) -> Object {
        if !(self.scores || (self.names && outcome > Outcome::Warn)) {
            findings.clear();
        }
        for Finding { found, .. } in findings.iter_mut().filter(|_| !self.names) {
            [found.rule, found.category, found.label] = [WITHHELD; 3].map(String::from);
        }
        self.summary(action, score, outcome).with("findings", findings).with("message", message)
    }

    pub fn calls(self, mut calls: Vec<CallVerdict>) -> Vec<CallVerdict> {
        calls.retain(|call| self.scores || (call.enforced && call.outcome > CallOutcome::Warn));
        for call in calls.iter_mut().filter(|_| !self.names) {
            call.judge = None;
            // The reason for a rule's verdict spells the rule out.
            if let Some(rule) = &mut call.rule {
                [*rule, call.reason] = [WITHHELD; 2].map(String::from);
            }
        }
        calls
    }
}
