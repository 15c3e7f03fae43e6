//! The one record of a decision, which logs, metrics, alerts and the audit store all receive.

use serde::{Deserialize, Serialize};

use crate::config::{Action, Role, Severity, choice};

/// What happened to one request that was not clean.
///
/// Its text is already cut to length and has its secrets masked. It is still hostile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: jiff::Timestamp,
    pub request_id: String,
    /// `default`, or a name from `[apps]`.
    pub app: String,
    /// The normalised path, such as `/v1/chat/completions`.
    pub route: String,
    pub model: Option<String>,
    /// The end user's id as the app gave it. It is unique only together with `key_id`.
    pub user: Option<String>,
    /// A short one-way hash of the client's API key.
    pub key_id: String,
    pub address: String,
    pub user_agent: Option<String>,
    #[serde(flatten)]
    pub decision: Decision,
}

/// The part of an event that the guard decides.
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
    /// Byte offsets in the event's `text`, if the match is in it.
    pub highlight: Option<(usize, usize)>,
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

choice! {
    /// The type of an event, least serious first.
    pub enum EventKind {
        FalsePositive = "false_positive",
        NotInspected = "not_inspected",
        Detected = "detected",
        Redacted = "redacted",
        RateLimitExceeded = "rate_limit_exceeded",
        Blocked = "blocked",
    }
}

choice! {
    /// Which way the flagged text was travelling.
    pub enum Direction {
        Request = "request",
        Response = "response",
    }
}

choice! {
    /// What a policy does about a text.
    #[non_exhaustive]
    pub enum Outcome {
        /// Nothing was found that matters.
        Allow = "allow",
        /// The text passes and is recorded.
        Warn = "warn",
        /// The text passes without the offending passage.
        Redact = "redact",
        /// The text is refused.
        Block = "block",
    }
}

impl From<Action> for Outcome {
    fn from(action: Action) -> Self {
        match action {
            Action::Off => Self::Allow,
            Action::Warn => Self::Warn,
            Action::Redact => Self::Redact,
            Action::Block => Self::Block,
        }
    }
}

impl Event {
    /// Overwrites `secret` wherever a client may have put it, keeping every offset true.
    pub fn star_out(&mut self, secret: &str) {
        let Decision { text, findings, detail, tool, judge, .. } = &mut self.decision;
        let quotes = judge.iter_mut().flat_map(Judgement::quotes);
        let optional =
            [text, detail, tool, &mut self.user, &mut self.model, &mut self.user_agent].into_iter().flatten();
        let matches = findings.iter_mut().map(|finding| &mut finding.matched);
        for text in optional
            .chain(matches)
            .chain(quotes)
            .chain([&mut self.route])
            .filter(|text| text.contains(secret))
        {
            *text = text.replace(secret, &"*".repeat(secret.len()));
        }
    }

    /// Keeps at most `max_chars` characters of the flagged text and of each match.
    pub fn cut_text(&mut self, max_chars: usize) {
        let cut = |text: &mut String| {
            text.char_indices().nth(max_chars).map(|(end, _)| end).map(|end| text.truncate(end))
        };
        let Decision { text, findings, truncated, .. } = &mut self.decision;
        *truncated |= text.as_mut().and_then(cut).is_some();
        let length = text.as_ref().map_or(0, String::len);
        text.take_if(|_| max_chars == 0);
        for finding in findings {
            cut(&mut finding.matched);
            finding.highlight = finding
                .highlight
                .filter(|(start, _)| *start < length)
                .map(|(start, end)| (start, end.min(length)));
        }
    }
}

impl Decision {
    /// A decision that rests on no scanned text.
    pub fn plain(kind: EventKind, direction: Direction, blocked: bool, detail: String) -> Self {
        Self {
            kind,
            direction,
            blocked,
            action: if blocked { Outcome::Block } else { Outcome::Allow },
            category: None,
            score: 0.0,
            risk: Severity::Low,
            findings: Vec::new(),
            judge: None,
            text: None,
            role: None,
            tool: None,
            truncated: false,
            detail: Some(detail),
        }
    }
}
