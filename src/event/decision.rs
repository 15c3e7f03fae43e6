//! All that was found in one request and its reply, and the summary of it.

use serde::{Deserialize, Serialize};

use super::{
    call::{CallOutcome, CallVerdict},
    kinds::{Direction, Outcome, Profile},
    span::{EventFinding, FlaggedSpan, Judgement, cut, cut_with_findings},
};
use crate::config::{EventKind, Role, Severity};

pub const MAX_FINDINGS: usize = 100;
/// The category of the findings that stand for tool calls.
pub const ACTION_CATEGORY: &str = "action";
/// Their rule, where the level decided and no rule of the operator's.
pub const ACTION_RULE: &str = "action-guard";

/// The part of an event that the guard decides.
///
/// `spans`, `calls` and `note` are the evidence. The fields before them sum it up, and describe its gravest
/// piece.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub direction: Direction,
    /// Whether the request or its reply was really refused; never in monitor mode.
    pub blocked: bool,
    /// What the policy calls for, which in monitor mode is what would have happened.
    pub action: Outcome,
    /// The category of the most severe finding.
    pub category: Option<String>,
    pub score: f32,
    pub risk: Severity,
    /// The findings in all texts.
    pub findings: Vec<EventFinding>,
    pub judge: Option<Judgement>,
    /// The most serious flagged text, and whose it was.
    pub text: Option<String>,
    pub role: Option<Role>,
    /// The tool that the text came from or went to.
    pub tool: Option<String>,
    /// Whether `text` is only a part of what was scanned.
    pub truncated: bool,
    /// Why, where there is no finding to say so: the limit that was hit, or what could not be read.
    pub detail: Option<String>,

    /// Each flagged text, gravest first.
    #[serde(default)]
    pub spans: Vec<FlaggedSpan>,
    /// How many more flagged texts there were than are kept.
    #[serde(default)]
    pub spans_omitted: usize,
    /// The verdicts on tool calls, gravest first.
    #[serde(default)]
    pub calls: Vec<CallVerdict>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
    pub profile: Option<Profile>,
    /// What the client was told in place of an answer or a call.
    pub answer: Option<String>,
}

/// Something that happened and rests on no scanned text. The decision's `detail` describes it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Note {
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub direction: Direction,
    pub blocked: bool,
}

/// Orders pieces of evidence: whether it was refused, its type, the policy's action, and the score.
pub type Gravity = (bool, EventKind, Outcome, u32);

pub fn gravity(kind: EventKind, action: Outcome, score: f32) -> Gravity {
    (kind == EventKind::Blocked, kind, action, (score * 1000.0) as u32)
}

impl Note {
    pub fn gravity(&self) -> Gravity {
        (self.blocked, self.kind, if self.blocked { Outcome::Block } else { Outcome::Allow }, 0)
    }
}

impl FlaggedSpan {
    pub fn gravity(&self) -> Gravity {
        gravity(self.kind, self.action, self.score)
    }
}

impl CallVerdict {
    /// A call that is put to the user counts as redacted: the reply goes on without it.
    fn gravity(&self) -> Option<Gravity> {
        let (kind, action) = match self.outcome {
            CallOutcome::Allow => return None,
            CallOutcome::Warn => (EventKind::Detected, Outcome::Warn),
            CallOutcome::Ask => (EventKind::Redacted, Outcome::Redact),
            CallOutcome::Block => (EventKind::Blocked, Outcome::Block),
        };
        Some(gravity(if self.enforced { kind } else { EventKind::Detected }, action, self.severity().floor()))
    }

    fn severity(&self) -> Severity {
        if self.outcome > CallOutcome::Warn { Severity::High } else { Severity::Medium }
    }

    /// Lets logs, metrics and filters by rule see a call as they see a text.
    fn finding(&self) -> Option<EventFinding> {
        (self.outcome > CallOutcome::Allow).then(|| EventFinding {
            rule: self.rule.clone().unwrap_or_else(|| ACTION_RULE.into()),
            category: ACTION_CATEGORY.into(),
            label: "a doubtful tool call".into(),
            severity: self.severity(),
            role: Role::Arguments,
            matched: self.destinations.first().map(|first| first.value.clone()).unwrap_or_default(),
            start: 0,
            end: 0,
            highlight: None,
        })
    }
}

