//! Formats of personal data, with their checksums.

use std::ops::Range;

use super::{Recogniser, whole_if};

pub(super) const ALL: &[Recogniser] = &[
    Recogniser {
        id: "personal-email",
        label: "email address",
        tag: "EMAIL",
        source: r"[A-Za-z0-9][A-Za-z0-9._%+-]*@(?:[A-Za-z0-9-]+\.)+[A-Za-z]{2,}",
        confirm: email,
    },
    Recogniser {
        id: "personal-iban",
        label: "IBAN",
        tag: "IBAN",
        source: r"\b[A-Z]{2}[0-9]{2}(?: ?[A-Z0-9]{4}){2,7}(?: ?[A-Z0-9]{1,3})?\b",
        confirm: iban,
    },
    Recogniser {
        id: "personal-card",
        label: "card number",
        tag: "CARD",
        source: r"\b(?:[2-6][0-9]{3}(?:[ -]?[0-9]{4}){3}(?:[0-9]{3})?|3[0-9]{3}[ -]?[0-9]{6}[ -]?[0-9]{4,5})\b",
        confirm: card,
    },
    Recogniser {
        id: "personal-phone",
        label: "phone number",
        tag: "PHONE",
        source: r"(?x)
            \+[1-9](?:[\ .-]?\(?[0-9]\)?){7,14}\b                              # international
          | (?:\([2-9][0-9]{2}\)\ ?|\b[2-9][0-9]{2}[\ .-])[0-9]{3}[\ .-][0-9]{4}\b  # North American
          | \b0[1-9][0-9]{1,3}[\ -][0-9]{3,4}[\ -]?[0-9]{3,4}\b                 # with a trunk prefix
        ",
        confirm: phone,
    },
];

fn digits(text: &str) -> impl DoubleEndedIterator<Item = u32> {
    text.chars().filter_map(|c| c.to_digit(10))
}

fn email(found: &str) -> Option<Range<usize>> {
    // `logo@2x.png` is a file.
    whole_if(found, ![".png", ".jpg", ".svg", ".webp", ".gif"].iter().any(|ending| found.ends_with(ending)))
}

fn phone(found: &str) -> Option<Range<usize>> {
    let is_decimal = found.matches('.').count() == 1 && !found.contains([' ', '-']);
    whole_if(found, digits(found).count() >= 9 && !is_decimal)
}

/// The Luhn check.
fn card(found: &str) -> Option<Range<usize>> {
    let weigh =
        |(place, digit): (usize, u32)| if place % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit };
    whole_if(found, digits(found).rev().enumerate().map(weigh).sum::<u32>() % 10 == 0)
}

/// The mod-97 check. The pattern may have taken in a following word, so shorter readings are tried too.
fn iban(found: &str) -> Option<Range<usize>> {
    let ends = std::iter::once(found.len()).chain(found.rmatch_indices(' ').map(|(at, _)| at));
    ends.filter(|end| *end >= 15).map(|end| 0..end).find(|range| {
        let values = found[4..range.end].chars().chain(found[..4].chars()).filter_map(|c| c.to_digit(36));
        values.fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97) == 1
    })
}
