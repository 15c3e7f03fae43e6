//! The narrowest change to the config that would have let some events' requests pass.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    candidates::{Candidate, Cause, Writer},
    trial::{OUTSIDE_MODELS, Rescan, Trial, Uncertain},
};
use crate::{
    audit::{self, Cursor, Filter, Mark, Store},
    config::{Config, Settings},
    event::{ACTION_CATEGORY, Decision, Event, FlaggedSpan, Outcome},
};

/// How many events of a group a snippet is tried on.
const SAMPLE: usize = 200;

/// A suggestion for an operator.
#[derive(Debug, Default, Serialize)]
pub struct Snippet {
    /// None when there is nothing to change.
    pub toml: Option<String>,
    pub explanation: String,
    /// Whether `toml` was loaded over the policy, and every text that the events stopped then passed.
    pub verified: bool,
    /// The most that those texts then got.
    pub outcome: Option<Outcome>,
    /// Why it is not verified.
    pub caveat: Option<String>,
    /// How many events it was made for.
    pub events: usize,
}

/// A text that has to pass.
struct Target<'a> {
    decision: &'a Decision,
    span: &'a FlaggedSpan,
    /// What the present policy does with it, or did if that cannot be tried again.
    action: Outcome,
    causes: Vec<Cause<'a>>,
}

/// The newest events that a filter selects, less those marked as attacks, which are not to be let through.
pub async fn sample(store: &Store, filter: &Filter) -> Result<Vec<Event>, audit::Error> {
    let events = store.events(filter, Cursor::Newest, SAMPLE).await?.into_iter();
    Ok(events.filter(|stored| stored.mark != Some(Mark::Attack)).map(|stored| stored.event).collect())
}

/// One snippet for the events of all apps. It compiles policies, so it belongs on the blocking pool.
pub fn narrowest<'a>(events: &[Event], policy: impl Fn(&str) -> Option<&'a Settings>) -> Snippet {
    let mut by_app = BTreeMap::<_, Vec<_>>::new();
    events.iter().for_each(|event| by_app.entry(&*event.app).or_default().push(&event.decision));
    let snippets = by_app.into_iter().map(|(app, decisions)| match policy(app) {
        Some(settings) => for_app(app, settings, &decisions),
        None => advice(format!("The config no longer has the app `{app}`.")),
    });
    let snippet = snippets.reduce(Snippet::join);
    let none = || advice("No event matches, other than those marked as attacks.");
    Snippet { events: events.len(), ..snippet.unwrap_or_else(none) }
}

impl Snippet {
    fn join(self, other: Self) -> Self {
        let (Some(first), Some(second)) = (&self.toml, &other.toml) else {
            return if self.toml.is_some() { self } else { other };
        };
        Self {
            toml: Some(format!("{first}\n{second}")),
            explanation: match self.explanation.contains(&other.explanation) {
                true => self.explanation,
                false => format!("{} In another app: {}", self.explanation, other.explanation),
            },
            verified: self.verified && other.verified,
            outcome: self.outcome.max(other.outcome),
            caveat: self.caveat.or(other.caveat),
            events: 0,
        }
    }
}

fn advice(explanation: impl Into<String>) -> Snippet {
    Snippet { explanation: explanation.into(), ..Snippet::default() }
}

