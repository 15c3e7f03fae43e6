//! A set of regexes run over a text that may still be growing. What it finds does not depend on how the text is
//! cut, and a complete text takes the same path, so replies, masks and logs agree on what a value is.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use regex_automata::{Input, MatchKind, meta::Regex, nfa::thompson::WhichCaptures};
use regex_syntax::hir::{Capture, Hir};

use super::{
    decoded::{Decoded, Tail},
    hold_back::HoldBack,
    plain::{self, Plain},
};

/// How much of the text before a match its confirmation sees.
const LOOK_BEHIND: usize = 512;
/// What follows a lead may hold the next lead, so it is searched again; but only up to this length, which
/// keeps the work linear.
const MAX_SEARCHED_AGAIN: usize = 512;

/// A regex match that has yet to be confirmed.
pub struct Candidate<'a> {
    pub before: &'a str,
    pub lead: &'a str,
    pub value: &'a str,
    /// The character after the value; `None` at the end of the text.
    pub next: Option<char>,
}

/// Gives the parts of a candidate's value that count, in order.
pub type Confirm = fn(&Candidate) -> Vec<Range<usize>>;

impl Candidate<'_> {
    pub fn whole_if(&self, confirmed: bool) -> Vec<Range<usize>> {
        self.start_if(self.value.len(), confirmed)
    }

    /// The first `length` bytes of the value, or nothing.
    pub fn start_if(&self, length: usize, confirmed: bool) -> Vec<Range<usize>> {
        confirmed.then_some(0..length).into_iter().collect()
    }
}

/// One regex, with the test that its matches must pass.
pub struct Expression {
    /// With a lead, the value is group 1.
    whole: Hir,
    lead: Option<Hir>,
    confirm: Confirm,
    /// Compiled when it first matches, which for most expressions is never.
    regex: OnceLock<Regex>,
}

impl Expression {
    /// Every match of `pattern` counts.
    pub fn new(pattern: &str) -> Result<Self, String> {
        Self::confirmed("", pattern, |found| found.whole_if(true))
    }

    /// `lead` must match right before `value`, and is no part of the result. It may be left empty; if it is
    /// given, it must not match empty text, and neither pattern may have a capture group.
    pub fn confirmed(lead: &str, value: &str, confirm: Confirm) -> Result<Self, String> {
        let parse = |pattern| regex_syntax::parse(pattern).map_err(|cause| cause.to_string());
        let (lead, value) = ((!lead.is_empty()).then(|| parse(lead)).transpose()?, parse(value)?);
        let whole = match lead.clone() {
            Some(lead) => {
                Hir::concat(vec![lead, Hir::capture(Capture { index: 1, name: None, sub: value.into() })])
            }
            None => value,
        };
        Ok(Self { whole, lead, confirm, regex: OnceLock::new() })
    }

    /// The first match at or after `from`, as its start and the range of its value.
    fn next_match(&self, text: Tail, from: usize) -> Option<(usize, Range<usize>)> {
        let regex = self.regex.get_or_init(|| {
            let config = Regex::config().nfa_size_limit(None);
            Regex::builder().configure(config).build_from_hir(&self.whole).expect("it compiled in the set")
        });
        let input = Input::new(text.text).range(from - text.base..);
        let (start, value) = if self.lead.is_some() {
            let mut groups = regex.create_captures();
            regex.search_captures(&input, &mut groups);
            (groups.get_match()?.start(), groups.get_group(1)?.range())
        } else {
            regex.find(input).map(|found| (found.start(), found.range()))?
        };
        Some((text.base + start, text.base + value.start..text.base + value.end))
    }
}

/// Which reading of a text a set searches.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    AsWritten,
    /// With escapes and markup undone; see `plain`.
    Plain,
}

pub struct PatternSet {
    expressions: Vec<Arc<Expression>>,
    spelling: Spelling,
    /// Tells in one pass which expressions match at all.
    any: OnceLock<Result<Regex, String>>,
    hold_back: OnceLock<Result<HoldBack, String>>,
}

/// How far a set has searched one text.
#[derive(Clone, Default)]
pub struct SetProgress {
    plain: Decoded<Plain>,
    /// Every match that starts before this offset of the searched reading has been found.
    at: usize,
    /// By expression, the earliest that its next match may start.
    resume: Vec<usize>,
    /// Every value that starts before this offset of the text as written has been returned.
    pub decided: usize,
}

/// A confirmed value.
pub struct Located {
    /// The index of the expression that found it.
    pub expression: usize,
    /// Its place in the text as written.
    pub range: Range<usize>,
    /// What it reads as.
    pub value: String,
}

/// Which values a caller wants.
pub struct Wanted<'a> {
    /// Is given the expression's index and the value.
    pub filter: &'a mut dyn FnMut(usize, &str) -> bool,
    /// The search stops once it has more than this many.
    pub limit: usize,
}

impl PatternSet {
    /// The set is compiled at first use. Call `compile` if that could fail, or must not delay a request.
    pub fn new(expressions: Vec<Arc<Expression>>, spelling: Spelling) -> Self {
        Self { expressions, spelling, any: OnceLock::new(), hold_back: OnceLock::new() }
    }

