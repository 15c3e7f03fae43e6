//! Finds thousands of short literals in one pass.
//!
//! An Aho-Corasick automaton of the built-in literals takes 4 MB and waits for memory at every byte. Here each
//! literal sets bits for its rarest few bytes, in a table that stays in the first-level cache, and is compared
//! only where one is hit. It has a bit for an even and for an odd offset, so only every second byte is tried.
//!
//! Whether a position hits, and whether a literal then matches, are both unpredictable. So a chunk of text goes
//! through three short loops without branches, each of which lists what the next must look at: the positions that
//! hit the table, the entries to compare there, and the matches.

use super::literals::rarity;
use crate::detect::{normalise::words::packed, simd::vectorised};

/// Literals have from 2 to 16 bytes. The long ones are looked up by this many, and the short ones by 3.
const LONG: usize = 5;
const SHORT: usize = 3;
const FILTER_BITS: u32 = 18;
const CHUNK: usize = 512;
const MARGIN: usize = 16;
/// Few keys have more entries than this.
const USUAL_ENTRIES: usize = 4;

/// A bit for each key.
struct Filter(Box<[u32; 1 << (FILTER_BITS - 5)]>);

pub struct Finder {
    filter: Filter,
    /// The keys that ASCII text can have. Most literals are in other scripts, and their bits would only be hit by chance.
    ascii_filter: Filter,
    /// For each word of the filter, the number of bits that are set before it.
    ranks: Vec<u32>,
    /// For each bit that is set, where the entries with that key start.
    starts: Vec<u32>,
    entries: Vec<Entry>,
}

#[derive(Clone, Copy, Default)]
pub struct Occurrence {
    /// Its index among those given to `Finder::new`.
    pub literal: u32,
    /// An offset inside it.
    pub at: u32,
}

struct Entry {
    literal: u128,
    id: u32,
    /// The hash of the part that it is looked up by, and where that part starts.
    key: u32,
    offset: i8,
    len: u8,
}

impl Finder {
    pub fn new(literals: &[&[u8]]) -> Self {
        let (mut entries, mut filter, mut ascii_filter) = (Vec::new(), Filter::new(), Filter::new());
        for (id, literal) in (0..).zip(literals) {
            let mut add = |offset: isize, part: &[u8]| {
                let (key, len) = (key(packed(part, 0..part.len()) as u64, part.len()), literal.len() as u8);
                filter.add(key);
                if part.is_ascii() {
                    ascii_filter.add(key);
                }
                entries.push(Entry {
                    literal: packed(literal, 0..literal.len()),
                    id,
                    key,
                    offset: offset as i8,
                    len,
                });
            };
            for parity in [0, 1] {
                let parts = (0..).zip(literal.windows(if literal.len() > LONG { LONG } else { SHORT }));
                match parts.skip(parity).step_by(2).max_by_key(|(_, part)| rarity(part)) {
                    Some((offset, part)) => add(offset, part),
                    // Too short to have such a part: any byte may stand next to it.
                    None if parity == 0 => {
                        (0..=u8::MAX).for_each(|next| add(0, &[literal[0], literal[1], next]))
                    }
                    None => (0..=u8::MAX).for_each(|before| add(-1, &[before, literal[0], literal[1]])),
                }
            }
        }
        entries.sort_by_key(|entry| (entry.key, entry.id, entry.offset));
        entries.dedup_by_key(|entry| (entry.key, entry.id, entry.offset));
        let mut starts = vec![0];
        for same in entries.chunk_by(|a, b| a.key == b.key) {
            starts.push(starts[starts.len() - 1] + same.len() as u32);
        }
        let ranks = filter
            .0
            .iter()
            .scan(0, |rank, word| Some(std::mem::replace(rank, *rank + word.count_ones())))
            .collect();
        Self { filter, ascii_filter, ranks, starts, entries }
    }

    /// Each occurrence of each literal, in the order of the offsets. A line feed counts as a space.
    /// Where two keys collide, an occurrence may be listed twice.
    pub fn find(&self, text: &[u8]) -> Vec<Occurrence> {
        vectorised(
            #[inline(always)]
            || self.find_in_chunks(text),
        )
    }

