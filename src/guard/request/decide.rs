//! The decision on a request: assess each span, let the proxy put doubts to the judge, then decide and edit.

use std::{borrow::Cow, ops::Range, sync::Arc};

use super::{
    edit,
    mask::Originals,
    verdict::{Origin, PASSAGE_NOTICE, Verdict},
};
use crate::{
    config::{Action, Mode, Role, Warnings},
    detect::Finding,
    event::{Direction, EventKind, Judgement, Outcome},
    guard::{
        Guard, Recorder,
        record::Flag,
        reply::{Conversation, REDACTED},
    },
    wire::{
        request::{Prompt, Span},
        splice::Splice,
    },
};

/// Stands in for an earlier message that would be blocked.
const HISTORY_NOTICE: &str = "[message withheld by the security gateway]";

/// The spans of a request that are not clean.
pub struct Assessment {
    /// In the order of their spans.
    flagged: Vec<Flagged>,
    /// The highest score of the text that is new in this request.
    score: f32,
    /// The position of the model's last message. What follows it has not been seen before.
    last_answer: u32,
}

struct Flagged {
    span: usize,
    verdict: Arc<Verdict>,
    judgement: Option<Judgement>,
}

/// Where in the conversation a span stands.
struct Place {
    may_fail: bool,
    is_new: bool,
}

/// A text to put to the judge.
pub struct Doubt<'a> {
    pub text: String,
    pub role: Role,
    pub flagged: Vec<(Range<usize>, &'a str)>,
    /// Takes the answer. Left empty, it counts as a failure of the judge.
    pub judgement: &'a mut Option<Judgement>,
}

/// What is to happen to a request.
pub struct Ruling {
    pub refusal: Option<Refusal>,
    pub splices: Vec<Splice>,
    pub score: f32,
    /// What the reply guards need to know.
    pub conversation: Conversation,
}

pub struct Refusal {
    pub message: String,
    /// The end user is at fault, and not a tool.
    pub strike: bool,
    pub lockout: bool,
}

impl Assessment {
    /// The texts that call for a judge, newest first.
    pub fn doubts<'a>(
        &'a mut self,
        guard: &'a Guard,
        body: &'a str,
        prompt: &'a Prompt,
    ) -> impl Iterator<Item = Doubt<'a>> + Send {
        let doubtful = self.flagged.iter_mut().rev().filter(|flagged| flagged.verdict.needs_judge());
        doubtful.map(|Flagged { span, verdict, judgement }| {
            let span = &prompt.spans[*span];
            let mut text = edit::joined(&parts(body, span)).into_owned();
            guard.masker.iter().for_each(|masker| masker.star_out(&mut text));
            Doubt {
                text,
                role: span.role,
                flagged: verdict
                    .findings
                    .iter()
                    .map(|it| (it.span.clone(), it.rule.label.as_str()))
                    .collect(),
                judgement,
            }
        })
    }

    fn is_new(&self, span: &Span, prompt: &Prompt) -> bool {
        span.turn == 0 || span.turn > self.last_answer || Some(span.turn) == prompt.newest_turn
    }
}

impl Guard {
    pub fn assess(&self, body: &str, prompt: &Prompt) -> Assessment {
        self.assess_within(usize::MAX, body, prompt).expect("no body is that long")
    }

    /// Gives up rather than scan more than `allowance` bytes that are not in the cache.
    pub fn assess_within(&self, mut allowance: usize, body: &str, prompt: &Prompt) -> Option<Assessment> {
        let answers = prompt.spans.iter().filter(|span| span.role == Role::Assistant);
        let last_answer = answers.map(|span| span.turn).max().unwrap_or(0);
        let mut assessment = Assessment { flagged: Vec::new(), score: 0.0, last_answer };
        for (index, span) in prompt.spans.iter().enumerate() {
            let tool = span.tool.map(|name| name.read(body));
            let origin = Origin { role: span.role, kind: span.kind, tool: tool.as_deref() };
            if !self.reads(origin) {
                continue;
            }
            let texts = span.parts.iter().map(|part| part.raw(body)).chain([origin.tool.unwrap_or_default()]);
            let (score, verdict) =
                self.cache.get_or_assess((span.role as u8) << 4 | span.kind as u8, texts, || {
                    allowance =
                        allowance.checked_sub(span.parts.iter().map(|part| part.range().len()).sum())?;
                    let verdict = self.verdict(origin, &parts(body, span));
                    Some((verdict.score, (verdict.would != Action::Off).then(|| Arc::new(verdict))))
                })?;
            if assessment.is_new(span, prompt) {
                assessment.score = assessment.score.max(score);
            }
            assessment.flagged.extend(verdict.map(|verdict| Flagged {
                span: index,
                verdict,
                judgement: None,
            }));
        }
        Some(assessment)
    }

