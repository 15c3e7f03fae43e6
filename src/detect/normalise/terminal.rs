//! Terminal escape sequences, such as colour codes. A model reads past them, so a view leaves them out.

use super::escapes::unescape;

/// A true-colour code for text and background together has 36.
const MAX_PARAMETERS: usize = 64;

/// A sequence at the start of a text.
#[derive(Debug, PartialEq)]
pub struct Sequence {
    pub len: usize,
    /// Whether it moves the cursor, and so stands between words as white space does.
    pub is_gap: bool,
}

/// Reads a sequence whose characters are raw or written as escapes, such as `\u001b[1m` or `%1B%5B1m`.
pub fn sequence(text: &str) -> Option<Sequence> {
    let mut chars = Chars { text, at: 0 };
    let opening = match chars.next()? {
        '\u{9b}' => '[',
        '\x1b' | '␛' => chars.next()?,
        '\\' if matches!(chars.next()?, 'e' | 'E') => chars.next()?,
        '^' if chars.next()? == '[' => chars.next()?,
        _ => return None,
    };
    let is_gap = match opening {
        // What `tput sgr0` writes before its reset.
        '(' if chars.next()? == 'B' => false,
        '[' => {
            let mut rest = chars.by_ref().take(MAX_PARAMETERS).enumerate();
            // Other letters are left to the text, so that an unfinished sequence cannot swallow the first
            // letter of the next word.
            match rest.find(|(_, c)| !matches!(c, '0'..='9' | ';' | ':' | '?'))? {
                (_, 'm' | 'K') | (1.., 'J' | 'h' | 'l') => false,
                (1.., 'A'..='H') => true,
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(Sequence { len: chars.at, is_gap })
}

/// The characters of a text, with escapes decoded.
struct Chars<'a> {
    text: &'a str,
    at: usize,
}

impl Iterator for Chars<'_> {
    type Item = char;

    fn next(&mut self) -> Option<char> {
        let rest = &self.text[self.at..];
        let first = rest.chars().next()?;
        let (c, len) = unescape(rest.as_bytes()).unwrap_or((first, first.len_utf8()));
        self.at += len;
        Some(c)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colour_code_is_read_however_it_is_written() {
        let openings =
            "\x1b[ \u{9b} \\x1b[ \\u001b[ \\\\u001B[ \\u{1b}[ \\033[ \\e[ \\\\e[ ^[[ ␛[ %1B%5B &#27;[";
        for opening in openings.split(' ') {
            for ending in ["m", "0m", "38;2;255;0;0m", "4:3m", "2K", "?25l"] {
                let code = format!("{opening}{ending}");
                let expected = Sequence { len: code.len(), is_gap: false };
                assert_eq!(sequence(&format!("{code}more")), Some(expected), "{code:?}");
            }
        }
        assert_eq!(sequence("\x1b[1Cmore"), Some(Sequence { len: 4, is_gap: true }));
    }

    #[test]
    fn an_unfinished_sequence_takes_no_letter() {
        for text in ["\x1b", "\x1b[", "\x1b[ignore", "\x1b[0ignore", "\x1b[Disregard", "^[a-z]", "\\emph"] {
            assert_eq!(sequence(text), None, "{text:?}");
        }
    }
}
