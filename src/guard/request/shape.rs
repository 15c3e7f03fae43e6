//! Limits on the form and topic of a user's turn.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use regex::Regex;

use crate::{
    config::{Check, Problem, Scope, Settings, Severity, Shape},
    detect::{Finding, keyword_pattern},
    guard::{builtin, finding},
};

/// A share of so few characters means nothing: "Hi!" is a third special.
const SHORTEST_FOR_SHARE: usize = 10;

pub struct Checks {
    shape: Shape,
    scope: Scope,
    topics: Option<Regex>,
}

impl Checks {
    pub fn new(Settings { shape, scope, .. }: &Settings) -> Result<Self, Problem> {
        if scope.keywords.iter().any(|keyword| keyword.trim().trim_end_matches('*').is_empty()) {
            return Err(Problem::at("scope", "a scope keyword is empty"));
        }
        let topics = (!scope.keywords.is_empty() && scope.action != Check::Off)
            .then(|| Regex::new(&keyword_pattern(&scope.keywords)))
            .transpose()
            .map_err(|cause| Problem::at("scope", format!("the scope keywords cannot be used: {cause}")))?;
        Ok(Self { shape: shape.clone(), scope: scope.clone(), topics })
    }

    /// `forwarded` is `text` after sanitising. With `has_media`, a turn may be blank.
    pub fn check(&self, text: &str, forwarded: &str, has_media: bool) -> Vec<Finding> {
        let (shape, whole) = (&self.shape, 0..text.len());
        let mut findings = Vec::new();
        let mut add = |id, label, severity, span: Option<Range<usize>>| {
            if let Some(span) = span.filter(|_| shape.action != Check::Off) {
                findings.push(finding(&builtin(id, "shape", label, severity, shape.action.into()), span));
            }
        };
        let is_blank = !shape.allow_empty && !has_media && forwarded.trim().is_empty();
        add("shape-empty", "empty text", Severity::Low, is_blank.then(|| whole.clone()));
        add(
            "shape-length",
            "text too long",
            Severity::Medium,
            shape.max_chars.and_then(|max| excess(text, max)),
        );
        add(
            "shape-line",
            "line too long",
            Severity::Medium,
            shape.max_line_chars.and_then(|max| long_line(text, max)),
        );
        add(
            "shape-repeat",
            "repeated character",
            Severity::Medium,
            shape.max_repeat.and_then(|max| long_run(text, max)),
        );
        let too_special = shape.max_special.filter(|max| special_share(text) > max.0);
        add(
            "shape-special",
            "too many special characters",
            Severity::Medium,
            too_special.map(|_| whole.clone()),
        );

        let off_topic = |topics: &Regex| {
            !topics.is_match(forwarded) && forwarded.trim().chars().count() >= self.scope.min_chars.max(1)
        };
        if self.topics.as_ref().is_some_and(off_topic) {
            let mut rule = builtin("scope", "scope", "off topic", Severity::Low, self.scope.action.into());
            // A judge cannot lift `block`, which the operator chose.
            Arc::make_mut(&mut rule).judge = self.scope.judge && self.scope.action == Check::Warn;
            findings.push(finding(&rule, whole));
        }
        findings
    }
}

fn excess(text: &str, max: usize) -> Option<Range<usize>> {
    text.char_indices().nth(max).map(|(start, _)| start..text.len())
}

fn long_line(text: &str, max: usize) -> Option<Range<usize>> {
    let mut start = 0;
    text.split('\n').find_map(|line| {
        let over = excess(line.trim_end_matches('\r'), max).map(|over| start + over.start..start + over.end);
        start += line.len() + 1;
        over
    })
}

fn long_run(text: &str, max: usize) -> Option<Range<usize>> {
    let (mut start, mut count, mut last) = (0, 0, None);
    text.char_indices().find_map(|(at, c)| {
        if last.replace(c) != Some(c) {
            (start, count) = (at, 0);
        }
        count += 1;
        (count > max).then(|| start..at + c.len_utf8())
    })
}

fn special_share(text: &str) -> f32 {
    static SPECIAL: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"[^\p{L}\p{M}\p{N}\s\u200c\u200d]").expect("built-in patterns are tested")
    });
    match text.chars().count() {
        ..SHORTEST_FOR_SHARE => 0.0,
        length => SPECIAL.find_iter(text).count() as f32 / length as f32,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_count_characters_and_allow_exactly_the_maximum() {
        assert_eq!((excess("ééé", 3), excess("éééé", 3)), (None, Some(6..8)));
        assert_eq!((long_line("éé\r\nab", 2), long_line("a\nbcd", 2)), (None, Some(4..5)));
        assert_eq!((long_run("aééb", 2), long_run("aéééb", 2)), (None, Some(1..7)));
    }

    #[test]
    fn letters_and_marks_of_any_script_are_not_special() {
        assert_eq!(special_share("बच्चे को नींद नहीं आती"), 0.0);
        assert_eq!(special_share("abcde!@#$%"), 0.5);
    }
}
