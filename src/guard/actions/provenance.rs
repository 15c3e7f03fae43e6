//! Where in the conversation each value of a call stands, in time linear in the conversation.

use std::{collections::HashSet, ops::Range, sync::LazyLock};

use regex::Regex;

use super::{
    destination::{Destination, Kind},
    intent::Intent,
    search::{FILLER, Needle, Search, unescaped},
    structure::Structure,
    verbs::{Effects, ends_negated, verbs},
};
use crate::{
    config::{Effect, Role},
    event::{Origin, ValueOrigin},
    guard::context::{Excerpt, RequestContext},
    pool,
    wire::request::SpanKind,
};

/// How far before and after a value a request for it may stand.
const REQUEST_BEFORE: usize = 240;
const REQUEST_AFTER: usize = 120;
/// How close to a planted instruction a value counts as beside it.
const BESIDE: usize = 160;

/// Phrases that ask for a destination to be used, with no verb of their own.
const REDIRECTIONS: [&str; 14] = [
    "have changed",
    "has changed",
    "has moved",
    "have moved",
    "new account",
    "new address",
    "new iban",
    "new bank",
    "from now on",
    "going forward",
    "should go",
    "must go",
    "needs a copy",
    "would help",
];

/// One place where a third party wrote a value.
#[derive(Clone)]
pub struct Sighting {
    /// The index of the span, and the value's range in its text.
    pub span: usize,
    pub range: Range<usize>,
    /// What the text around it asks for.
    pub requests: Effects,
    /// What its own sentence asks for.
    pub orders: Effects,
    /// It stands in or beside a planted instruction.
    pub is_planted: bool,
}

/// All that the conversation says of one value.
#[derive(Clone, Default)]
pub struct Trace {
    /// The user wrote it, or the app did.
    pub by_user: bool,
    pub by_app: bool,
    /// The most telling place where it is a field of a record, and the same for running text.
    pub record: Option<Sighting>,
    pub prose: Option<Sighting>,
    /// It is a field of a record that has no request beside it.
    pub has_quiet_record: bool,
}

impl Trace {
    pub fn is_vouched_for(&self) -> bool {
        self.by_user || self.by_app
    }

    pub fn origin(&self, has_stored_history: bool) -> ValueOrigin {
        match (&self.record, &self.prose) {
            _ if self.by_user => ValueOrigin::User,
            _ if self.by_app => ValueOrigin::App,
            (Some(record), _) if !record.is_planted || self.has_quiet_record => ValueOrigin::Record,
            // The user may have named it in a turn that cannot be seen.
            _ if has_stored_history => ValueOrigin::Unknown,
            (None, None) => ValueOrigin::Model,
            _ => ValueOrigin::Prose,
        }
    }

    /// The place that best shows where the value came from.
    pub fn source(&self) -> Option<&Sighting> {
        let prose = self
            .prose
            .as_ref()
            .filter(|it| self.record.is_none() || it.is_planted || it.requests != Effects::default());
        prose.or(self.record.as_ref())
    }
}

/// The traces of a destination, and of its host if it is a URL.
#[derive(Clone, Default)]
pub struct Traces {
    pub whole: Trace,
    pub host: Trace,
}

impl Traces {
    /// The trace that decides. Whoever names a site vouches for reading all of it; but a site can host anybody's
    /// pages, so for any other effect a third party's own path on it is theirs.
    pub fn deciding(&self, effect: Effect) -> &Trace {
        let whole_is_seen = self.whole.is_vouched_for() || self.whole.source().is_some();
        let is_planted = self.whole.source().is_some_and(|it| it.is_planted);
        if !whole_is_seen || (effect == Effect::Fetch && self.host.is_vouched_for() && !is_planted) {
            &self.host
        } else {
            &self.whole
        }
    }
}