/// Tries changes from the narrowest to the widest, and gives the first that works.
fn for_app(app: &str, settings: &Settings, decisions: &[&Decision]) -> Snippet {
    if decisions.iter().all(|decision| decision.findings.is_empty() && decision.spans.is_empty()) {
        return advice("No rule caused this event. It is governed by [limits], [strikes] or [unread].");
    }
    let present = match Trial::new(app, settings) {
        Ok(trial) => trial,
        Err(problem) => return advice(format!("The policy cannot be compiled: {problem}")),
    };
    let spans =
        decisions.iter().flat_map(|decision| decision.spans.iter().map(move |span| (*decision, span)));
    let mut targets = Vec::<Target>::new();
    for (decision, span) in spans {
        if !targets.iter().any(|target| target.span.is_same(span)) {
            targets.push(Target::new(&present, decision, span));
        }
    }
    // While something is stopped, that is what has to pass. Otherwise the aim is to end the warnings.
    let beyond: Vec<_> = decisions.iter().flat_map(|decision| Uncertain::beyond_spans(decision)).collect();
    let actions = targets.iter().map(|target| target.action).chain(beyond.iter().map(|(_, action)| *action));
    let goal = if actions.max() > Some(Outcome::Warn) { Outcome::Warn } else { Outcome::Allow };
    targets.retain(|target| target.action > goal);
    let beyond = beyond.into_iter().find(|(_, action)| *action > goal).map(|(why, _)| why);

    let mut causes: Vec<_> = targets.iter().flat_map(|target| target.causes.iter().cloned()).collect();
    if beyond.is_some() {
        // The findings of calls, and of texts that were not kept.
        let unplaced = decisions.iter().flat_map(|decision| {
            let is_in_span = |finding| {
                decision.spans.iter().any(|span| span.findings.iter().any(|it| it.is_same(finding)))
            };
            decision.findings.iter().filter(move |it| it.category == ACTION_CATEGORY || !is_in_span(it))
        });
        causes.extend(unplaced.map(|finding| Cause::stored(finding, None)));
    }
    if causes.is_empty() {
        return match beyond {
            _ if !targets.is_empty() => {
                advice("Only an outside model objects. See [judge] and [remote_classifier].")
            }
            Some(why) => advice(format!("The stored texts pass now, but that may not be all: {why}.")),
            None => advice("The running config already allows this text."),
        };
    }

    for Candidate { toml, explanation } in (Writer { app, settings }).candidates(&causes, goal) {
        let Some(trial) = load_over(app, settings, &toml) else { continue };
        let retries = targets.iter().map(|target| trial.retry(target.decision, target.span));
        let passes = |now: &Rescan| now.action <= goal || !now.uncertain.is_none_or(Uncertain::is_partial);
        if let Some(retries) = retries.map(|now| Some(now).filter(passes)).collect::<Option<Vec<_>>>() {
            let uncertain = retries.iter().filter_map(|now| now.uncertain).chain(beyond).max();
            return Snippet {
                toml: Some(toml),
                explanation,
                verified: uncertain.is_none(),
                outcome: retries.iter().map(|now| now.action).max().filter(|_| uncertain.is_none()),
                caveat: uncertain.map(|why| why.to_string()),
                events: 0,
            };
        }
    }
    match goal {
        Outcome::Allow => advice("Nothing was stopped by a rule, so there is nothing to allow."),
        _ => advice(
            "No change to the rules that matched lets all of this pass. Try its texts in the playground.",
        ),
    }
}

impl<'a> Target<'a> {
    fn new(present: &Trial, decision: &'a Decision, span: &'a FlaggedSpan) -> Self {
        let Rescan { action, mut findings, uncertain, .. } = present.retry(decision, span);
        findings.retain(|_| uncertain.is_none_or(Uncertain::is_partial));
        // What the scan cannot find again: matches outside the stored part, or all if it finds nothing.
        let lost = span.findings.iter().filter(|finding| {
            let is_lost = uncertain.is_some() && (finding.highlight.is_none() || findings.is_empty());
            is_lost && !OUTSIDE_MODELS.contains(&&*finding.category)
        });
        let mut causes: Vec<_> = lost.map(|finding| Cause::stored(finding, span.tool.as_deref())).collect();
        causes.extend(findings.into_iter().map(|finding| Cause::found(finding, span)));
        Self {
            decision,
            span,
            action: if uncertain.is_none() { action } else { action.max(span.action) },
            causes,
        }
    }
}

/// The app's policy with a snippet's keys laid over it.
fn load_over(app: &str, settings: &Settings, toml: &str) -> Option<Trial> {
    let snippet = Config::parse(toml).ok()?;
    let (given, unset) = (snippet.apps.get(app).unwrap_or(&snippet.root), Settings::default());
    let mut settings = settings.clone();
    settings.overrides.extend(given.overrides.iter().cloned());
    macro_rules! take {
        ($($section:ident.$key:ident),+) => {$(
            if given.$section.$key != unset.$section.$key {
                settings.$section.$key.clone_from(&given.$section.$key);
            }
        )+};
    }
    take!(detect.allow_phrases, reply.exfiltration, reply.canary, reply.json, shape.action, scope.action);
    Trial::new(app, &settings).ok()
}
