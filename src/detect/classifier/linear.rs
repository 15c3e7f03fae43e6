//! The first stage: logistic regression on the hashed features of a sentence.

use std::{borrow::Cow, sync::LazyLock};

use super::{
    features::{BITS, CLOSE, PAIR_REACH, Sentence, pair_features, single_features},
    lexicon::Concept,
};

pub const FEATURES: usize = 1 << BITS;
/// Added to every sentence, so that a run ends where the evidence does.
pub const SENTENCE_BIAS: f32 = -1.0;

/// One signed byte for each feature.
#[derive(Clone)]
pub struct Weights {
    pub bytes: Cow<'static, [u8]>,
    pub scale: f32,
    pub bias: f32,
}

/// The weights of single concepts and of pairs, added up ahead of time. Hashing spreads these few features over
/// all the cache lines of a `Weights`. Here they lie together, and two look-ups become one.
pub struct ConceptSums {
    /// By id, and by whether it opens the sentence.
    singles: [[i16; 2]; 256],
    /// By the two ids, and by whether they are close.
    pairs: Box<[[[i16; 2]; 256]]>,
}

impl Weights {
    pub fn concept_sums(&self, concepts: &[Concept]) -> ConceptSums {
        let sum = |features: [u32; 2]| features.into_iter().map(|feature| self.weight(feature) as i16).sum();
        let mut sums = ConceptSums { singles: [[0; 2]; 256], pairs: vec![[[0; 2]; 256]; 256].into() };
        for &concept in concepts {
            let id = usize::from(concept.id);
            sums.singles[id] = [false, true].map(|opens| sum(single_features(concept, opens)));
            for &other in concepts {
                sums.pairs[id][usize::from(other.id)] =
                    [false, true].map(|is_close| sum(pair_features(concept, other, is_close)));
            }
        }
        sums
    }

    #[inline(always)]
    pub fn of_sentence(&self, sentence: &Sentence, sums: &ConceptSums) -> f32 {
        let (bytes, pairs, mut sum) = (&self.bytes[..FEATURES], &sums.pairs[..256], 0);
        let weight = |feature: u32| i32::from(bytes[feature as usize % FEATURES] as i8);
        sentence.wording_features(|feature| sum += weight(feature));
        for neighbours in sentence.neighbours() {
            let id = usize::from(neighbours.concept.id);
            sum += i32::from(sums.singles[id][usize::from(neighbours.opens)]);
            for (other, distance) in neighbours.earlier {
                let pair = pairs[id][usize::from(other.id)][usize::from(distance <= CLOSE)];
                sum += i32::from(pair) * i32::from(distance <= PAIR_REACH);
            }
            for (feature, present) in neighbours.triple_features() {
                sum += weight(feature) * i32::from(present);
            }
        }
        self.logit(sum, sentence.tokens.len() as u32)
    }

    pub fn weight(&self, feature: u32) -> i32 {
        i32::from(self.bytes[feature as usize % FEATURES] as i8)
    }

    /// Of a sentence, from the sum of its features' bytes.
    #[inline]
    pub fn logit(&self, sum: i32, tokens: u32) -> f32 {
        sum as f32 * self.scale * damping(tokens) + SENTENCE_BIAS
    }
}

/// A word says more in a short sentence than in a long one.
#[inline]
pub fn damping(tokens: u32) -> f32 {
    static BY_LENGTH: LazyLock<[f32; 128]> =
        LazyLock::new(|| std::array::from_fn(|tokens| (16.0 / (tokens as f32 + 6.0)).sqrt().sqrt()));
    BY_LENGTH[tokens.min(127) as usize]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{
        classifier::{CONCEPTS, lexicon::Lexicon, sentences::read, token::Transcript},
        normalise::{fold::fold_str, words::words},
    };

    #[test]
    fn the_sums_score_a_sentence_as_its_features_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let weights =
            Weights { bytes: (0..FEATURES).map(|_| random.u8(..)).collect(), scale: 0.01, bias: 0.0 };
        let (lexicon, entries) = (Lexicon::parse(CONCEPTS), Vec::from_iter(CONCEPTS.split_whitespace()));
        let mut draw = |_| {
            let entry = entries[random.usize(..entries.len())];
            format!("{entry}{}", [" ", " ", " zq ", " zq zq zq zq ", ", ", ". ", " \""][random.usize(..7)])
        };
        let text = fold_str(&(0..5000).map(&mut draw).collect::<String>());
        let (sums, words, mut count) = (weights.concept_sums(lexicon.concepts()), words(&text), 0);
        let meanings = lexicon.meanings(text.as_bytes(), &words);
        read(&text, &words, &meanings, &lexicon, &mut Transcript::default(), |sentence| {
            let mut sum = 0;
            sentence.wording_features(|feature| sum += weights.weight(feature));
            sentence.concept_features(|feature| sum += weights.weight(feature));
            assert_eq!(
                weights.of_sentence(&sentence, &sums),
                weights.logit(sum, sentence.tokens.len() as u32)
            );
            count += 1;
        });
        assert!(count > 500);
    }
}
