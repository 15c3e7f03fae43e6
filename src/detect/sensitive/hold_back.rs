//! The hold-back: which end of a growing text could still become a match.
//!
//! Each pattern is turned into one that matches every prefix of its matches, and their union is run backwards
//! from the end of the text. The furthest point at which it matches is the earliest at which more text could
//! make or change a match; all that starts before it is final. On ordinary text the automaton dies within a
//! byte or two, and it needs no state between a stream's events.
//!
//! A pattern may have a lead, such as `password=`, which must match but is never withheld. The search has to
//! resume where such a lead could begin, but text is held only from where that lead ends.

use regex_automata::{
    Anchored, Input, MatchKind,
    hybrid::dfa::{Cache, DFA},
    nfa::thompson::{self, WhichCaptures},
    util::pool::Pool,
};
use regex_syntax::hir::{Class, ClassBytes, ClassBytesRange, Hir, HirKind, Look, Repetition};

/// Patterns are followed in groups: all that have no lead as one, and each of the others on its own.
const MAX_GROUPS: usize = 16;
/// The most that one thread's copy of an automaton may grow to. Prose fills under 2 MB; an automaton that outgrows
/// its cache is rebuilt over and over, at twenty times the cost.
const CACHE_BYTES: usize = 8 << 20;
/// From this many rounds on, a repetition is not counted.
const LONG_RUN: u32 = 5;

pub struct HoldBack {
    /// Runs backwards, with one pattern for the prefixes of each group.
    prefixes: Automaton,
    /// The lead of each group after the first.
    leads: Vec<Automaton>,
    /// By pattern, its group.
    groups: Vec<usize>,
}

/// The earliest offsets at which more text could still make or change a match.
pub struct Undecided {
    /// Where a match of each group could begin.
    starts: [usize; MAX_GROUPS],
    /// The earliest of them.
    pub start: usize,
    /// Where a value, which follows any lead, could begin.
    pub held: usize,
}

impl HoldBack {
    /// Each pattern comes whole, and with its lead if it has one.
    pub fn new<'a>(patterns: impl Iterator<Item = (&'a Hir, Option<&'a Hir>)>) -> Result<Self, String> {
        let (mut members, mut leads, mut groups) = (vec![Vec::new()], Vec::new(), Vec::new());
        for (whole, lead) in patterns {
            if let Some(lead) = lead {
                leads.push(Automaton::new(&[relaxed(lead)], false)?);
                members.push(Vec::new());
            }
            let group = if lead.is_some() { leads.len() } else { 0 };
            let pattern = if lead.is_some() { without_alphabets(&relaxed(whole)) } else { relaxed(whole) };
            members[group].push(prefixes(&pattern));
            groups.push(group);
        }
        assert!(members.len() <= MAX_GROUPS, "too many built-in patterns have a lead");
        let unions: Vec<_> = members.into_iter().map(Hir::alternation).collect();
        Ok(Self { prefixes: Automaton::new(&unions, true)?, leads, groups })
    }

    /// What is undecided in `text`, from `from` on.
    pub fn undecided(&self, text: &str, from: usize) -> Undecided {
        // These automata have no reason to give up, but holding on is safe if they do.
        let starts = self.longest_prefixes(text, from).unwrap_or([from; MAX_GROUPS]);
        let (mut start, mut held) = (starts[0], starts[0]);
        for (lead, lead_start) in self.leads.iter().zip(&starts[1..]) {
            start = start.min(*lead_start);
            // No lead is empty, so one that starts just before the held text cannot end before it.
            if lead_start + 1 < held {
                let input = Input::new(text).range(*lead_start..held).earliest(true);
                held = match lead.dfa.try_search_fwd(&mut lead.caches.get(), &input) {
                    Ok(found) => found.map_or(held, |end| end.offset()),
                    Err(_) => *lead_start,
                };
            }
        }
        Undecided { starts, start: text.floor_char_boundary(start), held: text.floor_char_boundary(held) }
    }

    /// Where a match of one pattern could begin.
    pub fn start_of(&self, pattern: usize, undecided: &Undecided) -> usize {
        undecided.starts[self.groups[pattern]]
    }

    /// For each group, where the longest end of `text` that is a prefix of a match begins.
    fn longest_prefixes(&self, text: &str, from: usize) -> Option<[usize; MAX_GROUPS]> {
        let (dfa, cache) = (&self.prefixes.dfa, &mut *self.prefixes.caches.get());
        let input = Input::new(text).range(from..).anchored(Anchored::Yes);
        let mut state = dfa.start_state_reverse(cache, &input).ok()?;
        let mut starts = [text.len(); MAX_GROUPS];
        for at in (from..=text.len()).rev() {
            // The automaton reports a match one byte late, once it has seen what precedes it.
            state = match at.checked_sub(1) {
                Some(previous) => dfa.next_state(cache, state, text.as_bytes()[previous]).ok()?,
                None => dfa.next_eoi_state(cache, state).ok()?,
            };
            if state.is_dead() {
                break;
            }
            if state.is_match() && at < text.len() {
                for nth in 0..dfa.match_len(cache, state) {
                    starts[dfa.match_pattern(cache, state, nth).as_usize()] = at;
                }
            }
        }
        Some(starts)
    }
}

