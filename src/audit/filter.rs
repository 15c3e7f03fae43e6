//! Which events are meant, and the SQL that says so.

use std::str::FromStr;

use jiff::Timestamp;

use super::{Mark, sql::Sql};
use crate::{
    config::{Period, Severity, choice},
    event::{EventKind, Outcome},
};

/// An hour in the store's unit of time, microseconds.
pub(super) const HOUR: i64 = 3_600_000_000;

/// Events that rest on a scan, as opposed to a limit or something unread.
pub(super) const FLAGGED: &str = "kind <> 'not_inspected' AND kind <> 'rate_limit_exceeded'";
/// Events that an operator marked as false positives, or that the judge cleared and nobody marked.
pub(super) const CLEARED: &str = "mark = 'false_positive' OR (mark = '' AND kind = 'false_positive')";

/// Conditions that an event must all meet.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Filter {
    /// blocked, detected, redacted, false_positive, rate_limit_exceeded or not_inspected
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<EventKind>,
    /// What the policy called for, even in monitor mode: allow, warn, redact or block
    #[arg(long)]
    pub action: Option<Outcome>,
    /// Whether the request was really refused
    #[arg(long)]
    pub blocked: Option<bool>,
    /// low, medium or high
    #[arg(long)]
    pub risk: Option<Severity>,
    /// The app's name, or "default"
    #[arg(long)]
    pub app: Option<String>,
    /// The end user's id, or the address of a caller who has none
    #[arg(long)]
    pub user: Option<String>,
    /// The hash of the client's API key, as events show it
    #[arg(long)]
    pub key_id: Option<String>,
    /// The id of a rule that matched
    #[arg(long)]
    pub rule: Option<String>,
    /// A part of the user's id or address, in any letter case
    #[arg(long, value_name = "TEXT")]
    pub user_contains: Option<String>,
    /// A part of the id of a rule that matched
    #[arg(long, value_name = "TEXT")]
    pub rule_contains: Option<String>,
    /// A cause, as `promptgate groups` prints it: passage:ID, rule:ID or tool:NAME
    #[arg(long)]
    pub cause: Option<String>,
    /// The operator's mark: false_positive, attack, any or none; or cleared, which adds the judge's false positives
    #[arg(long)]
    pub mark: Option<Marked>,
    /// How far back: a period such as 24h or 7d, a time such as 2026-01-31T09:00:00Z, or "all"
    #[arg(long, default_value = "all")]
    pub since: Since,
    /// Text to find, in any letter case, in the flagged text, matches, user, address or request id
    #[arg(long, value_name = "TEXT")]
    pub search: Option<String>,
}

choice! {
    /// A condition on the operator's mark.
    pub enum Marked {
        FalsePositive = "false_positive",
        Attack = "attack",
        Any = "any",
        Unmarked = "none",
        /// What the overview counts as false positives.
        Cleared = "cleared",
    }
}

/// The start of a period that ends now, if it has one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Since(pub Option<Timestamp>);

impl FromStr for Since {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("all") {
            return Ok(Self(None));
        }
        let ago = || Timestamp::now().checked_sub(text.parse::<Period>().ok()?.0).ok();
        let midnight = || format!("{text}T00:00:00Z").parse().ok();
        match text.parse().ok().or_else(midnight).or_else(ago) {
            Some(start) => Ok(Self(Some(start))),
            None => Err(format!("bad period `{text}`; write it like 24h, 7d, 2026-01-31T09:00:00Z or all")),
        }
    }
}

/// Where a page starts, and which way it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cursor {
    Newest,
    /// Older than this id, newest first.
    Before(i64),
    /// Newer than this id, oldest first.
    After(i64),
}

impl Cursor {
    /// Goes on in the same direction from the event with this id.
    pub fn past(self, id: i64) -> Self {
        if matches!(self, Self::After(_)) { Self::After(id) } else { Self::Before(id) }
    }

    pub fn id(self) -> Option<i64> {
        match self {
            Self::Newest => None,
            Self::Before(id) | Self::After(id) => Some(id),
        }
    }
}

impl Filter {
    pub fn is_everything(&self) -> bool {
        *self == Self::default()
    }

    /// Whether a text to look for is blank, and so matches more than can have been meant.
    pub fn has_blank(&self) -> bool {
        let parts = [&self.search, &self.user_contains, &self.rule_contains];
        parts.into_iter().flatten().any(|part| part.trim().is_empty())
    }

