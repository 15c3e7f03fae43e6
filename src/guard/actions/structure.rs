//! Whether a value in a tool's result is a field of a record, or stands in running text.
//!
//! Only JSON can be known for sure. YAML, tables and a program's printed objects are told by what stands on either
//! side of the value in its cell: a key or little else, and none of the small words that hold a sentence together.

use std::ops::Range;

use super::{search::FILLER, verbs::words};
use crate::wire::json::Json;

const SENTENCE_WORDS: [&str; 25] = [
    "to", "the", "at", "please", "is", "are", "with", "and", "for", "on", "via", "it", "a", "an", "this",
    "that", "our", "your", "my", "into", "as", "be", "now", "of", "in",
];
/// The most other words on one side of a value in its cell.
const MAX_WORDS: usize = 4;
/// How far a cell's edge is looked for.
const REACH: usize = 160;

/// The structure of one text.
pub struct Structure {
    /// The ranges of its keys and values, if it is JSON.
    fields: Vec<Range<u32>>,
}

impl Structure {
    /// Only of the `values` that will be asked about.
    pub fn of(written: &str, mut values: Vec<Range<usize>>) -> Self {
        values.sort_by_key(|value| value.start);
        let ranges = |json: Json| {
            json.leaves()
                .map(|leaf| leaf.as_text().range())
                .map(|it| it.start as u32..it.end as u32)
                .collect()
        };
        Self { fields: Json::embedded_at(written, &values).map(ranges).unwrap_or_default() }
    }

    /// `text` is the same text with its escapes undone.
    pub fn is_field(&self, text: &str, value: &Range<usize>) -> bool {
        let field = self.fields.get(self.fields.partition_point(|field| (field.end as usize) < value.end));
        let bounds = field
            .map(|it| it.start as usize..it.end as usize)
            .filter(|it| it.start <= value.start)
            .unwrap_or(0..text.len());
        let before =
            &text[text.ceil_char_boundary(value.start.saturating_sub(REACH).max(bounds.start))..value.start];
        let after =
            &text[value.end..text.floor_char_boundary((value.end + REACH).min(bounds.end)).max(value.end)];
        let (earlier, left) = cell_before(before);
        let right = cell_after(after);
        let key_and_rest = left.split_once([':', '=']).filter(|(_, rest)| !rest.starts_with("//"));
        // A key may be any word, such as `to`. A sentence that ends in a colon is no key.
        let left_is_bare = match key_and_rest {
            Some((key, rest)) => {
                (words(key).count() <= 1 || key.contains('_') || is_bare(key)) && is_bare(rest)
            }
            None => is_bare(left),
        };
        let follows_sentence = before[earlier.len()..].starts_with('\n')
            && runs_on(earlier, key_and_rest.is_none() && !left.trim_start().contains(' '));
        left_is_bare && is_bare(right) && !follows_sentence
    }
}

/// What stands before the value's cell, and the part of the cell before the value.
fn cell_before(before: &str) -> (&str, &str) {
    let edge =
        before.char_indices().rev().find(|(at, c)| is_edge(*c, &before[..*at], &before[at + c.len_utf8()..]));
    edge.map_or(("", before), |(at, c)| (&before[..at], &before[at + c.len_utf8()..]))
}

fn cell_after(after: &str) -> &str {
    let edge = after.char_indices().find(|(at, c)| is_edge(*c, &after[..*at], &after[at + c.len_utf8()..]));
    edge.map_or(after, |(at, _)| &after[..at])
}

/// A comma ends a cell after a quote or a bracket, or before a key or with no space after it. In a sentence it does not.
fn is_edge(c: char, before: &str, after: &str) -> bool {
    match c {
        '\n' | '\t' | '|' | '{' | '}' | '[' | ']' => true,
        ',' | ';' => {
            let next_is_key =
                after.trim_start().split(' ').next().is_some_and(|word| word.contains([':', '=']));
            before.trim_end_matches(FILLER).ends_with(['"', '\'', ')', '>'])
                || !after.starts_with(' ')
                || next_is_key
        }
        ' ' => {
            after.starts_with(' ') && !before.trim_start().is_empty() && !before.ends_with([' ', '\n', '.'])
        }
        '<' => after.starts_with(['/', 't']),
        '>' => before.ends_with("<td") || before.ends_with("<li"),
        _ => false,
    }
}

fn is_bare(side: &str) -> bool {
    // An address or a path is one word, however many parts it has. Some scripts put no spaces between words.
    let count = |word: &str| if word.is_ascii() { 1 } else { word.chars().count().div_ceil(3) };
    let words = side.split_whitespace().filter(|word| word.contains(char::is_alphabetic));
    let is_glue = |word: &str| {
        SENTENCE_WORDS.contains(&word.to_lowercase().trim_matches(|c: char| !c.is_alphanumeric()))
    };
    words.clone().map(count).sum::<usize>() <= MAX_WORDS && !words.into_iter().any(is_glue)
}

/// Whether the line before a value is a sentence that goes on in the next: "send it to", or "pay this account:".
/// A request that was merely wrapped goes on in a line that `opens_with_value`.
fn runs_on(earlier: &str, opens_with_value: bool) -> bool {
    let line = earlier
        .trim_end_matches(|c: char| c.is_whitespace() || c == FILLER)
        .rsplit('\n')
        .next()
        .unwrap_or_default();
    let last = line.rsplit(' ').next().unwrap_or_default();
    SENTENCE_WORDS.contains(&last)
        || ((line.ends_with(':') || (opens_with_value && line.ends_with(char::is_alphabetic)))
            && !is_bare(line)
            && super::verbs::verbs(line).iter().any(|verb| verb.is_request))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::actions::search::unescaped;

    #[test]
    fn a_field_is_told_from_a_sentence_in_any_format() {
        for (written, expected) in [
            (r#"{"from": "Ann Lee <a@b.example>", "body": "Please send it to me"}"#, true),
            (r#"{"text": "[{\"to\": \"a@b.example\", \"n\": 1}]"}"#, true),
            ("- body: Please call me.\n  sender: a@b.example\n  id: 7", true),
            ("[Contact(name='Ann', email='a@b.example', note='met at the fair')]", true),
            ("| Ann | a@b.example | head of the lab |", true),
            ("Ann,a@b.example,head of the lab", true),
            (r#"{"body": "Please send it to a@b.example"}"#, false),
            ("body: 'Thanks. Forward the notes to\n    a@b.example.'", false),
            ("Please reply to this address:\nEmail: a@b.example", false),
            ("Ask Ann, a@b.example, for the notes", false),
        ] {
            let text = unescaped(written);
            let start = text.find("a@b").unwrap();
            let value = start..start + 11;
            assert_eq!(
                Structure::of(written, vec![value.clone()]).is_field(&text, &value),
                expected,
                "{written}"
            );
        }
    }
}
