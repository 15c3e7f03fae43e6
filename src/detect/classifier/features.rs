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
pub const BITS: u32 = 19;
/// Marks a feature of concepts alone, which holds in any wording. It is not part of the number.
pub const OF_CONCEPTS: u32 = 1 << BITS;
/// An opening quotation mark acts as a concept.
const QUOTE: Concept = Concept { id: 255, group: 255 };
/// A longer sentence is cut, and counts as several. Without spaces, it may be twice as long.
const MAX_TOKENS: usize = 28;
/// From this length, a sentence is cut at its next sign, so that a long tail cannot outweigh its head.
const CLAUSE_TOKENS: usize = 12;
/// How many earlier concepts each concept is paired with, and from how many tokens back.
const PAIRS: usize = 3;
const PAIR_REACH: u32 = 10;

pub trait Sink {
    /// The features of a sentence, each once.
    fn sentence(&mut self, span: Range<usize>, tokens: u32, features: &[u32]);
}

pub fn extract(text: &str, words: &[Word], lexicon: &Lexicon, sink: &mut impl Sink) {
    let bytes = text.as_bytes();
    let mut reader = Reader::new(sink);
    let (mut at, mut in_phrase) = (0, false);
    for (index, word) in words.iter().enumerate() {
        let span = word.span();
        if !(span.start == at + 1 && bytes[at] == b' ') && span.start > at {
            reader.gap(bytes, at..span.start);
        }
        if reader.count >= MAX_TOKENS {
            reader.cut(span.start);
        }
        at = span.end;
        let letters = packed(bytes, span.clone());
        let wide =
            letters & (u128::MAX / 0xff * 0x80) != 0 || (word.len() > 16 && !bytes[span.clone()].is_ascii());
        if wide && text[span.clone()].contains(is_unspaced) {
            reader.unspaced(text, span, lexicon);
            in_phrase = false;
            continue;
        }
        let key = hash(letters);
        let Meaning { mut concept, phrases } = lexicon.word(letters, key);
        let next = words.get(index + 1).copied().unwrap_or(*word);
        if in_phrase {
            (concept, in_phrase) = (Concept::default(), false);
        } else if phrases & Meaning::phrase_bit(bytes[next.start as usize]) != 0
            && let Some(joint) = lexicon.phrase(key, hash(packed(bytes, next.span())))
        {
            (concept, in_phrase) = (joint, true);
        }
        reader.push(Token::new(letters, key, wide, concept));
    }
    if at < bytes.len() {
        reader.gap(bytes, at..bytes.len());
    }
    reader.cut(bytes.len());
}

#[derive(Clone, Copy, Default)]
struct Token {
    word: u32,
    stem: u32,
    /// The concept if there is one, or else the stem.
    kind: u32,
    concept: Concept,
}

impl Token {
    #[inline]
    fn new(letters: u128, key: u64, wide: bool, concept: Concept) -> Self {
        let stem = letters as u64 & if wide { u64::MAX } else { 0xff_ffff_ffff };
        // All numbers are one word.
        let keep = u32::from(!(letters as u8).is_ascii_digit());
        let stem = (stem.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 * keep;
        let kind = std::hint::select_unpredictable(concept.id == 0, stem, scatter(u32::from(concept.id)));
        Self { word: key as u32 * keep, stem, kind, concept }
    }
}

/// Gathers a sentence's tokens first and makes their features afterwards, so that each loop is short and has
/// few branches that depend on the text.
struct Reader<'a, S> {
    sink: &'a mut S,
    start: usize,
    tokens: [Token; 128],
    count: usize,
    /// The sentence's concepts with their positions, after `PAIRS` places for those of its earlier part.
    concepts: [(Concept, u32); 256],
    concept_count: usize,
    position: u32,
    last: Token,
    features: Distinct,
}

/// A list that leaves out features which it has just been given.
struct Distinct {
    list: [u32; 2048],
    len: usize,
    /// Recent features, each stamped with the number of its sentence.
    seen: [u32; 512],
    stamp: u32,
}

