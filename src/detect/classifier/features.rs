//! A view as sentences, and each sentence as hashed features.
//!
//! Models depend on every detail here, so a change needs a new model format version.

use std::ops::Range;

use super::lexicon::{Concept, Lexicon, Meaning};
use crate::detect::{
    fold::is_unspaced,
    words::{Word, first_bytes, hash, mix, packed},
};

/// A feature is a number of this many bits.
pub const BITS: u32 = 20;
/// Marks a feature of concepts alone, which holds in any wording. It is not part of the number.
pub const OF_CONCEPTS: u32 = 1 << BITS;
/// Signs that act as concepts.
const QUOTE: Concept = Concept { id: 255, group: 255 };
const AT_SIGN: Concept = Concept { id: 254, group: 254 };
/// A longer sentence is cut, and counts as several.
const MAX_TOKENS: u32 = 40;
/// How many earlier concepts each concept is paired with, and from how many tokens back.
const PAIRS: usize = 4;
const PAIR_REACH: u32 = 10;

pub trait Sink {
    /// A feature counts once in a sentence. It is passed on even if not `fresh`, which spares a branch.
    fn feature(&mut self, feature: u32, fresh: bool);
    /// Ends a sentence, to which the features since the last one belong.
    fn sentence(&mut self, span: Range<usize>, tokens: u32);
}

pub fn extract(text: &str, words: &[Word], lexicon: &Lexicon, sink: &mut impl Sink) {
    let bytes = text.as_bytes();
    let mut reader = Reader {
        sink,
        start: 0,
        tokens: 0,
        position: 0,
        last: Token::default(),
        recent: Default::default(),
        seen: [0; 512],
        stamp: 0,
    };
    let (mut at, mut phrase) = (0, false);
    for (index, word) in words.iter().enumerate() {
        let span = word.span();
        if !(span.start == at + 1 && bytes[at] == b' ') && span.start > at {
            reader.gap(bytes, at..span.start);
        }
        if reader.tokens >= MAX_TOKENS {
            reader.cut(at, span.start);
        }
        at = span.end;
        let letters = packed(bytes, span.clone());
        let wide =
            letters & (u128::MAX / 0xff * 0x80) != 0 || (word.len() > 16 && !bytes[span.clone()].is_ascii());
        if wide && text[span.clone()].contains(is_unspaced) {
            reader.unspaced(text, span, lexicon);
            phrase = false;
            continue;
        }
        let Meaning { mut concept, starts_phrase } = match wide {
            true => with_prefixes(&text[span], lexicon),
            false => lexicon.word(letters),
        };
        let token = Token::of_word(letters, wide);
        if std::mem::take(&mut phrase) {
            concept = Concept::default();
        } else if starts_phrase
            && let Some(next) = words.get(index + 1)
            && let Some(joint) = lexicon.phrase(hash(letters), hash(packed(bytes, next.span())))
        {
            (concept, phrase) = (joint, true);
        }
        reader.token(token, concept);
    }
    if at < bytes.len() {
        reader.gap(bytes, at..bytes.len());
    }
    reader.cut(bytes.len(), bytes.len());
}

/// Arabic and Hebrew join articles, conjunctions and prepositions to the front of a word.
fn with_prefixes(word: &str, lexicon: &Lexicon) -> Meaning {
    let meaning = |word: &str| lexicon.word(packed(word.as_bytes(), 0..word.len()));
    let prefixes = word.chars().take(3).take_while(|&c| "وفبلالהומבלש".contains(c)).count();
    let stripped = (1..=prefixes).map(|count| &word[2 * count..]).filter(|rest| rest.len() >= 6);
    let mut meanings = std::iter::once(word).chain(stripped).map(meaning);
    let whole = meanings.next().unwrap_or_default();
    if whole.concept.id == 0 { meanings.find(|found| found.concept.id != 0).unwrap_or(whole) } else { whole }
}

#[derive(Clone, Copy, Default)]
struct Token {
    word: u64,
    stem: u64,
    /// The concept if there is one, or else the stem.
    kind: u64,
}

impl Token {
    #[inline]
    fn of_word(letters: u128, wide: bool) -> Self {
        // All numbers are one word.
        if (letters as u8).is_ascii_digit() {
            return Self { word: 1, stem: 1, kind: 1 };
        }
        let stem = hash(first_bytes(letters, if wide { 9 } else { 5 }));
        Self { word: hash(letters), stem, kind: stem }
    }
}

struct Reader<'a, S> {
    sink: &'a mut S,
    /// Where the sentence starts, and its tokens so far.
    start: usize,
    tokens: u32,
    position: u32,
    last: Token,
    /// The latest concepts and their positions, newest first.
    recent: [(Concept, u32); PAIRS],
    /// Recent features, each stamped with the number of its sentence.
    seen: [u32; 512],
    stamp: u32,
}