impl Decision {
    /// A decision with no evidence yet. Its summary means nothing until `summarise` has succeeded.
    pub fn empty() -> Self {
        Self {
            kind: EventKind::Detected,
            direction: Direction::Request,
            blocked: false,
            action: Outcome::Allow,
            category: None,
            score: 0.0,
            risk: Severity::Low,
            findings: Vec::new(),
            judge: None,
            text: None,
            role: None,
            tool: None,
            truncated: false,
            detail: None,
            spans: Vec::new(),
            spans_omitted: 0,
            calls: Vec::new(),
            note: None,
            profile: None,
            answer: None,
        }
    }

    /// Derives the summary from the evidence, and says whether any of that calls for an event.
    pub fn summarise(&mut self) -> bool {
        let (span, call) = (self.spans.first(), self.calls.first());
        let gravities = [
            span.map(FlaggedSpan::gravity),
            call.and_then(CallVerdict::gravity),
            self.note.map(|it| it.gravity()),
        ];
        let Some(gravest) = gravities.into_iter().flatten().max() else { return false };
        let span = span.filter(|_| gravities[0] == Some(gravest));
        let call = call.filter(|_| span.is_none() && gravities[1] == Some(gravest));

        (self.blocked, self.kind, self.action, _) = gravest;
        (self.direction, self.score, self.role, self.tool) = match (span, call) {
            (Some(span), _) => (span.direction, span.score, Some(span.role), span.tool.clone()),
            (_, Some(call)) => {
                (Direction::Response, call.severity().floor(), Some(Role::Arguments), Some(call.tool.clone()))
            }
            _ => (self.note.map_or(self.direction, |note| note.direction), 0.0, None, None),
        };
        self.risk = Severity::of_score(self.score).unwrap_or(Severity::Low);
        self.text = span.and_then(|span| span.text.clone());
        self.truncated = span.is_some_and(|span| span.truncated);

        let in_spans = self.spans.iter().flat_map(|span| {
            let is_shown = span.text == self.text;
            let placed = move |it: &EventFinding| it.highlight.filter(|_| is_shown);
            span.findings.iter().map(move |it| EventFinding { highlight: placed(it), ..it.clone() })
        });
        let (leading, other) = self.calls.split_at(usize::from(call.is_some()));
        let [leading, other] = [leading, other].map(|calls| calls.iter().filter_map(CallVerdict::finding));
        let mut findings = Vec::<EventFinding>::new();
        for finding in leading.chain(in_spans).chain(other) {
            if findings.len() < MAX_FINDINGS && !findings.iter().any(|listed| listed.is_same(&finding)) {
                findings.push(finding);
            }
        }
        self.findings = findings;
        self.category = self.findings.first().filter(|_| self.role.is_some()).map(|it| it.category.clone());
        let judgements = self.spans.iter().map(|it| &it.judge).chain(self.calls.iter().map(|it| &it.judge));
        self.judge = judgements.flatten().next().cloned();
        true
    }

    /// Every string in it that a peer may have written.
    pub(super) fn texts(&mut self) -> impl Iterator<Item = &mut String> {
        let optional = [&mut self.text, &mut self.detail, &mut self.tool, &mut self.answer];
        (optional.into_iter().flatten())
            .chain(self.findings.iter_mut().map(|finding| &mut finding.matched))
            .chain(self.judge.iter_mut().flat_map(Judgement::quotes))
            .chain(self.spans.iter_mut().flat_map(FlaggedSpan::texts))
            .chain(self.calls.iter_mut().flat_map(CallVerdict::texts))
    }

    pub(super) fn cut(&mut self, max_chars: usize) {
        self.truncated |= cut_with_findings(&mut self.text, &mut self.findings, max_chars);
        self.spans.iter_mut().for_each(|span| span.cut(max_chars));
        self.calls.iter_mut().for_each(|call| call.cut(max_chars));
        if let Some(answer) = &mut self.answer {
            cut(answer, max_chars);
        }
        self.answer.take_if(|_| max_chars == 0);
    }
}