struct Automaton {
    dfa: DFA,
    caches: Pool<Cache, Box<dyn Fn() -> Cache + Send + Sync>>,
}

impl Automaton {
    fn new(patterns: &[Hir], reverse: bool) -> Result<Self, String> {
        let config = thompson::Config::new().reverse(reverse).utf8(false).which_captures(WhichCaptures::None);
        let nfa = thompson::Compiler::new()
            .configure(config.nfa_size_limit(Some(64 << 20)))
            .build_many_from_hir(patterns)
            .map_err(|cause| cause.to_string())?;
        let dfa = DFA::builder()
            .configure(
                DFA::config()
                    .match_kind(MatchKind::All)
                    .cache_capacity(CACHE_BYTES)
                    .skip_cache_capacity_check(true),
            )
            .build_from_nfa(nfa)
            .map_err(|cause| cause.to_string())?;
        let for_caches = dfa.clone();
        Ok(Self { dfa, caches: Pool::new(Box::new(move || for_caches.create_cache())) })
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

/// A pattern that matches a little more, which can only hold text longer. A DFA cannot test Unicode word
/// boundaries, so each becomes an ASCII test that it implies. Long runs lose their least length, since counting
/// the letters of every word would multiply the DFA's states past its cache.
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
        HirKind::Repetition(repetition) => {
            let is_long = repetition.min >= LONG_RUN || (repetition.min > 1 && repetition.max.is_none());
            let min = if is_long { 1 } else { repetition.min };
            // A bound on what matches nearly anything is what keeps a stream live.
            let max = repetition.max.filter(|_| !is_long || !is_word_class(&repetition.sub));
            Hir::repetition(Repetition { min, max, ..repetition.with(relaxed(&repetition.sub)) })
        }
        HirKind::Empty | HirKind::Literal(_) | HirKind::Class(_) | HirKind::Look(_) => hir.clone(),
    }
}

/// Lets any byte above ASCII stand for any other in literals. Labels in many scripts would otherwise double the
/// size of each state. It holds no more text back, since leads are then matched exactly.
fn without_alphabets(hir: &Hir) -> Hir {
    let widened = |byte: &u8| match byte.is_ascii() {
        true => Hir::literal([*byte]),
        false => Hir::class(Class::Bytes(ClassBytes::new([ClassBytesRange::new(0x80, 0xff)]))),
    };
    match hir.kind() {
        HirKind::Literal(literal) => Hir::concat(literal.0.iter().map(widened).collect()),
        HirKind::Alternation(branches) => Hir::alternation(branches.iter().map(without_alphabets).collect()),
        HirKind::Concat(sequence) => Hir::concat(sequence.iter().map(without_alphabets).collect()),
        HirKind::Repetition(repetition) => {
            Hir::repetition(repetition.with(without_alphabets(&repetition.sub)))
        }
        _ => hir.clone(),
    }
}

/// Whether `hir` is a class without a space, so that a run of it ends with the word.
fn is_word_class(hir: &Hir) -> bool {
    let HirKind::Class(Class::Unicode(class)) = hir.kind() else { return false };
    class.iter().all(|range| range.start() > ' ' && range.end().is_ascii())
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
            let hold_back =
                HoldBack::new([(&regex_syntax::parse(pattern).unwrap(), None)].into_iter()).unwrap();
            assert_eq!(&text[hold_back.undecided(text, 0).held..], held, "{pattern} on {text:?}");
        }
    }

    #[test]
    fn a_lead_is_searched_again_but_not_held() {
        let [whole, lead] = ["pin: [0-9]+", "pin: "].map(|pattern| regex_syntax::parse(pattern).unwrap());
        let hold_back = HoldBack::new([(&whole, Some(&lead))].into_iter()).unwrap();
        for (text, searched, held) in
            [("a pin", "pin", ""), ("a pin: 12", "pin: 12", "12"), ("a pin: x", "", "")]
        {
            let undecided = hold_back.undecided(text, 0);
            assert_eq!((&text[undecided.start..], &text[undecided.held..]), (searched, held));
        }
    }
}
