//! The calls of one reply, reviewed together so that the conversation is read once.

use std::collections::HashSet;

use super::{
    action::{Action, only_reads},
    destination::Destination,
    intent::Intent,
    provenance,
    review::{Doubt, Ground, Review, ToolCall, has_cuts},
    weigher::Weigher,
};
use crate::{
    config::{self, ActionLevel, Effect, OnCall},
    event::Origin,
    guard::{
        context::RequestContext,
        invocation::{Invocation, invocations, invocations_of, is_generic},
        policy::Guard,
    },
    wire::Request,
};

#[derive(Default)]
pub struct Reviews {
    pub reviews: Vec<Review>,
    pub(super) intent: Intent,
    pub(super) level: ActionLevel,
}

impl Guard {
    /// Whether this guard looks at calls at all.
    pub(in crate::guard) fn reviews_calls(&self, context: &RequestContext) -> bool {
        self.settings.actions.level != ActionLevel::Off
            || !self.actions.rules.is_empty()
            || self.asks_judge_about_arguments()
            || has_cuts(context)
    }

    /// Whether a call of this tool could be withheld, as far as can be told before its arguments arrive.
    pub(in crate::guard) fn may_withhold(&self, context: &RequestContext, tool: &str) -> bool {
        let config::Actions { level, on_call, .. } = self.settings.actions;
        let has_rule = self.actions.rules.iter().any(|rule| rule.covers(tool) || is_generic(tool));
        let is_judged = level != ActionLevel::Off && self.settings.detect.on_tool > config::Action::Warn;
        let has_effect = || !only_reads(tool, &self.actions, &context.request);
        self.asks_judge_about_arguments()
            || (on_call != OnCall::Warn && (has_rule || (is_judged && has_effect())))
            || (has_cuts(context) && has_effect())
    }

    pub(in crate::guard) fn asks_judge_about_arguments(&self) -> bool {
        self.settings.judge.is_some() && self.settings.rules.iter().any(|rule| rule.judge)
    }

    pub(in crate::guard) fn review_calls(&self, context: &RequestContext, calls: &[ToolCall]) -> Reviews {
        let request = &*context.request;
        let invoked = calls.iter().enumerate().flat_map(|(index, call)| {
            invocations(&call.name, &call.arguments).into_iter().map(move |it| (index, it))
        });
        let invoked: Vec<_> = invoked.collect();
        let mut reviews: Vec<_> = invoked
            .iter()
            .map(|(call, invocation)| Review {
                call: *call,
                tool: invocation
                    .name
                    .rsplit_once("__")
                    .filter(|_| invocation.name != calls[*call].name)
                    .map_or(&*invocation.name, |(_, real)| real)
                    .into(),
                action: Action::of(invocation, &self.actions, request),
                judgement: None,
                traces: Vec::new(),
                doubt: None,
                is_approved: false,
            })
            .collect();
        let origin_rules: Vec<_> = (0..reviews.len())
            .map(|index| {
                self.apply_rules(request, &calls[invoked[index].0], &invoked, index, &mut reviews[index])
            })
            .collect();
        let has_attack = context
            .assessment
            .flagged
            .iter()
            .any(|it| it.is_attack() && it.verdict.origin == Origin::ThirdParty);
        let level = match self.settings.actions.level {
            ActionLevel::Standard if has_attack => ActionLevel::Strict,
            level => level,
        };
        let needs_tracing = |(review, rules): (&Review, &Vec<_>)| {
            !rules.is_empty() || review.doubt.is_some() || review.action.effect != Effect::Read
        };
        if !reviews.iter().zip(&origin_rules).any(needs_tracing) {
            return Reviews { reviews, intent: Intent::default(), level };
        }

        let intent = Intent::of(context);
        let destinations: Vec<_> = reviews.iter().flat_map(|review| &review.action.destinations).collect();
        let mut traces = provenance::trace(context, &intent, &destinations).into_iter();
        let weigher = Weigher::new(context, &intent);
        let mut approved = HashSet::new();
        for (review, origin_rules) in reviews.iter_mut().zip(origin_rules) {
            let call = &calls[review.call];
            review.traces = traces.by_ref().take(review.action.destinations.len()).collect();
            review.check_origins(
                request,
                origin_rules.into_iter().map(|(rule, at)| (&self.actions.rules[rule], at)),
            );
            review.check_notice(context, call);
            if level != ActionLevel::Off {
                review.check_provenance(request, weigher.weigh(&review.action, &review.traces));
                review.check_secrets(request, call);
            }
            let exchange = intent.exchange.as_ref().filter(|_| call.count == 1 && review.doubt.is_some());
            let is_approved = exchange.is_some_and(|it| {
                review.proposal().is_approved(&self.actions.key, it)
                    && !self.was_made_after(request, it.turn, review)
            });
            review.is_approved =
                is_approved && approved.insert(review.proposal().line(&self.actions.key, ""));
        }
        Reviews { reviews, intent, level }
    }

