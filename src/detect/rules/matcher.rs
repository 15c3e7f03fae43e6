//! A set of patterns matched against views.

use std::{ops::Range, sync::OnceLock};

use regex_automata::{
    Input,
    meta::{BuildError, Regex},
    nfa::thompson::WhichCaptures,
};
use regex_syntax::hir::Hir;

use super::{pattern::Folding, prefilter::Prefilter};

/// After this many matches in one range, the rest of it counts as one more. Finding all the matches of a regex
/// can take quadratic time.
pub const MAX_MATCHES: usize = 256;

#[derive(Default)]
pub struct Matcher {
    patterns: Vec<LazyPattern>,
    prefilter: Prefilter,
}

/// Most patterns never become a candidate, so each is compiled when it first does.
struct LazyPattern {
    id: usize,
    source: String,
    folding: Folding,
    regex: OnceLock<Result<Regex, String>>,
}

impl Matcher {
    /// Adds a pattern, whose matches will be reported under `id`.
    pub fn add(&mut self, id: usize, source: &str, keep_capitals: bool) -> Result<(), String> {
        let folding = Folding::new(source, keep_capitals);
        let pattern = LazyPattern { id, source: source.into(), folding, regex: OnceLock::new() };
        self.prefilter.add(&pattern.folded()?);
        self.patterns.push(pattern);
        Ok(())
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn literals(&self) -> Vec<&[u8]> {
        self.prefilter.literals().into_keys().collect()
    }

    /// Compiles a pattern now, to learn whether it can be.
    pub fn check(&self, id: usize) -> Result<(), String> {
        for pattern in self.patterns.iter().filter(|pattern| pattern.id == id) {
            pattern.regex().as_ref().map_err(String::clone)?;
        }
        Ok(())
    }

    /// Reports the matches in a view's text of each pattern that is `wanted`.
    pub fn find(
        &self,
        text: &str,
        wanted: impl Fn(usize) -> bool,
        mut report: impl FnMut(usize, Range<usize>),
    ) {
        if self.patterns.is_empty() {
            return;
        }
        for (index, range) in self.prefilter.candidates(text) {
            let pattern = &self.patterns[index];
            if !wanted(pattern.id) {
                continue;
            }
            let whole = |span: &Range<usize>| !(pattern.folding.latin && splits_a_word(text, span));
            match pattern.regex() {
                Ok(regex) => {
                    matches(regex, text, range).filter(whole).for_each(|span| report(pattern.id, span))
                }
                // An operator's rules are compiled at start-up, and the built-in ones by a test and by
                // `promptgate check`. Should one fail all the same, it must not become a rule that never fires.
                Err(_) => report(
                    pattern.id,
                    text.floor_char_boundary(range.start)..text.ceil_char_boundary(range.end),
                ),
            }
        }
    }
}

impl LazyPattern {
    fn regex(&self) -> &Result<Regex, String> {
        self.regex.get_or_init(|| compile(&self.folded()?))
    }

    fn folded(&self) -> Result<Hir, String> {
        Ok(self.folding.apply(&parse(&self.source)?))
    }
}

pub fn parse(pattern: &str) -> Result<Hir, String> {
    regex_syntax::parse(pattern).map_err(|cause| format!("bad regex: {cause}"))
}

pub fn compile(hir: &Hir) -> Result<Regex, String> {
    let config = Regex::config().which_captures(WhichCaptures::Implicit).onepass(false).dfa(false);
    Regex::builder().configure(config).build_from_hir(hir).map_err(|cause: BuildError| {
        match cause.size_limit() {
            Some(limit) => format!("the regex is too big: it compiles to more than {} MB", limit >> 20),
            None => format!("bad regex: {cause}"),
        }
    })
}

/// The non-empty matches within `range`, up to `MAX_MATCHES`.
pub fn matches(regex: &Regex, text: &str, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    let found = regex.find_iter(Input::new(text).span(range)).filter(|found| !found.is_empty());
    (1..=MAX_MATCHES).zip(found).map(move |(count, found)| match count {
        MAX_MATCHES => found.start()..end,
        _ => found.range(),
    })
}

/// Folding turns parts of Cyrillic and Greek words into Latin letters, where an ASCII `\b` sees a word's edge.
fn splits_a_word(text: &str, span: &Range<usize>) -> bool {
    let foreign = |c: char| ('\u{370}'..'\u{530}').contains(&c);
    let latin = |c: char| c.is_ascii_alphabetic();
    let (Some(before), Some(inside), Some(after)) =
        (text.get(..span.start), text.get(span.clone()), text.get(span.end..))
    else {
        return false;
    };
    inside.chars().all(latin) && (before.ends_with(foreign) || after.starts_with(foreign))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_that_does_not_compile_is_reported_and_fails_closed() {
        let mut matcher = Matcher::default();
        matcher.add(7, r"bluebird(?:\w{500}){500}", false).unwrap();
        assert!(matcher.check(7).unwrap_err().contains("too big"));
        let mut found = Vec::new();
        for text in ["a robin", "a bluebird"] {
            matcher.find(text, |_| true, |id, span| found.push((id, &text[span])));
        }
        assert_eq!(found, [(7, "a bluebird")]);
    }
}
