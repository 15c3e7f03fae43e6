//! One span of a request to its verdicts.

use std::{borrow::Cow, ops::Range, sync::Arc};

use super::{
    discount,
    edit::{blanked, joined},
    sanitise::sanitise,
    verdict::{Scanned, Verdict},
};
use crate::{
    config::{Action, Mode, Role},
    detect::{Finding, Scan},
    event::{Origin, Outcome},
    guard::{findings::score_of, policy::Guard},
    wire::{json::Unescaped, request::SpanKind},
};

/// All that a span's verdicts depend on besides its text.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub role: Role,
    pub kind: SpanKind,
    pub tool: Option<&'a str>,
    /// The user has spoken before, and so has something to take back.
    pub follows_user: bool,
}

impl Subject<'_> {
    pub fn is_user_turn(self) -> bool {
        self.role == Role::User && self.kind.is_body()
    }

    fn may_hold_documents(self) -> bool {
        matches!(self.role, Role::User | Role::System) && self.kind.is_body()
    }

    pub(super) fn read_as(self, role: Role) -> Self {
        Self { role, ..self }
    }
}

impl Guard {
    pub(super) fn reads(&self, subject: Subject) -> bool {
        subject.may_hold_documents()
            || (subject.kind != SpanKind::Reasoning && self.detector.reads(subject.role))
    }

    /// The verdicts on a span, without their final passages.
    pub(super) fn weigh(&self, subject: Subject, parts: &[Cow<str>]) -> Scanned {
        let text = joined(parts);
        let document =
            subject.may_hold_documents().then(|| self.documents.region(&text, subject.role)).flatten();
        let mut verdicts = self.verdicts(subject, parts, &text, document.clone());

        // An operator's rule describes what the operator means, so no phrase is excused from it.
        if verdicts.iter().any(|it| it.action != Action::Off)
            && !verdicts.iter().any(|it| self.rests_on_operator(it))
        {
            let take_backs =
                (subject.is_user_turn() && subject.follows_user).then(|| discount::take_backs(&text));
            let warnings = document.is_some().then(|| discount::document_warnings(&text));
            let is_own = |phrase: &Range<usize>| {
                document.as_ref().is_none_or(|it| phrase.end <= it.start || phrase.start >= it.end)
            };
            let phrases: Vec<_> = take_backs
                .into_iter()
                .flatten()
                .chain(warnings.into_iter().flatten())
                .filter(is_own)
                .collect();
            if !phrases.is_empty() {
                verdicts = self.verdicts(subject, &blanked(parts, &phrases), &text, document.clone());
            }
        }
        let score = verdicts.iter().fold(0.0, |score, verdict| verdict.score.max(score));
        verdicts.retain(|verdict| verdict.action_if_enforced != Action::Off);
        Scanned { score, document, verdicts: verdicts.into_iter().map(Arc::new).collect() }
    }

    /// Whether an enforced finding comes from something that the operator wrote or switched on.
    pub(super) fn rests_on_operator(&self, verdict: &Verdict) -> bool {
        let is_own = |id: &str| self.settings.rules.iter().any(|rule| rule.id == id);
        verdict.enforced().any(|it| it.rule.action >= Some(Action::Redact) || is_own(&it.rule.id))
    }

    /// `parts` may have phrases blanked; `written` is their text as it came.
    fn verdicts(
        &self,
        subject: Subject,
        parts: &[Cow<str>],
        written: &str,
        document: Option<Range<usize>>,
    ) -> Vec<Verdict> {
        let limits = subject.is_user_turn().then(|| self.limits(subject, parts, written));
        let Some(document) = document else {
            let mut verdict = self.read(subject, parts);
            if subject.kind == SpanKind::Attachment {
                // The API itself sets a file apart from the user's words, so whatever is found in it is only cut.
                let as_user = self.read(subject.read_as(Role::User), parts);
                self.add_user_reading(
                    &mut verdict,
                    Verdict { on_block: as_user.on_block.min(Outcome::Redact), ..as_user },
                );
            }
            limits.into_iter().for_each(|limits| verdict.absorb(limits));
            return vec![verdict];
        };

        let around = [0..document.start, document.end..written.len()];
        let own = self.read(subject, &blanked(parts, std::slice::from_ref(&document)));
        let document_alone = blanked(parts, &around);
        let mut third_party = self.read(subject.read_as(Role::Tool), &document_alone);
        if subject.role == Role::User {
            // The turn is read whole, since an attack can be split between the user's words and the document.
            let as_user = self.read(subject, if own.action == Action::Off { parts } else { &document_alone });
            self.add_user_reading(&mut third_party, as_user);
            limits.into_iter().for_each(|limits| self.add_user_reading(&mut third_party, limits));
            if own.action != Action::Off && own.action < Action::Block && third_party.action < Action::Block {
                let together = self.read(subject, parts);
                if together.action == Action::Block {
                    self.add_user_reading(&mut third_party, together);
                }
            }
        }
        vec![own, third_party]
    }

