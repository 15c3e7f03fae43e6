//! What describes one format of sensitive value.

use super::pattern_set::{Confirm, Expression};

/// One format of sensitive value. Formats that report as the same rule share an `id`.
pub struct Recogniser {
    pub id: &'static str,
    pub label: &'static str,
    /// Starts the value's placeholder when it is masked.
    pub tag: &'static str,
    /// A regex for what must stand right before the value, or nothing. It is never held back or replaced.
    pub(super) lead: &'static str,
    /// A regex for the value. A stream is held while it could match, so without a lead it should begin with
    /// something rare.
    pub(super) value: &'static str,
    pub(super) confirm: Confirm,
}

impl Recogniser {
    /// `\b` is the ASCII word boundary, which finds a key that touches Chinese text and keeps to the fastest
    /// engine.
    pub(super) fn expression(&self) -> Expression {
        let [lead, value] = [self.lead, self.value].map(|pattern| pattern.replace(r"\b", r"(?-u:\b)"));
        Expression::confirmed(&lead, &value, self.confirm).expect("built-in patterns are tested")
    }
}

/// What stands in for a masked value. It has no brackets, which models drop and markdown swallows.
pub const PLACEHOLDER: &str = "(?:SECRET|EMAIL|IBAN|CARD|PHONE)_[0-9a-f]{12}";

/// Whether one of `words`, which are in lower case, begins a word of `text`. Case changes part words too.
pub(super) fn mentions(text: &str, words: &[&str]) -> bool {
    let lower = text.to_ascii_lowercase();
    let begins_word = |at: usize| match (text[..at].chars().next_back(), text[at..].chars().next()) {
        // Scripts without case are written without spaces too, or join their words to others.
        (Some(previous), Some(first)) if first.is_lowercase() => {
            !previous.is_lowercase() && !previous.is_uppercase()
        }
        (Some(previous), Some(first)) if first.is_uppercase() => !previous.is_uppercase(),
        _ => true,
    };
    words.iter().any(|word| lower.match_indices(word).any(|(at, _)| begins_word(at)))
}

/// The last `length` bytes of `text`, or a little less.
pub(super) fn last_bytes(text: &str, length: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(length))..]
}
