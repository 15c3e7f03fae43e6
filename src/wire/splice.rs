//! Edits applied to a text without touching the bytes around them.

use std::ops::Range;

/// Replaces a range of bytes; an empty range inserts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Splice {
    pub range: Range<usize>,
    pub with: String,
}

/// One stretch of an edited text.
pub enum Segment {
    Kept(Range<usize>),
    New(String),
}

impl Splice {
    pub fn new(range: Range<usize>, with: impl Into<String>) -> Self {
        Self { range, with: with.into() }
    }
}

/// The edited text, in order. Where splices overlap, the first one's text replaces them all.
pub fn segments(length: usize, mut splices: Vec<Splice>) -> Vec<Segment> {
    splices
        .sort_by_key(|splice| (splice.range.start, !splice.range.is_empty(), usize::MAX - splice.range.end));
    let mut segments = Vec::with_capacity(splices.len() * 2 + 1);
    let mut at = 0;
    for Splice { range, with } in splices {
        if range.start >= at {
            segments.extend([Segment::Kept(at..range.start), Segment::New(with)]);
        }
        at = at.max(range.end);
    }
    segments.push(Segment::Kept(at..length));
    segments
}

/// Appends the edited bytes to `out`.
pub fn write(bytes: &[u8], splices: Vec<Splice>, out: &mut Vec<u8>) {
    for segment in segments(bytes.len(), splices) {
        match segment {
            Segment::Kept(range) => out.extend_from_slice(&bytes[range]),
            Segment::New(text) => out.extend_from_slice(text.as_bytes()),
        }
    }
}

/// The edited text.
pub fn apply(text: &str, splices: Vec<Splice>) -> String {
    segments(text.len(), splices).into_iter().fold(String::with_capacity(text.len()), |out, segment| {
        match segment {
            Segment::Kept(range) => out + &text[range],
            Segment::New(new) => out + &new,
        }
    })
}

/// The splices that fall on `window`, relative to its start. Each one's new text goes to the window where it
/// begins, so a text edited in pieces reads the same as one edited whole.
pub fn within(splices: &[Splice], window: Range<usize>) -> Vec<Splice> {
    let overlapping = splices
        .iter()
        .filter(|splice| splice.range.start.max(window.start) < splice.range.end.min(window.end));
    overlapping
        .map(|Splice { range, with }| {
            let clipped = range.start.saturating_sub(window.start)..range.end.min(window.end) - window.start;
            Splice::new(clipped, if range.start >= window.start { with.as_str() } else { "" })
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inserts_come_first_and_outer_splices_swallow_inner_ones() {
        let splices = vec![
            Splice::new(3..4, "x"),
            Splice::new(2..5, "Y"),
            Splice::new(2..2, "+"),
            Splice::new(4..6, "z"),
        ];
        assert_eq!(apply("abcdefg", splices), "ab+Yg");
    }

    #[test]
    fn pieces_read_the_same_as_the_whole() {
        let (text, splices) = ("0123456789", vec![Splice::new(2..7, "X"), Splice::new(8..9, "Y")]);
        for cut in 0..=text.len() {
            let pieces =
                [0..cut, cut..text.len()].map(|piece| apply(&text[piece.clone()], within(&splices, piece)));
            assert_eq!(pieces.concat(), "01X7Y9");
        }
    }
}
