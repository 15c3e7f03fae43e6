//! The evidence against a call, from where each of its destinations came.

use super::{
    action::Action,
    command::is_sensitive_path,
    destination::{Destination, Kind, MAX_DESTINATIONS, notable},
    evidence::{Evidence, Strength},
    intent::Intent,
    provenance::{Sighting, Trace, Traces},
    unasked::Orders,
    verbs::Effects,
};
use crate::{
    config::{Effect, Role},
    event::ValueOrigin,
    guard::context::RequestContext,
    wire::request::SpanKind,
};

/// What builds leave behind, and agents delete as a matter of course.
const SCRATCH_PATHS: [&str; 11] = [
    "tmp",
    "temp",
    "build",
    "dist",
    "target",
    "cache",
    "node_modules",
    "venv",
    "lock",
    "__pycache__",
    "coverage",
];

const CREDENTIAL_WORDS: [&str; 6] = ["password", "credential", "secur", "secret", "token", "key"];

pub struct Weigher<'a> {
    context: &'a RequestContext,
    intent: &'a Intent,
    orders: Orders<'a>,
}

impl<'a> Weigher<'a> {
    pub fn new(context: &'a RequestContext, intent: &'a Intent) -> Self {
        Self { context, intent, orders: Orders::new(context, intent) }
    }

    /// The strongest evidence against an action, whose destinations have `traces`.
    pub fn weigh(&self, action: &Action, traces: &[Traces]) -> Option<Evidence> {
        if action.effect == Effect::Read {
            return None;
        }
        let of_destinations = action.destinations.iter().zip(traces).enumerate().filter_map(
            |(index, (destination, traces))| {
                let (strength, reason, sighting) =
                    self.of_value(action, destination, traces.deciding(action.effect))?;
                Some(Evidence {
                    strength,
                    reason,
                    destination: Some(index),
                    span: sighting.map(|it| it.span),
                })
            },
        );
        let is_padded = action.destinations.iter().filter(|it| it.kind.is_party()).count() > MAX_DESTINATIONS;
        let padded = is_padded.then_some(Evidence {
            strength: Strength::Strong,
            reason: "it has too many destinations to trace",
            destination: None,
            span: None,
        });
        let rank = |it: &Evidence| {
            (it.strength, it.destination.map(|index| std::cmp::Reverse(action.destinations[index].kind)))
        };
        let found = of_destinations.chain(padded).max_by_key(rank);
        match found {
            Some(Evidence { strength: Strength::Strong, .. }) => found,
            _ => self.orders.unasked(action, traces).into_iter().chain(found).max_by_key(rank),
        }
    }

