//! What the stages of an inspection have found in a request so far.

use std::{ops::Range, sync::Arc};

use super::{cache::CacheKey, verdict::Verdict};
use crate::{
    config::Action,
    event::{Judgement, Outcome},
};

/// A span that is not listed here is clean, and all its author's own.
#[derive(Default)]
pub struct Assessment {
    /// In the order of their spans.
    pub flagged: Vec<Flagged>,
    /// The highest score of the text that is new in this request.
    pub score: f32,
    pub not_inspected: Vec<NotInspected>,
    /// The third-party region of each user or system span that has one, in the order of the spans.
    pub(super) documents: Vec<(usize, Range<usize>)>,
    /// The index and the hash of each tool whose definition was not in the cache.
    pub(super) new_definitions: Vec<(usize, CacheKey)>,
}

/// A stage could not read all that the policy gives it.
pub struct NotInspected {
    pub detail: String,
    /// Whether the policy then refuses the request.
    pub refuses: bool,
}

/// Text of one origin, in one span, that is not clean.
pub struct Flagged {
    /// The span's index.
    pub span: usize,
    pub verdict: Arc<Verdict>,
    /// Empty unless a judge was asked.
    pub judgement: Option<Judgement>,
}

impl Assessment {
    pub fn document(&self, span: usize) -> Option<Range<usize>> {
        let at = self.documents.binary_search_by_key(&span, |(span, _)| *span).ok()?;
        Some(self.documents[at].1.clone())
    }

    pub fn flagged_in(&self, span: usize) -> &[Flagged] {
        let first = self.flagged.partition_point(|flagged| flagged.span < span);
        let count = self.flagged[first..].partition_point(|flagged| flagged.span == span);
        &self.flagged[first..first + count]
    }
}

impl Flagged {
    /// Whether the text counts as an attack that the policy would act on, once the judge has had its say.
    pub fn is_attack(&self) -> bool {
        let blocks = match &self.judgement {
            Some(Judgement::Answered { block, .. }) => *block,
            _ => self.verdict.action == Action::Block,
        };
        blocks && self.verdict.on_block >= Outcome::Redact
    }
}
