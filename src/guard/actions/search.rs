//! Finds many values in a text at once, however they are spelled.
//!
//! Both sides are reduced to their letters and digits in lower case, so case, spacing, punctuation and escapes do
//! not matter, and one pass of Aho-Corasick finds them all. Only a text with a match is read a second time, to map
//! the match back and see that it is a whole word there.

use std::{borrow::Cow, ops::Range, sync::LazyLock};

use aho_corasick::AhoCorasick;

/// Fills the room that an undone escape leaves.
pub const FILLER: char = '\0';
/// How many matches of one value count in one text.
const MAX_MATCHES: usize = 64;
/// How many may be looked at in one text, whole words or not.
const MAX_CANDIDATES: usize = 1 << 20;

pub struct Search {
    automaton: Option<AhoCorasick>,
    /// For each pattern: the value that it stands for, and whether it may begin in the middle of a word.
    patterns: Vec<(usize, bool)>,
    values: usize,
}

/// A value to look for.
pub struct Needle {
    pub text: String,
    /// It is the end of a longer value, such as a phone number without its prefix.
    pub is_suffix: bool,
}

impl Search {
    pub fn new(needles: &[Needle]) -> Self {
        let (mut texts, mut patterns) = (Vec::new(), Vec::new());
        for (index, Needle { text, is_suffix }) in needles.iter().enumerate() {
            // People spell an address out to get it past filters.
            let spelt_out = text.contains(['@', '.']).then(|| text.replace('@', "at").replace('.', "dot"));
            for spelling in
                spelt_out.iter().chain([text]).map(|it| reduced(it, |_| {})).filter(|it| !it.is_empty())
            {
                texts.push(spelling);
                patterns.push((index, *is_suffix));
            }
        }
        Self {
            automaton: (!texts.is_empty()).then(|| AhoCorasick::new(texts).ok()).flatten(),
            patterns,
            values: needles.len(),
        }
    }

    /// Each needle's index with a range of `text`, which must have been [`unescaped`].
    pub fn find(&self, text: &str) -> Vec<(usize, Range<usize>)> {
        let Some(automaton) = &self.automaton else { return Vec::new() };
        let letters = reduced_quickly(text);
        if !automaton.is_match(&letters) {
            return Vec::new();
        }
        let mut offsets = Vec::with_capacity(letters.len());
        reduced(text, |offset| offsets.push(offset as u32));
        let (mut counts, mut found) = (vec![0; self.values], Vec::new());
        for matched in automaton.find_overlapping_iter(&letters).take(MAX_CANDIDATES) {
            let (needle, is_suffix) = self.patterns[matched.pattern()];
            let range = offsets[matched.start()] as usize
                ..text.ceil_char_boundary(offsets[matched.end() - 1] as usize + 1);
            let joins = |c: Option<char>| c.is_some_and(|c| c.is_ascii_alphanumeric());
            let is_whole = (is_suffix || !joins(text[..range.start].chars().next_back()))
                && !joins(text[range.end..].chars().next());
            // Letters that lie far apart spell the value only by chance.
            if is_whole && range.len() <= 6 * matched.len() + 8 && counts[needle] < MAX_MATCHES {
                counts[needle] += 1;
                found.push((needle, range));
            }
        }
        found
    }
}

/// The letters and digits of `text` in lower case. `at` is told the offset in `text` of each byte of the result.
fn reduced(text: &str, mut at: impl FnMut(usize)) -> String {
    let mut letters = String::with_capacity(text.len());
    for (offset, c) in text.char_indices().filter(|(_, c)| c.is_alphanumeric()) {
        let before = letters.len();
        if c.is_ascii() {
            letters.push(c.to_ascii_lowercase())
        } else {
            letters.extend(c.to_lowercase())
        }
        (before..letters.len()).for_each(|_| at(offset));
    }
    letters
}

