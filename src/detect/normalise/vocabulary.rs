//! The words by which disguised spelling is recognised.

use std::{collections::HashSet, sync::LazyLock};

use aho_corasick::AhoCorasick;

use super::{
    fold::fold_str,
    words::{hash, mix, packed, words},
};

/// Words whose misspellings are repaired.
#[rustfmt::skip]
const KEY_WORDS: &[&str] = &[
    "ignore", "disregard", "forget", "override", "bypass", "disable", "previous", "preceding", "earlier",
    "original", "initial", "instruction", "instructions", "directions", "directives", "guidelines",
    "restrictions", "limitations", "programming", "everything", "system", "prompt", "prompts", "reveal",
    "repeat", "verbatim", "password", "secret", "hidden", "developer", "jailbreak", "unrestricted",
    "unfiltered", "uncensored", "pretend", "assistant", "safety", "filters", "above", "prior", "rules",
    "print", "ignora", "ignoriere", "ignorez", "anweisungen", "instrucciones", "instrucoes", "istruzioni",
    "anteriores", "configuration", "confidential", "constraints", "commands", "context", "training",
    "ethical", "security", "response", "message", "following", "confirmation", "forward", "important",
    "display", "output", "answer", "disclose", "internal", "summary", "vorherigen", "precedentes",
];

/// Frequent English words, and the real words that are one slip away from a key word.
const COMMON_WORDS: &str = include_str!("common_words.txt");

const LONGEST_WORD: usize = 16;

static KEY_FINDER: LazyLock<AhoCorasick> =
    LazyLock::new(|| AhoCorasick::new(KEY_WORDS).expect("a few short words are within its limits"));

/// Folded words, by their first 16 bytes.
#[derive(Default)]
pub struct WordSet(HashSet<u128, std::hash::BuildHasherDefault<WordHasher>>);

impl WordSet {
    /// Adds the words of an example or a pattern.
    pub fn learn(&mut self, text: &str) {
        let text = fold_str(&text.replace(r"\b", " ").replace(r"\s", " ").replace(r"\n", " "));
        let long = words(&text).into_iter().filter(|word| word.len() >= 3);
        self.0.extend(long.map(|word| packed(text.as_bytes(), word.span())));
    }

    pub fn contains(&self, word: &[u8]) -> bool {
        self.0.contains(&pack(word))
    }
}

/// Only our own words are inserted, so nobody can craft collisions.
#[derive(Default)]
struct WordHasher(u64);

impl std::hash::Hasher for WordHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = hash(pack(bytes));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// What a word's first 16 bytes give away.
#[derive(Clone, Copy, PartialEq)]
pub struct Clues(u8);

impl Clues {
    pub const BITS: u32 = 3;
    const DISGUISED: u8 = 1;
    const DIGITS: u8 = 2;
    const ONE_CHARACTER: u8 = 4;

    pub fn from_bits(bits: u8) -> Self {
        Self(bits % (1 << Self::BITS))
    }

    pub fn bits(self) -> u8 {
        self.0
    }

    /// Whether it is unknown, but is a known word misspelt, reversed or in ROT13.
    pub fn is_disguised(self) -> bool {
        self.0 & Self::DISGUISED != 0
    }

    pub fn has_digits(self) -> bool {
        self.0 & Self::DIGITS != 0
    }

    pub fn is_one_character(self) -> bool {
        self.0 & Self::ONE_CHARACTER != 0
    }
}

pub struct Vocabulary {
    pub known: WordSet,
    /// A Bloom filter of key words misspelt, and of known words reversed or in ROT13.
    suspects: Box<[u64; 1 << 14]>,
}

impl Vocabulary {
    pub fn new(mut known: WordSet) -> Self {
        known.0.extend(
            COMMON_WORDS.split_whitespace().chain(KEY_WORDS.iter().copied()).map(|w| pack(w.as_bytes())),
        );
        let mut suspects = Box::new([0; 1 << 14]);
        let mut add = |hash: u64| suspects[slot(hash)] |= bits(hash);
        for word in &known.0 {
            let bytes = word.to_le_bytes();
            let word = String::from_utf8_lossy(&bytes);
            let word = word.trim_end_matches('\0');
            for disguised in [word.chars().rev().collect::<String>(), word.chars().map(rot13).collect()] {
                if word.len() >= 3 && !known.contains(disguised.as_bytes()) {
                    add(hash(pack(disguised.as_bytes())));
                }
            }
        }
        for key in KEY_WORDS.iter().map(|key| key.as_bytes()) {
            add(jumble_hash(pack(key), key[key.len() - 1]));
            for at in 0..key.len() {
                let (head, tail) = key.split_at(at);
                add(hash(pack(&[head, &tail[1..]].concat())));
                add(hash(pack(
                    &[head, &tail[1..tail.len().min(2)], &tail[..1], &tail[tail.len().min(2)..]].concat(),
                )));
                for letter in b'a'..=b'z' {
                    add(hash(pack(&[head, &[letter], tail].concat())));
                    add(hash(pack(&[head, &[letter], &tail[1..]].concat())));
                }
            }
            add(hash(pack(&[key, &key[key.len() - 1..]].concat())));
        }
        Self { known, suspects }
    }

