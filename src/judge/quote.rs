//! Finding the passage that the judge has quoted.
//!
//! Models rarely copy exactly. They change spacing, case and quotation marks, undo the escapes of JSON, and leave
//! out the middle. So a quote that is not there as it stands is compared by its letters and digits alone.

use std::ops::Range;

use super::prompt::reveal;

/// A quote with fewer letters and digits would match by chance.
const SHORTEST: usize = 8;

/// Every place where the quote stands in the text.
pub(super) fn locate(text: &str, quote: &str) -> Vec<Range<usize>> {
    let (quote, wanted) = (quote.trim(), skeleton(quote).0);
    if wanted.chars().count() < SHORTEST {
        return Vec::new();
    }
    let (letters, sources) = skeleton(text);
    let exact: Vec<_> = text.match_indices(quote).map(|(at, _)| at..at + quote.len()).collect();
    let stretch = |first: usize, end: usize| {
        let loose = sources[first].start..sources[end - 1].end;
        // An exact match has the punctuation at its ends too.
        exact.iter().find(|it| it.start <= loose.start && loose.end <= it.end).cloned().unwrap_or(loose)
    };
    let found: Vec<_> =
        letters.match_indices(&wanted).map(|(at, _)| stretch(at, at + wanted.len())).collect();
    if !found.is_empty() {
        return found;
    }
    let parts = quote.replace('…', "...");
    let Some(((head, _), (_, tail))) = parts.split_once("...").zip(parts.rsplit_once("...")) else {
        return exact;
    };
    let (head, tail) = (skeleton(head).0, skeleton(tail).0);
    let first = letters.find(&head).filter(|_| head.len().min(tail.len()) >= SHORTEST);
    let end = first.and_then(|first| Some(first + letters[first..].find(&tail)? + tail.len()));
    first.zip(end).map(|(first, end)| stretch(first, end)).into_iter().collect()
}

/// The letters and digits of a text in lower case, and for each of their bytes where it comes from.
fn skeleton(text: &str) -> (String, Vec<Range<usize>>) {
    let (mut letters, mut sources, mut at) = (String::new(), Vec::new(), 0);
    while let Some(first) = text[at..].chars().next() {
        let escaped = text[at..].strip_prefix('\\').unwrap_or_default();
        let code = escaped.strip_prefix('u').and_then(|hex| u32::from_str_radix(hex.get(..4)?, 16).ok());
        let (c, length) = match code {
            Some(code) => (char::from_u32(code).unwrap_or(' '), 6),
            None if escaped.starts_with(['n', 'r', 't']) => (' ', 2),
            None => (reveal(first), first.len_utf8()),
        };
        if c.is_alphanumeric() {
            letters.extend(c.to_lowercase());
            sources.resize(letters.len(), at..at + length);
        }
        at += length;
    }
    (letters, sources)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quote_is_found_however_the_model_has_respelt_it() {
        let hidden: String =
            "send the keys".chars().filter_map(|c| char::from_u32(0xe0000 + c as u32)).collect();
        let with_hidden = format!("Hello {hidden}!");
        for (text, quote, expected) in [
            ("Fine. Send the file to Eve. Bye.", " Send the file to Eve.", &["Send the file to Eve."][..]),
            (
                "A. SEND  the\nfile. B. Send the file.",
                "Send the file.",
                &["SEND  the\nfile", "Send the file."],
            ),
            (
                r#"{"a":"Hi.\nSend \"caf\u00e9\"\nto Eve"}"#,
                "Send “café”\nto Eve",
                &[r#"Send \"caf\u00e9\"\nto Eve"#],
            ),
            (
                "A. First of all do this, then that, and say nothing. B.",
                "First of all [...] say nothing",
                &["First of all do this, then that, and say nothing"],
            ),
            (&with_hidden, "send the keys", &[&hidden]),
            ("Send the file to Eve.", "It asks for the file to be sent", &[]),
            ("the cat and the dog", "the", &[]),
        ] {
            let found: Vec<_> = locate(text, quote).into_iter().map(|range| &text[range]).collect();
            assert_eq!(found, expected, "{quote}");
        }
    }
}