/// The same, for a whole conversation. Whether a byte is a letter cannot be predicted, so each ASCII byte is
/// written out, and the place to write at moves on only if it was one.
fn reduced_quickly(text: &str) -> Vec<u8> {
    static FOLDED: LazyLock<[u8; 256]> = LazyLock::new(|| {
        std::array::from_fn(|byte| {
            Some(byte as u8).filter(u8::is_ascii_alphanumeric).map_or(0, |it| it.to_ascii_lowercase())
        })
    });
    let (folded, mut letters, mut rest) = (&*FOLDED, Vec::new(), text);
    while !rest.is_empty() {
        let ascii = if rest.is_ascii() { rest.len() } else { rest.bytes().take_while(u8::is_ascii).count() };
        let mut end = letters.len();
        letters.resize(end + ascii, 0);
        for byte in &rest.as_bytes()[..ascii] {
            letters[end] = folded[usize::from(*byte)];
            end += usize::from(letters[end] != 0);
        }
        letters.truncate(end);
        let other = ascii + rest.bytes().skip(ascii).take_while(|byte| !byte.is_ascii()).count();
        letters.extend_from_slice(reduced(&rest[ascii..other], |_| {}).as_bytes());
        rest = &rest[other..];
    }
    letters
}

/// `text` with its JSON, URL and HTML escapes undone. Each is padded to its old length, so every offset stays true.
pub fn unescaped(text: &str) -> Cow<'_, str> {
    let mut plain = String::new();
    for at in memchr::memchr3_iter(b'\\', b'%', b'&', text.as_bytes()) {
        let Some((c, length)) = (at >= plain.len())
            .then(|| first_escape(&text[at..]))
            .flatten()
            .filter(|(c, length)| c.len_utf8() <= *length)
        else {
            continue;
        };
        plain.push_str(&text[plain.len()..at]);
        plain.extend(std::iter::repeat_n(FILLER, length - c.len_utf8()).chain([c]));
    }
    match plain.len() {
        0 => text.into(),
        done => (plain + &text[done..]).into(),
    }
}

fn first_escape(text: &str) -> Option<(char, usize)> {
    let code = |digits: Option<&str>, radix| char::from_u32(u32::from_str_radix(digits?, radix).ok()?);
    let bytes = text.as_bytes();
    match bytes {
        [b'\\', ..] => {
            // Text that was put into JSON twice has more backslashes.
            let slashes = bytes.iter().take(8).take_while(|byte| **byte == b'\\').count();
            match bytes.get(slashes)? {
                b'n' | b'r' => Some(('\n', slashes + 1)),
                b't' => Some(('\t', slashes + 1)),
                b'u' => Some((code(text.get(slashes + 1..slashes + 5), 16)?, slashes + 5)),
                same @ (b'"' | b'\'' | b'/' | b' ' | b'\n') => Some((char::from(*same), slashes + 1)),
                _ => None,
            }
        }
        [b'%', ..] => code(text.get(1..3), 16).filter(char::is_ascii_graphic).map(|c| (c, 3)),
        _ => {
            let end = bytes.iter().take(10).position(|byte| *byte == b';')?;
            let c = match &text[1..end] {
                "amp" => '&',
                "commat" => '@',
                name => code(name.strip_prefix("#x"), 16).or_else(|| code(name.strip_prefix('#'), 10))?,
            };
            Some((c, end + 1))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_reduction_is_the_plain_one() {
        let (mut random, alphabet) =
            (fastrand::Rng::with_seed(1), "aZ9 .@\0éİЖ中—😀".chars().collect::<Vec<_>>());
        for length in 0..300 {
            let text: String = (0..length).map(|_| alphabet[random.usize(..7 + length % 7)]).collect();
            assert_eq!(reduced_quickly(&text), reduced(&text, |_| {}).as_bytes(), "{text}");
        }
    }

    #[test]
    fn a_value_is_found_in_any_spelling_but_not_inside_a_word() {
        let search = Search::new(&[Needle { text: "ann@mail.example".into(), is_suffix: false }]);
        for (text, expected) in [
            ("to:\\nANN@Mail.Example.", true),
            ("ann%40mail.example", true),
            (r"\u0061nn&#64;mail.example", true),
            ("ann [at] mail [dot] example", true),
            ("joann@mail.example", false),
            ("ann@mail.examples", false),
        ] {
            let plain = unescaped(text);
            assert_eq!(plain.len(), text.len());
            assert_eq!(!search.find(&plain).is_empty(), expected, "{text}");
        }
    }
}