    /// The conditions on columns that events and tallies both have, for a table called `e`.
    pub(super) fn facets(&self) -> Sql {
        let mut sql = Sql::default();
        if self.wants_marked() {
            // Spelt as in the index of marked events, which is only used then.
            sql.push(" AND e.mark <> ''");
        }
        let mark = match self.mark {
            Some(Marked::FalsePositive) => Some(Mark::FalsePositive.as_str()),
            Some(Marked::Attack) => Some(Mark::Attack.as_str()),
            Some(Marked::Unmarked) => Some(""),
            Some(Marked::Any | Marked::Cleared) | None => None,
        };
        if self.mark == Some(Marked::Cleared) {
            sql.push(format!(" AND ({CLEARED}) AND {FLAGGED}"));
        }
        let columns = [
            ("kind", self.kind.map(EventKind::as_str)),
            ("action", self.action.map(Outcome::as_str)),
            ("risk", self.risk.map(Severity::as_str)),
            ("app", self.app.as_deref()),
            ("mark", mark),
        ];
        equal(&mut sql, columns);
        if let Some(blocked) = self.blocked {
            sql.push(format!(" AND e.blocked = {}", u8::from(blocked)));
        }
        sql
    }

    /// The conditions on the events table `e`.
    pub(super) fn conditions(&self) -> Sql {
        let mut sql = self.facets();
        equal(&mut sql, [("who", self.user.as_deref()), ("key_id", self.key_id.as_deref())]);
        if let Some(part) = &self.user_contains {
            sql.push(" AND lower(e.who) LIKE ? ESCAPE '!'").bind(part_of_id(part));
        }
        if let Some(part) = &self.rule_contains {
            sql.push(" AND EXISTS (SELECT 1 FROM audit_rules p WHERE p.id = e.id AND lower(p.rule) LIKE ? ESCAPE '!')")
                .bind(part_of_id(part));
        }
        if let Some(cause) = &self.cause {
            sql.push(" AND e.id IN (SELECT id FROM audit_keys WHERE key = ?)").bind(key(cause));
        }
        if let Some(start) = self.start() {
            // `+ 0` keeps the planner off the index of times, which would have it sort the whole period.
            sql.push(format!(" AND e.time + 0 >= {start}"));
        }
        sql
    }

    /// Whether the hourly tallies can count these events.
    pub(super) fn is_tallied(&self) -> bool {
        [&self.user, &self.key_id, &self.search, &self.user_contains, &self.rule_contains, &self.cause]
            .iter()
            .all(|condition| condition.is_none())
    }

    pub(super) fn wants_marked(&self) -> bool {
        self.mark.is_some_and(|mark| !matches!(mark, Marked::Unmarked | Marked::Cleared))
    }

    pub(super) fn start(&self) -> Option<i64> {
        self.since.0.map(Timestamp::as_microsecond)
    }
}

fn equal<const N: usize>(sql: &mut Sql, columns: [(&str, Option<&str>); N]) {
    for (column, value) in columns {
        if let Some(value) = value {
            sql.push(format!(" AND e.{column} = ?")).bind(key(value));
        }
    }
}

/// The `LIKE` pattern, with `!` as its escape, for text that holds `part`.
pub(super) fn containing(part: &str) -> String {
    format!("%{}%", part.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}

/// Only ASCII letters are folded, as `lower` does in both databases.
fn part_of_id(part: &str) -> String {
    containing(&key(part.trim()).to_ascii_lowercase())
}

/// A value as indexed columns hold it. PostgreSQL refuses NUL, and index entries past 2,700 bytes.
pub(super) fn key(text: &str) -> String {
    text.chars().take(256).map(without_nul).collect()
}

/// Text as search compares it. Both databases then agree on letter case in every script.
pub(super) fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for c in text.chars().flat_map(char::to_lowercase) {
        match c {
            c if c.is_whitespace() && folded.ends_with(' ') => {}
            c if c.is_whitespace() => folded.push(' '),
            'ς' => folded.push('σ'),
            c => folded.push(without_nul(c)),
        }
    }
    folded
}

fn without_nul(c: char) -> char {
    if c == '\0' { char::REPLACEMENT_CHARACTER } else { c }
}
