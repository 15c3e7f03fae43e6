//! A sentence as hashed features, for the linear model.
//!
//! Models depend on every detail here, so a change needs a new model format version.

use std::ops::Range;

use super::{lexicon::Concept, sentences::Token};

/// A feature is a number of this many bits.
pub const BITS: u32 = 19;
/// How many earlier concepts each concept is paired with, and from how many tokens back.
pub const PAIRS: usize = 3;
pub const PAIR_REACH: u32 = 10;

/// A sentence, or a part of a long one.
pub struct Sentence<'a> {
    pub span: Range<usize>,
    pub tokens: &'a [Token],
    /// The token before the first, if it goes on from an earlier part.
    pub before: Token,
    /// Its concepts with their positions, after `PAIRS` earlier ones.
    pub concepts: &'a [(Concept, u32)],
    /// The first three bytes of each run of signs.
    pub signs: &'a [u32],
}

impl Sentence<'_> {
    /// Words, stems, pairs of neighbours, and signs.
    #[inline(always)]
    pub fn wording_features(&self, mut report: impl FnMut(u32)) {
        let mut add = |hash: u32| report(hash >> (32 - BITS));
        let mut last = &self.before;
        for token in self.tokens {
            add(token.word);
            add(token.stem);
            add(token.stem ^ last.stem.rotate_left(11));
            add(token.kind.rotate_left(5) ^ last.kind.rotate_left(18));
            last = token;
        }
        self.signs.iter().for_each(|signs| add(scatter(signs | 1 << 24)));
    }

    /// Features of concepts alone, which hold in any wording. Each comes with whether the sentence has it,
    /// since a branch here would often be mispredicted.
    #[inline(always)]
    pub fn concept_features(&self, mut report: impl FnMut(u32, bool)) {
        let opening = self.tokens.first().map(|token| token.concept.id);
        let mut add = |kind: u32, [a, b, c]: [u8; 3], present: bool| {
            let key = u32::from(a) | u32::from(b) << 8 | u32::from(c) << 16 | kind << 24;
            report(scatter(key) >> (32 - BITS), present);
        };
        for &[ref earlier @ .., (Concept { id, group }, position)] in
            self.concepts.array_windows::<{ PAIRS + 1 }>()
        {
            let [(third, _), (second, _), (nearest, _)] = *earlier;
            let distances = earlier.map(|(_, other)| position.wrapping_sub(other));
            let near = distances.map(|distance| distance <= PAIR_REACH);
            add(2, [id, u8::from(Some(id) == opening), 0], true);
            for (index, (other, _)) in earlier.iter().enumerate() {
                // Languages order their words differently, so some features leave the order out.
                add(4, [id.min(other.id), id.max(other.id), 0], near[index]);
                add(5, [group, other.group, u8::from(distances[index] <= 3)], near[index]);
            }
            let (low, high) = (group.min(nearest.group), group.max(nearest.group));
            for (other, near) in [(third.group, near[0]), (second.group, near[1])] {
                add(6, [low.min(other), other.max(low).min(high), high.max(other)], near);
            }
            add(7, [id, nearest.id, second.id], near[1]);
            add(3, [group, 0, 0], true);
        }
    }
}

/// Spreads small numbers over the high bits.
#[inline]
pub fn scatter(key: u32) -> u32 {
    (u64::from(key).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32
}
