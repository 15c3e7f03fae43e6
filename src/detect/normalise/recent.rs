//! Remembers something about recent words. Most words of a text are frequent ones, so most work is saved.

use std::{
    hash::{BuildHasher, RandomState},
    hint::select_unpredictable,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::words::{Word, hash};

const PAIRS: usize = 1 << 13;
/// So many words are looked up in one short loop, in which the waits for memory overlap.
const BATCH: usize = 64;

/// A word goes in one pair of slots, the newer first. Each slot holds the rest of a word's hash, and three
/// bytes about the word. Threads share it without a lock.
pub struct Recent {
    pairs: Box<[[AtomicU64; 2]; PAIRS]>,
    /// Random, so that nobody can craft a word that passes its facts on to another.
    salt: u128,
}

/// A word with what is known of it.
#[derive(Clone, Copy, Default)]
struct Known {
    letters: u128,
    hash: u64,
    entry: u64,
}

impl Recent {
    pub fn new() -> Self {
        let [low, high] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        let pairs = Box::new([const { [AtomicU64::new(0), AtomicU64::new(0)] }; PAIRS]);
        Self { pairs, salt: high << 64 | low }
    }

    /// Visits each word with its index, letters and facts. `work_out` must depend on the letters alone.
    #[inline(always)]
    pub fn for_each(
        &self,
        words: &[Word],
        spell: impl Fn(Word) -> u128,
        work_out: impl Fn(u128) -> [u8; 3],
        mut visit: impl FnMut(usize, Word, u128, [u8; 3]),
    ) {
        let (mut batch, mut index) = ([Known::default(); BATCH], 0);
        for words in words.chunks(BATCH) {
            for (known, &word) in batch.iter_mut().zip(words) {
                let letters = spell(word);
                let hash = hash(letters ^ self.salt);
                let [newer, older] =
                    self.pairs[hash as usize % PAIRS].each_ref().map(|slot| slot.load(Relaxed));
                let entry = select_unpredictable((newer ^ hash) >> 24 == 0, newer, older);
                *known = Known { letters, hash, entry };
            }
            for (known, &word) in batch.iter_mut().zip(words) {
                if (known.entry ^ known.hash) >> 24 != 0 {
                    let [a, b, c] = work_out(known.letters);
                    known.entry = known.hash >> 24 << 24 | u64::from_le_bytes([a, b, c, 0, 0, 0, 0, 0]);
                    let [newer, older] = &self.pairs[known.hash as usize % PAIRS];
                    older.store(newer.load(Relaxed), Relaxed);
                    newer.store(known.entry, Relaxed);
                }
                let [a, b, c, ..] = known.entry.to_le_bytes();
                visit(index, word, known.letters, [a, b, c]);
                index += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn facts_are_remembered_and_stay_with_their_words() {
        let (recent, worked_out) = (Recent::new(), Cell::new(0));
        let facts = |letters: u128| [letters as u8, (letters >> 8) as u8, (letters >> 16) as u8];
        let read = |count: u32| {
            let words: Vec<_> = (0..count).map(|start| Word { start, end: start + 1 }).collect();
            let work_out = |letters| {
                worked_out.set(worked_out.get() + 1);
                facts(letters)
            };
            let check = |index: usize, _, _, known: [u8; 3]| assert_eq!(known, facts(index as u128 + 1));
            recent.for_each(&words, |word| word.end.into(), work_out, check);
            worked_out.take()
        };
        assert_eq!([read(5), read(5)], [5, 0]);
        read(6 * PAIRS as u32);
        assert!(read(6 * PAIRS as u32) >= 4 * PAIRS);
    }
}
