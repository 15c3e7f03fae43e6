//! A sentence as hashed features, for the linear model.
//!
//! Models depend on every detail here, so a change needs a new model format version.

use std::ops::Range;

use super::{
    lexicon::Concept,
    token::{Token, scatter},
};

/// A feature is a number of this many bits.
pub const BITS: u32 = 19;
/// How many earlier concepts each concept is paired with, and from how many tokens back.
pub const PAIRS: usize = 3;
pub const PAIR_REACH: u32 = 10;
/// Up to this distance, a pair counts as close.
pub const CLOSE: u32 = 3;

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
    pub fn is_one_word_repeated(&self) -> bool {
        self.tokens.len() > 1 && self.tokens.iter().all(|token| token.word == self.tokens[0].word)
    }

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

    /// Features of concepts alone, which hold in any wording.
    pub fn concept_features(&self, mut report: impl FnMut(u32)) {
        for neighbours in self.neighbours() {
            let [of_id, of_group] = single_features(neighbours.concept, neighbours.opens);
            report(of_id);
            for (other, distance) in
                neighbours.earlier.into_iter().filter(|&(_, distance)| distance <= PAIR_REACH)
            {
                pair_features(neighbours.concept, other, distance <= CLOSE).into_iter().for_each(&mut report);
            }
            neighbours
                .triple_features()
                .into_iter()
                .filter(|&(_, present)| present)
                .for_each(|(it, _)| report(it));
            report(of_group);
        }
    }

    #[inline(always)]
    pub fn neighbours(&self) -> impl Iterator<Item = Neighbours> {
        let opening = self.tokens.first().map(|token| token.concept.id);
        self.concepts.array_windows::<{ PAIRS + 1 }>().map(move |&[earlier @ .., (concept, position)]| {
            Neighbours {
                concept,
                opens: Some(concept.id) == opening,
                earlier: std::array::from_fn(|i| (earlier[i].0, position.wrapping_sub(earlier[i].1))),
            }
        })
    }
}

/// A concept of a sentence, and those before it.
pub struct Neighbours {
    pub concept: Concept,
    /// Whether the sentence's first word has this concept.
    pub opens: bool,
    /// With their distances in tokens, the farthest first.
    pub earlier: [(Concept, u32); PAIRS],
}

impl Neighbours {
    /// Each comes with whether the sentence has it, since a branch here would often be mispredicted.
    #[inline(always)]
    pub fn triple_features(&self) -> [(u32, bool); 3] {
        let [(third, to_third), (second, to_second), (nearest, _)] = self.earlier;
        let Concept { id, group } = self.concept;
        let (low, high) = (group.min(nearest.group), group.max(nearest.group));
        let of_groups = |other: u8| feature(6, [low.min(other), other.max(low).min(high), high.max(other)]);
        [
            (of_groups(third.group), to_third <= PAIR_REACH),
            (of_groups(second.group), to_second <= PAIR_REACH),
            (feature(7, [id, nearest.id, second.id]), to_second <= PAIR_REACH),
        ]
    }
}

pub fn single_features(Concept { id, group }: Concept, opens: bool) -> [u32; 2] {
    [feature(2, [id, u8::from(opens), 0]), feature(3, [group, 0, 0])]
}

/// Languages order their words differently, so the first leaves the order out.
pub fn pair_features(concept: Concept, earlier: Concept, is_close: bool) -> [u32; 2] {
    [
        feature(4, [concept.id.min(earlier.id), concept.id.max(earlier.id), 0]),
        feature(5, [concept.group, earlier.group, u8::from(is_close)]),
    ]
}

#[inline(always)]
fn feature(kind: u32, [a, b, c]: [u8; 3]) -> u32 {
    scatter(u32::from(a) | u32::from(b) << 8 | u32::from(c) << 16 | kind << 24) >> (32 - BITS)
}