    #[inline(always)]
    fn find_in_chunks(&self, text: &[u8]) -> Vec<Occurrence> {
        let (mut found, mut candidates) = (Vec::new(), Vec::with_capacity(CHUNK));
        let mut positions = [0; CHUNK / 2];
        for start in (0..text.len()).step_by(CHUNK) {
            // The chunk, with margins that let 16 bytes be read wherever a literal might start.
            let mut spaced = [0; MARGIN + CHUNK + 2 * MARGIN];
            let before = start.min(MARGIN);
            for (spaced, &byte) in spaced[MARGIN - before..].iter_mut().zip(&text[start - before..]) {
                *spaced = byte.max(b' ');
            }
            let chunk = &spaced[MARGIN..MARGIN + CHUNK.min(text.len() - start) + 7];
            let filter = if chunk.is_ascii() { &self.ascii_filter } else { &self.filter };
            let count = filter.hit_positions(chunk, &mut positions);
            candidates.clear();
            for at in positions[..count].iter().map(|&pair| MARGIN + 2 * usize::from(pair)) {
                let bytes = packed(&spaced, at..at + 8) as u64;
                let (long, short) = (key(bytes, LONG), key(bytes, SHORT));
                self.list_entries(
                    std::hint::select_unpredictable(filter.has(long), long, short),
                    at,
                    &mut candidates,
                );
                if filter.has(long) & filter.has(short) {
                    self.list_entries(short, at, &mut candidates);
                }
            }
            let mut count = found.len();
            found.resize(count + candidates.len(), Occurrence::default());
            for &(entry, at) in &candidates {
                let entry = &self.entries[entry as usize];
                let first = (at as usize).wrapping_add_signed(-isize::from(entry.offset));
                // A part may start one byte before its literal.
                found[count] = Occurrence { literal: entry.id, at: start as u32 + at + 1 - MARGIN as u32 };
                count += usize::from(packed(&spaced, first..first + usize::from(entry.len)) == entry.literal);
            }
            found.truncate(count);
        }
        found
    }

    /// Adds the index of each entry with a key that the filter has.
    #[inline(always)]
    fn list_entries(&self, key: u32, at: usize, candidates: &mut Vec<(u32, u32)>) {
        let word = key as usize >> 5;
        let rank = (self.ranks[word] + (self.filter.0[word] & ((1 << (key % 32)) - 1)).count_ones()) as usize;
        let (first, end) = (self.starts[rank], self.starts[rank + 1]);
        let count = candidates.len() + (end - first) as usize;
        for first in (first..end).step_by(USUAL_ENTRIES) {
            candidates.extend_from_slice(&std::array::from_fn::<_, USUAL_ENTRIES, _>(|i| {
                (first + i as u32, at as u32)
            }));
        }
        candidates.truncate(count);
    }
}

impl Filter {
    fn new() -> Self {
        Self(Box::new([0; _]))
    }

    fn add(&mut self, key: u32) {
        self.0[key as usize >> 5] |= 1 << (key % 32);
    }

    /// Lists the pairs of bytes at which a key starts, and returns their number.
    #[inline(always)]
    fn hit_positions(&self, chunk: &[u8], positions: &mut [u8; CHUNK / 2]) -> usize {
        let mut count = 0;
        for (position, pairs) in chunk.as_chunks::<2>().0.array_windows::<4>().enumerate() {
            let bytes = u64::from_le_bytes(*pairs.as_flattened().as_array().unwrap_or(&[0; 8]));
            positions[count % (CHUNK / 2)] = position as u8;
            count += usize::from(self.has(key(bytes, LONG)) | self.has(key(bytes, SHORT)));
        }
        count
    }

    #[inline(always)]
    fn has(&self, key: u32) -> bool {
        self.0[key as usize >> 5] >> (key % 32) & 1 != 0
    }
}

/// Hashes the first `len` bytes.
#[inline(always)]
fn key(bytes: u64, len: usize) -> u32 {
    ((bytes << (64 - 8 * len)).wrapping_mul(0xd6e8_feb8_669e_3779) >> (64 - FILTER_BITS)) as u32
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use aho_corasick::{AhoCorasick, Match};

    use super::*;

    #[test]
    fn it_finds_what_aho_corasick_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut draw = |lengths, bytes| {
            (0..random.usize(lengths)).map(|_| b"aab c\xd0"[random.usize(..bytes)]).collect::<Vec<_>>()
        };
        for round in 0..40 {
            let literals: BTreeSet<_> = (0..40).map(|_| draw(2..9, 6)).collect();
            let literals: Vec<_> = literals.iter().map(Vec::as_slice).collect();
            let text = draw(0..3 * CHUNK, 5 + round % 2);
            let mut found = Finder::new(&literals).find(&text);
            assert!(found.is_sorted_by_key(|it| it.at));
            found.sort_by_key(|it| it.literal);
            let mut expected: Vec<_> =
                AhoCorasick::new(&literals).unwrap().find_overlapping_iter(&text).collect();
            expected.sort_by_key(|it| (it.pattern(), it.start()));
            let is_in = |found: &Occurrence, expected: &Match| {
                found.literal == expected.pattern().as_u32()
                    && expected.range().contains(&(found.at as usize))
            };
            // Each occurrence has an entry of its own, and no entry is false.
            let mut rest = found.iter();
            assert!(expected.iter().all(|expected| rest.any(|found| is_in(found, expected))));
            assert!(found.iter().all(|found| expected.iter().any(|expected| is_in(found, expected))));
        }
    }

    #[test]
    fn literals_of_every_length_are_found_at_every_place() {
        for literal in (2..=16).map(|len| &b"abcdefghijklmnop"[..len]) {
            let finder = Finder::new(&[literal]);
            for start in (0..4).chain(CHUNK - 18..CHUNK + 2) {
                let found = finder.find(&[&vec![b'.'; start], literal].concat());
                assert!(!found.is_empty(), "{literal:?} at {start}");
                assert!(found.iter().all(|it| (start..start + literal.len()).contains(&(it.at as usize))));
            }
        }
    }
}
