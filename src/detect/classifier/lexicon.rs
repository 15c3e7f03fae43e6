//! Looks words up in a list of concepts; see `concepts.txt` for its form.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::detect::{
    fold::{fold_str, is_unspaced},
    words::{first_bytes, hash, mix, packed},
};

/// A concept and the wider group that it is in, both counted from 1. The default is "none".
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Concept {
    pub id: u8,
    pub group: u8,
}

/// What is known of a word.
#[derive(Clone, Copy, Default)]
pub struct Meaning {
    pub concept: Concept,
    /// The `phrase_bit` of each next word with which it means something else.
    pub phrases: u8,
}

impl Meaning {
    /// Sorts words roughly by their first byte.
    #[inline]
    pub fn phrase_bit(first: u8) -> u8 {
        1 << (first % 8)
    }
}

const REMEMBERED: usize = 1 << 14;

pub struct Lexicon {
    /// Open addressing by hash; a zero hash is a free slot.
    slots: Vec<(u64, Meaning)>,
    /// By a word's first three bytes, a bit for each length at which a stem might end.
    stem_lengths: Vec<u16>,
    /// Recent words' hashes, each with its meaning in the low three bytes. Most words of a text are frequent
    /// ones, and this saves trying their stems.
    recent: Box<[AtomicU64]>,
}

impl Lexicon {
    pub fn parse(text: &str) -> Self {
        let size = (text.split_whitespace().count() * 2 + 2).next_power_of_two();
        let recent = (0..REMEMBERED).map(|_| AtomicU64::new(0)).collect();
        let mut lexicon =
            Self { slots: vec![Default::default(); size], stem_lengths: vec![0; 1 << 14], recent };
        let (mut concept, mut groups) = (Concept::default(), Vec::new());
        for entry in text.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace) {
            let Some((group, _)) = entry.strip_prefix('[').and_then(|name| name.split_once('.')) else {
                lexicon.add(&fold_str(entry), concept);
                continue;
            };
            if groups.last() != Some(&group) {
                groups.push(group);
            }
            concept = Concept { id: concept.id.saturating_add(1), group: groups.len() as u8 };
        }
        lexicon
    }

    fn add(&mut self, entry: &str, concept: Concept) {
        let pack = |word: &str| packed(word.as_bytes(), 0..word.len());
        let word = entry.trim_end_matches('*');
        let key = if let Some((first, second)) = word.split_once('_') {
            self.slot(hash(pack(first))).phrases |= Meaning::phrase_bit(pack(second) as u8);
            mix(hash(pack(first)), hash(pack(second)))
        } else if word.len() >= 3 && (word != entry || word.starts_with(is_unspaced)) {
            self.stem_lengths[head(pack(word))] |= 1 << (word.len().min(16) - 1);
            stem_key(pack(word))
        } else {
            hash(pack(word))
        };
        let meaning = self.slot(key);
        if meaning.concept == Concept::default() {
            meaning.concept = concept;
        }
    }

    fn slot(&mut self, key: u64) -> &mut Meaning {
        let index = self.index(key);
        self.slots[index].0 = key;
        &mut self.slots[index].1
    }

    #[inline]
    fn index(&self, key: u64) -> usize {
        let mask = self.slots.len() - 1;
        let mut index = key as usize & mask;
        while self.slots[index].0 != key && self.slots[index].0 != 0 {
            index = (index + 1) & mask;
        }
        index
    }

    #[inline]
    fn get(&self, key: u64) -> Meaning {
        self.slots[self.index(key)].1
    }

    /// The meaning of a packed word whose hash is `key`.
    #[inline]
    pub fn word(&self, word: u128, key: u64) -> Meaning {
        let slot = &self.recent[key as usize % REMEMBERED];
        let mut entry = slot.load(Relaxed);
        if (entry ^ key) >> 24 != 0 {
            let Meaning { concept, phrases } = self.look_up(word);
            entry = key >> 24 << 24 | u64::from_le_bytes([concept.id, concept.group, phrases, 0, 0, 0, 0, 0]);
            slot.store(entry, Relaxed);
        }
        let [id, group, phrases, ..] = entry.to_le_bytes();
        Meaning { concept: Concept { id, group }, phrases }
    }

    /// Tries the whole word and then its stems.
    #[cold]
    fn look_up(&self, mut word: u128) -> Meaning {
        let mut meaning = self.get(hash(word));
        for _ in 0..4 {
            let concept = Some(self.get(hash(word)).concept).filter(|concept| concept.id != 0);
            if let Some(concept) = concept.or_else(|| Some(self.stem(word)?.0)) {
                meaning.concept = concept;
                break;
            }
            // Arabic and Hebrew join articles, conjunctions and prepositions to the front of a word.
            let first = (word as u16).to_le_bytes();
            if word >> 48 == 0 || !"وفبلالהומבלש".as_bytes().as_chunks::<2>().0.contains(&first) {
                break;
            }
            word >>= 16;
        }
        meaning
    }

    /// The concept and the length of the longest stem that starts `letters`.
    #[inline]
    pub fn stem(&self, letters: u128) -> Option<(Concept, usize)> {
        let mut lengths = self.stem_lengths[head(letters)];
        while lengths != 0 {
            let len = lengths.ilog2() as usize + 1;
            let concept = self.get(stem_key(first_bytes(letters, len))).concept;
            if concept.id != 0 {
                return Some((concept, len));
            }
            lengths ^= 1 << (len - 1);
        }
        None
    }

    /// The concept of two words, given their hashes.
    #[inline]
    pub fn phrase(&self, first: u64, second: u64) -> Option<Concept> {
        Some(self.get(mix(first, second)).concept).filter(|concept| concept.id != 0)
    }
}

#[inline]
fn head(word: u128) -> usize {
    ((word as u32 & 0xff_ffff).wrapping_mul(0x9e37_79b1) >> 18) as usize
}

#[inline]
fn stem_key(stem: u128) -> u64 {
    hash(stem).rotate_left(1)
}
