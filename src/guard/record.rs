//! Gathers all that is found in one request and its reply into one decision, cut to length and with its
//! secrets starred out.

use std::ops::Range;

use super::score_of;
use crate::{
    config::{Role, Severity},
    detect::{
        Finding,
        sensitive::{PERSONAL_DATA, SECRETS},
    },
    event::{Decision, Direction, EventFinding, EventKind, Judgement, Outcome},
};

const MAX_FINDINGS: usize = 100;
const MAX_MATCHED_BYTES: usize = 500;
/// How far around an excerpt secrets are sought, so that one which the excerpt cuts is still starred out.
const SECRET_REACH: usize = 8_192;

/// One text that was not clean.
pub(super) struct Flag<'a> {
    pub direction: Direction,
    pub kind: EventKind,
    pub action: Outcome,
    pub role: Role,
    pub text: &'a str,
    /// Where `text` begins in the scanned text, to which the findings refer.
    pub offset: usize,
    pub findings: &'a [Finding],
    pub score: f32,
    pub tool: Option<&'a str>,
    pub judge: Option<&'a Judgement>,
}

impl<'a> Flag<'a> {
    pub fn new(
        direction: Direction,
        kind: EventKind,
        action: Outcome,
        role: Role,
        text: &'a str,
        findings: &'a [Finding],
    ) -> Self {
        Self {
            direction,
            kind,
            action,
            role,
            text,
            offset: 0,
            findings,
            score: score_of(findings),
            tool: None,
            judge: None,
        }
    }
}

/// The record of one request, which is empty while the request is clean.
#[derive(Default)]
pub struct Recorder {
    max_chars: usize,
    hides_personal_data: bool,
    decision: Option<Box<Decision>>,
    /// Texts and findings described so far. Past a bound, only a graver flag is worth the work.
    described: usize,
}

impl Recorder {
    pub(super) fn new(max_chars: usize, hides_personal_data: bool) -> Self {
        Self { max_chars, hides_personal_data, ..Self::default() }
    }

    pub fn decision(&self) -> Option<&Decision> {
        self.decision.as_deref()
    }

    pub fn take(&mut self) -> Option<Decision> {
        self.decision.take().map(|decision| *decision)
    }

    /// Takes over what `other` has recorded.
    pub fn absorb(&mut self, other: &mut Self) {
        other.take().into_iter().for_each(|decision| self.merge(decision));
    }

    /// Records something that rests on no scanned text.
    pub fn note(&mut self, kind: EventKind, direction: Direction, blocked: bool, detail: String) {
        self.merge(Decision::plain(kind, direction, blocked, detail));
    }

    pub(super) fn flag(&mut self, flag: Flag) {
        let is_graver =
            self.decision().is_none_or(|kept| (flag.kind, flag.action) > (kept.kind, kept.action));
        if self.described > 4 * MAX_FINDINGS && !is_graver {
            return;
        }
        let mut findings: Vec<_> = flag.findings.iter().collect();
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.severity));
        findings.truncate(MAX_FINDINGS);
        self.described += 1 + findings.len();
        let local = |span: &Range<usize>| {
            let [start, end] =
                [span.start, span.end].map(|at| at.saturating_sub(flag.offset).min(flag.text.len()));
            start..end
        };
        let window = self.window(flag.text, findings.first().map_or(0, |first| local(&first.span).start));
        let describe = |finding: &&Finding| {
            let span = local(&finding.span);
            let shown = span.start.max(window.start)..span.end.min(window.end);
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
                highlight: (!shown.is_empty())
                    .then(|| (shown.start - window.start, shown.end - window.start)),
            }
        };
        let mut judge = flag.judge.cloned();
        judge.iter_mut().flat_map(Judgement::quotes).for_each(|said| self.star_out(said));
        self.merge(Decision {
            kind: flag.kind,
            direction: flag.direction,
            blocked: flag.kind == EventKind::Blocked,
            action: flag.action,
            category: findings.first().map(|first| first.rule.category.clone()),
            score: flag.score,
            risk: Severity::of_score(flag.score).unwrap_or(Severity::Low),
            findings: findings.iter().map(describe).collect(),
            judge,
            truncated: flag.offset > 0 || window.len() < flag.text.len(),
            text: Some(self.excerpt(flag.text, window.clone())),
            role: Some(flag.role),
            tool: flag.tool.map(|name| name.chars().take(128).collect()),
            detail: None,
        });
    }

    /// Keeps the graver decision's text, and the findings of both.
    fn merge(&mut self, mut new: Decision) {
        let Some(kept) = &mut self.decision else {
            self.decision = Some(Box::new(new));
            return;
        };
        let rank = |it: &Decision| (it.blocked, it.kind, it.action, (it.score * 1000.0) as u32);
        if rank(&new) > rank(kept) {
            std::mem::swap(&mut **kept, &mut new);
        }
        let same_text = new.text == kept.text;
        for finding in new.findings {
            // Some APIs repeat a text several times.
            let place = |it: &EventFinding| (it.role, it.start, it.end);
            let is_repeat =
                kept.findings.iter().any(|it| it.rule == finding.rule && place(it) == place(&finding));
            if !is_repeat && kept.findings.len() < MAX_FINDINGS {
                kept.findings
                    .push(EventFinding { highlight: finding.highlight.filter(|_| same_text), ..finding });
            }
        }
        kept.judge = kept.judge.take().or(new.judge);
        kept.detail = kept.detail.take().or(new.detail);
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
        SECRETS.star_out(text);
        if self.hides_personal_data {
            PERSONAL_DATA.star_out(text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kept_text_has_its_full_length_wherever_the_finding_is() {
        let (recorder, text) = (Recorder::new(100, false), "é".repeat(1_000));
        for focus in [0, 150, 1_000, 1_998] {
            let window = recorder.window(&text, focus);
            assert!(window.contains(&focus) && window.len() == 200, "{window:?}");
        }
    }
}
