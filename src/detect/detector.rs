//! A policy's detector: the pipeline from a text to its findings.

use std::{borrow::Cow, ops::Range, sync::Arc};

use regex_automata::meta::Regex;

use super::{
    classifier::{Head, Model},
    normalise::{
        disguise::readings,
        encoded::decode_runs,
        respell::Speller,
        view::View,
        vocabulary::WordSet,
        words::{Word, words},
    },
    rules::{
        entries::{Entry, ReplyRule, entries},
        matcher::{Matcher, compile, matches, parse},
        packs::{BuiltIn, built_in, problem, source},
        pattern::keyword_pattern,
    },
    scan::{Hit, Scan},
};
use crate::config::{Action, Problem, Role, Rule, Settings};

/// How many layers of base64 or hex are undone.
const MAX_DEPTH: usize = 3;
/// In logits of the classifier.
const DEFINITION_ALLOWANCE: f32 = 6.0;

/// Scans text under one policy. It does no I/O once built.
pub struct Detector {
    built_in: &'static BuiltIn,
    matchers: Vec<&'static Matcher>,
    entries: Vec<Entry>,
    own: OwnRules,
    allowed: Option<Regex>,
    /// None if the classifier is off.
    model: Option<Arc<Model>>,
    roles: Vec<Role>,
    warn_at: f32,
    block_at: f32,
}

/// The operator's rules, which match the raw text as written as well as the view.
#[derive(Default)]
struct OwnRules {
    rules: Vec<(Rule, Regex)>,
    matcher: Matcher,
    words: WordSet,
}

/// What one pass over a text looks for.
#[derive(Clone, Copy)]
struct Search<'a> {
    wanted: &'a dyn Fn(usize) -> bool,
    /// Those of the built-in matchers that hold a wanted rule.
    matchers: &'a [&'a Matcher],
    /// With what is taken off its logits.
    classifier: Option<(&'a Model, Head, f32)>,
}

impl Detector {
    pub fn new(settings: &Settings) -> Result<Self, Problem> {
        Self::with_model(settings, || match &settings.detect.model {
            Some(path) => Model::load(path).map_err(|cause| {
                Problem::at("model", format!("cannot load the model {}: {cause}", path.display()))
            }),
            None => Model::built_in().map_err(|cause| Problem::at("classifier", cause)),
        })
    }

    pub fn with_model(
        settings: &Settings,
        model: impl FnOnce() -> Result<Arc<Model>, Problem>,
    ) -> Result<Self, Problem> {
        let detect = &settings.detect;
        let (warn_at, block_at) = (detect.warn_at.0, detect.block_at.0);
        let built_in = built_in()?;
        let entries = entries(built_in, settings)?;
        let mut own = OwnRules::default();
        for (index, rule) in (built_in.rules.len()..).zip(&settings.rules) {
            own.add(index, rule, &source(rule)?).map_err(|cause| problem(rule, &cause))?;
        }
        let allowed = (!detect.allow_phrases.is_empty())
            .then(|| compile(&parse(&keyword_pattern(&detect.allow_phrases))?))
            .transpose()
            .map_err(|cause| Problem::at("allow_phrases", format!("allow_phrases: {cause}")))?;
        let read = |role: &Role| entries.iter().any(|entry| entry.reads(*role));
        let roles = Role::ALL.iter().copied().filter(read).collect();
        let model = entries.last().is_some_and(Entry::is_on).then(model).transpose()?;
        let matchers = built_in.matchers(|index| Role::ALL.iter().any(|&role| entries[index].reads(role)))?;
        Ok(Self { built_in, matchers, entries, own, allowed, model, roles, warn_at, block_at })
    }

    /// Whether `scan` can find anything in text of this role. Replies have `reply_rules` instead.
    pub fn reads(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }

    /// Scans a text in time linear in its length. `tool` names the tool that it came from or describes.
    pub fn scan(&self, text: &str, role: Role, tool: Option<&str>) -> Scan {
        self.scan_allowing(0.0, text, role, tool)
    }

    /// Scans a string of a tool's definition. Giving the model orders is what such text is for, so the
    /// classifier needs more evidence here than in the tool's results.
    pub fn scan_definition(&self, text: &str, tool: Option<&str>) -> Scan {
        self.scan_allowing(DEFINITION_ALLOWANCE, text, Role::Tool, tool)
    }

    fn scan_allowing(&self, allowance: f32, text: &str, role: Role, tool: Option<&str>) -> Scan {
        if !self.reads(role) {
            return Scan::default();
        }
        let wanted = &|index: usize| self.entries[index].applies(role, tool);
        let model = self.model.as_deref().filter(|_| wanted(self.entries.len() - 1));
        let search = Search {
            wanted,
            matchers: &self.matchers,
            classifier: model.map(|model| (model, Head::of(role), allowance)),
        };
        let hits = self.hits(&self.without_allowed(text), search, 0);
        Scan::new(hits, &self.entries, role, self.warn_at, self.block_at)
    }

    /// What the enforced findings call for. `Block` is for the guard to map by role.
    pub fn action(&self, scan: &Scan, _role: Role) -> Action {
        scan.action(self.warn_at, self.block_at)
    }

