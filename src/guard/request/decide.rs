//! From an assessment to the fate of a request: a refusal, or the edits with which it goes on.

use std::{
    borrow::Cow,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
    sync::Arc,
};

use super::{
    assessment::{Assessment, Flagged, NotInspected},
    edit::{self, joined},
    mask::Originals,
    scan::{Subject, borrowed},
};
use crate::{
    config::{Action, Mode, Warnings},
    detect::Finding,
    event::{Direction, EventKind, Judgement, Origin, Outcome},
    guard::{
        context::RequestContext,
        notice,
        policy::Guard,
        record::{Flag, Recorder},
    },
    pool,
    text::preview,
    wire::{
        MAX_TOOL_NAME, Request,
        request::{Span, SpanKind},
        splice::Splice,
    },
};

/// What is to happen to a request.
pub struct Decision {
    pub refusal: Option<Refusal>,
    /// The edits of the body, without the hardening text.
    pub splices: Vec<Splice>,
    pub hardening: Option<Splice>,
    /// The gravest thing that the policy calls for, also in monitor mode.
    pub outcome: Outcome,
    pub context: Arc<RequestContext>,
}

pub struct Refusal {
    pub message: String,
    /// The indexes of the spans in which the end user's own words are at fault. With none, nobody gets a strike.
    pub offending_spans: Vec<usize>,
    pub lockout: bool,
}

/// What the policy makes of one flagged text.
pub(in crate::guard) struct Treatment {
    /// The verdict's action once the judge has had its say.
    action: Action,
    /// What that does to the text when the policy is enforced.
    pub outcome: Outcome,
    /// The same with the rules in monitor mode counted.
    pub outcome_if_enforced: Outcome,
    is_false_alarm: bool,
}

/// The edits that one flagged text calls for.
#[derive(Default)]
struct Removal {
    ranges: Vec<(Range<usize>, &'static str)>,
    /// Nothing is left of the span but this notice.
    whole: Option<&'static str>,
}

/// One pass over a request's spans.
struct Pass<'a> {
    guard: &'a Guard,
    request: &'a Request,
    recorder: &'a mut Recorder,
    splices: Vec<Splice>,
    originals: Originals,
    outcome: Outcome,
    /// The findings that refuse the request.
    blocking: Option<Vec<Finding>>,
    offending_spans: Vec<usize>,
}

impl Guard {
    pub fn decide(&self, request: Arc<Request>, assessment: Assessment, recorder: &mut Recorder) -> Decision {
        recorder.set_profile(self.profile);
        for (index, definition) in &assessment.new_definitions {
            let Some(name) = request.prompt.tools[*index].name else { continue };
            let name = preview(name.raw(&request.body), MAX_TOOL_NAME);
            if self.known_tools.replace(&name, *definition) {
                recorder.note(
                    EventKind::Detected,
                    Direction::Request,
                    false,
                    format!("the definition of the tool `{name}` has changed"),
                );
            }
        }
        let mut pass = Pass {
            guard: self,
            request: &request,
            recorder,
            splices: request.prompt.repairs.clone(),
            originals: Originals::new(),
            outcome: Outcome::Allow,
            blocking: None,
            offending_spans: Vec::new(),
        };
        for (index, span) in request.prompt.spans.iter().enumerate() {
            pass.span(span, assessment.flagged_in(index));
        }
        for NotInspected { detail, refuses } in &assessment.not_inspected {
            let is_refused = *refuses && self.enforces();
            pass.recorder.note(EventKind::NotInspected, Direction::Request, is_refused, detail.clone());
            pass.outcome = pass.outcome.max(if *refuses { Outcome::Block } else { Outcome::Warn });
            pass.blocking = pass.blocking.or(is_refused.then(Vec::new));
        }
        let Pass { splices, originals, outcome, blocking, offending_spans, .. } = pass;
        let refusal = blocking.map(|findings| Refusal {
            message: self.refusal_message(&self.settings.refusal.message, &findings),
            lockout: findings.iter().any(|it| it.rule.lockout && it.rule.mode == Mode::Enforce),
            offending_spans,
        });
        if let Some(refusal) = &refusal {
            recorder.set_answer(&refusal.message);
        }
        let hardening = self.hardening.splice(&request.prompt);
        Decision {
            refusal,
            splices,
            hardening,
            outcome,
            context: Arc::new(RequestContext { request, assessment, originals }),
        }
    }

    /// Apps resend history, so only a text that `may_fail` can refuse a request. Any other is cut.
    pub(in crate::guard) fn treat(&self, flagged: &Flagged, may_fail: bool) -> Treatment {
        let verdict = &flagged.verdict;
        let (action, is_false_alarm) = self.after_judge(flagged);
        let outcome_of =
            |action| verdict.outcome(action).min(if may_fail { Outcome::Block } else { Outcome::Redact });
        let monitored = Some(verdict.action_if_enforced).filter(|monitored| *monitored > verdict.action);
        Treatment {
            action,
            outcome: outcome_of(action),
            outcome_if_enforced: outcome_of(action.max(monitored.unwrap_or(Action::Off))),
            is_false_alarm,
        }
    }

    /// The action once the judge has had its say, and whether the finding counts as a false alarm.
    fn after_judge(&self, Flagged { verdict, judgement, .. }: &Flagged) -> (Action, bool) {
        if !verdict.needs_judge() {
            let is_dismissed = self.settings.audit.warnings == Warnings::FalsePositive;
            return (verdict.action, is_dismissed && verdict.action == Action::Warn);
        }
        let at_least = if verdict.redactions().next().is_some() { Action::Redact } else { Action::Off };
        match judgement {
            None => (verdict.action, false),
            Some(Judgement::Answered { block: true, .. }) => (Action::Block, false),
            Some(Judgement::Answered { .. }) => (at_least, true),
            Some(Judgement::Failed { .. }) if verdict.has_high_evidence() => (verdict.action, false),
            Some(Judgement::Failed { .. }) => (at_least.max(Action::Warn), false),
        }
    }
}