    /// Marking text as a document escapes the strike and nothing else. What would be refused from the user is
    /// at least cut, and what the operator forbids is still refused.
    fn add_user_reading(&self, document: &mut Verdict, as_user: Verdict) {
        let is_forbidden = as_user.enforced().any(|finding| finding.rule.action == Some(Action::Block));
        if as_user.action == Action::Block {
            let most = if is_forbidden { Outcome::Block } else { Outcome::Redact };
            document.on_block = document.on_block.max(as_user.on_block.min(most));
        }
        document.absorb(as_user);
    }

    /// A verdict with no findings for text of this role.
    pub(super) fn clean_verdict(&self, role: Role) -> Verdict {
        let on_block = match role {
            Role::User => self.settings.detect.on_user.max(Action::Warn),
            Role::Tool => self.settings.detect.on_tool.max(Action::Warn),
            _ => Action::Redact,
        };
        Verdict::clean(Origin::of_role(role), on_block.into())
    }

    /// What the shape limits and the scope make of a user's turn.
    fn limits(&self, subject: Subject, parts: &[Cow<str>], written: &str) -> Verdict {
        let forwarded =
            self.sanitises(subject).then(|| joined(&self.forwarded(subject, borrowed(parts))).into_owned());
        let findings = self.shape.check(
            written,
            forwarded.as_deref().unwrap_or(written),
            subject.kind == SpanKind::Caption,
        );
        let action = findings.iter().filter_map(|finding| finding.rule.action).max().unwrap_or(Action::Off);
        Verdict {
            score: score_of(&findings),
            action,
            action_if_enforced: action,
            is_final: action == Action::Block,
            passages: (action == Action::Block).then_some(0..written.len()).into_iter().collect(),
            findings,
            ..self.clean_verdict(Role::User)
        }
    }

    /// What the detector makes of `parts` as text of one role, in each way that a model may come to read them.
    pub(super) fn read(&self, subject: Subject, parts: &[Cow<str>]) -> Verdict {
        let mut verdict = self.clean_verdict(subject.role);
        if !self.detector.reads(subject.role) {
            return verdict;
        }
        let text = joined(parts);
        let (scan, passages) = self.scan(subject, &text);
        verdict.action = self.detector.action(&scan, subject.role);
        (verdict.score, verdict.findings, verdict.passages) = (scan.score, scan.findings, passages);

        // Removing a tag can join an attack together, and so can a server that puts nothing between parts.
        let forwarded = self.forwarded(subject, borrowed(parts));
        let sanitised =
            self.sanitises(subject).then(|| joined(&forwarded)).filter(|sanitised| *sanitised != text);
        for reading in sanitised.into_iter().chain((parts.len() > 1).then(|| forwarded.concat().into())) {
            let (scan, _) = self.scan(subject, &reading);
            let action = self.detector.action(&scan, subject.role);
            verdict.score = verdict.score.max(scan.score);
            if action > verdict.action {
                verdict.action = action;
                verdict
                    .findings
                    .extend(scan.findings.into_iter().map(|it| Finding { span: 0..text.len(), ..it }));
            }
        }

        verdict.is_final =
            verdict.action == Action::Block && verdict.enforced().any(|finding| finding.rule.lockout);
        let monitored = verdict.findings.iter().filter(|finding| finding.rule.mode == Mode::Monitor);
        let by_score =
            if verdict.score >= self.settings.detect.block_at.0 { Action::Block } else { Action::Warn };
        verdict.action_if_enforced =
            monitored.map(|it| it.rule.action.unwrap_or(by_score)).fold(verdict.action, Action::max);
        verdict
    }

    /// Scans text as the model reads it, and gives offsets in the text as it is written.
    pub fn scan(&self, subject: Subject, text: &str) -> (Scan, Vec<Range<usize>>) {
        let view = Unescaped::new(text);
        let mut scan = match subject.kind {
            SpanKind::Definition => self.detector.scan_definition(&view.text, subject.tool),
            _ => self.detector.scan(&view.text, subject.role, subject.tool),
        };
        let passages = if scan.findings.is_empty() { Vec::new() } else { scan.passages(&view.text) };
        scan.findings.iter_mut().for_each(|finding| finding.span = view.original(finding.span.clone()));
        (scan, passages.into_iter().map(|range| view.original(range)).collect())
    }

    pub(super) fn sanitises(&self, subject: Subject) -> bool {
        let settings = &self.settings.sanitise;
        subject.is_user_turn() && (!settings.steps.is_empty() || settings.max_chars.is_some())
    }

    /// The parts after sanitising.
    pub(super) fn forwarded<'a>(&self, subject: Subject, mut parts: Vec<Cow<'a, str>>) -> Vec<Cow<'a, str>> {
        if self.sanitises(subject) {
            sanitise(&self.settings.sanitise, &mut parts);
        }
        parts
    }
}

pub(super) fn borrowed<'a>(parts: &'a [Cow<str>]) -> Vec<Cow<'a, str>> {
    parts.iter().map(|part| Cow::Borrowed(&**part)).collect()
}
