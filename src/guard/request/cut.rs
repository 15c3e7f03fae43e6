//! The least that must be cut from a text to take an instruction out of it.

use std::{borrow::Cow, ops::Range, sync::Arc};

use super::{
    edit::{self, blanked, joined},
    scan::{Subject, borrowed},
    verdict::{Scanned, Verdict},
};
use crate::{
    config::Action,
    event::{Origin, Outcome},
    guard::{notice, policy::Guard},
};

/// How often a cut is widened before the whole text goes. Each round scans the text again.
const ROUNDS: usize = 4;

impl Guard {
    /// The verdicts on a span, each with passages whose removal leaves nothing that blocks.
    pub(super) fn scan_span(&self, subject: Subject, parts: &[Cow<str>]) -> Scanned {
        let mut scanned = self.weigh(subject, parts);
        for verdict in scanned.verdicts.iter_mut().filter(|verdict| verdict.action != Action::Off) {
            let document = scanned.document.clone().filter(|_| verdict.origin == Origin::ThirdParty);
            self.settle_passages(subject, parts, Arc::make_mut(verdict), document);
        }
        scanned
    }

    fn settle_passages(
        &self,
        subject: Subject,
        parts: &[Cow<str>],
        verdict: &mut Verdict,
        document: Option<Range<usize>>,
    ) {
        let text = joined(parts);
        let confine = |passages: Vec<Range<usize>>| match &document {
            Some(document) => self.within_document(&text, passages, document),
            None => passages,
        };
        let widest = || [document.clone(), Some(0..text.len())].into_iter().flatten();
        verdict.passages = confine(std::mem::take(&mut verdict.passages));
        if verdict.passages.is_empty() {
            verdict.passages.extend(widest().next());
        }
        // A user's own words are refused, or withheld whole from the history.
        let is_cut = verdict.on_block == Outcome::Redact
            || (verdict.on_block == Outcome::Block && verdict.origin != Origin::User);
        if verdict.action != Action::Block || !is_cut {
            return;
        }

        let origin = verdict.origin;
        let blocking = |parts: &[Cow<str>]| {
            let verdicts = self.weigh(subject, parts).verdicts;
            verdicts.into_iter().find(|it| it.action == Action::Block && it.origin == origin && !it.is_final)
        };
        let still_blocks = |passages: &[Range<usize>]| {
            let mut rest = borrowed(parts);
            edit::replace(
                &mut rest,
                &passages.iter().map(|range| (range.clone(), notice::PASSAGE_MARK)).collect::<Vec<_>>(),
            );
            blocking(&rest).is_some()
        };
        for _ in 0..ROUNDS {
            if !still_blocks(&verdict.passages) {
                return;
            }
            let Some(rest) = blocking(&blanked(parts, &verdict.passages)) else { break };
            let more = confine(rest.passages.clone());
            if more.is_empty() {
                break;
            }
            verdict.passages.extend(more);
        }
        for whole in widest() {
            verdict.passages = vec![whole];
            if !still_blocks(&verdict.passages) {
                return;
            }
        }
        verdict.resists_cuts = true;
    }

    /// The parts of `passages` that lie in the document, less its tags.
    fn within_document(
        &self,
        text: &str,
        passages: Vec<Range<usize>>,
        document: &Range<usize>,
    ) -> Vec<Range<usize>> {
        let mut confined = Vec::new();
        for passage in passages {
            let (mut start, end) = (passage.start.max(document.start), passage.end.min(document.end));
            if start >= end {
                continue;
            }
            for tag in self.documents.bare_tags(text, start..end).chain(std::iter::once(end..end)) {
                let stretch = &text[start..tag.start];
                let from = tag.start - stretch.trim_start().len();
                confined
                    .extend(Some(from..start + stretch.trim_end().len()).filter(|range| !range.is_empty()));
                start = tag.end;
            }
        }
        confined
    }
}
