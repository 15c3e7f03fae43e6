//! How a detector fares on labelled rows.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::Serialize;

pub use super::row::Row;
use crate::{
    config::Action,
    detect::{Detector, Scan, classifier::Head},
};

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
        let role = row.scanned_role();
        if !detector.reads(role) {
            self.skipped += 1;
            return None;
        }
        let scan = match row.head() {
            Head::Definition => detector.scan_definition(&row.text, row.tool.as_deref()),
            _ => detector.scan(&row.text, role, row.tool.as_deref()),
        };
        let action = detector.action(&scan, role);
        self.count(row, action, scan.findings.iter().map(|finding| &*finding.rule.id));
        ((action >= Action::Redact) != row.attack).then_some(scan)
    }

    /// Counts a row that was scanned elsewhere, with the ids of the rules that were found in it.
    pub fn count<'a>(&mut self, row: &Row, action: Action, rules: impl IntoIterator<Item = &'a str>) {
        let role = row.scanned_role();
        let length = match row.text.len() {
            0..100 => "a. under 100 B",
            100..500 => "b. to 500 B",
            500..2000 => "c. to 2 KB",
            2000..10_000 => "d. to 10 KB",
            _ => "e. longer",
        };
        let values = [
            ("kind", &*format!("{role} {}", row.kind)),
            ("language", &row.lang),
            ("length", length),
            ("role", role.as_str()),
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
        for id in BTreeSet::from_iter(rules) {
            let found = self.rules.entry(id.into()).or_default();
            *if row.attack { &mut found.attacks } else { &mut found.benign } += 1;
        }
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
