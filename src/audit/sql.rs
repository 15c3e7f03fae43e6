//! Statements and rows: the small common ground of SQLite and PostgreSQL.

use std::{fmt::Display, str::FromStr};

use super::Error;

/// A statement. Numbers are written into it; text only ever travels as a `?` parameter.
#[derive(Clone, Debug, Default)]
pub struct Sql {
    pub text: String,
    pub params: Vec<String>,
}

impl Sql {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), params: Vec::new() }
    }

    pub fn push(&mut self, text: impl AsRef<str>) -> &mut Self {
        self.text.push_str(text.as_ref());
        self
    }

    /// Gives the next `?` its value.
    pub fn bind(&mut self, value: impl Into<String>) -> &mut Self {
        self.params.push(value.into());
        self
    }

    pub fn append(&mut self, other: Sql) -> &mut Self {
        self.params.extend(other.params);
        self.push(other.text)
    }
}

/// Ids as the inside of an `IN (...)`.
pub fn id_list(ids: &[i64]) -> String {
    ids.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
}

pub enum Value {
    Null,
    Integer(i64),
    Text(String),
}

pub struct Row(pub Vec<Value>);

impl Row {
    /// The number in a column; 0 for the NULL that an aggregate over nothing gives.
    pub fn integer(&self, column: usize) -> i64 {
        match self.0.get(column) {
            Some(Value::Integer(number)) => *number,
            _ => 0,
        }
    }

    pub fn text(&self, column: usize) -> &str {
        match self.0.get(column) {
            Some(Value::Text(text)) => text,
            _ => "",
        }
    }

    pub fn word<T: FromStr>(&self, column: usize) -> Option<T> {
        self.text(column).parse().ok()
    }
}

pub fn failed(cause: impl Display) -> Error {
    Error::Failed(cause.to_string())
}
