//! JSON string escapes, in both directions.

use std::{borrow::Cow, ops::Range};

/// `text` as it is written between a JSON string's quotes.
pub fn escape(text: &str) -> String {
    let mut quoted = serde_json::to_string(text).expect("a string always serialises");
    quoted.pop();
    quoted.remove(0);
    quoted
}

/// Undoes escapes. A lone surrogate becomes U+FFFD, and a broken escape stays as it is.
pub fn unescape(raw: &str) -> String {
    undo(raw, first_escape, |_, _| {})
}

/// Calls `after_escape` with the offsets in the result and in `raw` that follow each escape.
fn undo(
    raw: &str,
    decode: impl Fn(&str) -> Option<(char, usize)>,
    mut after_escape: impl FnMut(usize, usize),
) -> String {
    let mut text = String::with_capacity(raw.len());
    let mut rest = raw;
    while let Some(at) = memchr::memchr(b'\\', rest.as_bytes()) {
        let (c, length) = decode(&rest[at..]).unwrap_or(('\\', 1));
        text.push_str(&rest[..at]);
        text.push(c);
        rest = &rest[at + length..];
        after_escape(text.len(), raw.len() - rest.len());
    }
    text + rest
}

fn first_escape(raw: &str) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = raw.get(at..at + 6)?.strip_prefix("\\u").filter(|digits| !digits.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let c = match raw.as_bytes().get(1)? {
        b'n' => '\n',
        b't' => '\t',
        b'r' => '\r',
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        same @ (b'"' | b'\\' | b'/') => char::from(*same),
        _ => {
            let units = std::iter::once(unit(0)?).chain(std::iter::once_with(|| unit(6)).flatten());
            let c = char::decode_utf16(units).next()?.unwrap_or(char::REPLACEMENT_CHARACTER);
            return Some((c, 6 * c.len_utf16()));
        }
    };
    Some((c, 2))
}

/// A model reads `\forget` as "forget", so the rare escapes that can swallow a letter are left alone.
fn escape_as_read(raw: &str) -> Option<(char, usize)> {
    let swallows = matches!(raw.as_bytes(), [_, b'b' | b'f' | b'r', next, ..] if next.is_ascii_lowercase());
    first_escape(raw).filter(|_| !swallows)
}

/// Text as a model reads it: if it is JSON, with the escapes undone and the way back to the original.
pub struct Unescaped<'a> {
    pub text: Cow<'a, str>,
    /// Offsets in `text` and in the original after each escape.
    marks: Vec<(u32, u32)>,
}

impl<'a> Unescaped<'a> {
    /// JSON that was cut short counts too, so only the first character is looked at.
    pub fn new(original: &'a str) -> Self {
        let mut marks = Vec::new();
        let text = match original.trim_start().starts_with(['{', '[', '"']) && original.contains('\\') {
            true => {
                undo(original, escape_as_read, |here, there| marks.push((here as u32, there as u32))).into()
            }
            false => original.into(),
        };
        Self { text, marks }
    }

    /// Where a range of `text` stands in the original. It never cuts an escape.
    pub fn original(&self, range: Range<usize>) -> Range<usize> {
        let map = |offset: usize| {
            let passed = self.marks.partition_point(|(here, _)| *here as usize <= offset);
            let (here, there) = passed.checked_sub(1).map_or((0, 0), |last| self.marks[last]);
            offset - here as usize + there as usize
        };
        map(range.start)..map(range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn surrogates_pair_up_or_become_replacement_characters() {
        assert_eq!(unescape(r"\ud83d\ude00 \ud83d\u0041 \ude00\n"), "😀 \u{fffd}A \u{fffd}\n");
        assert_eq!(unescape(r"\x \u12é \"), r"\x \u12é \");
    }

    #[test]
    fn ranges_map_back_over_whole_escapes() {
        let original = r#"{"a":"x\n\u0069gnore\ud83d\ude00 y"}"#;
        let view = Unescaped::new(original);
        let start = view.text.find("ignore😀").unwrap();
        assert_eq!(&original[view.original(start..start + 10)], r"\u0069gnore\ud83d\ude00");
    }
}
