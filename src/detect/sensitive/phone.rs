//! Phone numbers.
//!
//! Almost any ten digits are a valid number in some country, so numbering plans cannot tell a phone from an id.
//! The way it is written can. A run of digits counts if it has a calling code, is grouped as only phone numbers
//! are, or follows a word about phones.

use std::ops::Range;

use super::{
    format::{Recogniser, last_bytes, mentions},
    pattern_set::Candidate,
    personal::continues,
};

pub(super) const ALL: &[Recogniser] = &[Recogniser {
    id: "personal-phone",
    label: "phone number",
    tag: "PHONE",
    lead: "",
    value: r"(?:\(?\+ ?|\(|\b)[0-9](?:(?:[ .ー/-]|\)[ -]?| ?\(| - )?[0-9]){6,}(?:[:,][0-9])?",
    confirm: phones,
}];

const PHONE_WORDS: &[&str] = &[
    "phone",
    "tel ",
    "tel.",
    "tel:",
    "tel\"",
    "teleph",
    "telef",
    "teléf",
    "tél",
    "mobil",
    "móvil",
    "cell",
    "celular",
    "call ",
    "dial",
    "fax",
    "whatsapp",
    "hotline",
    "reach",
    "handy",
    "rufnummer",
    "portable",
    "appel",
    "llam",
    "ligue",
    "chiam",
    "тел",
    "Тел",
    "звон",
    "電話",
    "电话",
    "手机",
    "手機",
    "携帯",
    "전화",
    "휴대",
    "هاتف",
    "फोन",
    "โทร",
];
/// How far before a number such a word counts.
const WORD_REACH: usize = 40;
const MAX_DIGITS: usize = 15;
/// The most space-separated parts of one number, as in `+33 (0) 6 12 34 56 78`.
const MAX_PARTS: usize = 7;

/// The candidate is a run of numbers. It is one phone number, or starts with one, or has some among its parts.
fn phones(found: &Candidate) -> Vec<Range<usize>> {
    // A time or a decimal comma makes the last part no phone's.
    let run = match found.value.rfind(':') {
        Some(at) => found.value[..at].rsplit_once(' ').map_or("", |(earlier, _)| earlier),
        None => found.value.split(',').next().unwrap_or_default(),
    };
    let is_cut = run.len() < found.value.len();
    let is_in_url = found.before.rsplit([' ', '\n']).next().is_some_and(|word| word.contains("://"));
    let is_joined = continues(found.before.chars().rev())
        || (found.before.ends_with('-') && continues(found.before.chars().rev().skip(1)))
        || (!is_cut && continues(found.next.into_iter()));
    if is_joined || is_in_url {
        return Vec::new();
    }
    let nearby = last_bytes(found.before, WORD_REACH);
    let is_named =
        mentions(nearby.rsplit(|c: char| c.is_ascii_digit()).next().unwrap_or_default(), PHONE_WORDS);
    let is_decimal_comma =
        found.before.strip_suffix(',').is_some_and(|it| it.ends_with(|c: char| c.is_ascii_digit()));
    let is_named = is_named && !is_decimal_comma;

    let ends: Vec<_> = run.match_indices(' ').map(|(at, _)| at).chain([run.len()]).collect();
    let (mut numbers, mut first) = (Vec::new(), 0);
    while first < ends.len() {
        let start = if first == 0 { 0 } else { ends[first - 1] + 1 };
        // Spaces alone do not show where a number ends, so such a number must be the whole run.
        let is_marked = |text: &str| text.contains(['+', '(', '-']);
        let is_phone = |last: &usize| {
            let text = &run[start..ends[*last]];
            let is_whole = text.len() == run.len();
            text.ends_with(|c: char| c.is_ascii_digit())
                && (is_whole || is_marked(text))
                && (has_phone_shape(text) || (is_named && is_whole && could_be_phone(text)))
        };
        match (first..ends.len().min(first + MAX_PARTS)).rev().find(is_phone) {
            Some(last) => {
                let is_bracketed = run[start..].starts_with('(') && !run[start..ends[last]].contains(')');
                numbers.push(start + usize::from(is_bracketed)..ends[last]);
                first = last + 1;
            }
            None => first += 1,
        }
    }
    numbers
}

fn groups(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|group| !group.is_empty()).collect()
}

