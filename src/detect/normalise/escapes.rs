//! Backslash, percent and HTML escapes, read one character at a time.

/// How many times a character may have been escaped: `&amp;#105;` is twice.
const MAX_DEPTH: usize = 3;

/// The character that an escape at the start of `text` stands for, and the escape's length.
pub fn unescape(text: &[u8]) -> Option<(char, usize)> {
    let (mut c, mut len) = (char::from(*text.first()?), 1);
    for _ in 0..MAX_DEPTH {
        let rest = &text[len..];
        let inner = match c {
            '\\' => backslash(rest),
            '%' => percent(rest),
            '&' => entity(rest),
            _ => None,
        };
        let Some((inner, more)) = inner else { break };
        (c, len) = (inner, len + more);
    }
    (len > 1).then_some((c, len))
}

fn backslash(rest: &[u8]) -> Option<(char, usize)> {
    match rest {
        [b'n' | b'r', ..] => Some(('\n', 1)),
        [b't', ..] => Some((' ', 1)),
        [c @ (b'"' | b'\'' | b'\\' | b'/'), ..] => Some((char::from(*c), 1)),
        [b'x', digits @ ..] => utf8(digits, b"\\x").map(|(c, len)| (c, len + 1)),
        [b'u', b'{', digits @ ..] => {
            let len = digits.iter().take(7).position(|&byte| byte == b'}')?;
            Some((char::from_u32(number(&digits[..len], 16)?)?, len + 3))
        }
        [b'u', digits @ ..] => {
            let first = number(digits.get(..4)?, 16)?;
            char::from_u32(first).map(|c| (c, 5)).or_else(|| {
                let second = number(digits[4..].strip_prefix(b"\\u")?.get(..4)?, 16)?;
                Some((char::decode_utf16([first as u16, second as u16]).next()?.ok()?, 11))
            })
        }
        [b'U', digits @ ..] => Some((char::from_u32(number(digits.get(..8)?, 16)?)?, 9)),
        [b'0' | b'1', ..] => Some((char::from_u32(number(rest.get(..3)?, 8)?)?, 3)),
        _ => None,
    }
}

fn percent(rest: &[u8]) -> Option<(char, usize)> {
    utf8(rest, b"%")
}

/// One character from pairs of hex digits with `joint` between them.
fn utf8(text: &[u8], joint: &[u8]) -> Option<(char, usize)> {
    let mut bytes = [number(text.get(..2)?, 16)? as u8, 0, 0, 0];
    let count = (bytes[0].leading_ones() as usize).clamp(1, 4);
    let mut len = 2;
    for byte in &mut bytes[1..count] {
        *byte = number(text[len..].strip_prefix(joint)?.get(..2)?, 16)? as u8;
        len += joint.len() + 2;
    }
    Some((str::from_utf8(&bytes[..count]).ok()?.chars().next()?, len))
}

fn entity(rest: &[u8]) -> Option<(char, usize)> {
    let (radix, skip) = match rest {
        [b'#', b'x' | b'X', ..] => (16, 2),
        [b'#', ..] => (10, 1),
        _ => {
            let len = rest.iter().take(32).position(|byte| !byte.is_ascii_alphanumeric())?;
            let name = rest[..=len].strip_suffix(b";")?;
            let entities = &html_escape::NAMED_ENTITIES;
            let found = entities.binary_search_by(|(known, _)| (*known).cmp(name)).ok()?;
            return Some((entities[found].1.chars().next()?, len + 1));
        }
    };
    let digits = rest[skip..].iter().take(8).take_while(|&&byte| char::from(byte).is_digit(radix)).count();
    let end = skip + digits;
    Some((char::from_u32(number(&rest[skip..end], radix)?)?, end + usize::from(rest.get(end) == Some(&b';'))))
}

/// At most eight digits, so that the value fits.
fn number(digits: &[u8], radix: u32) -> Option<u32> {
    let value = digits.iter().try_fold(0, |sum, &byte| Some(sum * radix + char::from(byte).to_digit(radix)?));
    value.filter(|_| !digits.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_give_their_character_and_length() {
        let escapes = r"\x69 \u0069 \u{69} \U00000069 \151 %69 %2569 &#105; &#x69; &#105 &amp;#105; \\u0069";
        for escape in escapes.split(' ') {
            assert_eq!(unescape(format!("{escape}z").as_bytes()), Some(('i', escape.len())), "{escape}");
        }
        assert_eq!(unescape(b"%D0%B8"), Some(('и', 6)));
        assert_eq!(unescape(br"\ud83d\ude00"), Some(('😀', 12)));
        assert_eq!(unescape(b"&lt;"), Some(('<', 4)));
    }

    #[test]
    fn broken_escapes_are_left_alone() {
        for text in [
            "%",
            "% of",
            "%D0",
            "%ff%ff",
            r"\u12",
            r"\ud83d",
            r"\u{}",
            "&",
            "&;",
            "&#;",
            "&#xffffffff;",
            "&no;",
        ] {
            assert_eq!(unescape(text.as_bytes()), None, "{text}");
        }
    }
}