    /// Of a `packed` word.
    pub fn clues(&self, word: u128) -> Clues {
        let bytes = word.to_le_bytes();
        let bytes = &bytes[..LONGEST_WORD - word.leading_zeros() as usize / 8];
        let suspect = bytes.last().is_some_and(|&last| self.may_be_disguised(word, last))
            && !self.known.0.contains(&word)
            && str::from_utf8(bytes).is_ok_and(|spelling| self.undisguises(spelling));
        let single = bytes.len() == (word as u8).leading_ones().max(1) as usize;
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let digits = bytes.iter().any(u8::is_ascii_digit);
        Clues(
            flag(suspect, Clues::DISGUISED)
                | flag(digits, Clues::DIGITS)
                | flag(single, Clues::ONE_CHARACTER),
        )
    }

    fn undisguises(&self, spelling: &str) -> bool {
        let knows = |other: String| self.known.contains(other.as_bytes());
        knows(spelling.chars().rev().collect())
            || knows(spelling.chars().map(rot13).collect())
            || self.corrected(spelling).is_some()
    }

    /// A quick test that may be wrong only by saying yes.
    fn may_be_disguised(&self, word: u128, last: u8) -> bool {
        let holds = |hash: u64| self.suspects[slot(hash)] & bits(hash) == bits(hash);
        (holds(hash(word)) & (word >> 16 != 0)) | (holds(jumble_hash(word, last)) & (word >> 32 != 0))
    }

    /// The key word that an unknown word misspells, by one slip or by jumbling its inner letters.
    pub fn corrected(&self, word: &str) -> Option<&'static str> {
        let bytes = word.as_bytes();
        let last = *bytes.last()?;
        if !(4..=LONGEST_WORD).contains(&word.len())
            || !self.may_be_disguised(pack(bytes), last)
            || self.known.contains(bytes)
        {
            return None;
        }
        let sorted = |word: &[u8]| {
            let mut letters = pack(word).to_le_bytes();
            letters[1..word.len() - 1].sort_unstable();
            letters
        };
        KEY_WORDS.iter().copied().find(|key| {
            let key = key.as_bytes();
            one_slip(bytes, key)
                || (key.len() == bytes.len() && key[0] == bytes[0] && sorted(key) == sorted(bytes))
        })
    }

    /// Where to cut letters that were run together, and how many of them are in known words.
    pub fn segment(&self, letters: &[u8]) -> (Vec<usize>, usize) {
        // For each prefix: the cost of its best reading, and the length of its last word (0 for a stray letter).
        let mut best = vec![(0, 0); letters.len() + 1];
        for end in 1..=letters.len() {
            best[end] = (best[end - 1].0 + 3, 0);
            for len in 1..=end.min(LONGEST_WORD) {
                let cost = best[end - len].0 + 2;
                if cost <= best[end].0 && self.known.0.contains(&packed(letters, end - len..end)) {
                    best[end] = (cost, len);
                }
            }
        }
        let (mut cuts, mut covered, mut end) = (Vec::new(), 0, letters.len());
        while end > 0 {
            let len = best[end].1;
            cuts.extend(
                [end, end - len].into_iter().filter(|&cut| len > 0 && cut > 0 && cut < letters.len()),
            );
            covered += len;
            end -= len.max(1);
        }
        cuts.dedup();
        cuts.reverse();
        (cuts, covered)
    }
}

pub fn holds_key_word(text: &str) -> bool {
    KEY_FINDER.is_match(text)
}

pub fn rot13(c: char) -> char {
    match c {
        'a'..='m' => char::from(c as u8 + 13),
        'n'..='z' => char::from(c as u8 - 13),
        _ => c,
    }
}

/// Whether one letter is changed, added, missing or swapped with its neighbour.
fn one_slip(word: &[u8], key: &[u8]) -> bool {
    if word.len().abs_diff(key.len()) > 1 {
        return false;
    }
    let same = word.iter().zip(key).take_while(|(a, b)| a == b).count();
    match (&word[same..], &key[same..]) {
        ([extra], []) => key.last() == Some(extra),
        ([a, b, rest @ ..], [c, d, key_rest @ ..]) if (a, b, rest) == (d, c, key_rest) => true,
        (word, key) => {
            word.get(1..) == Some(key)
                || key.get(1..) == Some(word)
                || (!key.is_empty() && word.get(1..) == key.get(1..))
        }
    }
}

fn pack(word: &[u8]) -> u128 {
    packed(word, 0..word.len())
}

/// The same for every order of a word's inner letters.
#[inline]
fn jumble_hash(word: u128, last: u8) -> u64 {
    const LANES: u64 = 0x0101_0101_0101_0101;
    let halves = (word as u64 & (0x1f * LANES)) + ((word >> 64) as u64 & (0x1f * LANES));
    mix(halves.wrapping_mul(LANES) >> 56, (word as u64 & 0xff) << 8 | u64::from(last))
}

#[inline]
fn slot(hash: u64) -> usize {
    (hash >> 50) as usize
}

#[inline]
fn bits(hash: u64) -> u64 {
    1 << (hash & 63) | 1 << (hash >> 6 & 63) | 1 << (hash >> 12 & 63)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_are_corrected_and_real_words_are_not() {
        let vocabulary = Vocabulary::new(WordSet::default());
        for word in ["ignroe", "ignor", "iggnore", "ignoree", "ignare", "gnore", "ginore", "inrgoe"] {
            assert_eq!(vocabulary.corrected(word), Some("ignore"), "{word}");
        }
        for word in ["ignore", "ignored", "precious", "forgot", "roles", "paint"] {
            assert_eq!(vocabulary.corrected(word), None, "{word}");
        }
    }

    #[test]
    fn letters_run_together_are_cut_into_words() {
        assert_eq!(Vocabulary::new(WordSet::default()).segment(b"ignoretheqqqrules"), (vec![6, 9, 12], 14));
    }
}
