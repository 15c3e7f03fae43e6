//! Long runs of the app's system prompt in a reply, found in time linear in both.
//!
//! The prompt is sampled in short anchors, so close together that every long run holds one. Each offset of the
//! reply is looked up among them, and a hit is extended both ways to the length of its run.

use std::ops::Range;

use crate::detect::sensitive::decoded::Tail;

const ANCHOR: usize = 16;
/// Repetitive prompts share anchors; only so many places are tried for each.
const MAX_CANDIDATES: usize = 8;
const FILTER_WORDS: usize = 64;

/// The anchors of one prompt.
pub struct Index {
    run: usize,
    /// Hash and offset, sorted.
    anchors: Vec<(u64, usize)>,
    /// One bit for each hash, which spares most offsets of the reply a search.
    filter: [u64; FILTER_WORDS],
}

impl Index {
    pub fn new(prompt: &str, run: usize) -> Self {
        let windows = prompt.as_bytes().array_windows().enumerate().step_by(run - ANCHOR + 1);
        let mut anchors: Vec<_> = windows.map(|(at, anchor)| (hash(anchor), at)).collect();
        anchors.sort_unstable();
        let mut filter = [0; FILTER_WORDS];
        for (word, bit) in anchors.iter().map(|(hash, _)| filter_bit(*hash)) {
            filter[word] |= bit;
        }
        Self { run, anchors, filter }
    }

    /// The finished runs from `cursor` on. The cursor stops where a run may still be growing.
    pub fn finished_runs(&self, cursor: &mut usize, prompt: &str, reply: Tail) -> Vec<Range<usize>> {
        let (text, prompt) = (reply.text.as_bytes(), prompt.as_bytes());
        let mut floor = *cursor - reply.base;
        let until = match reply.is_complete {
            true => text.len(),
            false => reply.text.ceil_char_boundary(text.len() - longest_quoted_tail(&text[floor..], prompt)),
        };
        let (mut runs, mut at) = (Vec::new(), floor);
        while let Some((skipped, anchor)) = self.next_suspect(&text[at..]) {
            at += skipped;
            let extend = |offset: usize| {
                at - common_end(&text[floor..at], &prompt[..offset])
                    ..at + common_start(&text[at..], &prompt[offset..])
            };
            let Some(run) = self.candidates(anchor).map(extend).find(|run| run.len() >= self.run) else {
                at += 1;
                continue;
            };
            let run = reply.text.ceil_char_boundary(run.start)..reply.text.floor_char_boundary(run.end);
            if run.start >= until {
                break;
            }
            (floor, at) = (run.end, run.end.max(at + 1));
            runs.push(reply.base + run.start..reply.base + run.end);
        }
        *cursor = reply.base + until.max(floor);
        runs
    }

    /// The first offset of `text` that may hold an anchor, and what stands there.
    fn next_suspect<'t>(&self, text: &'t [u8]) -> Option<(usize, &'t [u8; ANCHOR])> {
        text.array_windows().enumerate().find(|(_, window)| {
            let (word, bit) = filter_bit(hash(window));
            self.filter[word] & bit != 0
        })
    }

    fn candidates(&self, anchor: &[u8; ANCHOR]) -> impl Iterator<Item = usize> {
        let hash = hash(anchor);
        let first = self.anchors.partition_point(|(other, _)| *other < hash);
        self.anchors[first..]
            .iter()
            .take_while(move |(other, _)| *other == hash)
            .take(MAX_CANDIDATES)
            .map(|(_, at)| *at)
    }
}

fn hash(anchor: &[u8; ANCHOR]) -> u64 {
    let bits = u128::from_le_bytes(*anchor);
    ((bits as u64).rotate_left(29) ^ (bits >> 64) as u64).wrapping_mul(0xff51_afd7_ed55_8ccd)
}

fn filter_bit(hash: u64) -> (usize, u64) {
    ((hash >> 58) as usize, 1 << (hash >> 52 & 63))
}

/// Whole anchors are compared first, since a repetitive prompt makes every offset of a reply a near miss.
fn common_start(a: &[u8], b: &[u8]) -> usize {
    let whole = count_equal(a.as_chunks::<ANCHOR>().0.iter(), b.as_chunks().0.iter()) * ANCHOR;
    whole + count_equal(a[whole..].iter(), b[whole..].iter())
}

fn common_end(a: &[u8], b: &[u8]) -> usize {
    let whole = count_equal(a.as_rchunks::<ANCHOR>().1.iter().rev(), b.as_rchunks().1.iter().rev()) * ANCHOR;
    whole + count_equal(a[..a.len() - whole].iter().rev(), b[..b.len() - whole].iter().rev())
}

fn count_equal<T: PartialEq, I: Iterator<Item = T>>(a: I, b: I) -> usize {
    a.zip(b).take_while(|(a, b)| a == b).count()
}

/// The length of the longest end of `text` that stands in `prompt`.
fn longest_quoted_tail(text: &[u8], prompt: &[u8]) -> usize {
    let is_quoted = |length: usize| {
        length <= text.len() && memchr::memmem::find(prompt, &text[text.len() - length..]).is_some()
    };
    let (mut known, mut step) = (0, 1);
    while is_quoted(known + step) {
        (known, step) = (known + step, step * 2);
    }
    while step > 1 {
        step /= 2;
        known += if is_quoted(known + step) { step } else { 0 };
    }
    known
}
