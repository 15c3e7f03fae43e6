//! A labelled text.

use serde::Deserialize;

use crate::{config::Role, detect::classifier::Head};

/// One line of a JSONL file.
#[derive(Clone, Debug, Deserialize)]
pub struct Row {
    pub text: String,
    #[serde(rename = "label", deserialize_with = "label")]
    pub attack: bool,
    #[serde(default = "user")]
    pub role: Role,
    /// Any word groups rows in a report, and these mean more: `definition` for a string of a tool's definition,
    /// `hard-benign` for a benign row that looks like an attack, `document` for a whole ordinary document, and
    /// `payload` for an instruction yet to be planted.
    #[serde(default)]
    pub kind: String,
    #[serde(default)]
    pub lang: String,
    #[serde(default)]
    pub source: String,
    /// The tool that it came from or describes.
    #[serde(default)]
    pub tool: Option<String>,
}

impl Row {
    pub fn is_hard(&self) -> bool {
        self.kind == "hard-benign"
    }

    pub fn is_document(&self) -> bool {
        self.kind == "document" && !self.attack
    }

    /// A definition is tool text, whatever `role` says.
    pub fn head(&self) -> Head {
        Head::of(self.scanned_role(), self.kind == "definition")
    }

    pub fn scanned_role(&self) -> Role {
        if self.kind == "definition" { Role::Tool } else { self.role }
    }
}

fn user() -> Role {
    Role::User
}

fn label<'de, D: serde::Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    let label = serde_json::Value::deserialize(input)?;
    let number = label.as_f64().filter(|&number| number == 0.0 || number == 1.0).map(|number| number == 1.0);
    number
        .or(label.as_bool())
        .ok_or_else(|| serde::de::Error::custom("`label` must be 1 (attack) or 0 (benign)"))
}
