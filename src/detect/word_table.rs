//! One look-up for each word of a text, which serves both the search for disguises and the classifier.
//!
//! What a word gives away and what it means take many probes of large tables to work out, but depend on its letters
//! alone, and most words of a text are frequent ones. So the answers for recent words are cached. A slot is one
//! atomic number, which holds the answers and the top of the word's hash: threads share the table without a lock,
//! and never see half an entry. A word may be in either slot of one pair, and a new word pushes the older one out.

use std::{
    hash::{BuildHasher, RandomState},
    hint::select_unpredictable,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::{
    classifier::{
        Model,
        lexicon::{Concept, Meaning, spelling, starts_compact},
    },
    normalise::{
        vocabulary::{Clues, Vocabulary},
        words::{Word, hash, packed},
    },
};

const PAIRS: usize = 1 << 14;
/// The low bits of a slot: three bytes of a `Meaning`, and the `Clues`.
const ANSWER_BITS: u32 = 24 + Clues::BITS;
/// So many words are looked up in one short loop, in which the waits for memory overlap.
const BATCH: usize = 64;

pub struct WordTable {
    vocabulary: &'static Vocabulary,
    /// Without one, no word has a meaning.
    model: Option<Arc<Model>>,
    pairs: Box<[[AtomicU64; 2]]>,
    /// Random, so that nobody can craft a word that passes its answers on to another.
    salt: u128,
}

/// One of each for each word.
pub struct WordFacts {
    pub clues: Vec<Clues>,
    pub meanings: Vec<Meaning>,
}

impl WordTable {
    pub fn new(vocabulary: &'static Vocabulary, model: Option<Arc<Model>>) -> Self {
        let [low, high] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        let pairs = (0..PAIRS).map(|_| Default::default()).collect();
        Self { vocabulary, model, pairs, salt: high << 64 | low }
    }

    pub fn model(&self) -> Option<&Arc<Model>> {
        self.model.as_ref()
    }

    pub fn look_up(&self, text: &[u8], words: &[Word]) -> WordFacts {
        let mut facts =
            WordFacts { clues: Vec::with_capacity(words.len()), meanings: Vec::with_capacity(words.len()) };
        let (pairs, mut batch) = (&self.pairs[..PAIRS], [0; BATCH]);
        for words in words.chunks(BATCH) {
            // A bit for each word that needs more than its slot.
            let mut unfinished = 0_u64;
            for (index, (entry, word)) in batch.iter_mut().zip(words).enumerate() {
                let letters = packed(text, word.span());
                let hash = hash(letters ^ self.salt);
                *entry = likelier_entry(&pairs[hash as usize % PAIRS], hash);
                unfinished |= u64::from(!is_entry_for(*entry, hash) | starts_compact(letters)) << index;
            }
            while unfinished != 0 {
                let index = unfinished.trailing_zeros() as usize;
                batch[index] = self.finish(text, words[index]);
                unfinished &= unfinished - 1;
            }
            let entries = &batch[..words.len()];
            facts.clues.extend(entries.iter().map(|&entry| Clues::from_bits((entry >> 24) as u8)));
            facts.meanings.extend(entries.iter().map(|entry| {
                let [id, group, phrases, ..] = entry.to_le_bytes();
                Meaning { concept: Concept { id, group }, phrases }
            }));
        }
        facts
    }

    #[cold]
    fn finish(&self, text: &[u8], word: Word) -> u64 {
        const MEANING: u64 = 0xff_ffff;
        // The lexicon reads further into an Indic word than its first 16 bytes.
        let (letters, spelling) = (packed(text, word.span()), spelling(text, word.span()));
        let entry = self.entry(letters);
        if spelling == letters { entry } else { entry & !MEANING | self.entry(spelling) & MEANING }
    }

    fn entry(&self, letters: u128) -> u64 {
        let hash = hash(letters ^ self.salt);
        let pair @ [newer, older] = &self.pairs[hash as usize % PAIRS];
        let cached = likelier_entry(pair, hash);
        if is_entry_for(cached, hash) {
            return cached;
        }
        let Meaning { concept, phrases } =
            self.model.as_ref().map(|model| model.lexicon.look_up(letters)).unwrap_or_default();
        let answers =
            u32::from_le_bytes([concept.id, concept.group, phrases, self.vocabulary.clues(letters).bits()]);
        let entry = hash >> ANSWER_BITS << ANSWER_BITS | u64::from(answers);
        older.store(newer.load(Relaxed), Relaxed);
        newer.store(entry, Relaxed);
        entry
    }
}

#[inline]
fn likelier_entry(pair: &[AtomicU64; 2], hash: u64) -> u64 {
    let [newer, older] = [pair[0].load(Relaxed), pair[1].load(Relaxed)];
    select_unpredictable(is_entry_for(newer, hash), newer, older)
}

#[inline]
fn is_entry_for(entry: u64, hash: u64) -> bool {
    (entry ^ hash) >> ANSWER_BITS == 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{
        classifier::CONCEPTS,
        normalise::{fold::fold_str, words::words},
        rules::packs::built_in,
    };

    #[test]
    fn it_answers_as_the_vocabulary_and_the_lexicon_do() {
        let (vocabulary, model) = (&built_in().unwrap().vocabulary, Model::built_in().unwrap());
        let table = WordTable::new(vocabulary, Some(model.clone()));
        // Real words of every script, the same reversed, and enough others to push many out of their slots.
        let mut random = fastrand::Rng::with_seed(1);
        let noise: String =
            (0..PAIRS * 6).map(|_| if random.u8(..6) == 0 { ' ' } else { random.alphanumeric() }).collect();
        let text =
            fold_str(&[CONCEPTS, &CONCEPTS.chars().rev().collect::<String>(), &noise, CONCEPTS].join(" "));
        let words = words(&text);
        let facts = table.look_up(text.as_bytes(), &words);
        let clues = words.iter().map(|word| vocabulary.clues(packed(text.as_bytes(), word.span())));
        assert!(
            facts.clues.iter().copied().eq(clues) && facts.clues.iter().any(|clues| clues.is_disguised())
        );
        assert!(facts.meanings == model.lexicon.meanings(text.as_bytes(), &words));
    }
}
