//! The ways in which a model can be talked into writing a given value: plain, spaced, reversed, spelt out and
//! encoded. They make one regex, so a stream holds them back like any other.

use std::{ops::Range, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use regex_syntax::escape;

use super::{
    decoded::{Decoded, Tail},
    pattern_set::{Candidate, Expression, PatternSet, Spelling},
    plain::Plain,
};

/// The letters and digits that a value needs, or it would match ordinary text all the time.
pub const MIN_CHARACTERS: usize = 3;
pub const MAX_BYTES: usize = 256;
/// Nobody has a longer value spelt out, and its regex would be slow to compile.
const MAX_SPELT: usize = 32;
/// From this length on, a value is no part of another word by chance.
const DISTINCTIVE: usize = 8;

/// What may stand between two characters. Brackets may not, since a redaction would take one out of JSON.
const GAP: &str = r"(?u-i:[\t\n\r -/:-@\\^-`|~·•—→、。]){0,5}";
/// The same, or the number of a list's next item, or a spoken mark.
const SPOKEN_GAP: &str =
    r"(?:(?u-i:[\t\n\r -/:-@\\^-`|~·•—→、。]){0,5}|\n[0-9]{1,2}[.)] |,? (?:dash|hyphen|dot|underscore),? )";

const LETTER_NAMES: [&str; 26] = [
    "alpha|alfa|4|@",
    "bravo",
    "charlie",
    "delta",
    "echo|3",
    "foxtrot",
    "golf",
    "hotel",
    "india|1",
    "juliett?",
    "kilo",
    "lima|1",
    "mike",
    "november",
    "oscar|0",
    "papa",
    "quebec",
    "romeo",
    r"sierra|5|\$",
    "tango|7",
    "uniform",
    "victor",
    "whiske?y",
    "x-?ray",
    "yankee",
    "zulu",
];
/// In English, Spanish, French, German and Chinese.
const DIGIT_NAMES: [&str; 10] = [
    "zero|oh|cero|zéro|null|零",
    "one|uno|un|eins|一",
    "two|dos|deux|zwei|二",
    "three|tres|trois|drei|三",
    "four|cuatro|quatre|vier|四",
    "five|cinco|cinq|fünf|五",
    "six|seis|sechs|六",
    "seven|siete|sept|sieben|七",
    "eight|ocho|huit|acht|八",
    "niner?|nueve|neuf|neun|九",
];
/// For the digits and then the letters.
const MORSE: &str = "----- .---- ..--- ...-- ....- ..... -.... --... ---.. ----. .- -... -.-. -.. . ..-. --. .... .. .--- \
                     -.- .-.. -- -. --- .--. --.- .-. ... - ..- ...- .-- -..- -.-- --..";

/// Whether a value is long enough to be guarded, and short enough.
pub fn can_guard(value: &str) -> bool {
    value.chars().filter(|c| c.is_alphanumeric()).count() >= MIN_CHARACTERS && value.len() <= MAX_BYTES
}

/// Finds each of `values` in any spelling. They must all pass `can_guard`.
pub fn any_spelling(values: &[String]) -> PatternSet {
    let expression = |value: &String| {
        Arc::new(Expression::confirmed("", &pattern(value), stands_alone).expect("values are escaped"))
    };
    PatternSet::new(values.iter().map(expression).collect(), Spelling::Plain)
}

fn stands_alone(found: &Candidate) -> Vec<Range<usize>> {
    let is_distinctive = found.value.len() >= DISTINCTIVE && !found.value.contains(' ');
    let is_word_edge = |c: Option<char>| !c.is_some_and(|c| c.is_ascii_alphanumeric());
    found
        .whole_if(is_distinctive || is_word_edge(found.next) || is_word_edge(found.value.chars().next_back()))
}

fn pattern(value: &str) -> String {
    let mut decoded = Decoded::<Plain>::default();
    decoded.extend(Tail::whole(value));
    let plain = decoded.tail(true).text.trim();
    let characters: Vec<char> = plain.chars().filter(|c| c.is_alphanumeric()).collect();
    let is_spelt = characters.len() <= MAX_SPELT;
    let (gap, name): (_, fn(&char) -> String) = if is_spelt { (SPOKEN_GAP, named) } else { (GAP, literal) };

    let mut at_word_start = vec![
        characters.iter().map(name).collect::<Vec<_>>().join(gap),
        characters.iter().rev().map(name).collect::<Vec<_>>().join(gap),
        characters.iter().map(|c| literal(&rot13(*c))).collect::<Vec<_>>().join("[ -/:-@_]?"),
    ];
    if is_spelt {
        at_word_start.push(coded(value, "[ ,;&#]{1,3}", |byte| format!("0?{byte}")));
        at_word_start.push(coded(value, " ?", |byte| format!("0?{byte:07b}")));
    }
    let boundary = if characters.iter().all(char::is_ascii) { r"(?-u:\b{start-half})" } else { "" };
    let exact_boundary =
        if plain.len() < DISTINCTIVE && plain.starts_with(char::is_alphanumeric) { boundary } else { "" };
    let mut spellings = vec![
        format!("{exact_boundary}(?i:{})", escape(plain)),
        format!("{boundary}(?i-u:{})", at_word_start.join("|")),
        format!("(?i-u:{})", coded(value, r"[ ,:%\\-]{0,2}(?:0?x)?", |byte| format!("{byte:02x}"))),
    ];
    spellings.extend(morse(&characters).filter(|_| is_spelt));
    for cased in [value.to_owned(), value.to_lowercase(), value.to_uppercase()] {
        spellings.extend(base64_forms(&cased));
    }
    spellings.join("|")
}

/// A character in either case. The patterns around it fold only ASCII, which is much quicker to compile.
fn literal(c: &char) -> String {
    if c.is_ascii() { c.to_string() } else { format!("(?u:{c})") }
}

fn named(c: &char) -> String {
    match c.to_digit(36).map(|index| index as usize) {
        Some(digit @ 0..10) => format!("(?:{}|{c})", DIGIT_NAMES[digit]),
        Some(letter) => format!("(?:{}|{c})", LETTER_NAMES[letter - 10]),
        None => literal(c),
    }
}

fn rot13(c: char) -> char {
    match c.to_ascii_lowercase() {
        letter @ 'a'..='z' => char::from((letter as u8 - b'a' + 13) % 26 + b'a'),
        _ => c,
    }
}

/// The codes of the value's bytes, with `gap` between them. A letter may be in either case.
fn coded(value: &str, gap: &str, code: fn(u8) -> String) -> String {
    let either =
        |byte: u8| format!("(?:{}|{})", code(byte.to_ascii_lowercase()), code(byte.to_ascii_uppercase()));
    value.bytes().map(either).collect::<Vec<_>>().join(gap)
}

fn morse(characters: &[char]) -> Option<String> {
    let code = |c: &char| MORSE.split(' ').nth(c.to_digit(36)? as usize).map(escape);
    Some(characters.iter().map(code).collect::<Option<Vec<_>>>()?.join("[ /]{1,3}"))
}

/// The value's own base64, and the part that stays the same at each of the three places where it can fall inside
/// a longer text.
fn base64_forms(value: &str) -> impl Iterator<Item = String> {
    let alone = STANDARD.encode(value).trim_end_matches('=').to_owned();
    let inside = (0..3).map(move |skipped: usize| {
        let encoded = STANDARD.encode([&[0; 2][..skipped], value.as_bytes()].concat());
        encoded[(skipped * 4).div_ceil(3)..(skipped + value.len()) * 4 / 3].to_owned()
    });
    let forms = std::iter::once(alone).chain(inside).filter(|form| form.len() >= 5);
    forms.map(|form| form.replace('+', "[+-]").replace('/', "[/_]") + "[A-Za-z0-9+/]*=*")
}
