//! One flagged text of a request or a reply, as it is recorded.

use serde::{Deserialize, Serialize};

use super::kinds::{Direction, Origin, Outcome};
use crate::config::{EventKind, Role, Severity};

/// The rule that the classifier's findings are recorded under.
pub const CLASSIFIER_RULE: &str = "classifier";

/// A text that was not clean, and what became of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FlaggedSpan {
    /// What was done.
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub direction: Direction,
    /// What the policy calls for, which in monitor mode is what would have happened.
    pub action: Outcome,
    pub role: Role,
    pub origin: Origin,
    /// The tool that the text came from, went to or defines.
    pub tool: Option<String>,
    /// Whether the text is a tool's definition.
    pub definition: bool,
    /// Whether an earlier request of the conversation may have carried it.
    pub resent: bool,
    pub score: f32,
    pub findings: Vec<EventFinding>,
    pub judge: Option<Judgement>,
    pub text: Option<String>,
    /// The length of the text that was scanned.
    pub bytes: usize,
    /// Whether `text` is only a part of it.
    pub truncated: bool,
    /// The parts of `text` that were removed, or in monitor mode would have been. They are in order and apart.
    pub removed: Vec<Removal>,
    /// What stood in for the whole text, if none of it went on.
    pub instead: Option<String>,
}

/// A part of a span's text, and what the model or the user got in its place.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Removal {
    pub start: usize,
    pub end: usize,
    pub instead: String,
}

/// One finding, as it is recorded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventFinding {
    pub rule: String,
    pub category: String,
    pub label: String,
    pub severity: Severity,
    pub role: Role,
    pub matched: String,
    /// Byte offsets in the text that was scanned.
    pub start: usize,
    pub end: usize,
    /// Byte offsets in the `text` beside which the finding is listed, if the match is in it.
    pub highlight: Option<(usize, usize)>,
}

impl EventFinding {
    pub fn is_same(&self, other: &Self) -> bool {
        (&self.rule, self.role, self.start, self.end) == (&other.rule, other.role, other.start, other.end)
    }
}

/// What the judge said, or that it failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Judgement {
    Answered { malicious: bool, confidence: Severity, reason: String, patterns: Vec<String>, block: bool },
    Failed { error: String },
}

impl Judgement {
    /// The judge's own words, which may quote the text.
    pub fn quotes(&mut self) -> Vec<&mut String> {
        match self {
            Self::Answered { reason, patterns, .. } => patterns.iter_mut().chain([reason]).collect(),
            Self::Failed { .. } => Vec::new(),
        }
    }
}

impl FlaggedSpan {
    /// Whether it is the same text, flagged for the same reasons. What was done about it may differ.
    pub fn is_same(&self, other: &Self) -> bool {
        // A stream's text may be flagged while it grows, and again where a last event repeats all of it.
        let is_reply = self.direction == Direction::Response && self.role == other.role;
        let continues = |long: &Self, short: &Self| {
            long.text.as_ref().zip(short.text.as_ref()).is_some_and(|(long, short)| long.starts_with(short))
                && short.findings.iter().all(|it| long.findings.iter().any(|found| found.is_same(it)))
        };
        self.identity() == other.identity()
            || (is_reply && self.tool == other.tool && (continues(self, other) || continues(other, self)))
    }

    pub(super) fn identity(&self) -> impl PartialEq + Serialize {
        let findings: Vec<_> = self.findings.iter().map(|it| (&it.rule, it.start, it.end)).collect();
        (self.role, &self.tool, self.bytes, &self.text, findings)
    }

    /// Every string in it that a peer may have written.
    pub(super) fn texts(&mut self) -> impl Iterator<Item = &mut String> {
        let optional = [&mut self.text, &mut self.tool, &mut self.instead].into_iter().flatten();
        optional
            .chain(self.findings.iter_mut().map(|finding| &mut finding.matched))
            .chain(self.removed.iter_mut().map(|removal| &mut removal.instead))
            .chain(self.judge.iter_mut().flat_map(Judgement::quotes))
    }

    pub(super) fn cut(&mut self, max_chars: usize) {
        self.truncated |= cut_with_findings(&mut self.text, &mut self.findings, max_chars);
        let length = self.text.as_ref().map_or(0, String::len);
        self.removed.retain_mut(|removal| {
            removal.end = removal.end.min(length);
            removal.start < length
        });
    }
}

/// Cuts a text and the findings that point into it, and says whether the text lost anything.
pub(super) fn cut_with_findings(
    text: &mut Option<String>,
    findings: &mut [EventFinding],
    max_chars: usize,
) -> bool {
    let is_shortened = text.as_mut().is_some_and(|text| cut(text, max_chars));
    let length = text.as_ref().map_or(0, String::len);
    text.take_if(|_| max_chars == 0);
    for finding in findings {
        cut(&mut finding.matched, max_chars);
        finding.highlight = within(finding.highlight, length);
    }
    is_shortened
}

/// Keeps at most `max_chars` characters, and says whether there were more.
pub(super) fn cut(text: &mut String, max_chars: usize) -> bool {
    let end = text.char_indices().nth(max_chars).map(|(end, _)| end);
    text.truncate(end.unwrap_or(text.len()));
    end.is_some()
}

/// What is left of a range once its text has been cut to `length` bytes.
pub(super) fn within(range: Option<(usize, usize)>, length: usize) -> Option<(usize, usize)> {
    range.filter(|(start, _)| *start < length).map(|(start, end)| (start, end.min(length)))
}