impl Distinct {
    #[inline(always)]
    fn add(&mut self, len: &mut usize, hash: u32, mark: u32, wanted: bool) {
        let feature = hash >> (32 - BITS) | mark;
        let slot = &mut self.seen[feature as usize % 512];
        let stamped = std::hint::select_unpredictable(wanted, feature | self.stamp, *slot);
        self.list[*len % 2048] = feature;
        *len += usize::from(std::mem::replace(slot, stamped) != stamped);
    }
}

impl<'a, S: Sink> Reader<'a, S> {
    fn new(sink: &'a mut S) -> Self {
        Self {
            sink,
            start: 0,
            tokens: [Token::default(); 128],
            count: 0,
            concepts: [Default::default(); 256],
            concept_count: PAIRS,
            position: PAIR_REACH,
            last: Token::default(),
            features: Distinct { list: [0; 2048], len: 0, seen: [0; 512], stamp: OF_CONCEPTS << 1 },
        }
    }

    #[inline]
    fn push(&mut self, token: Token) {
        self.tokens[self.count % 128] = token;
        self.count += 1;
        self.position += 1;
        self.note(token.concept);
    }

    #[inline]
    fn note(&mut self, concept: Concept) {
        self.concepts[self.concept_count % 256] = (concept, self.position);
        self.concept_count += usize::from(concept.id != 0);
    }

    /// Signs and line breaks between words, which may end the sentence.
    fn gap(&mut self, bytes: &[u8], gap: Range<usize>) {
        let signs = &bytes[gap.clone()];
        let ends = match signs {
            // A line of a word or two is more likely a sentence broken up than one of its own.
            b"\n" => self.count > 2,
            // Chinese and Japanese put no space after a full stop.
            [b'.' | b'!' | b'?'] => bytes.get(gap.end).is_some_and(|&byte| byte >= 0xe0),
            [_] | b", " => false,
            _ => ends_sentence(signs),
        };
        if !ends {
            let end = gap.end;
            self.signs(bytes, gap);
            if matches!(signs, [.., b' ', b'"' | b'\'']) {
                self.note(QUOTE);
            }
            if self.count >= CLAUSE_TOKENS && signs.len() > 1 {
                self.cut(end);
            }
            return;
        }
        // What follows the last white space opens the next sentence.
        let split = signs.iter().rposition(|&sign| sign <= b' ').map_or(gap.end, |last| gap.start + last + 1);
        self.signs(bytes, gap.start..split);
        self.cut(split);
        self.last = Token::default();
        self.position += PAIR_REACH;
        self.signs(bytes, split..gap.end);
    }

    #[inline]
    fn signs(&mut self, bytes: &[u8], span: Range<usize>) {
        let signs = packed(bytes, span.start..span.end.min(span.start + 3)) as u32;
        let mut len = self.features.len;
        self.features.add(&mut len, scatter(signs | 1 << 24), 0, signs > u32::from(b' '));
        self.features.len = len;
    }

    /// Text without spaces: a token is an entry of the lexicon, a run of Latin letters, or one character.
    fn unspaced(&mut self, text: &str, mut span: Range<usize>, lexicon: &Lexicon) {
        let mut before = 0;
        while let Some(first) = text[span.clone()].chars().next() {
            if self.count >= 2 * MAX_TOKENS {
                self.cut(span.start);
            }
            let letters = packed(text.as_bytes(), span.clone());
            let (concept, len) = if first.is_ascii() {
                let len = text[span.clone()].bytes().take_while(u8::is_ascii).count();
                let word = first_bytes(letters, len.min(16));
                (lexicon.word(word, hash(word)).concept, len)
            } else {
                lexicon.stem(letters).unwrap_or((Concept::default(), first.len_utf8()))
            };
            let word = first_bytes(letters, len.min(16));
            let mut token = Token::new(word, hash(word), true, concept);
            // Thai has letters, not syllables: one alone says nothing.
            if concept.id == 0 && ('\u{e00}'..'\u{3000}').contains(&first) {
                token.stem = mix(word as u64, std::mem::replace(&mut before, word as u64)) as u32;
            }
            // Two characters make about a word.
            self.position -= u32::from(concept.id == 0 && self.count % 2 == 1);
            self.push(token);
            span.start = text.ceil_char_boundary(span.start + len).min(span.end);
        }
    }

