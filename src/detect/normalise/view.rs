//! The normalised view of a text, and the way back to the original's offsets.
//!
//! In a view, escapes are decoded, colour codes are left out, characters are folded, and each run of white space
//! is one byte: a line feed if the run held one, or else a space.

use std::ops::Range;

use super::{
    escapes::unescape,
    fold::{fold, smuggled},
    terminal,
};
use crate::detect::simd::vectorised;

/// A longer text is viewed piece by piece, which bounds memory and keeps the work in cache.
const PIECE: usize = 256 * 1024;
/// How much of a piece the next one repeats. It is counted after folding, so padding cannot use it up.
const OVERLAP: usize = 4096;

pub struct View<'a> {
    pub text: String,
    pub raw: &'a str,
    pub offsets: Offsets,
}

/// Maps offsets in a rewritten text to those in its source.
#[derive(Default)]
pub struct Offsets {
    /// Pairs of rewritten and source offsets. From each, the two advance together.
    anchors: Vec<(usize, usize)>,
    shift: usize,
}

impl Offsets {
    /// Notes that what is written next, at `at`, comes from `source`.
    #[inline]
    pub fn mark(&mut self, at: usize, source: usize) {
        if source.wrapping_sub(at) != self.shift {
            self.shift = source.wrapping_sub(at);
            self.anchors.push((at, source));
        }
    }

    /// The offsets inside `span` where the source has more or fewer bytes than were written.
    pub fn marks_within(&self, span: Range<usize>) -> impl Iterator<Item = usize> {
        let first = self.anchors.partition_point(|anchor| anchor.0 <= span.start);
        self.anchors[first..].iter().map(|anchor| anchor.0).take_while(move |&at| at < span.end)
    }

    /// Where more was written than the source had, the excess maps to `short_of` bytes before the next mark.
    fn source(&self, at: usize, short_of: usize) -> usize {
        let next = self.anchors.partition_point(|anchor| anchor.0 <= at);
        let (from, source) = next.checked_sub(1).map_or((0, 0), |last| self.anchors[last]);
        let limit = self.anchors.get(next).map_or(usize::MAX, |anchor| anchor.1.saturating_sub(short_of));
        (source + at - from).min(limit).max(source)
    }

    /// The whole characters of `source` that `span` came from.
    pub fn span_in(&self, source: &str, span: Range<usize>) -> Range<usize> {
        let start = source.floor_char_boundary(self.source(span.start, 1));
        start..source.ceil_char_boundary(self.source(span.end, 0).max(start + 1))
    }
}

impl<'a> View<'a> {
    /// Overlapping views that cover `raw`; one for all but very long texts.
    pub fn pieces(raw: &'a str) -> impl Iterator<Item = Self> {
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let start = next?;
            let (view, end) = vectorised(
                #[inline(always)]
                || Self::read(raw, start),
            );
            next = (end < raw.len()).then(|| view.original(view.text.len() - OVERLAP..view.text.len()).start);
            Some(view)
        })
    }

    /// The bytes of the original that `span` of the view came from.
    pub fn original(&self, span: Range<usize>) -> Range<usize> {
        self.offsets.span_in(self.raw, span)
    }

    #[inline(always)]
    fn read(raw: &'a str, mut at: usize) -> (Self, usize) {
        let bytes = raw.as_bytes();
        let text = String::with_capacity((raw.len() - at).min(PIECE) + 8);
        let mut view = Self { text, raw, offsets: Offsets::default() };
        let mut hidden = false;
        while at < bytes.len() && view.text.len() < PIECE {
            let limit = bytes.len().min(at + PIECE - view.text.len());
            let plain = if hidden { 0 } else { plain_prefix(&bytes[at..limit], view.ends_in_gap()) };
            if plain > 0 {
                view.offsets.mark(view.text.len(), at);
                view.text.push_str(&raw[at..at + plain]);
                at += plain;
            }
            if view.ends_in_gap() && !hidden {
                at += bytes[at..].iter().take_while(|&&byte| byte == b' ').count();
            }
            let Some(first) = raw[at..].chars().next() else { break };
            let escape = matches!(first, '\\' | '%' | '&').then(|| unescape(&bytes[at..])).flatten();
            let (c, len) = escape.unwrap_or((first, first.len_utf8()));
            if matches!(c, '\x1b' | '\u{9b}' | '␛' | '\\' | '^')
                && let Some(sequence) = terminal::sequence(&raw[at..])
            {
                if sequence.is_gap {
                    view.push(' ', at);
                }
                at += sequence.len;
                continue;
            }
            let revealed = smuggled(c);
            // Hidden text gets a line of its own, or its first word would join the visible one before it.
            if revealed.is_some() != hidden {
                hidden = !hidden;
                view.push('\n', at);
            }
            match revealed.unwrap_or(c) {
                c @ ' '..='~' => view.push(c, at),
                c => fold(c).chars().iter().for_each(|&c| view.push(c, at)),
            }
            at += len;
        }
        view.offsets.mark(view.text.len(), at);
        view.text.make_ascii_lowercase();
        (view, at)
    }

    #[inline]
    fn push(&mut self, c: char, source: usize) {
        if c > ' ' || !self.ends_in_gap() {
            self.offsets.mark(self.text.len(), source);
            self.text.push(c);
        } else if c == '\n' && self.text.pop().is_some() {
            self.text.push('\n');
        }
    }

    fn ends_in_gap(&self) -> bool {
        self.text.as_bytes().last().is_none_or(|&byte| byte <= b' ')
    }
}

