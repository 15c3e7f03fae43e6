//! A view cut into words.

use std::ops::Range;

use crate::detect::simd::vectorised;

/// How many edges of words are gathered at a time.
const EDGES: usize = 128;

/// A run of letters and digits. Anything beyond ASCII counts as a letter.
#[derive(Clone, Copy)]
pub struct Word {
    pub start: u32,
    pub end: u32,
}

impl Word {
    #[inline]
    pub fn span(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline]
    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

/// Finds the edges of words 64 bytes at a time, which spares a mispredicted branch for each word.
pub fn words(text: &str) -> Vec<Word> {
    vectorised(
        #[inline(always)]
        || split(text),
    )
}

#[inline(always)]
fn split(text: &str) -> Vec<Word> {
    // Starts and ends in turn. They are moved to `words` often, so that they stay in the first-level cache.
    let (mut words, mut edges) = (Vec::with_capacity(text.len() / 5), Vec::<u32>::with_capacity(EDGES + 72));
    let mut flush = |edges: &mut Vec<u32>| {
        words.extend(edges.as_chunks::<2>().0.iter().map(|&[start, end]| Word { start, end }));
        edges.drain(..edges.len() & !1);
    };
    let (blocks, rest) = text.as_bytes().as_chunks::<64>();
    let mut last = [0; 64];
    last[..rest.len()].copy_from_slice(rest);
    let mut inside = 0;
    for (block, base) in blocks.iter().chain([&last]).zip((0..).step_by(64)) {
        let mut flags = [0; 64];
        for i in 0..64 {
            let byte = block[i];
            flags[i] =
                u8::from((byte >= 0x80) | (byte.wrapping_sub(b'a') < 26) | (byte.wrapping_sub(b'0') < 10));
        }
        let mut letters = 0_u64;
        for (i, eight) in flags.as_chunks::<8>().0.iter().enumerate() {
            // The product gathers the low bit of each byte in its top byte.
            letters |= (u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) << (8 * i);
        }
        let mut changes = letters ^ (letters << 1 | inside);
        inside = letters >> 63;
        // Edges are written eight at a time, and the excess dropped, so that the loop's length is easy to predict.
        let count = edges.len() + changes.count_ones() as usize;
        while changes != 0 {
            let mut eight = [0; 8];
            for edge in &mut eight {
                *edge = base + changes.trailing_zeros();
                changes &= changes.wrapping_sub(1);
            }
            edges.extend_from_slice(&eight);
        }
        edges.truncate(count);
        if count >= EDGES {
            flush(&mut edges);
        }
    }
    flush(&mut edges);
    words
}

/// The first 16 bytes of a word as a number, padded with zeros.
#[inline]
pub fn packed(text: &[u8], span: Range<usize>) -> u128 {
    let len = span.len().min(16);
    let bytes = text[span.start..].first_chunk::<16>().copied().unwrap_or_else(|| {
        let mut bytes = [0; 16];
        bytes[..len].copy_from_slice(&text[span.start..span.start + len]);
        bytes
    });
    first_bytes(u128::from_le_bytes(bytes), len)
}

/// Keeps up to 16 bytes of a packed word.
#[inline]
pub fn first_bytes(word: u128, len: usize) -> u128 {
    static MASKS: [u128; 17] = {
        let (mut masks, mut len) = ([0; 17], 1);
        while len <= 16 {
            masks[len] = u128::MAX >> (128 - 8 * len);
            len += 1;
        }
        masks
    };
    word & MASKS[len]
}

/// A hash that is the same on every machine and in every release, since models are stored under it.
#[inline]
pub fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a ^ 0x9e37_79b9_7f4a_7c15) * u128::from(b ^ 0xd6e8_feb8_6659_fd93);
    (product >> 64) as u64 ^ product as u64
}

#[inline]
pub fn hash(packed: u128) -> u64 {
    mix(packed as u64, (packed >> 64) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_those_of_a_plain_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let text: String = (0..random.usize(..900))
                .filter_map(|_| random.choice(['a', 'z', '0', '9', 'я', ' ', '`', '{', '/', ':']))
                .collect();
            let plain = text
                .split(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric())
                .filter(|word| !word.is_empty());
            assert!(words(&text).into_iter().map(|word| &text[word.span()]).eq(plain), "{text}");
        }
    }

    #[test]
    fn words_are_found_across_blocks() {
        for padding in 50..70 {
            let text = format!("{}it's 4 путь, end", " ".repeat(padding));
            let found: Vec<_> = words(&text).into_iter().map(|word| &text[word.span()]).collect();
            assert_eq!(found, ["it", "s", "4", "путь", "end"]);
        }
    }
}
