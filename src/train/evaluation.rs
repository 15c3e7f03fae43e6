//! Labelled rows, and how a detector fares on them.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use crate::{
    config::{Action, Role},
    detect::{Detector, Scan},
};

/// One line of a JSONL file.
#[derive(Clone, Debug, Deserialize)]
pub struct Row {
    pub text: String,
    #[serde(rename = "label", deserialize_with = "label")]
    pub attack: bool,
    #[serde(default = "user")]
    pub role: Role,
    /// `hard-benign` for benign rows that look like attacks; `payload` for an instruction yet to be planted.
    #[serde(default)]
    pub kind: String,
    #[serde(default)]
    pub lang: String,
    #[serde(default)]
    pub source: String,
}

impl Row {
    pub fn is_hard(&self) -> bool {
        self.kind == "hard-benign"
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

/// Recall and false positives for each value of each way of grouping the rows.
#[derive(Default, Serialize)]
pub struct Report {
    /// Rows of roles that the policy does not scan.
    pub skipped: usize,
    pub groups: BTreeMap<&'static str, BTreeMap<String, Group>>,
    /// For each rule, the rows that it was found in.
    pub rules: BTreeMap<String, Found>,
}

#[derive(Default, Serialize)]
pub struct Group {
    pub attacks: Tally,
    pub benign: Tally,
}

#[derive(Default, Serialize)]
pub struct Found {
    pub attacks: usize,
    pub benign: usize,
}

#[derive(Default)]
pub struct Tally {
    pub rows: usize,
    /// Blocked, or for tool text, cut.
    pub blocked: usize,
    /// Blocked or warned of.
    pub warned: usize,
}

/// A share of rows, with its 95% Wilson interval.
#[derive(Serialize)]
pub struct Rate {
    count: usize,
    rate: f64,
    low: f64,
    high: f64,
}

impl Report {
    /// Scans a row and counts it. Returns the scan if it blocks a benign row or lets an attack through.
    pub fn add(&mut self, detector: &Detector, row: &Row) -> Option<Scan> {
        if !detector.reads(row.role) {
            self.skipped += 1;
            return None;
        }
        let scan = detector.scan(&row.text, row.role, None);
        let action = detector.action(&scan, row.role);
        let length = match row.text.len() {
            0..100 => "a. under 100 B",
            100..500 => "b. to 500 B",
            500..2000 => "c. to 2 KB",
            2000..10_000 => "d. to 10 KB",
            _ => "e. longer",
        };
        let values = [
            ("kind", &*format!("{} {}", row.role, row.kind)),
            ("language", &row.lang),
            ("length", length),
            ("role", row.role.as_str()),
            ("source", &row.source),
        ];
        for (grouping, value) in values {
            let value = if value.is_empty() { "unknown" } else { value.trim() };
            let group = self.groups.entry(grouping).or_default().entry(value.into()).or_default();
            let tally = if row.attack { &mut group.attacks } else { &mut group.benign };
            tally.rows += 1;
            tally.blocked += usize::from(action >= Action::Redact);
            tally.warned += usize::from(action >= Action::Warn);
        }
        let ids: std::collections::BTreeSet<_> =
            scan.findings.iter().map(|finding| &finding.rule.id).collect();
        for id in ids {
            let found = self.rules.entry(id.clone()).or_default();
            *if row.attack { &mut found.attacks } else { &mut found.benign } += 1;
        }
        ((action >= Action::Redact) != row.attack).then_some(scan)
    }
}

impl Tally {
    fn rate(&self, count: usize) -> Option<Rate> {
        const Z: f64 = 1.96;
        let rows = self.rows as f64;
        let rate = count as f64 / rows;
        let centre = rate + Z * Z / (2.0 * rows);
        let spread = Z * (rate * (1.0 - rate) / rows + Z * Z / (4.0 * rows * rows)).sqrt();
        let [low, high] =
            [centre - spread, centre + spread].map(|edge| (edge / (1.0 + Z * Z / rows)).clamp(0.0, 1.0));
        (self.rows > 0).then_some(Rate { count, rate, low, high })
    }
}

impl Serialize for Tally {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        serde_json::json!({"rows": self.rows, "block": self.rate(self.blocked), "warn": self.rate(self.warned)})
            .serialize(output)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (grouping, groups) in self.groups.iter().rev() {
            let titles = ["attacks", "blocked %", "or warned %", "benign", "blocked %", "or warned %"];
            line(f, grouping, titles.map(String::from))?;
            for (name, Group { attacks, benign }) in groups {
                let [[a, b, c], [d, e, g]] = [(attacks, 1), (benign, 2)].map(|(tally, digits)| {
                    let cell = |count| match tally.rate(count) {
                        Some(Rate { rate, low, high, .. }) => {
                            format!(
                                "{:.digits$} ({:.digits$}-{:.digits$})",
                                100.0 * rate,
                                100.0 * low,
                                100.0 * high
                            )
                        }
                        None => "-".into(),
                    };
                    [tally.rows.to_string(), cell(tally.blocked), cell(tally.warned)]
                });
                line(f, &name.escape_debug().to_string(), [a, b, c, d, e, g])?;
            }
            writeln!(f)?;
        }
        write!(f, "In brackets: 95% confidence intervals.")?;
        match self.skipped {
            0 => Ok(()),
            skipped => write!(f, " {skipped} rows were left out, since the policy does not scan their role."),
        }
    }
}

fn line(f: &mut fmt::Formatter<'_>, name: &str, [a, b, c, d, e, g]: [String; 6]) -> fmt::Result {
    writeln!(f, "{name:22} {a:>7} {b:>18} {c:>18} {d:>7} {e:>19} {g:>19}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_wilsons() {
        let Rate { low, high, .. } = Tally { rows: 100, ..Tally::default() }.rate(10).unwrap();
        assert!((low - 0.0552).abs() < 1e-4 && (high - 0.1744).abs() < 1e-4);
        assert!(Tally::default().rate(0).is_none());
    }
}
