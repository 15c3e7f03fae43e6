//! Finds thousands of short literals in one pass.
//!
//! An Aho-Corasick automaton of the built-in literals takes 4 MB and waits for memory at every byte. Here each
//! literal sets bits for its rarest few bytes, in a table that stays in the first-level cache, and is compared
//! only where one is hit. It has a bit for an even and for an odd place, so only every second byte is tried.

use super::literals::rarity;
use crate::detect::normalise::words::packed;

/// Literals have from 2 to 16 bytes. The long ones are looked up by this many, and the short ones by 3.
const LONG: usize = 5;
const SHORT: usize = 3;
const FILTER_BITS: u32 = 18;
const BUCKET_BITS: u32 = 14;
const CHUNK: usize = 512;

pub struct Finder {
    filter: Box<[u32; 1 << (FILTER_BITS - 5)]>,
    /// Where each bucket's entries start.
    buckets: Vec<u32>,
    entries: Vec<Entry>,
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
        let mut entries = Vec::new();
        for (id, literal) in (0..).zip(literals) {
            let mut add = |offset: isize, part: &[u8]| {
                let (key, len) = (key(packed(part, 0..part.len()) as u64, part.len()), literal.len() as u8);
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
        entries.sort_by_key(|entry| entry.key);
        let mut filter = Box::new([0; _]);
        let mut buckets = vec![0; (1 << BUCKET_BITS) + 1];
        for entry in &entries {
            filter[entry.key as usize >> 5] |= 1 << (entry.key % 32);
            buckets[bucket(entry.key) + 1] += 1;
        }
        (1..buckets.len()).for_each(|index| buckets[index] += buckets[index - 1]);
        Self { filter, buckets, entries }
    }

    /// Reports each occurrence of each literal by its index and an offset inside it, in the order of the offsets.
    /// A line feed counts as a space.
    pub fn find(&self, text: &[u8], mut report: impl FnMut(usize, usize)) {
        let mut spaced = Vec::with_capacity(text.len() + 16);
        spaced.extend(text.iter().map(|&byte| byte.max(b' ')));
        spaced.extend([0; 16]);
        let is_set = |key: u32| self.filter[key as usize >> 5] >> (key % 32) & 1;
        // Noting the places first keeps branches out of the loop that sees all the text.
        let mut places = [0_u8; CHUNK / 2];
        for start in (0..text.len()).step_by(CHUNK) {
            let pairs = spaced[start..text.len().min(start + CHUNK) + 7].as_chunks::<2>().0;
            let mut count = 0;
            for (place, pairs) in pairs.array_windows::<4>().enumerate() {
                let bytes = u64::from_le_bytes(*pairs.as_flattened().as_array().unwrap_or(&[0; 8]));
                places[count % (CHUNK / 2)] = place as u8;
                count += (is_set(key(bytes, LONG)) | is_set(key(bytes, SHORT))) as usize;
            }
            for at in places[..count].iter().map(|&place| start + 2 * usize::from(place)) {
                let bytes = packed(&spaced, at..at + 8) as u64;
                let (long, short) = (key(bytes, LONG), key(bytes, SHORT));
                let mut compare = |key: u32| {
                    let entries = self.buckets[bucket(key)] as usize..self.buckets[bucket(key) + 1] as usize;
                    for entry in &self.entries[entries] {
                        let start = at.wrapping_add_signed(-isize::from(entry.offset));
                        if start < text.len()
                            && packed(&spaced, start..start + usize::from(entry.len)) == entry.literal
                        {
                            // A part may start one byte before its literal.
                            report(entry.id as usize, at + 1);
                        }
                    }
                };
                compare(std::hint::select_unpredictable(is_set(long) == 1, long, short));
                if is_set(long) & is_set(short) == 1 {
                    compare(short);
                }
            }
        }
    }
}

/// Hashes the first `len` bytes.
#[inline(always)]
fn key(bytes: u64, len: usize) -> u32 {
    ((bytes << (64 - 8 * len)).wrapping_mul(0xd6e8_feb8_669e_3779) >> (64 - FILTER_BITS)) as u32
}

#[inline]
fn bucket(key: u32) -> usize {
    (key >> (FILTER_BITS - BUCKET_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_of_every_length_are_found_at_every_place() {
        for literal in (2..=16).map(|len| &b"abcdefghijklmnop"[..len]) {
            let finder = Finder::new(&[literal]);
            for start in (0..4).chain(CHUNK - 18..CHUNK + 2) {
                let mut found = Vec::new();
                finder.find(&[&vec![b'.'; start], literal].concat(), |_, at| found.push(at));
                assert!(!found.is_empty(), "{literal:?} at {start}");
                assert!(found.iter().all(|at| (start..start + literal.len()).contains(at)));
            }
        }
    }
}
