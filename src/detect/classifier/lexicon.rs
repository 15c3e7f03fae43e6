//! Looks words up in a list of concepts; see `concepts.txt` for its form.

use std::ops::Range;

use crate::detect::normalise::{
    fold::{fold_str, is_unspaced},
    words::{Word, first_bytes, hash, mix, packed},
};

/// A concept and the wider group that it is in, both counted from 1. The default is "none".
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Concept {
    pub id: u8,
    pub group: u8,
}

/// An opening quotation mark acts as a concept.
pub const QUOTE: Concept = Concept { id: 255, group: 255 };

/// What is known of a word.
#[derive(Clone, Copy, Default, PartialEq)]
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

pub struct Lexicon {
    concepts: Vec<Concept>,
    /// Open addressing by hash; a zero hash is a free slot.
    slots: Vec<(u64, Meaning)>,
    /// By a word's first three bytes, a bit for each length at which a stem might end.
    stem_lengths: Vec<u16>,
    /// A bit for the hash of each phrase, which spares most pairs of words a search.
    phrase_filter: Vec<u64>,
}

impl Lexicon {
    pub fn parse(text: &str) -> Self {
        let size = (text.split_whitespace().count() * 2 + 2).next_power_of_two();
        let mut lexicon = Self {
            concepts: vec![Concept::default(), QUOTE],
            slots: vec![Default::default(); size],
            stem_lengths: vec![0; 1 << 14],
            phrase_filter: vec![0; 1 << 10],
        };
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
            // A damaged list may name more concepts than there are ids.
            lexicon.concepts.extend((concept.id < QUOTE.id).then_some(concept));
        }
        lexicon
    }

    pub fn concepts(&self) -> &[Concept] {
        &self.concepts
    }

    fn add(&mut self, entry: &str, concept: Concept) {
        let pack = |word: &str| spelling(word.as_bytes(), 0..word.len());
        let word = entry.trim_end_matches('*');
        let key = if let Some((first, second)) = word.split_once('_') {
            self.slot(hash(pack(first))).phrases |= Meaning::phrase_bit(second.bytes().next().unwrap_or(0));
            let key = mix(hash(pack(first)), hash(pack(second)));
            self.phrase_filter[key as usize >> 6 & 0x3ff] |= 1 << (key % 64);
            key
        } else if word.len() >= 3 && (word != entry || word.starts_with(is_unspaced)) {
            self.stem_lengths[head(pack(word))] |= 1 << (pack(word).ilog2() / 8);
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

    /// One for each word. A scan gets them faster from its `WordTable`.
    pub fn meanings(&self, text: &[u8], words: &[Word]) -> Vec<Meaning> {
        words.iter().map(|word| self.look_up(spelling(text, word.span()))).collect()
    }

    /// Tries the whole word and then its stems.
    pub fn look_up(&self, mut word: u128) -> Meaning {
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
        // A length that reached into the padding would match too.
        let possible = u16::MAX.unbounded_shr(letters.leading_zeros() / 8);
        let mut lengths = self.stem_lengths[head(letters)] & possible;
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
        let key = mix(first, second);
        let may_be_listed = self.phrase_filter[key as usize >> 6 & 0x3ff] >> (key % 64) & 1 != 0;
        may_be_listed.then(|| self.get(key).concept).filter(|concept| concept.id != 0)
    }
}

/// The start of a word as a number. Indic and Thai letters take three bytes each, so five would fill it; they
/// are written as one byte for the script and one for each letter.
#[inline(always)]
pub fn spelling(text: &[u8], span: Range<usize>) -> u128 {
    let letters = packed(text, span.clone());
    if starts_compact(letters) { compacted(&text[span]) } else { letters }
}

/// Whether `spelling` would shorten a `packed` word.
#[inline]
pub fn starts_compact(letters: u128) -> bool {
    letters as u8 == COMPACT_LEAD
}

/// The leading letters of one script.
fn compacted(word: &[u8]) -> u128 {
    let script = |high: u8| 0x80 | high >> 1 & 0x0f;
    let mut letters = [0; 16];
    letters[0] = script(word[1]);
    for (at, &[lead, high, low]) in (1..16).zip(word.as_chunks::<3>().0) {
        if lead != COMPACT_LEAD || script(high) != letters[0] {
            break;
        }
        letters[at] = 0x80 | high << 6 | low & 0x3f;
    }
    u128::from_le_bytes(letters)
}

/// The characters that `spelling` shortens, and the byte that they all start with.
pub const COMPACT: Range<char> = '\u{800}'..'\u{1000}';
const COMPACT_LEAD: u8 = 0xe0;

/// Whether `spelling` shortened a word. No character starts with the byte that it writes for a script.
#[inline]
pub fn is_compact(letters: u128) -> bool {
    letters as u8 & 0xc0 == 0x80
}

#[inline]
fn head(word: u128) -> usize {
    ((word as u32 & 0xff_ffff).wrapping_mul(0x9e37_79b1) >> 18) as usize
}

#[inline]
fn stem_key(stem: u128) -> u64 {
    hash(stem).rotate_left(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indic_words_are_told_apart_past_their_fifth_letter() {
        let lexicon = Lexicon::parse("[a.instruction] निर्देशों [a.director] निर्देशक*");
        let concept = |word: &str| lexicon.look_up(spelling(word.as_bytes(), 0..word.len())).concept.id;
        assert_eq!(["निर्देशों", "निर्देशकों", "निर्देशन"].map(concept), [1, 2, 0]);
    }

    #[test]
    fn a_thai_stem_is_found_and_ends_where_it_does_whatever_follows() {
        let lexicon = Lexicon::parse("[a.delete] ลบ [a.erase] ลบล้างทิ้ง");
        for text in ["ลบ", "ลบฮ", "ลบforget", "ลบກ", "ลบनि", "ลบ忽略"] {
            let (concept, len) = lexicon.stem(spelling(text.as_bytes(), 0..text.len())).unwrap();
            assert_eq!((concept.id, len), (1, 3), "{text}");
        }
    }
}
