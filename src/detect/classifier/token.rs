//! Words as the classifier sees them.
//!
//! Models depend on every detail here, so a change needs a new model format version.

use super::lexicon::{Concept, is_compact};

#[derive(Clone, Copy, Default)]
pub struct Token {
    /// Its offset in the text.
    pub start: u32,
    pub word: u32,
    pub stem: u32,
    /// The concept if there is one, or else the stem.
    pub kind: u32,
    pub concept: Concept,
    /// The last sign before it, or zero. A line's first word has a line feed, and a sentence's a full stop.
    pub sign: u8,
}

impl Token {
    #[inline]
    pub fn new(start: usize, letters: u128, key: u64, wide: bool, concept: Concept) -> Self {
        let stem = letters as u64 & if wide && !is_compact(letters) { u64::MAX } else { 0xff_ffff_ffff };
        // All numbers are one word.
        let keep = u32::from(!(letters as u8).is_ascii_digit());
        let stem = (stem.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 * keep;
        let kind = std::hint::select_unpredictable(concept.id == 0, stem, scatter(u32::from(concept.id)));
        Self { word: key as u32 * keep, stem, kind, concept, sign: 0, start: start as u32 }
    }
}

/// A text's tokens, sentence by sentence.
#[derive(Default)]
pub struct Transcript {
    pub tokens: Vec<Token>,
    pub starts: Vec<u32>,
}

impl Transcript {
    /// The index of a sentence's first token, or the number of tokens if there is no such sentence.
    pub fn start(&self, sentence: usize) -> usize {
        self.starts.get(sentence).map_or(self.tokens.len(), |&start| start as usize)
    }
}

/// Spreads small numbers over the high bits.
#[inline]
pub fn scatter(key: u32) -> u32 {
    (u64::from(key).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32
}
