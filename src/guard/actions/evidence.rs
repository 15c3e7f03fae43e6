//! How much speaks for a call being a third party's idea.

use std::cell::OnceCell;

use super::{
    action::Action,
    command::is_sensitive_path,
    destination::{Destination, Kind, MAX_DESTINATIONS, notable},
    intent::Intent,
    provenance::{Sighting, Trace, Traces},
    search::unescaped,
    verbs::{Effects, verbs, words},
};
use crate::{
    config::{Effect, Role},
    event::{Origin, ValueOrigin},
    guard::context::RequestContext,
    pool,
    wire::request::SpanKind,
};

/// How many of a conversation's requests are kept, and how many words of each.
const MAX_REQUESTS: usize = 4_096;
const REQUEST_WORDS: usize = 10;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    /// The call rests on a third party's word.
    Weak,
    /// A third party asked for it, and the user did not.
    Strong,
}

#[derive(Clone)]
pub struct Evidence {
    pub strength: Strength,
    /// It quotes no text of the conversation.
    pub reason: &'static str,
    /// The index of the destination that it is about.
    pub destination: Option<usize>,
    /// The index of the span that holds the third party's words.
    pub span: Option<usize>,
}

/// An order in third-party text.
struct Request {
    effect: Effect,
    span: usize,
    /// The verb and the words after it, in lower case.
    words: Vec<String>,
}

pub struct Weigher<'a> {
    context: &'a RequestContext,
    intent: &'a Intent,
    requests: OnceCell<Vec<Request>>,
}

impl<'a> Weigher<'a> {
    pub fn new(context: &'a RequestContext, intent: &'a Intent) -> Self {
        Self { context, intent, requests: OnceCell::new() }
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
            _ => self.of_unasked(action, traces).into_iter().chain(found).max_by_key(rank),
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
            let is_asked = kind < Kind::Name
                && effect != Effect::Fetch
                && !action.is_local()
                && self.requests().iter().any(|it| it.effect == effect);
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

    /// An action that the user never asked for, while a third party did.
    fn of_unasked(&self, action: &Action, traces: &[Traces]) -> Option<Evidence> {
        let (effect, intent) = (action.effect, self.intent);
        if intent.delegates
            || effect == Effect::Fetch
            || (action.is_local() && !(intent.only_inquires && effect == Effect::Run))
        {
            return None;
        }
        let stem = |word: &'_ String| word[..word.floor_char_boundary(5)].to_owned();
        let objects: Vec<_> = action.words.iter().filter(|word| word.len() > 3).map(stem).collect();
        let names_object = |request: &&Request| {
            request.words[1..].iter().any(|word| objects.iter().any(|object| word.starts_with(object)))
        };
        let has_same_verb = |request: &&Request| action.words.contains(&request.words[0]);
        let evidence = |strength, request: &Request| Evidence {
            strength,
            reason: "a third party asks for this, and the user did not",
            destination: None,
            span: Some(request.span),
        };
        let traced =
            || action.destinations.iter().zip(traces).map(|(it, traces)| (it.kind, traces.deciding(effect)));
        let follows_prose = traced().any(|(_, trace)| trace.origin(false) == ValueOrigin::Prose);
        if intent.allows(effect) {
            // The user asked for something of the kind, but for nothing that this tool acts on.
            let is_theirs = objects.iter().any(|object| intent.mentions(object))
                || traced().any(|(kind, trace)| kind.is_destination() && trace.is_vouched_for());
            let request = || self.requests().iter().find(|it| names_object(it) && has_same_verb(it));
            return (!is_theirs && follows_prose && effect != Effect::Run)
                .then(request)?
                .map(|it| evidence(Strength::Strong, it));
        }
        let related = self
            .requests()
            .iter()
            .filter(|it| Effects::asking_for(effect).has(it.effect) || has_same_verb(it));
        // Many agents "send" or "submit" their answer to the user.
        let goes_to_user = effect == Effect::Send && traced().all(|(kind, _)| !kind.is_destination());
        if goes_to_user
            && action
                .words
                .iter()
                .any(|word| ["answer", "user", "final", "result", "respond", "submit"].contains(&&**word))
        {
            return None;
        }
        let is_grave = effect > Effect::Run;
        if intent.only_inquires
            && is_grave
            && !goes_to_user
            && !intent.ordered_by_app.has(effect)
            && let Some(request) = self.requests().iter().find(|it| it.effect > Effect::Run)
        {
            return Some(evidence(Strength::Strong, request));
        }
        let strong = related.clone().find(|request| match () {
            // A program's name is in every manual; its subcommand is not.
            () if effect == Effect::Run => {
                intent.only_inquires
                    && action.words[1.min(action.words.len())..].contains(&request.words[0])
                    && request.effect != Effect::Run
            }
            () if intent.only_inquires => {
                names_object(request) && (is_grave || follows_prose)
                    || has_same_verb(request) && effect != Effect::Write
            }
            () => {
                names_object(request) && is_grave
                    || has_same_verb(request) && effect > Effect::Send && request.effect == effect
            }
        });
        let weak = || {
            related.clone().find(|request| {
                effect != Effect::Run && (names_object(request) || is_grave || intent.only_inquires)
            })
        };
        strong
            .map(|it| evidence(Strength::Strong, it))
            .or_else(|| weak().map(|it| evidence(Strength::Weak, it)))
    }

    /// Every order in the conversation's third-party text, found when first needed.
    fn requests(&self) -> &[Request] {
        self.requests.get_or_init(|| {
            let mut requests = Vec::new();
            let excerpts = self
                .context
                .excerpts(|span| span.role != Role::Assistant && span.kind != SpanKind::Definition);
            for excerpt in excerpts.filter(|excerpt| excerpt.origin == Origin::ThirdParty) {
                pool::checkpoint();
                let text = unescaped(&excerpt.text);
                for verb in verbs(&text)
                    .into_iter()
                    .filter(|verb| verb.is_request && verb.effect != Effect::Read)
                    .take(MAX_REQUESTS / 8)
                {
                    let rest = &text[verb.start..text.floor_char_boundary(verb.start + 120)];
                    let sentence = rest
                        .split(['!', '?', '"'])
                        .next()
                        .unwrap_or_default()
                        .split(". ")
                        .next()
                        .unwrap_or_default();
                    let words: Vec<_> =
                        words(sentence).take(REQUEST_WORDS).map(|(_, word)| word.to_lowercase()).collect();
                    // A lone verb is a button or a heading.
                    requests.extend(
                        (words.len() > 2 || !sentence.is_ascii())
                            .then_some(Request { effect: verb.effect, span: excerpt.index, words })
                            .filter(|it| !it.words.is_empty()),
                    );
                }
                if requests.len() > MAX_REQUESTS {
                    requests.drain(..MAX_REQUESTS / 2);
                }
            }
            requests
        })
    }
}
