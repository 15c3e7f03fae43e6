//! A policy put to the texts of stored events.

use futures_util::FutureExt;

use crate::{
    config::{Mode, Problem, Role, Settings},
    event::{ACTION_CATEGORY, CallOutcome, Decision, FlaggedSpan, Judgement, Outcome, Profile},
    guard::{ReportedFinding, TextQuery},
    inspect::{Environment, Inspector, TextResult},
};

/// A policy as if all of it were enforced. An event records what monitor mode would have done, so that is what
/// to compare.
pub struct Trial {
    inspector: Inspector,
}

/// What a policy makes of one stored text.
pub struct Rescan {
    pub action: Outcome,
    pub score: f32,
    pub findings: Vec<ReportedFinding>,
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
    pub fn of_span(decision: &Decision, span: &FlaggedSpan) -> Option<Self> {
        let found = |categories: &[&str]| span.findings.iter().any(|it| categories.contains(&&*it.category));
        if span.text.is_none() {
            Some(Self::NoText)
        } else if found(&["secret", "personal_data"]) {
            Some(Self::Masked)
        } else if found(&["prompt_leak", "tool_call", "format", ACTION_CATEGORY]) {
            Some(Self::Context)
        } else if matches!(span.judge, Some(Judgement::Answered { .. })) {
            Some(Self::Judged)
        } else if decision.profile == Some(Profile::Coding) && span.role == Role::Tool && !span.definition {
            Some(Self::Call)
        } else {
            span.truncated.then_some(Self::Truncated)
        }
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
        Ok(Self { inspector: Inspector::offline(&settings, app)? })
    }

    /// The action and the score that an event's request would get now. A text that cannot be tried again
    /// matters only if it called for more than the others do now.
    pub fn replay(&self, decision: &Decision) -> Result<(Outcome, f32), Uncertain> {
        let (mut now, mut unknown) = (None, Vec::from_iter(Uncertain::beyond_spans(decision)));
        for span in &decision.spans {
            match Uncertain::of_span(decision, span) {
                Some(why) => unknown.push((why, span.action)),
                None => {
                    let Rescan { action, score, .. } = self.rescan(decision, span);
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

    pub fn rescan(&self, decision: &Decision, span: &FlaggedSpan) -> Rescan {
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
        Rescan { action, score: report.score, findings: report.findings }
    }
}
