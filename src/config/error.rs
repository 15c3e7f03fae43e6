//! Config mistakes, placed in their file.

use std::{fmt, ops::Range, path::PathBuf};

use toml::de::{DeTable, DeValue};

/// A mistake in a config or rule file. It displays the file, the line and the cause.
#[derive(Clone, Debug)]
pub struct ConfigError(String);

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}

/// A mistake found after parsing, by code that sees values but not the file.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Problem {
    /// A string value or key, as written in the file, by which the line is found.
    pub near: String,
    pub message: String,
}

impl Problem {
    pub fn at(near: impl Into<String>, message: impl Into<String>) -> Self {
        Self { near: near.into(), message: message.into() }
    }
}

/// The text that a config was read from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Source {
    pub path: Option<PathBuf>,
    pub text: String,
}

impl Source {
    /// Gives a problem the line of the last value or key that it names.
    pub fn locate(&self, problem: Problem) -> ConfigError {
        let table = DeTable::parse(&self.text).ok().filter(|_| !problem.near.is_empty());
        let span = table.and_then(|table| find(&DeValue::Table(table.into_inner()), &problem.near));
        self.error(span, &problem.message)
    }

    /// Whether the file no longer holds this text.
    pub fn is_stale(&self) -> bool {
        self.path.as_ref().is_some_and(|path| super::read_text(path).is_ok_and(|text| text != self.text))
    }

    pub(super) fn error(&self, span: Option<Range<usize>>, message: &str) -> ConfigError {
        let file = self.path.as_ref().map_or("config".into(), |path| path.display().to_string());
        // The line itself is not shown, since it may hold a password.
        match span.and_then(|span| self.text.get(..span.start)) {
            Some(before) => ConfigError(format!("{file}:{}: {message}", before.matches('\n').count() + 1)),
            None => ConfigError(format!("{file}: {message}")),
        }
    }

    pub(super) fn toml_error(&self, error: toml::de::Error) -> ConfigError {
        let message = error.message().trim();
        if DeTable::parse(&self.text).is_err() {
            let before = error.span().and_then(|span| self.text.get(..span.start)).unwrap_or_default();
            let line = self.text.lines().nth(before.matches('\n').count()).unwrap_or_default();
            return self.error(error.span(), &super::with_likely_cause(message, line));
        }
        if let Some((given, "f32" | "f64" | "u32" | "u64" | "usize")) = message.rsplit_once(", expected ")
            && given.starts_with("invalid type: string")
        {
            return self.error(error.span(), &format!("{given}, expected a number, without quotes"));
        }
        // serde words it as: unknown field `x`, expected one of `a`, `b`
        let mut names = message.split('`').skip(1).step_by(2);
        match (message.starts_with("unknown field"), names.next()) {
            (true, Some(given)) => self.error(error.span(), &super::unknown("key", given, names)),
            _ => self.error(error.span(), message),
        }
    }
}

fn find(value: &DeValue, wanted: &str) -> Option<Range<usize>> {
    let within = |value: &toml::Spanned<DeValue>| match value.get_ref() {
        DeValue::String(text) if text == wanted => Some(value.span()),
        other => find(other, wanted),
    };
    match value {
        DeValue::Array(items) => items.iter().filter_map(within).max_by_key(|span| span.start),
        DeValue::Table(table) => table
            .iter()
            .filter_map(|(key, value)| {
                within(value).or_else(|| (key.get_ref() == wanted).then(|| key.span()))
            })
            .max_by_key(|span| span.start),
        _ => None,
    }
}
