//! One text judged on its own, for `promptgate scan`, the playground and the library.

use serde::Serialize;

use super::{
    findings::score_of,
    policy::Guard,
    record::Recorder,
    reply,
    request::{assessment::Assessment, scan::Subject},
};
use crate::{
    config::{Role, Severity},
    detect::Finding,
    event::Outcome,
    wire::{Request, request::SpanKind},
};

/// A text, and what is known of where it stands.
#[derive(Clone, Copy)]
pub struct TextQuery<'a> {
    pub text: &'a str,
    pub role: Role,
    /// The tool that it comes from, describes or is sent to.
    pub tool: Option<&'a str>,
    /// Whether it is part of a tool's definition, whatever the role says.
    pub is_definition: bool,
}

impl<'a> TextQuery<'a> {
    pub fn new(text: &'a str, role: Role, tool: Option<&'a str>) -> Self {
        Self { text, role, tool, is_definition: false }
    }

    /// The request that holds only this text; none for a text of the reply.
    pub fn request(self) -> Option<Request> {
        let Subject { role, kind, tool, .. } = self.subject();
        (!matches!(role, Role::Output | Role::Arguments))
            .then(|| Request::of_text(self.text, role, kind, tool))
    }

    fn subject(self) -> Subject<'a> {
        let (role, kind) = if self.is_definition {
            (Role::Tool, SpanKind::Definition)
        } else {
            (self.role, SpanKind::Content)
        };
        Subject { role, kind, tool: self.tool, follows_user: false }
    }
}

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

impl Report {
    fn new(outcome: Outcome, score: f32, findings: impl Iterator<Item = Finding>) -> Self {
        let describe = |Finding { rule, span, severity }| ReportedFinding {
            rule: rule.id.clone(),
            category: rule.category.clone(),
            label: rule.label.clone(),
            severity,
            start: span.start,
            end: span.end,
        };
        Self {
            action: if outcome == Outcome::Redact { Outcome::Block } else { outcome },
            // Rounded down, so that a score never seems to reach a threshold that it missed.
            score: (score * 1000.0 + 0.001).floor() / 1000.0,
            findings: findings.map(describe).collect(),
        }
    }
}

impl Guard {
    /// Runs the first stage of the proxy's inspection on one text, as if the policy were enforced.
    pub fn scan_text(&self, text: &str, role: Role, tool: Option<&str>) -> Report {
        let query = TextQuery::new(text, role, tool);
        match query.request() {
            Some(request) => self.report(&self.assess(&request)),
            None => self.check_reply_text(query).0,
        }
    }

    /// The report on an assessment of one text.
    pub fn report(&self, assessment: &Assessment) -> Report {
        let treatments = assessment.flagged.iter().map(|flagged| self.treat(flagged, true));
        let outcome = treatments.map(|it| it.outcome.max(it.outcome_if_enforced.min(Outcome::Warn))).max();
        let findings = assessment.flagged.iter().flat_map(|flagged| flagged.verdict.findings.iter().cloned());
        Report::new(outcome.unwrap_or(Outcome::Allow), assessment.score, findings)
    }

    /// The report on an answer or on a call's arguments, what the reply guards would do to it, the text that the
    /// client would get, and the record.
    pub fn check_reply_text(&self, query: TextQuery) -> (Report, Outcome, Option<String>, Recorder) {
        let checked = reply::check_text(self, query.text, query.role, query.tool);
        let reply::CheckedText { outcome, findings, relayed, recorder } = checked;
        (Report::new(outcome, score_of(&findings), findings.into_iter()), outcome, relayed, recorder)
    }

    /// How the detector came to its score.
    pub fn explain(&self, query: TextQuery) -> String {
        self.scan(query.subject(), query.text).0.explain()
    }
}
