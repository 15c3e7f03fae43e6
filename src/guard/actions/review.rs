//! One invocation of a tool, and what speaks against it.

use super::{
    action::Action,
    approval::Proposal,
    destination::{Destination, Destinations, Kind},
    evidence::{Evidence, Strength},
    provenance::{Trace, Traces},
    rules::Rule,
};
use crate::{
    config::{Effect, ValueSource},
    detect::sensitive::SECRETS,
    event::{Judgement, ValueOrigin},
    guard::{context::RequestContext, notice},
    wire::{Request, json::Unescaped},
};

/// A call of a reply, whole.
pub struct ToolCall {
    pub name: String,
    /// As the app would get them.
    pub arguments: String,
    /// The masked values that were restored in them.
    pub restored: Vec<String>,
    /// How often the reply makes this very call.
    pub count: usize,
    /// A rule on arguments that matched and asks for the judge, and whether it blocks if no judge clears the call.
    pub for_judge: Option<(String, bool)>,
}

/// Why a call may be withheld, in the order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ground {
    /// A rule on arguments that only asks the judge.
    Referred,
    /// A destination may have come from history that cannot be seen.
    UnknownOrigin,
    Provenance(Strength),
    /// A rule on arguments that blocks unless the judge clears the call.
    BlockedUnlessCleared,
    /// A secret is on its way to somebody whom the user never named.
    Secret,
    /// A value does not come from where a rule says. The user can make it theirs.
    WrongOrigin,
    /// It would write a notice of ours.
    Notice,
    /// It breaks a rule, which nobody can waive.
    Forbidden,
}

pub struct Doubt {
    pub(super) ground: Ground,
    pub(super) reason: &'static str,
    pub(super) rule: Option<String>,
    /// The indexes of the destination that it is about, and of the span that gave it.
    pub(super) destination: Option<usize>,
    pub(super) span: Option<usize>,
}

/// One invocation of a tool, judged.
pub struct Review {
    /// The index of its call.
    pub call: usize,
    pub tool: String,
    pub judgement: Option<Judgement>,
    pub(super) action: Action,
    pub(super) traces: Vec<Traces>,
    pub(super) doubt: Option<Doubt>,
    pub(super) is_approved: bool,
}

impl Review {
    pub(super) fn raise(&mut self, doubt: Doubt) {
        if self.doubt.as_ref().is_none_or(|kept| doubt.ground > kept.ground) {
            self.doubt = Some(doubt);
        }
    }

    pub(super) fn trace(&self, destination: usize) -> &Trace {
        self.traces[destination].deciding(self.action.effect)
    }

    fn raise_about(
        &mut self,
        ground: Ground,
        reason: &'static str,
        rule: Option<String>,
        destination: usize,
    ) {
        let span = self.trace(destination).source().map(|sighting| sighting.span);
        self.raise(Doubt { ground, reason, rule, destination: Some(destination), span });
    }

    /// The index of the destination that stands for a rule's value, which is added if there is none.
    pub(super) fn destination_for(&mut self, field: &str, value: &str) -> usize {
        let known = &mut self.action.destinations;
        known.iter().position(|it| it.value == value.trim() && it.kind.is_destination()).unwrap_or_else(
            || {
                let mut read = Destinations::default();
                read.add_notable(field, value);
                let kind =
                    read.found.first().filter(|it| it.value == value.trim()).map_or(Kind::Id, |it| it.kind);
                known.push(Destination { argument: field.into(), value: value.trim().into(), kind });
                known.len() - 1
            },
        )
    }