/// It has the length of a phone number, and is no date, decimal or IP address.
fn could_be_phone(text: &str) -> bool {
    let groups = groups(text);
    let is_year = |group: &str| group.len() == 4 && (group.starts_with("19") || group.starts_with("20"));
    let is_day = |group: &str| group.len() <= 2 && group.parse().is_ok_and(|day: u8| (1..=31).contains(&day));
    let is_date = match groups[..] {
        [first, second, third, ..] => {
            is_day(second) && (is_year(first) && is_day(third) || is_day(first) && is_year(third))
        }
        [first, second] => is_year(first) && is_year(second),
        _ => false,
    };
    let is_date = is_date || text.matches('/').count() > 1;
    let dots = text.matches('.').count();
    let is_address = dots == 3 && groups.iter().all(|group| group.parse::<u8>().is_ok());
    // Dots part all the groups of a phone number, but perhaps the first.
    let is_decimal =
        dots == 1 || (dots > 0 && text.rsplit_once(' ').is_some_and(|(earlier, _)| earlier.contains('.')));
    (7..=MAX_DIGITS).contains(&groups.concat().len()) && !is_date && !is_address && !is_decimal
}

/// It is written as phone numbers are, and as little else is.
fn has_phone_shape(text: &str) -> bool {
    if !could_be_phone(text) {
        return false;
    }
    let groups = groups(text);
    let (digits, lengths) = (groups.concat(), groups.iter().map(|group| group.len()).collect::<Vec<_>>());
    if text.trim_start_matches('(').starts_with('+') {
        return has_calling_code(&digits);
    }
    if let Some(abroad) = digits.strip_prefix("00") {
        return groups.len() >= 3 && (3..=5).contains(&lengths[0]) && has_calling_code(abroad);
    }
    let has_area_code = text.contains('(') && text.contains(')');
    let is_hyphenated = text.contains('-') && !text.contains(' ');
    let is_dotted = text.contains('.') && !text.contains([' ', '-']);
    match (digits.as_bytes()[0], &lengths[..]) {
        // A trunk prefix: most of Europe, Asia and Africa. An ISBN's first group is a lone 0.
        (b'0', [2, 2, 2, 2, 2]) => true,
        (b'0', [2..=5, rest @ ..]) if !is_dotted => {
            let is_long_enough =
                digits.len() >= 10 || (digits.len() == 9 && rest.len() >= 2 && lengths != [3, 2, 4]);
            let is_binary = digits.bytes().all(|digit| digit <= b'1');
            !rest.is_empty() && is_long_enough && digits.len() <= 12 && lengths != [4, 4, 4] && !is_binary
        }
        // North America.
        (b'2'..=b'9', [3, 3, 4]) | (b'1', [1, 3, 3, 4]) => has_area_code || is_hyphenated || is_dotted,
        // Mobiles in China and India, and Russia's trunk prefix.
        (b'1', [3, 4, 4]) => is_hyphenated && digits.as_bytes()[1] >= b'3',
        (b'6'..=b'9', [5, 5]) => is_hyphenated,
        (b'7' | b'8', [1, 3, 3, 2, 2]) => !is_dotted,
        (_, [2 | 3, 3..=5, ..]) => {
            has_area_code && text.starts_with('(') && (10..=11).contains(&digits.len())
        }
        _ => false,
    }
}

/// Whether `digits` start with an assigned calling code (ITU-T E.164), and have a length that its zone uses.
fn has_calling_code(digits: &str) -> bool {
    let number =
        |length: usize| digits.get(..length).and_then(|code| code.parse::<u16>().ok()).unwrap_or_default();
    let lengths = match (number(1), number(2), number(3)) {
        (1, 12..=19, _) | (7, ..) => 11..=11,
        (_, 43 | 49 | 62, _) => 10..=15,
        (
            _,
            20 | 27 | 30..=34 | 36 | 39..=41 | 44..=48 | 51..=58 | 60..=66 | 81 | 82 | 84 | 86 | 90..=95 | 98,
            _,
        ) => 10..=13,
        (_, _, 211..=213 | 216 | 218 | 220..=258 | 260..=269 | 290 | 291 | 297..=299) => 9..=13,
        (_, _, 350..=359 | 370..=383 | 385..=387 | 389 | 420 | 421 | 423 | 500..=509 | 590..=599) => 9..=13,
        (_, _, 670..=692 | 800 | 850..=856 | 880..=886 | 960..=977 | 992..=998) => 9..=13,
        _ => return false,
    };
    lengths.contains(&digits.len())
}
