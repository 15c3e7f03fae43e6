//! The plain reading of a text, in which sensitive values are sought.
//!
//! Models copy values out of JSON, URLs, terminals and markdown, and the marks of those formats hide where a
//! value begins or break it up. This reading undoes backslash and percent escapes, drops colour codes, emphasis
//! marks and invisible characters, and turns full-width and no-break characters into ASCII.

use super::decoded::{CutShort, Decoder, Unit, hex_number, json_escape};

/// Bounds on a unit, so that an endless one cannot stall a stream. An even number keeps backslashes paired.
const MAX_RUN: usize = 8;
const MAX_COLOUR_PARAMETERS: usize = 40;
const MAX_WORD: usize = 24;

#[derive(Clone, Default)]
pub struct Plain;

impl Decoder for Plain {
    #[inline]
    fn is_special(byte: u8) -> bool {
        let is_mark = (byte == b'\\') | (byte == b'%') | (byte == b'*') | (byte == b'_') | (byte == 0x1b);
        // The first bytes of the characters that `fold` changes.
        is_mark | (byte == 0xc2) | (byte == 0xe2) | (byte == 0xe3) | (byte == 0xef)
    }

    fn unit(rest: &str, before: &str, is_complete: bool) -> Option<Unit> {
        let first = rest.chars().next()?;
        let ahead = Lookahead { rest, before, is_complete };
        let unit = match first {
            '\\' => ahead.backslash(),
            '%' => ahead.percent(),
            '*' => ahead.asterisks(),
            '_' => Ok((1, (!opens_emphasis(before)).then_some('_'))),
            '\x1b' => ahead.colour_code(1).map(|unit| unit.unwrap_or((1, Some(first)))),
            _ => Ok((first.len_utf8(), fold(first))),
        };
        unit.ok()
    }
}

/// Whether an unfinished unit is one that no value can begin with, so that it need not be held back.
pub fn is_markup(unfinished: &str) -> bool {
    unfinished.starts_with(['*', '\x1b'])
}

struct Lookahead<'a> {
    rest: &'a str,
    before: &'a str,
    is_complete: bool,
}

impl Lookahead<'_> {
    fn backslash(&self) -> Result<Unit, CutShort> {
        // JSON inside JSON doubles its backslashes, so a run of them counts as one.
        let run = self.run_of(b'\\');
        let escaped = &self.rest[run..];
        if self.byte(run)?.is_none() || run == MAX_RUN {
            return Ok((run, Some('\\')));
        }
        for spelling in ["u001b", "u001B", "x1b", "x1B", "033", "e"] {
            if escaped.starts_with(spelling) {
                if let Some(unit) = self.colour_code(run + spelling.len())? {
                    return Ok(unit);
                }
            } else if spelling.starts_with(escaped) && !self.is_complete {
                return Err(CutShort);
            }
        }
        Ok(match (self.unless_complete(json_escape(escaped))?, escaped.as_bytes()[0]) {
            (Some((length, reads_as)), _) => (run + length, fold(reads_as)),
            (None, mark @ (b'_' | b'-' | b'.' | b'@' | b'+')) => (run + 1, Some(mark.into())),
            (None, _) => (run, Some('\\')),
        })
    }

    /// Escaped punctuation. What would end a value reads as `~`, which ends only a word.
    fn percent(&self) -> Result<Unit, CutShort> {
        let code = self.unless_complete(hex_number(&self.rest[1..], 2))?;
        Ok(match code.and_then(char::from_u32).filter(|c| c.is_ascii() && !c.is_ascii_alphanumeric()) {
            Some(mark @ ('/' | ':' | '@' | '=' | '+' | '-' | '_' | '.')) => (3, Some(mark)),
            Some(_) => (3, Some('~')),
            None => (1, Some('%')),
        })
    }

    fn asterisks(&self) -> Result<Unit, CutShort> {
        let run = self.run_of(b'*');
        if !self.before.ends_with(|c: char| c.is_ascii_alphanumeric()) {
            return Ok((1, None));
        }
        // A lone one inside a word is a product, or part of a password.
        if run == 1 && self.byte(1)?.is_some_and(|next| next.is_ascii_alphanumeric()) {
            return Ok((1, Some('*')));
        }
        self.markup(run)
    }

    /// A terminal's control sequence, whose escape character ends at `start`.
    fn colour_code(&self, start: usize) -> Result<Option<Unit>, CutShort> {
        if self.byte(start)? != Some(b'[') {
            return Ok(None);
        }
        let parameters = self.rest[start + 1..].bytes().take(MAX_COLOUR_PARAMETERS);
        let end = start + 1 + parameters.take_while(|byte| matches!(byte, b'0'..=b';' | b'?')).count();
        let is_code = self.byte(end)?.is_some_and(|byte| byte.is_ascii_alphabetic());
        is_code.then(|| self.markup(end + 1)).transpose()
    }

    /// Markup is dropped, which joins the parts of a value that it cut. After an ordinary word it is more likely
    /// to stand before a value than inside one, so there it still parts two words.
    fn markup(&self, length: usize) -> Result<Unit, CutShort> {
        let next = self.byte(length)?;
        let parts_words = next.is_some_and(|next| next.is_ascii_alphanumeric()) && ends_in_word(self.before);
        Ok((length, parts_words.then_some(' ')))
    }

    fn run_of(&self, mark: u8) -> usize {
        self.rest.bytes().take(MAX_RUN).take_while(|byte| *byte == mark).count()
    }

    /// `None` at the end of the text.
    fn byte(&self, at: usize) -> Result<Option<u8>, CutShort> {
        self.unless_complete(self.rest.as_bytes().get(at).copied().map(Some).ok_or(CutShort))
    }

    fn unless_complete<T>(&self, result: Result<Option<T>, CutShort>) -> Result<Option<T>, CutShort> {
        result.or_else(|cut| if self.is_complete { Ok(None) } else { Err(cut) })
    }
}

