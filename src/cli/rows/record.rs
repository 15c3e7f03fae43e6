//! A row before its columns have been given a meaning, and what can be wrong with a file.

use std::{fmt::Display, path::Path};

use serde_json::{Map, Value};

pub struct Record {
    /// Where it starts in its file.
    pub line: usize,
    /// Its number in the JSON array that starts there.
    pub item: Option<usize>,
    pub fields: Map<String, Value>,
}

/// A cause, and its line if it has one.
#[derive(Debug)]
pub enum Fault {
    /// The file holds something other than labelled rows.
    NotRows(Option<usize>, String),
    Bad(Option<usize>, String),
}

impl Fault {
    pub fn of_file(cause: impl Display) -> Self {
        Self::Bad(None, cause.to_string())
    }

    pub fn in_file(&self, path: &Path) -> String {
        let (Self::NotRows(line, cause) | Self::Bad(line, cause)) = self;
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        format!("{}{line}: {cause}", path.display())
    }
}
