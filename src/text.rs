//! Hostile text made safe to show.

/// Hostile text made safe for one line of a log or terminal: at most `max_chars` characters, with white
/// space folded, and control and invisible characters replaced.
pub fn preview(text: &str, max_chars: usize) -> String {
    let words = text.split_whitespace().flat_map(|word| std::iter::once(' ').chain(word.chars()));
    words
        .skip(1)
        .take(max_chars)
        .map(|c| if c.is_control() || is_invisible(c) { '\u{fffd}' } else { c })
        .collect()
}

/// Zero-width, bidi and tag characters.
pub fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{e0000}'..='\u{e007f}')
}
