//! One text judged on its own, for `promptgate scan`, the playground and the library.

use serde::Serialize;

use super::{Guard, reply, request::verdict::Origin, score_of};
use crate::{
    config::{Action, Role, Severity},
    detect::Finding,
    event::Outcome,
    wire::request::SpanKind,
};

/// What a policy makes of a text.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// `Block` if the text would be refused or lose a passage; otherwise `Warn` or `Allow`.
    pub action: Outcome,
    /// From 0 to 1: low from 0.3, medium from 0.4, high from 0.7.
    pub score: f32,
    /// The evidence.
    pub findings: Vec<ReportedFinding>,
}

/// One piece of evidence in a [`Report`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReportedFinding {
    /// The rule's id.
    pub rule: String,
    /// The rule's category.
    pub category: String,
    /// What was found, in plain words.
    pub label: String,
    /// How strong the evidence is.
    pub severity: Severity,
    /// The byte offset at which the match starts.
    pub start: usize,
    /// The byte offset at which it ends.
    pub end: usize,
}

impl Guard {
    /// Runs the proxy's checks on one text as if the policy were enforced, without the judge.
    pub fn scan_text(&self, text: &str, role: Role, tool: Option<&str>) -> Report {
        let origin = Origin { role, kind: SpanKind::Content, tool };
        let (action, score, findings) = match role {
            Role::Output | Role::Arguments => {
                let (action, findings) = reply::check_text(self, text, role, tool);
                (action.into(), score_of(&findings), findings)
            }
            _ if !self.reads(origin) => (Outcome::Allow, 0.0, Vec::new()),
            _ => {
                let verdict = self.verdict(origin, &[text.into()]);
                let action = verdict.action.max(verdict.would.min(Action::Warn));
                (self.treatment(role, action), verdict.score, verdict.findings)
            }
        };
        let describe = |Finding { rule, span, severity }| ReportedFinding {
            rule: rule.id.clone(),
            category: rule.category.clone(),
            label: rule.label.clone(),
            severity,
            start: span.start,
            end: span.end,
        };
        Report {
            action: if action == Outcome::Redact { Outcome::Block } else { action },
            // Rounded down, so that a score never seems to reach a threshold that it missed.
            score: (score * 1000.0 + 0.001).floor() / 1000.0,
            findings: findings.into_iter().map(describe).collect(),
        }
    }

    /// How the detector came to its score.
    pub fn explain(&self, text: &str, role: Role, tool: Option<&str>) -> String {
        self.scan(Origin { role, kind: SpanKind::Content, tool }, text).0.explain()
    }
}
