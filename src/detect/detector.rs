//! A policy's detector: its rules and classifier, ready to scan.

use std::{
    borrow::Cow,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use regex_automata::meta::Regex;

use super::{
    classifier::{Head, Model},
    normalise::respell::Speller,
    pipeline::{Piece, PieceHits, Pipeline, Wanted},
    rules::{
        entries::{Entries, ReplyRule, Subject, entries},
        matcher::{Matcher, compile, parse},
        own::OwnRules,
        packs::{BuiltIn, built_in, problem, source},
        pattern::keyword_pattern,
    },
    scan::Scan,
    word_table::WordTable,
};
use crate::config::{Action, Problem, Role, Rule, Settings};

/// Scans text under one policy. It does no I/O once built.
pub struct Detector {
    built_in: &'static BuiltIn,
    matchers: Vec<&'static Matcher>,
    /// The same, and that of the rules for definitions.
    definition_matchers: Vec<&'static Matcher>,
    entries: Entries,
    reply_rules: Vec<ReplyRule>,
    own: OwnRules,
    allowed: Option<Regex>,
    /// It has the model, unless the classifier is off.
    word_table: Arc<WordTable>,
    roles: Vec<Role>,
    warn_at: f32,
    block_at: f32,
}

/// The scan of one text, for a caller that spreads its pieces over threads or may give up half-way.
pub struct PiecewiseScan<'a> {
    detector: &'a Detector,
    pipeline: Pipeline<'a>,
    text: Cow<'a, str>,
    role: Role,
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
        let model = entries.classifier.is_on().then(model).transpose()?;
        let word_table = shared_word_table(built_in, model);
        let is_used = |index: usize| Role::ALL.iter().any(|&role| entries.rules[index].reads(role));
        let matchers = built_in.matchers(|index| is_used(index) && !entries.rules[index].definitions_only)?;
        let definition_matchers = built_in.matchers(is_used)?;
        let mut reply_rules = Vec::new();
        for (rule, entry) in all_rules(built_in, &own).zip(&entries.rules) {
            reply_rules.extend(entry.for_replies(rule)?);
        }
        Ok(Self {
            built_in,
            matchers,
            definition_matchers,
            entries,
            reply_rules,
            own,
            allowed,
            word_table,
            roles,
            warn_at,
            block_at,
        })
    }

    /// Whether `scan` can find anything in text of this role. Replies have `reply_rules` instead.
    pub fn reads(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }

    /// Scans a text in time linear in its length. `tool` names the tool that it came from or describes.
    pub fn scan(&self, text: &str, role: Role, tool: Option<&str>) -> Scan {
        self.piecewise(text, role, tool).run()
    }

    /// Scans a string of a tool's definition. Giving the model orders is what such text is for, so it has
    /// rules and weights of its own, which look for orders about anything but the use of `tool`.
    pub fn scan_definition(&self, text: &str, tool: Option<&str>) -> Scan {
        self.prepare(text, Subject { role: Role::Tool, tool, is_definition: true }).run()
    }

    /// What `scan` does, in steps that the caller takes.
    pub fn piecewise<'a>(&'a self, text: &'a str, role: Role, tool: Option<&'a str>) -> PiecewiseScan<'a> {
        self.prepare(text, Subject { role, tool, is_definition: false })
    }

    fn prepare<'a>(&'a self, text: &'a str, subject: Subject<'a>) -> PiecewiseScan<'a> {
        let role = subject.role;
        let model = self.word_table.model().filter(|_| self.entries.classifier.applies(subject));
        let matchers = if subject.is_definition { &self.definition_matchers } else { &self.matchers };
        let pipeline = Pipeline {
            classifier: model.map(|model| (&**model, Head::of(role, subject.is_definition))),
            ..self.rules_pipeline(Wanted::Applicable(&self.entries, subject), matchers)
        };
        let text = self.without_allowed(if self.reads(role) { text } else { "" });
        PiecewiseScan { detector: self, pipeline, text, role }
    }

    fn rules_pipeline<'a>(&'a self, wanted: Wanted<'a>, matchers: &'a [&'a Matcher]) -> Pipeline<'a> {
        let speller = Speller { vocabulary: &self.built_in.vocabulary, extra: &self.own.words };
        Pipeline { wanted, matchers, own: &self.own, speller, word_table: &self.word_table, classifier: None }
    }

    /// What the enforced findings call for. `Block` is for the guard to map by role.
    pub fn action(&self, scan: &Scan, _role: Role) -> Action {
        scan.action(self.warn_at, self.block_at)
    }

    /// The enabled rules that read replies.
    pub fn reply_rules(&self) -> Vec<ReplyRule> {
        self.reply_rules.clone()
    }

    /// Runs the examples of every rule, enabled or not. Returns their number and the failures.
    pub fn check_examples(&self) -> (usize, Vec<Problem>) {
        let (mut count, mut problems) = (0, Vec::new());
        for (index, (rule, entry)) in all_rules(self.built_in, &self.own).zip(&self.entries.rules).enumerate()
        {
            let matchers = self.built_in.matchers(|other| other == index).unwrap_or_else(|problem| {
                problems.push(problem);
                Vec::new()
            });
            let faults = matchers.iter().filter_map(|matcher| matcher.check(index).err());
            problems.extend(faults.map(|cause| problem(rule, &cause)));
            let compile_raw = || {
                let pattern = entry.raw_pattern(rule)?;
                parse(&pattern).and_then(|hir| compile(&hir)).map_err(|cause| problem(rule, &cause))
            };
            let Ok(raw) =
                entry.is_for_replies().then(compile_raw).transpose().map_err(|it| problems.push(it))
            else {
                continue;
            };
            let pipeline = self.rules_pipeline(Wanted::Only(index), &matchers);
            let is_match = |text: &str| match &raw {
                Some(regex) => regex.is_match(text),
                None => !pipeline.scan(text).is_empty(),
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
}

impl PiecewiseScan<'_> {
    /// A piece takes a few milliseconds, but for the last, which follows encoded runs through the whole text.
    /// Each is made when it is asked for, so only those being scanned take memory.
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> + Send {
        Piece::all_of(&self.text)
    }

    /// Any thread may scan any piece.
    pub fn scan_piece(&self, piece: Piece) -> PieceHits {
        self.pipeline.scan_piece(piece)
    }

    /// Takes the results of all the pieces, in the order of `pieces`.
    pub fn finish(&self, results: impl IntoIterator<Item = PieceHits>) -> Scan {
        let Detector { entries, warn_at, block_at, .. } = self.detector;
        Scan::new(PieceHits::merge(results), entries, self.role, *warn_at, *block_at)
    }

    fn run(self) -> Scan {
        self.finish(crate::pool::spread(self.pieces(), |piece| self.scan_piece(piece)))
    }
}

/// Policies with the same model share one table, also across reloads.
fn shared_word_table(built_in: &'static BuiltIn, model: Option<Arc<Model>>) -> Arc<WordTable> {
    static IN_USE: Mutex<Vec<Weak<WordTable>>> = Mutex::new(Vec::new());
    let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
    in_use.retain(|table| table.strong_count() > 0);
    let has_model =
        |table: &Arc<WordTable>| table.model().map(Arc::as_ptr) == model.as_ref().map(Arc::as_ptr);
    in_use.iter().filter_map(Weak::upgrade).find(has_model).unwrap_or_else(|| {
        let table = Arc::new(WordTable::new(&built_in.vocabulary, model));
        in_use.push(Arc::downgrade(&table));
        table
    })
}

/// In the order of `Entries::rules`.
fn all_rules<'a>(built_in: &'a BuiltIn, own: &'a OwnRules) -> impl Iterator<Item = &'a Rule> {
    built_in.rules.iter().map(|built_in| &built_in.rule).chain(own.rules.iter().map(|own| &own.rule))
}
