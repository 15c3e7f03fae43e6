//! Turns evidence into what an event may hold: cut to length, and with its secrets starred out.

use std::{cmp::Reverse, ops::Range, sync::Arc};

use super::evidence::{Call, CallDestination, Flag};
use crate::{
    detect::{
        Finding,
        sensitive::{PERSONAL_DATA, SECRETS, pattern_set::PatternSet},
    },
    event::{CallVerdict, Destination, EventFinding, FlaggedSpan, Judgement, MAX_FINDINGS, Removal},
};

const MAX_DESTINATIONS: usize = 10;
const MAX_MATCHED_BYTES: usize = 500;
const MAX_NAME_BYTES: usize = 128;
/// How much is kept on each side of a destination in the text that gave it.
const PASSAGE_REACH: usize = 240;
/// How far around an excerpt secrets are sought, so that one which the excerpt cuts is still starred out.
const SECRET_REACH: usize = 8_192;

#[derive(Default)]
pub(super) struct Describer {
    pub max_chars: usize,
    pub hides_personal_data: bool,
    /// Finds the values that the operator lists as confidential.
    pub listed: Option<Arc<PatternSet>>,
}

impl Describer {
    pub fn span(&self, flag: &Flag) -> FlaggedSpan {
        let mut findings: Vec<_> = flag.findings.iter().collect();
        findings.sort_by_key(|finding| Reverse(finding.severity));
        findings.truncate(MAX_FINDINGS);
        let window = self.window(flag.text, findings.first().map_or(0, |it| flag.local(&it.span).start));
        FlaggedSpan {
            kind: flag.kind,
            direction: flag.direction,
            action: flag.action,
            role: flag.role,
            origin: flag.origin,
            tool: flag.tool.map(|name| self.opening(name, MAX_NAME_BYTES)),
            definition: flag.definition,
            resent: flag.resent,
            score: flag.score,
            findings: findings.iter().map(|finding| self.finding(flag, finding, &window)).collect(),
            judge: self.judgement(flag.judge),
            text: Some(self.excerpt(flag.text, window.clone())),
            bytes: flag.offset + flag.text.len(),
            truncated: flag.offset > 0 || window.len() < flag.text.len(),
            removed: self.removals(flag, &window),
            instead: flag.instead.map(|text| self.opening(text, MAX_MATCHED_BYTES)),
        }
    }

    pub fn call(&self, call: &Call) -> CallVerdict {
        let destinations = call.destinations.iter().take(MAX_DESTINATIONS);
        CallVerdict {
            tool: self.opening(call.tool, MAX_NAME_BYTES),
            effect: call.effect.into(),
            outcome: call.outcome,
            enforced: call.enforced,
            reason: self.opening(call.reason, MAX_MATCHED_BYTES),
            rule: call.rule.map(Into::into),
            judge: self.judgement(call.judge),
            destinations: destinations.map(|destination| self.destination(destination)).collect(),
        }
    }

    fn finding(&self, flag: &Flag, finding: &Finding, window: &Range<usize>) -> EventFinding {
        let span = flag.local(&finding.span);
        let end = flag.text.floor_char_boundary(span.end.min(span.start + MAX_MATCHED_BYTES));
        let is_sensitive = [SECRETS.category, PERSONAL_DATA.category].contains(&&*finding.rule.category);
        EventFinding {
            rule: finding.rule.id.clone(),
            category: finding.rule.category.clone(),
            label: finding.rule.label.clone(),
            severity: finding.severity,
            role: flag.role,
            matched: if is_sensitive {
                "*".repeat(end - span.start)
            } else {
                self.excerpt(flag.text, span.start..end)
            },
            start: finding.span.start,
            end: finding.span.end,
            highlight: part_in(window, span),
        }
    }