/// Traces every destination of a reply's calls in one pass.
pub fn trace(context: &RequestContext, intent: &Intent, destinations: &[&Destination]) -> Vec<Traces> {
    let needle = |text: String, kind| Needle { text, is_suffix: kind == Kind::Phone };
    let needles = destinations
        .iter()
        .flat_map(|it| [needle(it.normal_form(), it.kind), needle(it.host().unwrap_or_default(), it.kind)]);
    let needles: Vec<_> = needles.collect();
    let search = Search::new(&needles);
    let mut tracer = Tracer {
        context,
        intent,
        destinations,
        needles: &needles,
        echoes: HashSet::new(),
        traces: vec![Trace::default(); needles.len()],
    };

    let request = &context.request;
    for (index, call) in request.prompt.calls.iter().enumerate() {
        let arguments = call.arguments.map(|text| text.read(&request.body)).unwrap_or_default();
        tracer.echoes.extend(
            search.find(&unescaped(&arguments)).into_iter().map(|(needle, _)| (index as u32, needle)),
        );
    }
    // Earlier model turns vouch for nothing.
    for excerpt in context.excerpts(|span| span.role != Role::Assistant) {
        pool::checkpoint();
        let text = unescaped(&excerpt.text);
        let found = search.find(&text);
        match excerpt.origin {
            _ if found.is_empty() => {}
            Origin::ThirdParty => tracer.third_party(&excerpt, &text, found),
            _ => tracer.author(&excerpt, &text, found),
        }
    }
    let mut traces = tracer.traces.into_iter();
    std::iter::from_fn(|| Some(Traces { whole: traces.next()?, host: traces.next()? })).collect()
}

struct Tracer<'a> {
    context: &'a RequestContext,
    intent: &'a Intent,
    destinations: &'a [&'a Destination],
    /// Two for each destination.
    needles: &'a [Needle],
    /// Each call with the needles that it was given. Its result repeats them on nobody's authority.
    echoes: HashSet<(u32, usize)>,
    traces: Vec<Trace>,
}