    pub fn compile(&self) -> Result<(), String> {
        self.any().as_ref().and(self.hold_back().as_ref().map(drop)).map_err(Clone::clone)
    }

    /// Every value in a complete text, in order. Values of different expressions may overlap.
    pub fn find(&self, text: &str) -> Vec<Located> {
        let all = Wanted { filter: &mut |_, _| true, limit: usize::MAX };
        self.advance(&mut SetProgress::default(), Tail::whole(text), all)
    }

    /// Overwrites each value with stars, byte for byte, so that offsets into the text still hold.
    pub fn star_out(&self, text: &mut String) {
        for Located { range, .. } in self.find(text) {
            text.replace_range(range.clone(), &"*".repeat(range.len()));
        }
    }

    /// The new values that no further text can change, in order.
    pub fn advance(&self, progress: &mut SetProgress, source: Tail, wanted: Wanted) -> Vec<Located> {
        let SetProgress { plain, at, resume, decided } = progress;
        if self.spelling == Spelling::AsWritten {
            let (found, held) = self.search(source, at, resume, wanted);
            *decided = held;
            return found;
        }
        plain.extend(source);
        let text = plain.tail(source.is_complete);
        let (mut found, held) = self.search(text, at, resume, wanted);
        let holds_nothing = held == text.end() && plain::is_markup(source.starting_at(plain.read));
        plain.map_back(source, found.iter_mut().map(|value| &mut value.range));
        let settled = plain.settle(source, held);
        *decided = if holds_nothing { source.end() } else { settled.max(*decided) };
        plain.forget(*at, LOOK_BEHIND);
        found
    }

    /// The new values in one reading, and where its held text begins.
    fn search(
        &self,
        text: Tail,
        at: &mut usize,
        resume: &mut Vec<usize>,
        wanted: Wanted,
    ) -> (Vec<Located>, usize) {
        let from = *at;
        let hold_back = (!text.is_complete).then(|| compiled(self.hold_back()));
        let undecided = hold_back.map(|hold_back| hold_back.undecided(text.text, from - text.base));
        let held = undecided.as_ref().map_or(text.end(), |undecided| text.base + undecided.held);
        *at = undecided.as_ref().map_or(text.end(), |undecided| text.base + undecided.start);
        let (any, input) = (compiled(self.any()), Input::new(text.text).range(from - text.base..));
        let mut found = Vec::new();
        if held == from || !any.is_match(input.clone()) {
            return (found, held);
        }
        let mut matching = regex_automata::PatternSet::new(any.pattern_len());
        any.which_overlapping_matches(&input, &mut matching);
        resume.resize(self.expressions.len(), 0);
        for index in matching.iter().map(|id| id.as_usize()) {
            let expression = &self.expressions[index];
            let final_before = match hold_back.zip(undecided.as_ref()) {
                Some((hold_back, undecided)) => text.base + hold_back.start_of(index, undecided),
                None => text.end(),
            };
            while found.len() <= wanted.limit
                && resume[index] <= text.end()
                && let Some((start, value)) = expression.next_match(text, from.max(resume[index]))
                && start < final_before
            {
                let candidate = Candidate {
                    before: text.before(start, LOOK_BEHIND),
                    lead: text.slice(start..value.start),
                    value: text.slice(value.clone()),
                    next: text.starting_at(value.end).chars().next(),
                };
                let parts = (expression.confirm)(&candidate);
                resume[index] = match expression.lead.is_some() && value.len() <= MAX_SEARCHED_AGAIN {
                    true => value.start + parts.last().map_or(0, |last| last.end),
                    false => value.end.max(start + 1),
                };
                for part in
                    parts.into_iter().filter(|part| (wanted.filter)(index, &candidate.value[part.clone()]))
                {
                    let range = value.start + part.start..value.start + part.end;
                    found.push(Located { expression: index, range, value: candidate.value[part].into() });
                }
            }
        }
        found.sort_by_key(|value| (value.range.start, usize::MAX - value.range.end));
        (found, held)
    }

    fn any(&self) -> &Result<Regex, String> {
        self.any.get_or_init(|| {
            let patterns: Vec<_> = self.expressions.iter().map(|expression| &expression.whole).collect();
            let config = Regex::config().match_kind(MatchKind::All).which_captures(WhichCaptures::None);
            let mut builder = Regex::builder();
            builder.configure(config.nfa_size_limit(Some(64 << 20)));
            builder.build_many_from_hir(&patterns).map_err(|cause| cause.to_string())
        })
    }

    fn hold_back(&self) -> &Result<HoldBack, String> {
        let patterns =
            self.expressions.iter().map(|expression| (&expression.whole, expression.lead.as_ref()));
        self.hold_back.get_or_init(|| HoldBack::new(patterns))
    }
}

fn compiled<T>(result: &Result<T, String>) -> &T {
    result.as_ref().expect("a set that can fail to compile is compiled when it is loaded")
}