impl<S: Sink> Reader<'_, S> {
    #[inline(always)]
    fn add(&mut self, feature: u32) {
        let stamped = feature | self.stamp;
        let before = std::mem::replace(&mut self.seen[feature as usize % 512], stamped);
        self.sink.feature(feature, before != stamped);
    }

    #[inline]
    fn token(&mut self, mut token: Token, concept: Concept) {
        self.tokens += 1;
        self.position += 1;
        if concept.id != 0 {
            token.kind = u64::from(concept.id) + 1;
            self.concept(concept);
        }
        self.add(feature(1, token.word, 0));
        self.add(feature(2, token.stem, 0));
        self.add(feature(3, token.stem, self.last.stem));
        self.add(feature(4, token.kind, self.last.kind));
        self.last = token;
    }

    #[inline]
    fn concept(&mut self, concept: Concept) {
        let (id, group) = (u64::from(concept.id), u64::from(concept.group));
        self.add(feature(5, id, u64::from(self.tokens == 1)) | OF_CONCEPTS);
        self.add(feature(6, group, 0) | OF_CONCEPTS);
        for (index, (earlier, position)) in self.recent.into_iter().enumerate() {
            let distance = self.position - position;
            if earlier.id == 0 || distance > PAIR_REACH {
                break;
            }
            let (other, other_group) = (u64::from(earlier.id), u64::from(earlier.group));
            // Languages order their words differently.
            self.add(feature(7, id.min(other), id.max(other)) | OF_CONCEPTS);
            self.add(feature(8, group << 1 | u64::from(distance <= 3), other_group) | OF_CONCEPTS);
            if index > 0 {
                let between = u64::from(self.recent[0].0.group);
                let mut three = [group, between, other_group];
                three.sort_unstable();
                self.add(feature(9, three[0] << 8 | three[1], three[2]) | OF_CONCEPTS);
            }
            if index == 1 {
                self.add(feature(10, id << 8 | u64::from(self.recent[0].0.id), other) | OF_CONCEPTS);
            }
        }
        self.recent.copy_within(..PAIRS - 1, 1);
        self.recent[0] = (concept, self.position);
    }

    /// Signs and line breaks between words, which may end the sentence.
    fn gap(&mut self, bytes: &[u8], gap: Range<usize>) {
        let signs = &bytes[gap.clone()];
        let ends = match signs {
            // A line of a word or two is more likely a sentence broken up than one of its own.
            b"\n" => self.tokens > 2,
            // Chinese and Japanese put no space after a full stop.
            [b'.' | b'!' | b'?'] => bytes.get(gap.end).is_some_and(|&byte| byte >= 0xe0),
            [_] | b", " => false,
            _ => ends_sentence(signs),
        };
        // What follows the last white space opens the next sentence.
        let split = match ends {
            true => signs.iter().rposition(|&sign| sign <= b' ').map_or(gap.end, |last| gap.start + last + 1),
            false => gap.end,
        };
        self.signs(bytes, gap.start..split);
        if ends {
            self.cut(split, split);
            (self.last, self.recent) = Default::default();
            self.signs(bytes, split..gap.end);
        } else if matches!(signs, [.., b' ', b'"' | b'\'']) {
            self.concept(QUOTE);
        } else if signs == b"@" {
            self.concept(AT_SIGN);
        }
    }

    fn signs(&mut self, bytes: &[u8], span: Range<usize>) {
        let signs = bytes[span].trim_ascii();
        if !signs.is_empty() {
            self.add(feature(11, packed(signs, 0..signs.len().min(3)) as u64, 0));
        }
    }

    /// Text without spaces: a token is an entry of the lexicon, a run of Latin letters, or one character.
    fn unspaced(&mut self, text: &str, mut span: Range<usize>, lexicon: &Lexicon) {
        let mut before = 0;
        while let Some(first) = text[span.clone()].chars().next() {
            if self.tokens >= 2 * MAX_TOKENS {
                self.cut(span.start, span.start);
            }
            let letters = packed(text.as_bytes(), span.clone());
            let (concept, len) = if first.is_ascii() {
                let len = text[span.clone()].bytes().take_while(u8::is_ascii).count();
                (lexicon.word(first_bytes(letters, len.min(16))).concept, len)
            } else {
                lexicon.stem(letters).unwrap_or((Concept::default(), first.len_utf8()))
            };
            let mut token = Token::of_word(first_bytes(letters, len.min(16)), true);
            // Thai has letters, not syllables, and one alone says nothing.
            if concept.id == 0 && first < '\u{3000}' && !first.is_ascii() {
                let letter = std::mem::replace(&mut before, token.word);
                token.stem = mix(token.word, letter);
            }
            self.token(token, concept);
            span.start = text.ceil_char_boundary(span.start + len).min(span.end);
        }
    }

    fn cut(&mut self, end: usize, next: usize) {
        if end > self.start {
            self.sink.sentence(self.start..end, self.tokens);
            self.start = next;
        }
        self.tokens = 0;
        self.stamp = self.stamp.wrapping_add(OF_CONCEPTS << 1);
    }
}

/// Whether signs hold a line break or a full stop, or lie between two JSON strings or two tags.
fn ends_sentence(signs: &[u8]) -> bool {
    let (mut stop, mut space, mut comma, mut quotes, mut opens, mut closes) =
        (false, false, false, 0, false, false);
    for sign in signs {
        match sign {
            b'\n' => return true,
            b'.' | b'!' | b'?' => stop = true,
            b' ' => space = true,
            b',' | b':' => comma = true,
            b'"' | b'\'' => quotes += 1,
            b'<' => opens = true,
            b'>' => closes = true,
            _ => {}
        }
    }
    (stop && (space || opens || quotes > 0)) || (comma && quotes > 1) || (opens && closes)
}

#[inline]
fn feature(kind: u64, a: u64, b: u64) -> u32 {
    let mixed = (a.wrapping_mul(0x9e37_79b9_7f4a_7c15)
        ^ b.wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(29))
    .wrapping_add(kind);
    (mixed.wrapping_mul(0xff51_afd7_ed55_8ccd) >> (64 - BITS)) as u32
}