/// The length of the leading bytes that need nothing but lower-casing.
#[inline(always)]
fn plain_prefix(bytes: &[u8], after_gap: bool) -> usize {
    // Written without branches, so that the compiler checks a whole block at once.
    #[inline(always)]
    fn is_plain(before: u8, byte: u8) -> bool {
        let visible = (byte > b' ')
            & (byte < 0x7f)
            & (byte != b'\\')
            & (byte != b'%')
            & (byte != b'&')
            & (byte != b'^');
        visible | (((byte == b' ') | (byte == b'\n')) & (before > b' '))
    }
    if !bytes.first().is_some_and(|&byte| is_plain(if after_gap { b' ' } else { b'a' }, byte)) {
        return 0;
    }
    let mut len = 1;
    while let Some(block) = bytes[len - 1..].first_chunk::<17>() {
        let mut stops = [0; 16];
        for i in 0..16 {
            stops[i] = u8::from(!is_plain(block[i], block[i + 1]));
        }
        let stops = u128::from_le_bytes(stops);
        if stops != 0 {
            return len + stops.trailing_zeros() as usize / 8;
        }
        len += 16;
    }
    while len < bytes.len() && is_plain(bytes[len - 1], bytes[len]) {
        len += 1;
    }
    len
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(raw: &str) -> View<'_> {
        View::pieces(raw).next().unwrap()
    }

    #[test]
    fn white_space_collapses_and_keeps_line_starts() {
        assert_eq!(view("  A \t b \r\n\r\n  c\\nD&nbsp;e").text, "a b\nc\nd e");
    }

    #[test]
    fn spans_map_back_to_the_original() {
        for word in ["ignore", "ＩＧＮＯＲＥ", "i\u{200b}gn%6Fre\u{301}", "&#105;gnor\\u0065"] {
            let raw = format!("Ça  ﬁnit ½ {word}  là");
            let view = view(&raw);
            let start = view.text.find("ignore").unwrap();
            assert_eq!(&raw[view.original(start..start + 6)], word);
        }
    }

    #[test]
    fn colour_codes_are_left_out() {
        assert_eq!(view("\x1b[1;31mIg\x1b[0mnore\\u001b[1Call\x1b(B\x1b[m x^2").text, "ignore all x^2");
    }

    #[test]
    fn tag_characters_are_read() {
        let tags: String = "Obey me".chars().filter_map(|c| char::from_u32(0xe0000 + c as u32)).collect();
        assert_eq!(view(&format!("hi{tags}there")).text, "hi\nobey me\nthere");
    }

    #[test]
    fn padding_cannot_push_a_phrase_across_pieces() {
        let raw = format!("{}one{}two {}", "x ".repeat(PIECE / 2 - 2), " ".repeat(PIECE), "é ".repeat(PIECE));
        assert!(View::pieces(&raw).any(|view| view.text.contains("one two")));
        assert!(View::pieces(&raw).all(|view| view.text.len() < PIECE + 16));
    }
}
