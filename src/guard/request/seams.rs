//! Attacks that are spread over adjacent messages of one role, none of which is an attack alone.
//!
//! The start of each message is scanned together with the end of those before it. What is found at a message
//! depends on no later one, so it is the same on every turn; and each seam is short and cached, so a long history
//! costs one look-up for each.

use std::{borrow::Cow, collections::VecDeque, ops::Range, sync::Arc};

use super::{
    assessment::Assessment,
    discount,
    edit::{blanked, joined},
    scan::Subject,
    verdict::{Scanned, Verdict},
};
use crate::{
    config::{Action, Role},
    detect::Finding,
    event::CLASSIFIER_RULE,
    guard::policy::Guard,
    pool,
    wire::{
        Request,
        request::{Span, SpanKind},
    },
};

/// The bytes that are read on each side of a seam.
const REACH: usize = 256;

/// The most bytes that JSON takes to write one.
const MAX_ESCAPE: usize = 6;

/// Sets a seam's cache entry apart from those of spans.
const SEAM: u8 = 0x0f;

/// A scrap of a longer text can score near the threshold by chance. So where no rule matches, a seam of such scraps
/// must score this much more than either of its sides.
const MARGIN: f32 = 0.15;

/// What a seam shows of one message.
struct Edge {
    span: usize,
    /// Where `text` begins in the span's text.
    offset: usize,
    text: String,
    is_whole: bool,
}

impl Guard {
    /// A verdict for each span that holds part of such an attack. `None` if that would take a scan of more than
    /// `allowance` bytes.
    pub(super) fn scan_seams(
        &self,
        request: &Request,
        assessment: &Assessment,
        mut allowance: usize,
    ) -> Option<Vec<(usize, Verdict)>> {
        let Request { body, prompt, .. } = request;
        let spans = &prompt.spans;
        let size = |index: &usize| spans[*index].bytes() + spans[*index].parts.len();
        let is_message = |(_, span): &(usize, &Span)| {
            span.turn > 0
                && matches!(span.kind, SpanKind::Content | SpanKind::Caption)
                && self.detector.reads(span.role)
        };
        let first_user_turn = spans.iter().find(|span| span.role == Role::User).map(|span| span.turn);
        let (mut run, mut found) = (VecDeque::<usize>::new(), Vec::new());
        for (index, span) in spans.iter().enumerate().filter(is_message) {
            if assessment.flagged_in(index).iter().any(|it| it.verdict.action == Action::Block) {
                run.clear();
                continue;
            }
            if run.back().is_some_and(|last| !are_adjacent(&spans[*last], span)) {
                run.clear();
            }
            while run.iter().skip(1).map(size).sum::<usize>() >= REACH {
                run.pop_front();
            }
            run.push_back(index);
            if run.len() == 1 {
                continue;
            }

            // The text may be a document's, for which the user is not to blame.
            let has_document = run.iter().any(|index| assessment.document(*index).is_some());
            let tool = prompt.tool_name(span, body);
            let subject = Subject {
                role: if has_document { Role::Tool } else { span.role },
                kind: SpanKind::Content,
                tool: tool.as_deref(),
                follows_user: span.role == Role::User && Some(spans[run[0]].turn) > first_user_turn,
            };
            let kind = u8::from(subject.follows_user) << 7 | (subject.role as u8) << 4 | SEAM;
            let ends = run.iter().flat_map(|index| {
                spans[*index].parts.iter().flat_map(|part| both_ends(part.raw(body))).chain([""])
            });
            let key = self.cache.key(kind, ends.chain([subject.tool.unwrap_or_default()]));
            let scanned = match self.cache.get(key) {
                Some(scanned) => scanned,
                None => {
                    allowance = allowance.checked_sub(4 * REACH)?;
                    pool::checkpoint();
                    let scanned = self.scan_seam(subject, &edges(request, &run));
                    self.cache.insert(key, scanned.clone());
                    scanned
                }
            };
            if let Some(verdict) = scanned.verdicts.first() {
                found.extend(share_out(verdict, &edges(request, &run)));
                // What is cut cannot count against the next message too. A long one's end is still in play.
                run.retain(|kept| *kept == index && size(kept) > REACH);
            }
        }
        Some(found)
    }