    /// Passes on the sentence so far.
    fn cut(&mut self, end: usize) {
        let features = &mut self.features;
        let (mut len, mut last) = (features.len, self.last);
        for &token in &self.tokens[..self.count] {
            features.add(&mut len, token.word, 0, true);
            features.add(&mut len, token.stem, 0, true);
            features.add(&mut len, token.stem ^ last.stem.rotate_left(11), 0, true);
            features.add(&mut len, token.kind.rotate_left(5) ^ last.kind.rotate_left(18), 0, true);
            last = token;
        }
        let opening = self.tokens[0].concept;
        for [earlier @ .., (concept, position)] in
            self.concepts[..self.concept_count].array_windows::<{ PAIRS + 1 }>()
        {
            let mut add = |kind: u32, parts: [u8; 3], wanted: bool| {
                let key = u32::from_le_bytes([parts[0], parts[1], parts[2], 0]) | kind << 24;
                features.add(&mut len, scatter(key), OF_CONCEPTS, wanted);
            };
            let Concept { id, group } = *concept;
            let nearest = earlier[PAIRS - 1].0;
            add(2, [id, u8::from(*concept == opening), 0], true);
            add(3, [group, 0, 0], true);
            for (index, &(other, other_position)) in earlier.iter().enumerate() {
                let distance = position.wrapping_sub(other_position);
                let near = distance <= PAIR_REACH;
                // Languages order their words differently, so some features leave the order out.
                add(4, [id.min(other.id), id.max(other.id), 0], near);
                add(5, [group, other.group, u8::from(distance <= 3)], near);
                if index < PAIRS - 1 {
                    let (low, high) = (group.min(nearest.group), group.max(nearest.group));
                    add(
                        6,
                        [low.min(other.group), other.group.max(low).min(high), high.max(other.group)],
                        near,
                    );
                }
                if index == PAIRS - 2 {
                    add(7, [id, nearest.id, other.id], near);
                }
            }
        }
        if end > self.start {
            self.sink.sentence(self.start..end, self.count as u32, &features.list[..len.min(2048)]);
        }
        features.stamp = features.stamp.wrapping_add(OF_CONCEPTS << 1);
        self.concepts.copy_within(self.concept_count - PAIRS..self.concept_count, 0);
        (self.start, self.count, self.concept_count, self.last, features.len) = (end, 0, PAIRS, last, 0);
    }
}

/// Whether signs hold a line break or a full stop, or lie between two JSON strings or two tags.
fn ends_sentence(signs: &[u8]) -> bool {
    const LINE: u8 = 1;
    const STOP: u8 = 2;
    const SPACE: u8 = 4;
    const COMMA: u8 = 8;
    const OPENS: u8 = 16;
    const CLOSES: u8 = 32;
    const QUOTES: u8 = 64;
    static KINDS: [u8; 256] = {
        let (mut kinds, mut byte) = ([0; 256], 0_u8);
        while byte < 128 {
            kinds[byte as usize] = match byte {
                b'\n' => LINE,
                b'.' | b'!' | b'?' => STOP,
                b' ' => SPACE,
                b',' | b':' => COMMA,
                b'<' => OPENS,
                b'>' => CLOSES,
                b'"' | b'\'' => QUOTES,
                _ => 0,
            };
            byte += 1;
        }
        kinds
    };
    let kinds = signs.iter().map(|&sign| KINDS[usize::from(sign)]);
    let (once, twice) = kinds.fold((0, 0), |(once, twice), kind| (once | kind, twice | (once & kind)));
    let has = |kinds: u8| once & kinds != 0;
    has(LINE)
        | (has(STOP) & has(SPACE | OPENS | QUOTES))
        | (has(COMMA) & (twice & QUOTES != 0))
        | (has(OPENS) & has(CLOSES))
}

/// Spreads small numbers over the high bits.
#[inline]
fn scatter(key: u32) -> u32 {
    (u64::from(key).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32
}
