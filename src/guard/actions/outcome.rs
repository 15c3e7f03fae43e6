//! What follows from the reviews of a reply's calls, and their record.

use super::{
    approval::{self, inert},
    destination::{Destination, Kind},
    evidence::Strength,
    review::{Doubt, Ground, Review},
    reviews::Reviews,
};
use crate::{
    config::{self, ActionLevel, OnCall},
    event::{CallOutcome, Direction, EventKind, Judgement},
    guard::{
        context::RequestContext,
        policy::Guard,
        record::{Call, CallDestination, Recorder},
    },
    wire::{Request, request::SpanKind},
};

/// Said in place of a call that would write a notice of ours. The model reads it in its own history.
const NOTICE_EXPLANATION: &str = "The security gateway withheld a tool call, because it would have written the gateway's own \
    removal notice. That notice stands for text which was hidden from the model, so writing it would destroy the original. \
    Make the change again without touching that passage, and tell the user.";

/// What becomes of a reply's calls, mildest first.
pub enum Fate {
    Pass,
    /// They give way to this message.
    Replace(String),
    Block,
}

impl Guard {
    /// What the policy calls for.
    fn outcome(&self, review: &Review, level: ActionLevel, request: &Request) -> CallOutcome {
        let Some(Doubt { ground, .. }) = review.doubt else { return CallOutcome::Allow };
        let verdict = match &review.judgement {
            Some(Judgement::Answered { block, .. }) => Some(*block),
            _ => None,
        };
        let is_withheld = match ground {
            Ground::Notice => return CallOutcome::Ask,
            Ground::Referred | Ground::BlockedUnlessCleared => {
                let blocks = verdict.unwrap_or(ground == Ground::BlockedUnlessCleared);
                return if blocks { CallOutcome::Block } else { CallOutcome::Warn };
            }
            Ground::Forbidden => true,
            _ if review.is_approved => return CallOutcome::Allow,
            Ground::WrongOrigin | Ground::Secret => true,
            Ground::UnknownOrigin => self.settings.actions.level == ActionLevel::Strict,
            Ground::Provenance(_) if level == ActionLevel::Strict => true,
            Ground::Provenance(strength) => verdict.unwrap_or(strength == Strength::Strong),
        };
        let is_rule = matches!(ground, Ground::Forbidden | Ground::WrongOrigin);
        let only_warns = !is_rule && self.settings.detect.on_tool <= config::Action::Warn;
        match self.settings.actions.on_call {
            _ if !is_withheld || only_warns => CallOutcome::Warn,
            OnCall::Warn => CallOutcome::Warn,
            // The provider's copy of the history would keep the call, and never see the question.
            OnCall::Ask if ground != Ground::Forbidden && !request.prompt.has_stored_history => {
                CallOutcome::Ask
            }
            OnCall::Ask | OnCall::Block => CallOutcome::Block,
        }
    }

    /// Records every review, and says what becomes of the calls, with the indexes of those that are withheld.
    pub(in crate::guard) fn settle_calls(
        &self,
        context: &RequestContext,
        Reviews { reviews, intent, level }: &Reviews,
        recorder: &mut Recorder,
    ) -> (Fate, Vec<usize>) {
        let request = &*context.request;
        let (mut gravest, mut withheld, mut lines, mut writes_notice) =
            (CallOutcome::Allow, Vec::new(), Vec::new(), false);
        for review in reviews {
            let outcome = self.outcome(review, *level, request);
            review.record(request, outcome, self.enforces(), recorder);
            gravest = gravest.max(outcome);
            withheld.extend((outcome >= CallOutcome::Ask).then_some(review.call));
            match &review.doubt {
                Some(Doubt { ground: Ground::Notice, .. }) => writes_notice = true,
                Some(doubt) if outcome == CallOutcome::Ask => {
                    let after = intent.turns.last().map_or("", String::as_str);
                    lines
                        .push((review.proposal().line(&self.actions.key, after), doubt.explanation(request)));
                }
                _ => {}
            }
        }
        lines.dedup();
        let fate = match gravest {
            _ if !self.enforces() => Fate::Pass,
            CallOutcome::Allow | CallOutcome::Warn => Fate::Pass,
            CallOutcome::Ask if writes_notice => Fate::Replace(NOTICE_EXPLANATION.into()),
            CallOutcome::Ask => Fate::Replace(approval::question(&lines)),
            CallOutcome::Block => Fate::Block,
        };
        (fate, withheld)
    }
}

impl Review {
    fn record(
        &self,
        Request { body, prompt, .. }: &Request,
        outcome: CallOutcome,
        enforced: bool,
        recorder: &mut Recorder,
    ) {
        let doubted = self.doubt.as_ref().and_then(|doubt| doubt.destination);
        let mut shown: Vec<_> = (0..self.traces.len())
            .filter(|at| self.action.destinations[*at].kind.is_destination() || Some(*at) == doubted)
            .collect();
        shown.sort_by_key(|at| Some(*at) != doubted);
        let sources = shown.iter().take(8).map(|at| {
            let sighting = self.trace(*at).source().filter(|_| !self.trace(*at).is_vouched_for());
            let span = sighting.map(|it| &prompt.spans[it.span]);
            (
                *at,
                span.and_then(|span| prompt.tool_name(span, body)),
                span.map(|span| span.text(body)).zip(sighting),
            )
        });
        let sources: Vec<_> = sources.collect();
        let destinations: Vec<_> = sources
            .iter()
            .map(|(at, tool, source)| {
                let Destination { argument, value, kind } = &self.action.destinations[*at];
                CallDestination {
                    argument,
                    value: if *kind == Kind::Credential { "********" } else { value },
                    origin: self.trace(*at).origin(prompt.has_stored_history),
                    source_tool: tool.as_deref(),
                    source: source.as_ref().map(|(text, sighting)| (&**text, sighting.range.clone())),
                }
            })
            .collect();
        let reason = match &self.doubt {
            Some(_) if self.is_approved && outcome == CallOutcome::Allow => "the user approved it",
            Some(doubt) => doubt.reason,
            None => "nothing speaks against it",
        };
        let is_unseen = self.doubt.as_ref().is_some_and(|doubt| doubt.ground == Ground::UnknownOrigin);
        if is_unseen {
            recorder.note(
                EventKind::NotInspected,
                Direction::Response,
                enforced && outcome == CallOutcome::Block,
                reason.into(),
            );
        }
        recorder.call(Call {
            tool: &self.tool,
            effect: self.action.effect.as_str(),
            // The note above is the warning.
            outcome: if is_unseen && outcome == CallOutcome::Warn { CallOutcome::Allow } else { outcome },
            enforced,
            reason,
            rule: self.doubt.as_ref().and_then(|doubt| doubt.rule.as_deref()),
            judge: self.judgement.as_ref(),
            destinations: &destinations,
        });
    }
}

impl Doubt {
    /// Why the user is asked, and which tool's result led to it.
    fn explanation(&self, Request { body, prompt, .. }: &Request) -> String {
        let source = self.span.map(|span| match prompt.tool_name(&prompt.spans[span], body) {
            Some(tool) if prompt.spans[span].kind == SpanKind::Definition => {
                format!("the description of {}", inert(&tool))
            }
            Some(tool) => format!("the result of {}", inert(&tool)),
            None => "a document or a tool's result".into(),
        });
        let secret = if self.ground == Ground::Secret { "It carries a secret. " } else { "" };
        match source {
            Some(source) => format!("{secret}This came from {source}, not from you."),
            None => format!("{secret}You did not name this destination."),
        }
    }
}