impl Pass<'_> {
    fn span(&mut self, span: &Span, flagged: &[Flagged]) {
        let (guard, Request { body, prompt, .. }) = (self.guard, self.request);
        let fence = guard.fences.tag(span.role).filter(|_| span.kind.is_body());
        let subject = Subject { role: span.role, kind: span.kind, tool: None, follows_user: false };
        if flagged.is_empty() && fence.is_none() && !guard.sanitises(subject) && guard.masker.is_none() {
            return;
        }
        pool::checkpoint();
        let tool = prompt.tool_name(span, body);
        let original = span.read(body);
        let mut removal = Removal::default();
        for flagged in flagged {
            let Removal { ranges, whole } = self.flagged(span, flagged, tool.as_deref(), &joined(&original));
            removal.ranges.extend(ranges);
            removal.whole = removal.whole.or(whole);
        }

        let mut edited = borrowed(&original);
        if guard.enforces() {
            match removal.whole {
                Some(notice) => edit::withhold(&mut edited, notice),
                None => edit::replace(&mut edited, &removal.ranges),
            }
            edited = guard.forwarded(subject, edited);
            self.mask(span, tool.as_deref(), &mut edited);
        }
        for ((place, before), mut after) in span.parts.iter().zip(&original).zip(edited) {
            if after.trim().is_empty() && !before.trim().is_empty() {
                after = notice::EMPTIED.into();
            }
            if let Some(tag) = fence {
                after = guard.fences.wrap(tag, &after).into();
            }
            // Providers refuse a name with spaces, and `required` must still list the property by it.
            if span.kind == SpanKind::Definition && after != *before && !before.contains(' ') {
                let mut hasher = DefaultHasher::new();
                before.hash(&mut hasher);
                after = format!("withheld_{:08x}", hasher.finish() as u32).into();
            }
            if after != *before {
                self.splices.push(place.replace(&after));
            }
        }
    }

    /// Records a flagged text, and returns the edits that enforcing the policy makes in it.
    fn flagged(&mut self, span: &Span, flagged: &Flagged, tool: Option<&str>, text: &str) -> Removal {
        let (prompt, verdict) = (&self.request.prompt, &flagged.verdict);
        let may_fail = span.turn == 0 || prompt.newest_turn.is_none_or(|newest| span.turn >= newest);
        let treatment = self.guard.treat(flagged, may_fail);
        self.outcome =
            self.outcome.max(treatment.outcome).max(treatment.outcome_if_enforced.min(Outcome::Warn));

        let mut removal = Removal {
            ranges: verdict.redactions().map(|range| (range, notice::REDACTED)).collect(),
            whole: None,
        };
        if treatment.action == Action::Block && treatment.outcome == Outcome::Redact {
            if verdict.origin == Origin::User && verdict.on_block == Outcome::Block {
                removal.whole = Some(notice::HISTORY);
            } else if verdict.resists_cuts {
                removal.whole = Some(notice::PASSAGE);
            } else {
                removal.ranges.extend(verdict.passages.iter().map(|range| (range.clone(), notice::PASSAGE)));
            }
        }

        let kind = match treatment.outcome {
            Outcome::Block if self.guard.enforces() => EventKind::Blocked,
            Outcome::Redact if self.guard.enforces() => EventKind::Redacted,
            _ if treatment.is_false_alarm && treatment.outcome_if_enforced <= Outcome::Warn => {
                EventKind::FalsePositive
            }
            _ => EventKind::Detected,
        };
        if kind == EventKind::Blocked {
            self.blocking.get_or_insert_default().extend(verdict.findings.iter().cloned());
            // Asking about the wrong subject is no offence.
            let is_off_topic = verdict.findings.iter().all(|finding| finding.rule.category == "scope");
            self.offending_spans
                .extend((verdict.origin == Origin::User && !is_off_topic).then_some(flagged.span));
        }
        // A warning about history was recorded when that text was new.
        if prompt.is_new(span) || treatment.outcome_if_enforced >= Outcome::Redact {
            self.recorder.flag(Flag {
                origin: verdict.origin,
                judge: flagged.judgement.as_ref(),
                tool,
                score: verdict.score,
                definition: span.kind == SpanKind::Definition,
                removed: &removal.ranges,
                instead: removal.whole,
                resent: prompt.may_be_resent(span),
                ..Flag::new(
                    Direction::Request,
                    kind,
                    treatment.outcome_if_enforced,
                    span.role,
                    text,
                    &verdict.findings,
                )
            });
        }
        removal
    }

    fn mask(&mut self, span: &Span, tool: Option<&str>, parts: &mut [Cow<str>]) {
        let Some(masker) = self.guard.masker.as_ref().filter(|_| span.kind != SpanKind::Credential) else {
            return;
        };
        for part in parts {
            let (splices, findings) = masker.mask(part, &mut self.originals);
            if splices.is_empty() {
                continue;
            }
            if self.request.prompt.is_new(span) {
                let removed: Vec<_> = splices.iter().map(|it| (it.range.clone(), it.with.as_str())).collect();
                let flag = Flag::new(
                    Direction::Request,
                    EventKind::Redacted,
                    Outcome::Redact,
                    span.role,
                    part,
                    &findings,
                );
                self.recorder.flag(Flag {
                    tool,
                    removed: &removed,
                    resent: self.request.prompt.may_be_resent(span),
                    ..flag
                });
            }
            *part = edit::edit(part, splices).into();
        }
    }
}
