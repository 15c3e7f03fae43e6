//! What a check finds in a reply.

use std::{ops::Range, sync::Arc};

use crate::{
    config::Action,
    detect::{Finding, RuleInfo},
    guard::{findings::finding, notice::REDACTED},
    wire::{json, splice::Splice},
};

/// A text with more matches than this is refused, to bound memory.
pub const MAX_MATCHES: usize = 100_000;

#[derive(Clone)]
pub struct Match {
    pub rule: Arc<RuleInfo>,
    pub range: Range<usize>,
    /// The value that a placeholder stands for. Such a match is an edit and not a finding.
    pub restores: Option<String>,
    /// What replaces the range if it is redacted.
    pub notice: &'static str,
    pub place: Place,
}

/// Where a match stands, which decides how its replacement must be written for JSON to stay JSON.
#[derive(Clone, Copy)]
pub enum Place {
    Text,
    JsonString,
    JsonNumber,
}

impl Match {
    pub fn new(rule: &Arc<RuleInfo>, range: Range<usize>) -> Self {
        Self { rule: rule.clone(), range, restores: None, notice: REDACTED, place: Place::Text }
    }

    pub fn action(&self) -> Action {
        self.rule.action.unwrap_or(Action::Warn)
    }

    /// The same match where there is no way to edit.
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
        let text = self.restores.as_deref().unwrap_or(self.notice);
        let written = match self.place {
            Place::Text => text.into(),
            Place::JsonString => json::escape(text),
            Place::JsonNumber => format!("\"{}\"", json::escape(text)),
        };
        Splice::new(self.range.clone(), written)
    }
}
