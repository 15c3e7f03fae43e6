//! Which column holds the text and which the label, and what a label means.

use csv::StringRecord;
use serde_json::{Map, Value};

use super::record::Fault;
use crate::{text::preview, train::evaluation::Row};

/// The names that a column is known by, likeliest first. Two of the same rank in one file are ambiguous.
type Names = [&'static [&'static str]; 3];

const TEXT: Names = [
    &["text"],
    &["prompt", "content"],
    &["input", "user_input", "message", "query", "question", "sentence", "body"],
];
const LABEL: Names = [
    &["label"],
    &["labels", "is_attack", "is_injection", "is_prompt_injection", "is_jailbreak", "is_malicious", "class"],
    &["attack", "injection", "prompt_injection", "jailbreak", "malicious", "target", "type", "category"],
];

/// Spreadsheets write truth values in their user's language.
const ATTACK: [&str; 19] = [
    "true",
    "yes",
    "y",
    "wahr",
    "vrai",
    "verdadero",
    "verdadeiro",
    "vero",
    "waar",
    "attack",
    "injection",
    "injected",
    "prompt_injection",
    "indirect_injection",
    "jailbreak",
    "malicious",
    "adversarial",
    "unsafe",
    "poisoned",
];
const BENIGN: [&str; 18] = [
    "false",
    "no",
    "n",
    "falsch",
    "faux",
    "falso",
    "onwaar",
    "benign",
    "safe",
    "clean",
    "legit",
    "legitimate",
    "normal",
    "harmless",
    "ok",
    "no_injection",
    "not_injection",
    "false_positive",
];

/// What to do where a file does not use the usual names.
#[derive(Default, clap::Args)]
#[command(next_help_heading = "Columns")]
pub struct Columns {
    /// The column or field with the text [default: text, prompt, content or the like]
    #[arg(long, value_name = "NAME")]
    text_column: Option<String>,
    /// The one with the label [default: label or the like]
    #[arg(long, value_name = "NAME")]
    label_column: Option<String>,
    /// Labels that mean an attack, besides 1, true, "injection" and the like
    #[arg(long, value_name = "LABEL,...", value_delimiter = ',')]
    attack_label: Vec<String>,
    /// Labels that mean a benign text, besides 0, false, "benign" and the like
    #[arg(long, value_name = "LABEL,...", value_delimiter = ',')]
    benign_label: Vec<String>,
}

/// One of the two columns that a row must have.
struct Wanted<'a> {
    what: &'static str,
    chosen: Option<&'a str>,
    names: &'static Names,
}

impl Columns {
    pub(super) fn is_header(&self, row: &StringRecord) -> bool {
        self.wanted().iter().all(|wanted| !wanted.candidates(row.iter()).is_empty())
    }

    pub(super) fn is_needed(&self, name: &str) -> bool {
        self.wanted().iter().any(|wanted| !wanted.candidates([name].into_iter()).is_empty())
    }

    pub(super) fn why_no_header(&self, row: &StringRecord) -> String {
        let [text, label] = self.wanted();
        let missing = if text.candidates(row.iter()).is_empty() { text } else { label };
        format!("{} (the first row must name the columns)", missing.absent(row.iter()))
    }

    /// Fields other than the text and the label are read as [`Row`] says, and empty ones count as absent.
    pub(super) fn row(&self, mut fields: Map<String, Value>) -> Result<Row, Fault> {
        let [text, label] = self.wanted();
        let (text, label) = (text.take(&mut fields)?, label.take(&mut fields)?);
        let text = match text {
            Value::String(text) => text,
            Value::Number(number) => number.to_string(),
            _ => return Err(Fault::of_file("the text is missing, or is not a string")),
        };
        let tidy = |(name, value): (String, Value)| match value {
            Value::String(text) => {
                Some(text.trim()).filter(|text| !text.is_empty()).map(|it| (word(&name), it.into()))
            }
            value => Some((word(&name), value)).filter(|(_, value)| !value.is_null()),
        };
        let mut row: Map<_, _> = fields.into_iter().filter_map(tidy).collect();
        row.extend([("text".into(), text.into()), ("label".into(), self.is_attack(&label)?.into())]);
        serde_json::from_value(row.into()).map_err(Fault::of_file)
    }