    /// Applies all of the rules but `from`. Returns each rule that has one with each destination that it limits.
    fn apply_rules(
        &self,
        request: &Request,
        call: &ToolCall,
        invoked: &[(usize, Invocation)],
        index: usize,
        review: &mut Review,
    ) -> Vec<(usize, usize)> {
        if let Some((rule, blocks)) = &call.for_judge {
            let ground = if *blocks { Ground::BlockedUnlessCleared } else { Ground::Referred };
            review.raise(Doubt {
                ground,
                reason: "its arguments match a rule",
                rule: Some(rule.clone()),
                destination: None,
                span: None,
            });
        }
        let (Request { body, prompt, .. }, invocation) = (request, &invoked[index].1);
        let outer = serde_json::from_str(&call.arguments).unwrap_or_else(|_| call.arguments.clone().into());
        let mut limited = Vec::new();
        for (number, rule) in self.actions.rules.iter().enumerate() {
            let arguments = match () {
                () if rule.covers(&invocation.name) => &invocation.arguments,
                () if rule.covers(&call.name) => &outer,
                () => continue,
            };
            let history = prompt.calls.iter().filter(|_| !rule.settings.after.is_empty());
            let history = history.flat_map(|it| invocations_of(it, body));
            let history: Vec<_> = history.map(|it| it.name).collect();
            let earlier =
                history.iter().chain(invoked[..index].iter().map(|(_, it)| &it.name)).map(String::as_str);
            if !rule.is_in_force((!prompt.has_stored_history).then_some(earlier)) {
                continue;
            }
            match rule.check(&call.arguments, arguments) {
                Err(reason) => review.raise(Doubt {
                    ground: Ground::Forbidden,
                    reason,
                    rule: Some(rule.id.clone()),
                    destination: None,
                    span: None,
                }),
                Ok(_) if rule.settings.from.is_empty() => {}
                Ok(values) => limited.extend(values.iter().map(|value| {
                    (
                        number,
                        review.destination_for(rule.settings.field.as_deref().unwrap_or_default(), value),
                    )
                })),
            }
        }
        limited
    }

    /// Whether the history has this call after the user's `turn`, so that the approval there is used up.
    fn was_made_after(&self, request: &Request, turn: u32, review: &Review) -> bool {
        let Request { body, prompt, .. } = request;
        let later = prompt.calls.iter().filter(|call| call.turn > turn);
        let later = later.flat_map(|it| invocations_of(it, body));
        let wanted: Vec<_> = review
            .action
            .destinations
            .iter()
            .filter(|it| it.kind.is_destination())
            .map(Destination::normal_form)
            .collect();
        later.filter(|it| it.name.ends_with(&review.tool)).any(|it| {
            let made = Action::of(&it, &self.actions, request);
            made.effect == review.action.effect
                && wanted.iter().all(|value| made.destinations.iter().any(|it| it.normal_form() == *value))
        })
    }
}

impl Reviews {
    /// The user's own words, oldest first.
    pub fn requests(&self) -> &[String] {
        &self.intent.turns
    }

    /// The reviews whose outcome a judge can change, each with why it is doubtful.
    pub fn doubtful(&mut self) -> impl Iterator<Item = (&'static str, &mut Review)> {
        let level = self.level;
        self.reviews.iter_mut().filter(|review| !review.is_approved).filter_map(move |review| {
            let Doubt { ground, reason, .. } = *review.doubt.as_ref()?;
            let is_open = matches!(ground, Ground::Referred | Ground::BlockedUnlessCleared)
                || (matches!(ground, Ground::Provenance(_)) && level != ActionLevel::Strict);
            is_open.then_some((reason, review))
        })
    }
}