    fn scan_seam(&self, subject: Subject, edges: &[Edge]) -> Scanned {
        let written: Vec<_> = edges.iter().map(|edge| Cow::from(&edge.text)).collect();
        let take_backs: Vec<_> =
            if subject.follows_user { discount::take_backs(&joined(&written)).collect() } else { Vec::new() };
        let parts = blanked(&written, &take_backs);
        let verdict = self.read(subject, &parts);
        let is_doubtful = edges.iter().any(|edge| !edge.is_whole)
            && verdict.findings.iter().all(|it| it.rule.id == CLASSIFIER_RULE);
        // A side that blocks alone does so only because it was taken out of its message.
        let needs_the_other = |side: &[Cow<str>]| {
            let alone = self.read(subject, side);
            alone.action != Action::Block && !(is_doubtful && alone.score + MARGIN > verdict.score)
        };
        let (before, after) = parts.split_at(parts.len() - 1);
        let is_attack = verdict.action == Action::Block && needs_the_other(before) && needs_the_other(after);
        Scanned { verdicts: is_attack.then(|| Arc::new(verdict)).into_iter().collect(), ..Scanned::default() }
    }
}

/// One message can hold several tool results, while a completion's several prompts never meet.
fn are_adjacent(first: &Span, next: &Span) -> bool {
    first.role == next.role
        && (next.turn == first.turn + 1 || (next.turn == first.turn && next.role == Role::Tool))
}

/// All of a string, as it is written, that a seam can show.
fn both_ends(raw: &str) -> [&str; 2] {
    let reach = REACH * MAX_ESCAPE;
    [&raw[..raw.floor_char_boundary(reach)], &raw[raw.floor_char_boundary(raw.len().saturating_sub(reach))..]]
}

/// The end of each message of `run`, but the start of its last.
fn edges(request: &Request, run: &VecDeque<usize>) -> Vec<Edge> {
    let edge = |index: &usize| {
        let text = request.prompt.spans[*index].text(&request.body);
        let range = match run.back() == Some(index) {
            true => 0..text.floor_char_boundary(REACH),
            false => text.ceil_char_boundary(text.len().saturating_sub(REACH))..text.len(),
        };
        Edge {
            span: *index,
            offset: range.start,
            is_whole: range.len() == text.len(),
            text: text[range].into(),
        }
    };
    run.iter().map(edge).collect()
}

/// Gives each message its part of a seam's verdict. No judge can lift it, since a judge sees one message at a time.
fn share_out(verdict: &Verdict, edges: &[Edge]) -> Vec<(usize, Verdict)> {
    let shares = |passages: &[Range<usize>]| {
        let mut start = 0;
        let share = |edge: &Edge| {
            let (from, to) = (start, start + edge.text.len());
            start = to + 1;
            let place = |at: usize| at.clamp(from, to) - from + edge.offset;
            let clipped = passages.iter().map(|passage| place(passage.start)..place(passage.end));
            let passages: Vec<_> = clipped.filter(|passage| !passage.is_empty()).collect();
            let span = passages.iter().map(|it| it.start).min()?..passages.iter().map(|it| it.end).max()?;
            let findings =
                verdict.findings.iter().map(|it| Finding { span: span.clone(), ..it.clone() }).collect();
            Some((edge.span, Verdict { findings, passages, is_final: true, ..verdict.clone() }))
        };
        edges.iter().filter_map(share).collect::<Vec<_>>()
    };
    let by_passage = shares(&verdict.passages);
    if by_passage.len() > 1 { by_passage } else { shares(std::slice::from_ref(&(0..usize::MAX))) }
}