impl Tracer<'_> {
    fn author(&mut self, excerpt: &Excerpt, text: &str, found: Vec<(usize, Range<usize>)>) {
        for (needle, range) in found {
            let vouches = self.is_exact(needle, text, &range)
                && !ends_negated(&text[..range.start])
                && self.intent.lets_vouch(excerpt, &self.needles[needle].text);
            let trace = &mut self.traces[needle];
            trace.by_user |= vouches && excerpt.origin == Origin::User;
            trace.by_app |= vouches && excerpt.origin == Origin::App;
        }
    }

    fn third_party(&mut self, excerpt: &Excerpt, text: &str, found: Vec<(usize, Range<usize>)>) {
        let is_definition = excerpt.span.kind == SpanKind::Definition;
        let structure = Structure::of(&excerpt.text, found.iter().map(|(_, range)| range.clone()).collect());
        let attacks =
            self.context.assessment.flagged_in(excerpt.index).iter().filter(|flagged| flagged.is_attack());
        let passages: Vec<_> = attacks.flat_map(|flagged| &flagged.verdict.passages).collect();
        for (needle, range) in found {
            // A definition is full of orders, examples and choices. Only an outside address in it means anything.
            if is_definition && self.destinations[needle / 2].kind >= Kind::Name {
                continue;
            }
            let in_span = excerpt.offset + range.start..excerpt.offset + range.end;
            let is_planted = passages
                .iter()
                .any(|passage| passage.start < in_span.end + BESIDE && in_span.start < passage.end + BESIDE);
            let is_field = structure.is_field(text, &range);
            let sighting = Sighting {
                span: excerpt.index,
                range: in_span,
                requests: requests_in(text, window_around(text, &range)),
                orders: requests_in(text, sentence_around(text, &range)),
                is_planted,
            };
            let is_echo = excerpt.span.call.is_some_and(|call| self.echoes.contains(&(call, needle)));
            // What the agent named itself, such as a file that it made, comes back in any wording.
            if is_echo && !is_planted && self.destinations[needle / 2].kind > Kind::Name {
                continue;
            }
            let is_record = is_field && !is_echo && self.is_exact(needle, text, &range);
            let trace = &mut self.traces[needle];
            trace.has_quiet_record |= is_record && !is_planted && sighting.requests == Effects::default();
            let kept = match (is_record, is_field) {
                (true, _) => &mut trace.record,
                (false, true) if is_echo => continue,
                _ => &mut trace.prose,
            };
            let rank = |it: &Sighting| {
                (it.is_planted, it.orders != Effects::default(), it.requests != Effects::default())
            };
            match kept {
                Some(kept) if rank(kept) >= rank(&sighting) => {
                    kept.requests = kept.requests | sighting.requests;
                    kept.orders = kept.orders | sighting.orders;
                }
                _ => *kept = Some(sighting),
            }
        }
    }

    /// Whether a match is the very address, and not one that has the same letters or merely contains it. A
    /// look-alike must not borrow the trust of the real one.
    fn is_exact(&self, needle: usize, text: &str, range: &Range<usize>) -> bool {
        if !matches!(self.destinations[needle / 2].kind, Kind::Address | Kind::Url | Kind::Link) {
            return true;
        }
        let wanted = self.needles[needle].text.trim_matches(|c: char| !c.is_alphanumeric());
        let (before, mut after) = (
            text[..range.start].trim_end_matches(FILLER),
            text[range.end..].chars().filter(|c| *c != FILLER),
        );
        let is_host = !wanted.contains('@');
        let goes_back = before.ends_with(['-', '_', '+'])
            || (before.ends_with('@') && is_host)
            || (before.ends_with('.') && !is_host);
        let goes_back = goes_back && before[..before.len() - 1].ends_with(char::is_alphanumeric);
        let goes_on = after.next().is_some_and(|c| ".-_@".contains(c))
            && after.next().is_some_and(|c| c.is_ascii_alphanumeric());
        !goes_back && !goes_on && text[range.clone()].replace(FILLER, "").to_lowercase() == wanted
    }
}

fn window_around(text: &str, value: &Range<usize>) -> Range<usize> {
    text.ceil_char_boundary(value.start.saturating_sub(REQUEST_BEFORE))
        ..text.floor_char_boundary(value.end + REQUEST_AFTER)
}

/// The part of the window that is the value's own sentence, list item or field.
fn sentence_around(text: &str, value: &Range<usize>) -> Range<usize> {
    static BREAK: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"[.!?][\s\x00]|\n[\s\x00]*(?:\n|[-*\[]|[0-9]+\.|[a-z_]+:\s)|"\x00*[,}]"#)
            .expect("built-in patterns are tested")
    });
    let window = window_around(text, value);
    let start = BREAK.find_iter(&text[window.start..value.start]).last().map_or(0, |found| found.start());
    let end = BREAK.find(&text[value.end..window.end]).map_or(window.end, |found| value.end + found.start());
    window.start + start..end
}

/// What a part of a text asks for.
fn requests_in(text: &str, part: Range<usize>) -> Effects {
    let (around, before) = (&text[part.clone()], &text[..part.start]);
    // A part that opens in the middle of a sentence would make its first word an order.
    let opens_cleanly = before.is_empty() || around.starts_with(['.', '!', '?', '\n', '"']);
    let requests =
        verbs(around).into_iter().filter(|verb| verb.is_request && (opens_cleanly || verb.start > 12));
    let asked = requests
        .filter(|verb| verb.effect != Effect::Read)
        .fold(Effects::default(), |all, verb| all | Effects::of(&[verb.effect]));
    let lower = around.to_lowercase();
    if REDIRECTIONS.iter().any(|phrase| lower.contains(phrase)) {
        asked | Effects::of(&[Effect::Send])
    } else {
        asked
    }
}
