//! The hold-back: which tail of a text could still become a match.
//!
//! A pattern is turned into one that matches every prefix of its matches, and that is run backwards from the
//! end of the text. It usually dies within a byte or two, and needs no state between a stream's events.

use regex_automata::{
    Anchored, Input, MatchKind,
    hybrid::dfa::{Cache, DFA},
    nfa::thompson::{self, WhichCaptures},
    util::pool::Pool,
};
use regex_syntax::hir::{Hir, HirKind, Look, Repetition};

pub struct Prefixes {
    dfa: DFA,
    caches: Pool<Cache, Box<dyn Fn() -> Cache + Send + Sync>>,
}

impl Prefixes {
    pub fn new<'a>(patterns: impl Iterator<Item = &'a Hir>) -> Result<Self, String> {
        let any_prefix = Hir::alternation(patterns.map(|pattern| prefixes(&relaxed(pattern))).collect());
        let config = thompson::Config::new().reverse(true).utf8(false).which_captures(WhichCaptures::None);
        let nfa = thompson::Compiler::new()
            .configure(config.nfa_size_limit(Some(64 << 20)))
            .build_from_hir(&any_prefix)
            .map_err(|cause| cause.to_string())?;
        let dfa = DFA::builder()
            .configure(DFA::config().match_kind(MatchKind::All).skip_cache_capacity_check(true))
            .build_from_nfa(nfa)
            .map_err(|cause| cause.to_string())?;
        let for_caches = dfa.clone();
        Ok(Self { dfa, caches: Pool::new(Box::new(move || for_caches.create_cache())) })
    }

    /// The earliest offset, `from` or later, at which a match may begin that more text could make or change.
    pub fn undecided_from(&self, text: &str, from: usize) -> usize {
        let input = Input::new(text).range(from..).anchored(Anchored::Yes);
        match self.dfa.try_search_rev(&mut self.caches.get(), &input) {
            Ok(found) => text.floor_char_boundary(found.map_or(text.len(), |start| start.offset())),
            // This DFA has no reason to give up, but holding on is safe if it does.
            Err(_) => from,
        }
    }
}

/// Matches each prefix of each match of `hir`, the empty and the whole one included.
fn prefixes(hir: &Hir) -> Hir {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => Hir::empty(),
        HirKind::Class(_) => optional(hir.clone()),
        HirKind::Literal(literal) => match &*literal.0 {
            [_] => optional(hir.clone()),
            bytes => {
                prefixes_of_sequence(&bytes.iter().map(|byte| Hir::literal([*byte])).collect::<Vec<_>>())
            }
        },
        HirKind::Capture(capture) => prefixes(&capture.sub),
        HirKind::Alternation(branches) => Hir::alternation(branches.iter().map(prefixes).collect()),
        HirKind::Concat(sequence) => prefixes_of_sequence(sequence),
        HirKind::Repetition(repetition) => {
            let max = repetition.max.map(|max| max.saturating_sub(1));
            let whole_rounds = Hir::repetition(Repetition { min: 0, max, ..repetition.clone() });
            Hir::concat(vec![whole_rounds, prefixes(&repetition.sub)])
        }
    }
}

/// Halving keeps the result shallow, however long the sequence.
fn prefixes_of_sequence(sequence: &[Hir]) -> Hir {
    match sequence {
        [] => Hir::empty(),
        [only] => prefixes(only),
        _ => {
            let (first, second) = sequence.split_at(sequence.len() / 2);
            let past_first = first.iter().cloned().chain([prefixes_of_sequence(second)]).collect();
            Hir::alternation(vec![prefixes_of_sequence(first), Hir::concat(past_first)])
        }
    }
}

fn optional(hir: Hir) -> Hir {
    Hir::repetition(Repetition { min: 0, max: Some(1), greedy: true, sub: Box::new(hir) })
}

/// A DFA cannot test Unicode word boundaries, so each becomes an ASCII test that it implies. The result
/// matches a little more, which can only hold text longer.
fn relaxed(hir: &Hir) -> Hir {
    let [start, end] = [Look::WordStartHalfAscii, Look::WordEndHalfAscii].map(Hir::look);
    match hir.kind() {
        HirKind::Look(Look::WordUnicode) => Hir::alternation(vec![start, end]),
        HirKind::Look(Look::WordStartUnicode | Look::WordStartHalfUnicode) => start,
        HirKind::Look(Look::WordEndUnicode | Look::WordEndHalfUnicode) => end,
        HirKind::Look(Look::WordUnicodeNegate) => Hir::empty(),
        HirKind::Capture(capture) => relaxed(&capture.sub),
        HirKind::Alternation(branches) => Hir::alternation(branches.iter().map(relaxed).collect()),
        HirKind::Concat(sequence) => Hir::concat(sequence.iter().map(relaxed).collect()),
        HirKind::Repetition(repetition) => Hir::repetition(repetition.with(relaxed(&repetition.sub))),
        HirKind::Empty | HirKind::Literal(_) | HirKind::Class(_) | HirKind::Look(_) => hir.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_tail_that_could_become_a_match_is_held() {
        for (pattern, text, held) in [
            (r"(?i)project\s+bluebird", "the Project  blue", "Project  blue"),
            (r"(?i)project\s+bluebird", "the project blues", ""),
            (r"(?i)project\s+bluebird", "the project bluebird", "project bluebird"),
            (r"\bcat\b", "a music", ""),
            (r"\bcat\b", "é ca", "ca"),
            (r"\d{3}-\d{2}", "12345", "345"),
            (r"(?m)^key", "a k", ""),
            (r"(?m)^key", "a\nk", "k"),
            (r"秘密の", "これは秘密", "秘密"),
            (r"<.*>", "a < b\nc < d", "< d"),
        ] {
            let prefixes = Prefixes::new([regex_syntax::parse(pattern).unwrap()].iter()).unwrap();
            assert_eq!(&text[prefixes.undecided_from(text, 0)..], held, "{pattern} on {text:?}");
        }
    }
}
