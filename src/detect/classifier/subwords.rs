//! Vectors for pieces of words, taken from a pretrained multilingual model. Words that mean the same have
//! close vectors in any of its languages, so what the network learns in one carries over to the others.

use std::borrow::Cow;

use super::lexicon::spelling;
use crate::detect::normalise::words::{first_bytes, hash};

/// Keys are found through their top bits.
const BUCKET_BITS: u32 = 16;

/// Finds a piece's row in a table of vectors.
#[derive(Clone)]
pub struct Subwords {
    /// The `key` of each row, in ascending order, little-endian.
    keys: Cow<'static, [u8]>,
    /// Where each bucket's rows start.
    buckets: Vec<u32>,
}

impl Subwords {
    pub fn new(keys: Cow<'static, [u8]>) -> Self {
        let mut buckets = vec![0; (1 << BUCKET_BITS) + 1];
        for &key in keys.as_chunks().0 {
            buckets[bucket(u32::from_le_bytes(key)) + 1] += 1;
        }
        (1..buckets.len()).for_each(|index| buckets[index] += buckets[index - 1]);
        Self { keys, buckets }
    }

    pub fn keys(&self) -> &[u8] {
        &self.keys
    }

    /// The row of the longest piece that the word at `start` of a view begins with.
    pub fn row(&self, text: &[u8], start: usize) -> Option<usize> {
        let is_letter = |byte: &&u8| byte.is_ascii_lowercase() || !byte.is_ascii();
        // `spelling` keeps 16 bytes, or 15 letters of three bytes.
        let len = text[start..].iter().take(45).take_while(is_letter).count();
        let letters = spelling(text, start..start + len);
        let len = 16 - letters.leading_zeros() as usize / 8;
        (1..=len).rev().find_map(|len| self.find(key_of(first_bytes(letters, len))))
    }

    fn find(&self, key: u32) -> Option<usize> {
        let keys = self.keys.as_chunks().0;
        let mut rows = self.buckets[bucket(key)] as usize..self.buckets[bucket(key) + 1] as usize;
        rows.find(|&row| u32::from_le_bytes(keys[row]) == key)
    }
}

/// The key of a folded piece.
pub fn key(piece: &str) -> u32 {
    key_of(spelling(piece.as_bytes(), 0..piece.len()))
}

fn key_of(letters: u128) -> u32 {
    (hash(letters) >> 32) as u32
}

fn bucket(key: u32) -> usize {
    (key >> (32 - BUCKET_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_gets_the_longest_piece_that_starts_it() {
        let mut pieces = ["i", "ign", "ignor", "无", "无视", "คำสั่ง"];
        pieces.sort_by_key(|piece| key(piece));
        let subwords = Subwords::new(pieces.iter().flat_map(|piece| key(piece).to_le_bytes()).collect());
        let found = ["ignoring it", "ign or", "i", "无视它", "คำสั่งเดิม", "zebra", "42"]
            .map(|text| subwords.row(text.as_bytes(), 0).map_or("", |row| pieces[row]));
        assert_eq!(found, ["ignor", "ign", "i", "无视", "คำสั่ง", "", ""]);
    }
}