    /// The enabled rules that read replies.
    pub fn reply_rules(&self) -> Vec<ReplyRule> {
        self.rules().zip(&self.entries).filter_map(|(rule, entry)| entry.for_replies(rule)).collect()
    }

    /// Runs the examples of every rule, enabled or not. Returns their number and the failures.
    pub fn check_examples(&self) -> (usize, Vec<Problem>) {
        let (mut count, mut problems) = (0, Vec::new());
        for (index, (rule, entry)) in self.rules().zip(&self.entries).enumerate() {
            let matchers = self.built_in.matchers(|other| other == index).unwrap_or_else(|problem| {
                problems.push(problem);
                Vec::new()
            });
            let faults = matchers.iter().filter_map(|matcher| matcher.check(index).err());
            problems.extend(faults.map(|cause| problem(rule, &cause)));
            let raw = entry.is_for_replies().then(|| compile(&parse(&entry.raw_pattern(rule)?).ok()?).ok());
            let is_match = |text: &str| match &raw {
                Some(regex) => regex.as_ref().is_some_and(|regex| regex.is_match(text)),
                None => !self
                    .hits(
                        text,
                        Search { wanted: &|other| other == index, matchers: &matchers, classifier: None },
                        0,
                    )
                    .is_empty(),
            };
            for (examples, expected, fault) in [
                (&rule.must_match, true, "must match but misses"),
                (&rule.must_not_match, false, "must not match"),
            ] {
                count += examples.len();
                let failed = examples.iter().filter(|text| is_match(text) != expected);
                problems.extend(
                    failed.map(|text| Problem::at(text, format!("rule `{}` {fault} {text:?}", rule.id))),
                );
            }
        }
        (count, problems)
    }

    fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.built_in.rules.iter().map(|(rule, _)| rule).chain(self.own.rules.iter().map(|(rule, _)| rule))
    }

    /// Blanks allowed phrases. Since white space collapses, one cannot be used to break up an attack.
    fn without_allowed<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut blanked = String::new();
        for phrase in self.allowed.iter().flat_map(|allowed| allowed.find_iter(text)) {
            blanked.push_str(&text[blanked.len()..phrase.start()]);
            blanked.extend(std::iter::repeat_n(' ', phrase.len()));
        }
        match blanked.len() {
            0 => text.into(),
            len => (blanked + &text[len..]).into(),
        }
    }

    fn hits(&self, text: &str, search: Search, depth: usize) -> Vec<Hit> {
        let mut hits = Vec::new();
        for (index, (_, regex)) in (self.built_in.rules.len()..).zip(&self.own.rules) {
            if (search.wanted)(index) {
                hits.extend(matches(regex, text, 0..text.len()).map(|span| Hit::new(index, span)));
            }
        }
        let speller = Speller { vocabulary: &self.built_in.vocabulary, extra: &self.own.words };
        for view in View::pieces(text) {
            let words = words(&view.text);
            self.read(&view, &view.text, &words, search, &|span| view.original(span), &mut hits);
            for reading in readings(&view, &words, &speller) {
                let words = super::normalise::words::words(&reading.text);
                self.read(
                    &view,
                    &reading.text,
                    &words,
                    search,
                    &|span| reading.original(&view, span),
                    &mut hits,
                );
            }
            Hit::tidy(&mut hits);
        }
        if depth < MAX_DEPTH {
            decode_runs(text, |run, decoded| {
                let inner = self.hits(decoded, search, depth + 1);
                hits.extend(inner.into_iter().map(|hit| Hit { span: run.clone(), ..hit }));
            });
        }
        Hit::tidy(&mut hits);
        hits
    }

    /// Scans a view's text or another reading of it, whose spans `place` maps to the original.
    fn read(
        &self,
        view: &View,
        text: &str,
        words: &[Word],
        search: Search,
        place: &dyn Fn(Range<usize>) -> Range<usize>,
        hits: &mut Vec<Hit>,
    ) {
        if let Some((model, head, allowance)) = search.classifier {
            let entry = self.entries.len() - 1;
            hits.extend(model.windows(text, words, head).into_iter().filter_map(|window| {
                let span = place(trim(text, window.span));
                let score = model.score(window.logit - allowance - model.allowance_for(view, &span), head);
                (score > 0.0).then_some(Hit { entry, span, score: Some(score) })
            }));
        }
        for matcher in search.matchers.iter().copied().chain([&self.own.matcher]) {
            matcher
                .find(text, search.wanted, |index, span| hits.push(Hit::new(index, place(trim(text, span)))));
        }
    }
}

impl OwnRules {
    fn add(&mut self, index: usize, rule: &Rule, source: &str) -> Result<(), String> {
        let raw = compile(&parse(source)?)?;
        self.matcher.add(index, source, true)?;
        self.matcher.check(index)?;
        self.words.learn(source);
        self.rules.push((rule.clone(), raw));
        Ok(())
    }
}

/// Patterns have no look-around, so many take in the white space next to what they are after.
fn trim(text: &str, span: Range<usize>) -> Range<usize> {
    let matched = &text.as_bytes()[span.clone()];
    let start = span.end - matched.trim_ascii_start().len();
    if start == span.end { span } else { start..span.start + matched.trim_ascii_end().len() }
}
