//! What a scan of files found, for a person, for a script, and for code-scanning tools.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::Path,
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::{Value, json};

use super::walk::Unread;
use crate::{config::Severity, event::Outcome, guard::ReportedFinding, text::preview};

const ESCAPED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');
const SHOWN_CHARS: usize = 400;
const NAME_CHARS: usize = 4_096;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
    Sarif,
}

#[derive(Serialize)]
pub struct Results {
    /// The number of files.
    pub scanned: usize,
    pub passages: Vec<Passage>,
    pub unread: Vec<Unread>,
}

#[derive(Serialize)]
pub struct Passage {
    pub file: String,
    #[serde(flatten)]
    pub start: Position,
    pub end: Position,
    pub action: Outcome,
    /// Of the whole text that it is in.
    pub score: f32,
    /// The tool or skill that it describes.
    pub tool: Option<String>,
    /// With its secrets starred out.
    pub passage: String,
    /// The gravest first.
    pub findings: Vec<Rule>,
}

/// Both count from 1, and a column is a character.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

#[derive(PartialEq, Serialize)]
pub struct Rule {
    rule: String,
    category: String,
    label: String,
    severity: Severity,
}

impl From<ReportedFinding> for Rule {
    fn from(ReportedFinding { rule, category, label, severity, .. }: ReportedFinding) -> Self {
        Self { rule, category, label, severity }
    }
}

impl Results {
    pub fn write(&self, format: Format, out: &mut impl Write) -> io::Result<()> {
        match format {
            Format::Text => return self.passages.iter().try_for_each(|passage| passage.write(out)),
            Format::Json => serde_json::to_writer_pretty(&mut *out, self)?,
            Format::Sarif => serde_json::to_writer_pretty(&mut *out, &self.sarif())?,
        }
        writeln!(out)
    }

    pub fn write_summary(&self, out: &mut impl Write) -> io::Result<()> {
        for Unread { file, reason, .. } in &self.unread {
            writeln!(out, "{}: not scanned: {reason}", preview(file, NAME_CHARS))?;
        }
        let blocked = self.passages.iter().filter(|passage| passage.action == Outcome::Block).count();
        let (scanned, unread, warned) = (self.scanned, self.unread.len(), self.passages.len() - blocked);
        writeln!(
            out,
            "files: {scanned} scanned, {unread} not scanned; passages: {blocked} block, {warned} warn"
        )
    }

    /// SARIF 2.1.0.
    fn sarif(&self) -> Value {
        let leading = self.passages.iter().filter_map(|passage| passage.findings.first());
        let rules: BTreeMap<_, _> = leading.map(|it| (&it.rule, it)).collect();
        let rules = rules.into_iter().map(|(id, Rule { label, category, .. })| {
            json!({"id": id, "shortDescription": {"text": label}, "properties": {"tags": ["security", category]}})
        });
        let notifications = self.unread.iter().map(|Unread { file, reason, is_binary }| {
            json!({
                "level": if *is_binary { "warning" } else { "error" },
                "message": {"text": format!("Not scanned: {reason}")},
                "locations": [{"physicalLocation": {"artifactLocation": {"uri": uri(file)}}}],
            })
        });
        let driver = json!({"name": "promptgate", "version": env!("CARGO_PKG_VERSION"), "rules": Vec::from_iter(rules)});
        json!({
            "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": {"driver": driver},
                "columnKind": "unicodeCodePoints",
                "invocations": [{
                    "executionSuccessful": self.unread.iter().all(|it| it.is_binary),
                    "toolExecutionNotifications": Vec::from_iter(notifications),
                }],
                "results": Vec::from_iter(self.passages.iter().map(Passage::sarif)),
            }],
        })
    }
}

impl Passage {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let rules = Vec::from_iter(self.findings.iter().map(|it| &*it.rule)).join(", ");
        let tool = self.tool.as_ref().map(|name| format!(" in `{}`", preview(name, 64))).unwrap_or_default();
        let (file, passage) = (preview(&self.file, NAME_CHARS), preview(&self.passage, SHOWN_CHARS));
        writeln!(out, "{file}:{}: {}{tool} ({rules}): {passage}", self.start.line, self.action)
    }

    fn sarif(&self) -> Value {
        let Self { start, end, .. } = self;
        let region = json!({
            "startLine": start.line, "startColumn": start.column, "endLine": end.line, "endColumn": end.column,
        });
        // Viewers make a link of `[text](target)` in a message, and fill in `{0}`.
        let quoted =
            preview(&self.passage, SHOWN_CHARS).replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
        let quoted = quoted.replace('{', "{{").replace('}', "}}");
        let (rule, label) = self.findings.first().map_or(("policy", "refused"), |it| (&*it.rule, &*it.label));
        json!({
            "ruleId": rule,
            "level": if self.action == Outcome::Block { "error" } else { "warning" },
            "message": {"text": format!("{label}: {quoted}")},
            "locations": [{"physicalLocation": {"artifactLocation": {"uri": uri(&self.file)}, "region": region}}],
            "properties": {"findings": self.findings, "tool": self.tool},
        })
    }
}

/// Relative paths stay relative, which is how code-scanning tools match them to a repository.
fn uri(file: &str) -> String {
    match url::Url::from_file_path(Path::new(file)) {
        Ok(absolute) => absolute.into(),
        Err(()) => {
            let path = file.replace(std::path::MAIN_SEPARATOR, "/");
            utf8_percent_encode(path.trim_start_matches("./"), ESCAPED_IN_URI).to_string()
        }
    }
}