    pub fn decide(
        &self,
        body: &str,
        prompt: &Prompt,
        assessment: &Assessment,
        recorder: &mut Recorder,
    ) -> Ruling {
        let (mut splices, mut originals) = (Vec::new(), Originals::new());
        let (mut blocking, mut blocks, mut strike) = (Vec::<Finding>::new(), false, false);
        let mut flagged = assessment.flagged.iter().peekable();
        for (index, span) in prompt.spans.iter().enumerate() {
            let flagged = flagged.next_if(|flagged| flagged.span == index);
            let fence = self.fences.tag(span.role).filter(|_| span.kind.is_body());
            let sanitises = self.sanitises(Origin { role: span.role, kind: span.kind, tool: None });
            if flagged.is_none() && fence.is_none() && !sanitises && self.masker.is_none() {
                continue;
            }
            let tool = span.tool.map(|name| name.read(body));
            let origin = Origin { role: span.role, kind: span.kind, tool: tool.as_deref() };
            let is_new = assessment.is_new(span, prompt);
            let original = parts(body, span);
            let mut edited = original.clone();

            if let Some(flagged) = flagged {
                // Apps resend history, so only the newest turn may fail a request.
                let may_fail = span.turn == 0 || prompt.newest_turn.is_none_or(|newest| span.turn >= newest);
                let text = edit::joined(&original);
                if self.rule_on(flagged, origin, Place { may_fail, is_new }, &text, &mut edited, recorder)
                    == Outcome::Block
                {
                    strike |= span.role == Role::User;
                    blocking.extend(flagged.verdict.findings.iter().cloned());
                    blocks = true;
                }
            }
            if self.enforces() {
                edited = self.forwarded(origin, edited);
                self.mask(origin, &mut edited, &mut originals, is_new.then_some(&mut *recorder));
            }
            for ((place, before), mut after) in span.parts.iter().zip(&original).zip(edited) {
                if let Some(tag) = fence {
                    after = self.fences.wrap(tag, &after).into();
                }
                if after != *before {
                    splices.push(place.replace(&after));
                }
            }
        }
        splices.extend(self.hardening.splice(prompt));
        splices.extend(prompt.relink.clone());

        let refusal = blocks.then(|| Refusal {
            message: self.refusal_message(&self.settings.refusal.message, &blocking),
            lockout: blocking.iter().any(|it| it.rule.lockout && it.rule.mode == Mode::Enforce),
            strike,
        });
        let conversation = Conversation::new(&self.reply, body, prompt, originals);
        Ruling { refusal, splices, score: assessment.score, conversation }
    }

    /// Records a flagged span, edits it as the policy says, and returns what was done.
    fn rule_on(
        &self,
        flagged: &Flagged,
        origin: Origin,
        Place { may_fail, is_new }: Place,
        text: &str,
        parts: &mut [Cow<str>],
        recorder: &mut Recorder,
    ) -> Outcome {
        let verdict = &flagged.verdict;
        let (action, is_false_alarm) = self.after_judge(flagged);
        let outcome_of = |action| match self.treatment(origin.role, action) {
            Outcome::Block if !may_fail => Outcome::Redact,
            outcome => outcome,
        };
        let done = if self.enforces() { outcome_of(action) } else { outcome_of(action).min(Outcome::Warn) };
        let would = if verdict.would > verdict.action {
            outcome_of(action.max(verdict.would))
        } else {
            outcome_of(action)
        };

        if self.enforces() {
            let mut ranges: Vec<_> = verdict.redactions().map(|range| (range, REDACTED)).collect();
            let is_cut = action == Action::Block && done == Outcome::Redact;
            if is_cut && origin.role == Role::User && self.settings.detect.on_user == Action::Block {
                parts.fill(HISTORY_NOTICE.into());
            } else if is_cut && verdict.withheld {
                edit::withhold(parts, PASSAGE_NOTICE);
            } else {
                ranges.extend(
                    verdict.passages.iter().filter(|_| is_cut).map(|range| (range.clone(), PASSAGE_NOTICE)),
                );
                edit::replace(parts, &ranges);
            }
        }
        // A warning about history was recorded when that text was new.
        if is_new || would >= Outcome::Redact {
            let kind = match done {
                Outcome::Block => EventKind::Blocked,
                Outcome::Redact => EventKind::Redacted,
                _ if is_false_alarm && would <= Outcome::Warn => EventKind::FalsePositive,
                _ => EventKind::Detected,
            };
            recorder.flag(Flag {
                judge: flagged.judgement.as_ref(),
                tool: origin.tool,
                score: verdict.score,
                ..Flag::new(Direction::Request, kind, would, origin.role, text, &verdict.findings)
            });
        }
        done
    }

    /// The action once the judge has had its say, and whether the finding counts as a false alarm.
    fn after_judge(&self, Flagged { verdict, judgement, .. }: &Flagged) -> (Action, bool) {
        if !verdict.needs_judge() {
            let is_dismissed = self.settings.audit.warnings == Warnings::FalsePositive;
            return (verdict.action, is_dismissed && verdict.action == Action::Warn);
        }
        if self.settings.judge.is_none() {
            return (verdict.action, false);
        }
        let at_least = if verdict.redactions().next().is_some() { Action::Redact } else { Action::Off };
        match judgement {
            Some(Judgement::Answered { block: true, .. }) => (Action::Block, false),
            Some(Judgement::Answered { .. }) => (at_least, true),
            _ if verdict.has_high_evidence() => (verdict.action, false),
            _ => (at_least.max(Action::Warn), false),
        }
    }

    fn mask(
        &self,
        origin: Origin,
        parts: &mut [Cow<str>],
        originals: &mut Originals,
        mut recorder: Option<&mut Recorder>,
    ) {
        let Some(masker) = &self.masker else { return };
        for part in parts {
            let (splices, findings) = masker.mask(part, originals);
            if splices.is_empty() {
                continue;
            }
            if let Some(recorder) = &mut recorder {
                let flag = Flag::new(
                    Direction::Request,
                    EventKind::Redacted,
                    Outcome::Redact,
                    origin.role,
                    part,
                    &findings,
                );
                recorder.flag(Flag { tool: origin.tool, ..flag });
            }
            *part = edit::edit(part, splices).into();
        }
    }
}

fn parts<'a>(body: &'a str, span: &Span) -> Vec<Cow<'a, str>> {
    span.parts.iter().map(|part| part.read(body)).collect()
}
