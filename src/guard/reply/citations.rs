//! Keeps the offsets of citations true when the text that they point into is edited. They count characters.

use std::ops::Range;

use crate::wire::{json::Text, splice::Splice};

/// The citations of one channel.
#[derive(Default)]
pub(super) struct Citations {
    /// How much of the text has been counted, in bytes and in characters.
    bytes: usize,
    chars: usize,
    /// For each edit so far, its characters in the original and in the edited text.
    shifts: Vec<(Range<usize>, Range<usize>)>,
    pub waiting: Vec<Offset>,
}

/// An offset whose event waits until the text before it is settled.
pub(super) struct Offset {
    pub event: u64,
    pub place: Text,
    pub value: usize,
    /// How long the text was when it came.
    pub text_length: usize,
}

impl Citations {
    /// Counts the text up to `released`, before it is dropped. `text` begins at `base`.
    pub fn count(&mut self, text: &str, base: usize, released: usize, edits: &[Splice]) {
        let count_to = |this: &mut Self, end: usize| {
            let end = end.max(this.bytes);
            let stretch = this.bytes.checked_sub(base).and_then(|start| text.get(start..end - base));
            this.chars += stretch.map_or(end - this.bytes, |stretch| stretch.chars().count());
            this.bytes = end;
            this.chars
        };
        while let Some(edit) = edits.get(self.shifts.len()) {
            let start = count_to(self, edit.range.start.min(released));
            if edit.range.end > released {
                return;
            }
            let (end, edited_start) = (count_to(self, edit.range.end), self.shifted(start));
            self.shifts.push((start..end, edited_start..edited_start + edit.with.chars().count()));
        }
        count_to(self, released);
    }

    /// Where an offset of the original stands in the edited text. One inside an edit stays inside its notice.
    pub fn shifted(&self, offset: usize) -> usize {
        let passed = self.shifts.partition_point(|(original, _)| original.start < offset);
        match self.shifts[..passed].last() {
            None => offset,
            Some((original, edited)) if offset >= original.end => {
                edited.end.saturating_add(offset - original.end)
            }
            Some((original, edited)) => edited.end.min(edited.start + (offset - original.start)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_follow_their_characters_however_the_text_is_released() {
        let (text, edits) = ("é SECRET ü KEY end", [Splice::new(3..9, "[x]"), Splice::new(13..16, "[long]")]);
        for first in (0..=text.len()).filter(|at| text.is_char_boundary(*at)) {
            let mut citations = Citations::default();
            citations.count(text, 0, first, &edits);
            citations.count(text, 0, text.len(), &edits);
            assert_eq!(
                [0, 2, 7, 8, 9, 11, 15, 18].map(|at| citations.shifted(at)),
                [0, 2, 5, 5, 6, 8, 15, 18]
            );
        }
    }
}