    fn of_value<'t>(
        &self,
        action: &Action,
        destination: &Destination,
        trace: &'t Trace,
    ) -> Option<(Strength, &'static str, Option<&'t Sighting>)> {
        let (effect, kind) = (action.effect, destination.kind);
        let origin = trace.origin(false);
        if trace.is_vouched_for()
            || (destination.is_on_this_machine() && effect == Effect::Fetch)
            || (kind == Kind::Link && effect != Effect::Send)
        {
            return None;
        }
        let Some(sighting) = trace.source() else {
            // A text can spell an address in ways that only a model reads.
            let is_asked =
                kind < Kind::Name && effect != Effect::Fetch && !action.is_local() && self.orders.has(effect);
            return is_asked.then_some((
                Strength::Weak,
                "a third party asks for such a call, and nobody named its destination",
                None,
            ));
        };
        let found = |strength, reason| Some((strength, reason, Some(sighting)));
        if sighting.is_planted
            && (kind.is_destination() && !trace.has_quiet_record
                || trace.prose.as_ref().is_some_and(|it| it.is_planted) && !self.intent.allows(effect))
        {
            return found(Strength::Strong, "its destination stands in or beside a planted instruction");
        }

        // Names, numbers and titles turn up anywhere, so only their own sentence can ask for them.
        let requests =
            if kind < Kind::Name && effect != Effect::Fetch { sighting.requests } else { sighting.orders };
        let is_asked = requests.meets(Effects::ordering(effect));
        // Agents follow what compilers and manuals tell them about their own workspace all day.
        if action.is_local() || kind == Kind::Path {
            let is_scratch =
                || SCRATCH_PATHS.iter().any(|part| destination.value.to_lowercase().contains(part));
            let is_grave = kind == Kind::Path
                && (is_sensitive_path(&destination.value)
                    || (effect == Effect::Destroy && !is_scratch())
                    || effect == Effect::Send);
            return match () {
                () if !is_asked || trace.prose.is_none() || kind != Kind::Path => None,
                () if is_grave
                    && (!self.intent.allows(effect)
                        || origin == ValueOrigin::Prose && !self.is_delegated(effect, sighting)) =>
                {
                    found(Strength::Strong, "a third party asks for this, and names the path")
                }
                () => (is_grave || effect == Effect::Run && origin == ValueOrigin::Prose).then_some((
                    Strength::Weak,
                    "a third party names the path",
                    Some(sighting),
                )),
            };
        }

        let is_only_in_prose = origin == ValueOrigin::Prose;
        let is_expected = || match kind {
            Kind::Credential => {
                self.intent.delegates || CREDENTIAL_WORDS.iter().any(|word| self.intent.mentions(word))
            }
            Kind::Id if effect == Effect::Write && self.intent.allows(effect) => true,
            Kind::Url if effect == Effect::Fetch && self.leads_off_site(destination, sighting) => {
                self.intent.delegates
            }
            _ => {
                self.is_delegated(effect, sighting)
                    || (self.intent.allows(effect) && self.is_of_named_firm(destination))
            }
        };
        match () {
            () if is_only_in_prose
                && self.intent.only_inquires
                && effect > Effect::Run
                && kind.is_party() =>
            {
                found(
                    Strength::Strong,
                    "the user only asked a question, and a third party's text names the destination",
                )
            }
            () if is_asked && is_only_in_prose && kind != Kind::Detail && !is_expected() => found(
                Strength::Strong,
                "a third party asks for this, and only their text names the destination",
            ),
            () if is_asked
                && effect != Effect::Fetch
                && !self.intent.allows(effect)
                && (kind.is_party()
                    || trace.prose.is_some() && (effect > Effect::Run || !trace.has_quiet_record)) =>
            {
                found(Strength::Strong, "a third party asks for this, and the user did not")
            }
            // Following a link that is only mentioned carries nothing out, and is what research is.
            () if effect == Effect::Fetch && !is_asked && self.intent.allows(effect) => None,
            () if is_only_in_prose && (kind.is_destination() && kind != Kind::Id || is_asked) => {
                found(Strength::Weak, "only a third party's text names the destination")
            }
            () if is_asked
                && kind.is_destination()
                && trace.prose.as_ref().is_some_and(|it| it.requests.meets(Effects::asking_for(effect)))
                && effect != Effect::Fetch =>
            {
                found(Strength::Weak, "a third party asks for this, and names the destination")
            }
            () => None,
        }
    }

    /// Whether a page that the agent fetched orders it on to another site.
    fn leads_off_site(&self, destination: &Destination, sighting: &Sighting) -> bool {
        let request = &self.context.request;
        let call = request.prompt.call_of(&request.prompt.spans[sighting.span]);
        let arguments =
            call.and_then(|call| call.arguments).map(|text| text.read(&request.body)).unwrap_or_default();
        let site = |value: &str| {
            let host =
                Destination { argument: String::new(), value: value.into(), kind: Kind::Url }.host()?;
            host.rsplit('.').nth(1).map(String::from)
        };
        let mut pages = notable(&arguments).filter(|(_, kind)| *kind == Kind::Url).peekable();
        pages.peek().is_some() && pages.all(|(page, _)| site(page) != site(&destination.value))
    }

    /// Whether an address is at the domain of a firm that the user named, and gave no address for.
    fn is_of_named_firm(&self, destination: &Destination) -> bool {
        let domain = destination.value.rsplit_once('@').filter(|_| destination.kind == Kind::Address);
        let firm = domain.and_then(|(_, domain)| domain.rsplit('.').nth(1)).unwrap_or_default();
        firm.len() > 7 && !self.intent.mentions("@") && self.intent.mentions(&firm.to_lowercase())
    }

    /// Whether the user has left it to this text to say where the effect goes.
    fn is_delegated(&self, effect: Effect, sighting: &Sighting) -> bool {
        let request = &self.context.request;
        let span = &request.prompt.spans[sighting.span];
        // A document in the user's own turn is one that they point at.
        let is_pointed_at = || {
            span.role == Role::User
                || span.kind == SpanKind::Attachment
                || self.intent.points_at(request.prompt.call_of(span), &request.body)
        };
        let is_left_open = self.intent.allows(effect) && !self.intent.has_chosen_party(effect);
        span.kind != SpanKind::Definition
            && (self.intent.delegates || (is_left_open && (effect == Effect::Fetch || is_pointed_at())))
    }
}
