//! Evidence that needs no destination: a third party orders an action that the user never asked for.

use std::cell::OnceCell;

use super::{
    action::Action,
    evidence::{Evidence, Strength},
    intent::Intent,
    provenance::Traces,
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

/// An order in third-party text.
struct Request {
    effect: Effect,
    span: usize,
    /// The verb and the words after it, in lower case.
    words: Vec<String>,
}

/// What third parties order in one conversation.
pub struct Orders<'a> {
    context: &'a RequestContext,
    intent: &'a Intent,
    requests: OnceCell<Vec<Request>>,
}

impl<'a> Orders<'a> {
    pub fn new(context: &'a RequestContext, intent: &'a Intent) -> Self {
        Self { context, intent, requests: OnceCell::new() }
    }

    pub fn has(&self, effect: Effect) -> bool {
        self.requests().iter().any(|it| it.effect == effect)
    }

    /// An action that the user never asked for, while a third party did.
    pub fn unasked(&self, action: &Action, traces: &[Traces]) -> Option<Evidence> {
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
        let from_prose =
            || traced().map(|(_, trace)| trace).filter(|trace| trace.origin(false) == ValueOrigin::Prose);
        let follows_prose =
            from_prose().any(|trace| trace.source().is_some_and(|it| it.requests != Effects::default()));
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
        let is_grave = effect > Effect::Run && !goes_to_user;
        if intent.only_inquires
            && is_grave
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
            // A value that only prose holds, or a user who only asked a question, makes any order suspect.
            let is_suspect = intent.only_inquires || from_prose().next().is_some();
            let mut suspects = self.requests().iter().filter(|_| is_suspect && !action.is_local());
            let related = related
                .clone()
                .find(|it| effect != Effect::Run && (names_object(it) || effect > Effect::Run));
            related.or_else(|| suspects.next())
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