fn opens_emphasis(before: &str) -> bool {
    before
        .chars()
        .next_back()
        .is_none_or(|c| c.is_whitespace() || !c.is_ascii() || matches!(c, '(' | '[' | '>'))
}

/// Whether `text` ends in a whole word of three or more letters, all in lower case but perhaps the first.
fn ends_in_word(text: &str) -> bool {
    let mut backwards = text.bytes().rev().take(MAX_WORD).peekable();
    let lower = std::iter::from_fn(|| backwards.next_if(u8::is_ascii_lowercase)).count();
    let letters = lower + usize::from(backwards.next_if(u8::is_ascii_uppercase).is_some());
    letters >= 3
        && backwards.next().is_none_or(|byte| !byte.is_ascii_alphanumeric() && !b"-_".contains(&byte))
}

fn fold(c: char) -> Option<char> {
    match c {
        '\u{ad}'
        | '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{2069}'
        | '\u{feff}' => None,
        '\u{a0}' | '\u{2002}'..='\u{200a}' | '\u{202f}' | '\u{3000}' => Some(' '),
        '\u{2010}'..='\u{2013}' | '\u{2212}' => Some('-'),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xff01 + u32::from('!')),
        _ => Some(c),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::sensitive::decoded::{Decoded, Tail};

    fn decode(text: &str) -> Decoded<Plain> {
        let mut decoded = Decoded::default();
        decoded.extend(Tail::whole(text));
        decoded
    }

    #[test]
    fn marks_are_undone() {
        for (written, plain) in [
            (r#"a\nb \"c\" \u0064 e\\nf g\_h \q"#, "a\nb \"c\" d e\nf g_h \\q"),
            ("Bearer%20x%2Fy 50% %41 %(pw)s", "Bearer~x/y 50% %41 %(pw)s"),
            ("\x1b[1;31mab-\x1b[0mcd \\033[0me \\u001b[Kf", "ab-cd e f"),
            ("**Key:** ab-c**d** __e_f__ 2*3 **Key**value", "Key: ab-cd e_f__ 2*3 Key value"),
            ("０９\u{2011}a\u{200b}b\u{a0}です", "09-ab です"),
        ] {
            assert_eq!(decode(written).tail(true).text, plain);
        }
    }

    #[test]
    fn a_range_maps_back_to_whole_units_without_the_markup_around_it() {
        let written = "x \x1b[1m\\u0061**-**ｂ\x1b[0m y";
        let mut range = 2..5;
        decode(written).map_back(Tail::whole(written), [&mut range].into_iter());
        assert_eq!(&written[range], "\\u0061**-**ｂ");
    }
}
