//! A policy put to the texts of stored events.

use std::collections::BTreeSet;

use futures_util::FutureExt;

use crate::{
    config::{Mode, Problem, Reads, Role, Settings},
    event::{ACTION_CATEGORY, CallOutcome, Decision, FlaggedSpan, Judgement, Outcome, Profile},
    guard::{ReportedFinding, TextQuery},
    inspect::{Environment, Inspector, TextResult},
};

/// The categories of findings that only the judge or the remote classifier makes.
pub const OUTSIDE_MODELS: [&str; 2] = ["judge", "remote-classifier"];

/// A policy as if all of it were enforced. An event records what monitor mode would have done, so that is what
/// to compare.
pub struct Trial {
    inspector: Inspector,
    judge: Option<Reads>,
}

/// What a policy makes of one stored text.
pub struct Rescan {
    pub action: Outcome,
    pub score: f32,
    pub findings: Vec<ReportedFinding>,
    pub uncertain: Option<Uncertain>,
}

/// Why scanning a stored text again need not repeat its decision, even under the same config.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Uncertain {
    #[error("no text is stored")]
    NoText,
    #[error("only a part of the text is stored")]
    Truncated,
    #[error("the judge decided")]
    Judged,
    #[error("an outside model found it")]
    OutsideModel,
    #[error("the call that gave the result is not stored")]
    Call,
    #[error("the match is masked")]
    Masked,
    #[error("it depends on the rest of the request")]
    Context,
    #[error("the request had more flagged texts than are stored")]
    Omitted,
}

impl Uncertain {
    fn of_span(decision: &Decision, span: &FlaggedSpan) -> Option<Self> {
        let found = |categories: &[&str]| span.findings.iter().any(|it| categories.contains(&&*it.category));
        if span.text.is_none() {
            Some(Self::NoText)
        } else if found(&["secret", "personal_data"]) {
            Some(Self::Masked)
        } else if found(&["prompt_leak", "tool_call", "format", ACTION_CATEGORY]) {
            Some(Self::Context)
        } else if found(&OUTSIDE_MODELS) {
            Some(Self::OutsideModel)
        } else if decision.profile == Some(Profile::Coding) && span.role == Role::Tool && !span.definition {
            Some(Self::Call)
        } else {
            span.truncated.then_some(Self::Truncated)
        }
    }

    /// Whether the stored text can still show at least some of what was found.
    pub fn is_partial(self) -> bool {
        matches!(self, Self::Truncated | Self::Judged | Self::Call | Self::OutsideModel)
    }

    /// The evidence other than stored spans, each piece with the most that it may have called for.
    pub fn beyond_spans(decision: &Decision) -> impl Iterator<Item = (Self, Outcome)> {
        let calls = decision.calls.first().map(|gravest| match gravest.outcome {
            CallOutcome::Allow => Outcome::Allow,
            CallOutcome::Warn => Outcome::Warn,
            CallOutcome::Ask => Outcome::Redact,
            CallOutcome::Block => Outcome::Block,
        });
        let is_refused = decision.note.is_some_and(|note| note.blocked);
        let omitted = (decision.spans_omitted > 0).then_some((Self::Omitted, decision.action));
        let context = calls.into_iter().chain(is_refused.then_some(Outcome::Block));
        context.map(|action| (Self::Context, action)).chain(omitted)
    }
}

impl Trial {
    pub fn new(app: &str, settings: &Settings) -> Result<Self, Problem> {
        let mut settings = Settings { mode: Mode::Enforce, ..settings.clone() };
        settings.rules.iter_mut().for_each(|rule| rule.mode = Mode::Enforce);
        settings.overrides.iter_mut().for_each(|change| change.mode = None);
        Ok(Self {
            inspector: Inspector::offline(&settings, app)?,
            judge: settings.judge.map(|judge| judge.reads),
        })
    }

    /// The action and the score that an event's request would get now. A text that cannot be tried again
    /// matters only if it called for more than the others do now.
    pub fn replay(&self, decision: &Decision) -> Result<(Outcome, f32), Uncertain> {
        let (mut now, mut unknown) = (None, Vec::from_iter(Uncertain::beyond_spans(decision)));
        for span in &decision.spans {
            match self.retry(decision, span) {
                Rescan { uncertain: Some(why), .. } => unknown.push((why, span.action)),
                Rescan { action, score, .. } => {
                    let (gravest, highest) = now.unwrap_or((action, score));
                    now = Some((action.max(gravest), score.max(highest)));
                }
            }
        }
        let may_decide = |action: Outcome| now.is_none_or(|(known, _)| action > known);
        match unknown.into_iter().find(|(_, action)| may_decide(*action)) {
            Some((why, _)) => Err(why),
            None => now.ok_or(Uncertain::NoText),
        }
    }

    /// No judge is asked. Its verdict stands while the scan puts the same evidence to it, and does not matter
    /// once the text would not reach it.
    pub fn retry(&self, decision: &Decision, span: &FlaggedSpan) -> Rescan {
        let now = self.rescan(decision, span);
        let was_judged = matches!(span.judge, Some(Judgement::Answered { .. }));
        let Some(reads) = self.judge.filter(|_| was_judged && now.uncertain.is_none()) else { return now };
        let stored = span.findings.iter().map(|it| (&it.rule, it.severity, it.start, it.end));
        let found = now.findings.iter().map(|it| (&it.rule, it.severity, it.start, it.end));
        if now.action == Outcome::Allow && reads == Reads::Flagged {
            now
        } else if now.action != Outcome::Allow && BTreeSet::from_iter(stored) == BTreeSet::from_iter(found) {
            // A judge that confirms leaves it to the policy whether to cut or to refuse.
            let is_stopped = now.action.min(span.action) >= Outcome::Redact;
            Rescan { action: if is_stopped { now.action } else { span.action }, ..now }
        } else {
            Rescan { uncertain: Some(Uncertain::Judged), ..now }
        }
    }

    fn rescan(&self, decision: &Decision, span: &FlaggedSpan) -> Rescan {
        let guard = self.inspector.guard_under(decision.profile.unwrap_or(Profile::Chat));
        let query = TextQuery::new(span.text.as_deref().unwrap_or_default(), span.role, span.tool.as_deref());
        let query = TextQuery { is_definition: span.definition, ..query };
        let inspecting = self.inspector.inspect_text(guard, query, Environment::default());
        let TextResult { report, outcome, .. } = inspecting
            .now_or_never()
            .expect("with no outside model and no pool, there is nothing to wait for");
        // A message of the history is cut, where a new one would fail the request.
        let is_history = span.resent && span.role == Role::User && span.action < Outcome::Block;
        let action = if is_history { outcome.min(Outcome::Redact) } else { outcome };
        Rescan {
            action,
            score: report.score,
            findings: report.findings,
            uncertain: Uncertain::of_span(decision, span),
        }
    }
}
