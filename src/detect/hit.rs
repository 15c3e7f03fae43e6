//! Where a rule matched or the classifier fired, before anything is added up.

use std::ops::Range;

use super::rules::entries::EntryId;
use crate::config::Severity;

/// A rule with more findings than this has the closest of them merged.
const MAX_PER_RULE: usize = 256;

#[derive(Clone)]
pub struct Hit {
    pub entry: EntryId,
    pub span: Range<usize>,
    /// The classifier's score; rules go by their severity.
    pub score: Option<f32>,
}

impl Hit {
    pub fn of_rule(index: usize, span: Range<usize>) -> Self {
        Self { entry: EntryId::Rule(index), span, score: None }
    }

    /// Joins each rule's overlapping hits, and then ever more distant ones until few enough are left.
    pub fn merge_close(hits: &mut Vec<Self>) {
        let level = |hit: &Self| (hit.entry, hit.score.and_then(Severity::of_score));
        hits.sort_by_key(|hit| (level(hit), hit.span.start));
        let mut merged = Vec::new();
        for same in hits.chunk_by(|a, b| level(a) == level(b)) {
            let (mut same, mut gap) = (same.to_vec(), 0);
            while gap == 0 || same.len() > MAX_PER_RULE {
                same.dedup_by(|next, kept| {
                    let join = next.span.start < kept.span.end + gap;
                    if join {
                        kept.span.end = kept.span.end.max(next.span.end);
                        kept.score = kept.score.zip(next.score).map(|(a, b)| a.max(b));
                    }
                    join
                });
                gap = gap * 2 + 1;
            }
            merged.append(&mut same);
        }
        *hits = merged;
    }
}