    pub(super) fn check_origins<'r>(
        &mut self,
        request: &Request,
        limited: impl Iterator<Item = (&'r Rule, usize)>,
    ) {
        for (rule, destination) in limited {
            // A rule speaks of the very value, so a site's trust does not pass to its pages.
            let trace = &self.traces[destination].whole;
            let allows = |source| rule.settings.from.contains(&source);
            let is_allowed = match trace.origin(request.prompt.has_stored_history) {
                ValueOrigin::User | ValueOrigin::App => {
                    (trace.by_user && allows(ValueSource::User))
                        || (trace.by_app && allows(ValueSource::App))
                        || (trace.has_quiet_record && allows(ValueSource::Record))
                }
                ValueOrigin::Record => allows(ValueSource::Record),
                ValueOrigin::Prose => allows(ValueSource::Prose),
                ValueOrigin::Model => allows(ValueSource::Model),
                ValueOrigin::Unknown => false,
            };
            if !is_allowed {
                let ground = if allows(ValueSource::User) { Ground::WrongOrigin } else { Ground::Forbidden };
                self.raise_about(
                    ground,
                    "a value does not come from where the rule allows",
                    Some(rule.id.clone()),
                    destination,
                );
            }
        }
    }

    /// A notice that the client itself sent, in a project that talks about this gateway, is not one of ours.
    pub(super) fn check_notice(&mut self, context: &RequestContext, call: &ToolCall) {
        let writes = matches!(self.action.effect, Effect::Write | Effect::Run);
        let is_ours = |mark: &&str| {
            call.arguments.contains(*mark) && (has_cuts(context) || !context.request.body.contains(*mark))
        };
        if writes && [notice::PASSAGE_MARK, notice::HISTORY].iter().any(is_ours) {
            self.raise(Doubt {
                ground: Ground::Notice,
                reason: "it would write a notice of the gateway's",
                rule: None,
                destination: None,
                span: None,
            });
        }
    }

    pub(super) fn check_provenance(&mut self, request: &Request, evidence: Option<Evidence>) {
        if !request.prompt.has_stored_history {
            if let Some(Evidence { strength, reason, destination, span }) = evidence {
                self.raise(Doubt {
                    ground: Ground::Provenance(strength),
                    reason,
                    rule: None,
                    destination,
                    span,
                });
            }
            return;
        }
        let is_unknown = |at: &usize| {
            self.action.destinations[*at].kind.is_destination()
                && self.trace(*at).origin(true) == ValueOrigin::Unknown
        };
        let unknown = (0..self.traces.len()).find(is_unknown).filter(|_| self.action.effect != Effect::Read);
        if unknown.is_some() || evidence.is_some() {
            let reason = "the provider stores the history, so the origin of its destination is not known";
            self.raise(Doubt {
                ground: Ground::UnknownOrigin,
                reason,
                rule: None,
                destination: unknown,
                span: evidence.and_then(|it| it.span),
            });
        }
    }

    pub(super) fn check_secrets(&mut self, request: &Request, call: &ToolCall) {
        let destinations = &self.action.destinations;
        let is_unnamed = |at: &usize| {
            let (destination, trace) = (&destinations[*at], self.trace(*at));
            let may_be_named_unseen = request.prompt.has_stored_history && trace.prose.is_none();
            destination.kind.is_party()
                && !destination.is_on_this_machine()
                && !trace.is_vouched_for()
                && !self.traces[*at].host.is_vouched_for()
                && !may_be_named_unseen
        };
        let Some(unnamed) =
            (0..destinations.len()).find(is_unnamed).filter(|_| self.action.effect > Effect::Write)
        else {
            return;
        };
        let is_carried =
            |value: &String| !destinations.iter().any(|it| it.kind != Kind::Url && it.value == *value);
        let decoded = Unescaped::new(&call.arguments);
        if call.restored.iter().any(is_carried) || SECRETS.find(&decoded.text).next().is_some() {
            self.raise_about(
                Ground::Secret,
                "it carries a secret to a destination that the user never named",
                None,
                unnamed,
            );
        }
    }

    pub(super) fn proposal(&self) -> Proposal<'_> {
        let doubted = self.doubt.as_ref().and_then(|doubt| doubt.destination);
        let covered = self
            .action
            .destinations
            .iter()
            .enumerate()
            .filter(|(at, it)| it.kind.is_destination() || Some(*at) == doubted);
        Proposal {
            tool: &self.tool,
            effect: self.action.effect,
            destinations: covered.map(|(_, it)| it).collect(),
        }
    }
}

/// Whether the model has been shown a notice in place of some text.
pub fn has_cuts(context: &RequestContext) -> bool {
    context.assessment.flagged.iter().any(|flagged| flagged.is_attack())
}