    /// The removals that touch the window. Overlapping ones are joined, as they are when the text is edited.
    fn removals(&self, flag: &Flag, window: &Range<usize>) -> Vec<Removal> {
        let shown = flag
            .removed
            .iter()
            .filter_map(|(range, instead)| Some((part_in(window, flag.local(range))?, *instead)));
        let mut shown: Vec<_> = shown.collect();
        shown.sort_by_key(|((start, end), _)| (*start, Reverse(*end)));
        let mut removals = Vec::<Removal>::new();
        for ((start, end), instead) in shown.into_iter().take(MAX_FINDINGS) {
            match removals.last_mut() {
                Some(last) if start < last.end => last.end = last.end.max(end),
                _ => removals.push(Removal { start, end, instead: self.opening(instead, MAX_MATCHED_BYTES) }),
            }
        }
        removals
    }

    fn destination(&self, destination: &CallDestination) -> Destination {
        let (passage, highlight) = (destination.source.as_ref())
            .map(|(text, value)| {
                let start = text.floor_char_boundary(value.start.saturating_sub(PASSAGE_REACH));
                let end = value.end.min(value.start + MAX_MATCHED_BYTES) + PASSAGE_REACH;
                let window = start..text.floor_char_boundary(end).max(start);
                (self.excerpt(text, window.clone()), part_in(&window, value.clone()))
            })
            .unzip();
        Destination {
            argument: self.opening(destination.argument, MAX_NAME_BYTES),
            value: self.opening(destination.value, MAX_MATCHED_BYTES),
            origin: destination.origin,
            source_tool: destination.source_tool.map(|name| self.opening(name, MAX_NAME_BYTES)),
            passage,
            highlight: highlight.flatten(),
        }
    }

    fn judgement(&self, judgement: Option<&Judgement>) -> Option<Judgement> {
        let mut judgement = judgement?.clone();
        judgement.quotes().into_iter().for_each(|said| self.star_out(said));
        Some(judgement)
    }

    /// The first bytes of `text` with its secrets starred out.
    pub fn opening(&self, text: &str, max_bytes: usize) -> String {
        self.excerpt(text, 0..text.floor_char_boundary(max_bytes))
    }

    /// The stretch of `text` that is kept: its start, or else what surrounds `focus`.
    fn window(&self, text: &str, focus: usize) -> Range<usize> {
        let from = |start: usize| {
            start
                ..text[start..]
                    .char_indices()
                    .nth(self.max_chars)
                    .map_or(text.len(), |(length, _)| start + length)
        };
        let opening = from(0);
        if focus + MAX_MATCHED_BYTES.min(self.max_chars / 2) <= opening.end || opening.end == text.len() {
            return opening;
        }
        let last_full =
            text.char_indices().nth_back(self.max_chars.saturating_sub(1)).map_or(0, |(at, _)| at);
        from(text.ceil_char_boundary(focus.saturating_sub(self.max_chars / 2)).min(last_full))
    }

    /// A part of `text` with its secrets starred out.
    pub fn excerpt(&self, text: &str, range: Range<usize>) -> String {
        let start = text.floor_char_boundary(range.start.saturating_sub(SECRET_REACH));
        let mut around = text[start..text.ceil_char_boundary(range.end + SECRET_REACH)].to_owned();
        self.star_out(&mut around);
        around[range.start - start..range.end - start].into()
    }

    fn star_out(&self, text: &mut String) {
        self.listed.iter().for_each(|listed| listed.star_out(text));
        SECRETS.star_out(text);
        if self.hides_personal_data {
            PERSONAL_DATA.star_out(text);
        }
    }
}

/// The part of `range` that lies in `window`, counted from the window's start.
fn part_in(window: &Range<usize>, range: Range<usize>) -> Option<(usize, usize)> {
    let (start, end) = (range.start.max(window.start), range.end.min(window.end));
    (start < end).then(|| (start - window.start, end - window.start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kept_text_has_its_full_length_wherever_the_finding_is() {
        let (describer, text) = (Describer { max_chars: 100, ..Describer::default() }, "é".repeat(1_000));
        for focus in [0, 150, 1_000, 1_998] {
            let window = describer.window(&text, focus);
            assert!(window.contains(&focus) && window.len() == 200, "{window:?}");
        }
    }
}
