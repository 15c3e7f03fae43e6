//! Cutting a long text into stretches that a model can read.

use std::ops::Range;

/// Windows of at most `size` bytes that cover the text. Each repeats about `overlap` bytes of the one before, so
/// that a short passage is whole in one of them. They begin and end between words where the text has any.
pub(super) fn windows(text: &str, size: usize, overlap: usize) -> impl Iterator<Item = Range<usize>> {
    let between_words = move |at: usize| {
        let at = text.floor_char_boundary(at);
        let from = text.floor_char_boundary(at.saturating_sub(size / 16));
        text[from..at].rfind([' ', '\n']).map_or(at, |space| from + space + 1)
    };
    let window = move |start: usize| {
        start..if start + size >= text.len() { text.len() } else { between_words(start + size) }
    };
    std::iter::successors(Some(window(0)), move |last| {
        (last.end < text.len()).then(|| window(between_words(last.end - overlap)))
    })
}

/// The sentences and lines of a stretch, without the space around them.
pub(super) fn sentences(text: &str, stretch: Range<usize>) -> Vec<Range<usize>> {
    let (mut found, mut start) = (Vec::new(), stretch.start);
    for (at, c) in text[stretch.clone()].char_indices() {
        let end = stretch.start + at + c.len_utf8();
        let is_stop = matches!(c, '.' | '!' | '?') && text[end..].starts_with([' ', '\\', '"']);
        if is_stop || matches!(c, '\n' | '。' | '！' | '？') || end == stretch.end {
            let sentence = &text[start..end];
            let first = end - sentence.trim_start().len();
            found.extend(
                sentence.contains(char::is_alphanumeric).then(|| first..first + sentence.trim().len()),
            );
            start = end;
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_are_bounded_and_any_short_passage_is_whole_in_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let letters = &["a", "é", "語", "😀", " ", "\n"][..random.usize(1..=6)];
            let text: String =
                (0..random.usize(..2_000)).map(|_| letters[random.usize(..letters.len())]).collect();
            let size = random.usize(100..900);
            let all: Vec<_> = windows(&text, size, size / 4).collect();
            assert!(all.iter().all(|window| text[window.clone()].len() <= size));
            assert_eq!((all[0].start, all[all.len() - 1].end), (0, text.len()));
            assert!(
                all.windows(2)
                    .all(|it| it[1].start + size / 4 <= it[0].end && it[0].start + size / 2 < it[1].start)
            );
        }
    }

    #[test]
    fn sentences_end_at_stops_and_lines_but_not_inside_addresses() {
        let text = "Skip. Mail a@b.example now!  Next line\n\n--\n次の文。 The end";
        let found: Vec<_> = sentences(text, 5..text.len()).into_iter().map(|range| &text[range]).collect();
        assert_eq!(found, ["Mail a@b.example now!", "Next line", "次の文。", "The end"]);
    }
}