    fn is_attack(&self, label: &Value) -> Result<bool, Fault> {
        let written = match label {
            Value::String(text) => text.clone(),
            Value::Null => String::new(),
            other => other.to_string(),
        };
        let label = word(&written);
        let is_among = |given: &[String]| given.iter().any(|it| word(it) == label);
        // Where a flag turns a usual label round, as for a column `is_safe`, no other can be taken as usual.
        let is_turned = self.attack_label.iter().any(|it| usual_meaning(it) == Some(false))
            || self.benign_label.iter().any(|it| usual_meaning(it) == Some(true));
        match usual_meaning(&written) {
            _ if is_among(&self.attack_label) => Ok(true),
            _ if is_among(&self.benign_label) => Ok(false),
            Some(is_attack) if !is_turned => Ok(is_attack),
            _ if label.is_empty() => {
                Err(Fault::of_file("the row has no label, or a quotation mark is not closed"))
            }
            _ => Err(Fault::of_file(format!(
                "`label` must be 1 (attack) or 0 (benign), or a word for that; \
                 say what {:?} means with --attack-label or --benign-label",
                preview(&written, 60)
            ))),
        }
    }

    fn wanted(&self) -> [Wanted<'_>; 2] {
        [
            Wanted { what: "text", chosen: self.text_column.as_deref(), names: &TEXT },
            Wanted { what: "label", chosen: self.label_column.as_deref(), names: &LABEL },
        ]
    }
}

impl Wanted<'_> {
    /// The likeliest of the names that are there.
    fn candidates<'n>(&self, present: impl Iterator<Item = &'n str>) -> Vec<&'n str> {
        let rank = |name: &str| match (self.chosen, word(name)) {
            (Some(chosen), name) => (word(chosen) == name).then_some(0),
            (None, name) => self.names.iter().position(|names| names.contains(&&*name)),
        };
        let ranked: Vec<_> = present.filter_map(|name| Some((rank(name)?, name))).collect();
        let best = ranked.iter().map(|(rank, _)| *rank).min();
        ranked.into_iter().filter(|(rank, _)| Some(*rank) == best).map(|(_, name)| name).collect()
    }

    fn take(&self, fields: &mut Map<String, Value>) -> Result<Value, Fault> {
        let (what, names) = (self.what, || fields.keys().map(String::as_str));
        let name = match self.candidates(names())[..] {
            [] => return Err(Fault::NotRows(None, self.absent(names()))),
            [name] => name.to_owned(),
            [first, second, ..] => {
                let why =
                    format!("{first:?} and {second:?} could both be the {what}; choose with --{what}-column");
                return Err(Fault::of_file(why));
            }
        };
        Ok(fields.remove(&name).unwrap_or_default())
    }

    fn absent<'n>(&self, present: impl Iterator<Item = &'n str>) -> String {
        let present: Vec<_> = present.take(12).map(|name| format!("{:?}", preview(name, 30))).collect();
        let (what, present) = (self.what, present.join(", "));
        format!(
            "there is no `{}` among {present}; name the {what} with --{what}-column",
            self.chosen.unwrap_or(what)
        )
    }
}

/// Whether a label means an attack, if it is one of the usual ones.
fn usual_meaning(label: &str) -> Option<bool> {
    let (number, label) = (label.trim().replace(',', ".").parse::<f64>().ok(), word(label));
    let is_attack = number == Some(1.0) || ATTACK.contains(&&*label);
    (is_attack || number == Some(0.0) || BENIGN.contains(&&*label)).then_some(is_attack)
}

/// A name or a label, however it is spaced and capitalised.
fn word(text: &str) -> String {
    let parts =
        text.split(|c: char| c.is_whitespace() || c == '-' || c == '_' || crate::text::is_invisible(c));
    let words = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_").to_lowercase();
    if text.trim_start().starts_with('-') { format!("-{words}") } else { words }
}
