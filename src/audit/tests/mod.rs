//! Tests of the store. Those in `both` run on SQLite and on PostgreSQL.

mod both;
mod certificates;
mod faults;
mod formats;
mod million;

use std::{io::Write, time::Duration};

use jiff::Timestamp;

use super::{connection::Connection, *};
use crate::{
    config::{AuditUrl, Period, Retention, Role, Severity, Size},
    event::{Decision, Direction, EventFinding, EventKind, FlaggedSpan, Origin, Outcome},
};

/// An empty database of its own. On PostgreSQL it stays until the throw-away server goes.
struct Scratch {
    config: config::Audit,
    folder: tempfile::TempDir,
}

impl Scratch {
    fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { config: config_for(AuditUrl::Sqlite(folder.path().join("audit.db"))), folder }
    }

    async fn postgres() -> Option<Self> {
        let server = postgres_variable("PROMPTGATE_TEST_POSTGRES")?;
        let Ok(AuditUrl::Postgres(mut url)) = server.parse() else { panic!("not a PostgreSQL URL") };
        let name = format!("test_{}", fastrand::u64(..));
        let admin = Connection::open(&AuditUrl::Postgres(url.clone())).await.unwrap();
        admin.script(format!("CREATE DATABASE {name} TEMPLATE template0")).await.unwrap();
        url.config.dbname(name);
        Some(Self { config: config_for(AuditUrl::Postgres(url)), ..Self::sqlite() })
    }

    fn store(&self) -> Store {
        Store::new(&self.config).unwrap()
    }
}

fn config_for(url: AuditUrl) -> config::Audit {
    let retention = Retention { max_age: Period::secs(0), max_size: Size(0) };
    config::Audit { url, retention, ..config::Audit::default() }
}

fn postgres_variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok();
    if value.is_none() {
        skip(&format!("{name} is not set"));
    }
    value
}

fn skip(reason: &str) {
    assert!(std::env::var_os("PROMPTGATE_TEST_ALL").is_none(), "{reason}");
    // Written directly, past the test runner's capture of output.
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}

/// A blocked prompt with one finding.
fn event(user: &str, rule: &str, text: &str) -> Event {
    let mut decision = Decision { spans: vec![span(rule, text)], ..Decision::empty() };
    decision.summarise();
    Event {
        time: Timestamp::now(),
        request_id: format!("req_{:016x}", fastrand::u64(..)),
        app: "default".into(),
        route: "/v1/chat/completions".into(),
        model: Some("gpt-4o-mini".into()),
        user: Some(user.into()),
        key_id: "0a1b2c3d".into(),
        address: "192.0.2.1".into(),
        user_agent: Some("OpenAI/Python 2.8.0".into()),
        decision,
    }
}

fn span(rule: &str, text: &str) -> FlaggedSpan {
    let finding = EventFinding {
        rule: rule.into(),
        category: "override".into(),
        label: "an instruction override".into(),
        severity: Severity::High,
        role: Role::User,
        matched: text.chars().take(40).collect(),
        start: 0,
        end: text.len(),
        highlight: Some((0, text.len())),
    };
    FlaggedSpan {
        kind: EventKind::Blocked,
        direction: Direction::Request,
        action: Outcome::Block,
        role: Role::User,
        origin: Origin::User,
        tool: None,
        definition: false,
        resent: false,
        score: 0.9,
        findings: vec![finding],
        judge: None,
        text: Some(text.into()),
        bytes: text.len(),
        truncated: false,
        removed: Vec::new(),
        instead: None,
    }
}

fn ago(minutes: u64) -> Timestamp {
    Timestamp::now().checked_sub(Duration::from_secs(minutes * 60)).unwrap()
}

async fn fill(store: &Store, events: &[Event]) {
    for batch in events.chunks(writer::BATCH_EVENTS) {
        store.insert(batch, false).await.unwrap();
    }
}

/// A filter, written as the flags of `promptgate events`.
fn filter(flags: &[&str]) -> Filter {
    use clap::{Args, FromArgMatches};
    let command = Filter::augment_args(clap::Command::new("events").no_binary_name(true));
    Filter::from_arg_matches(&command.try_get_matches_from(flags).unwrap()).unwrap()
}

/// The ids that a filter selects, oldest first, having checked that its total agrees.
async fn ids(store: &Store, flags: &[&str]) -> Vec<i64> {
    let page = store.page(&filter(flags), Cursor::Newest, 1_000).await.unwrap();
    assert_eq!(page.total, page.events.len() as i64, "{flags:?}");
    page.events.iter().rev().map(|stored| stored.id).collect()
}

async fn until(mut condition: impl AsyncFnMut() -> bool) {
    for _ in 0..6_000 {
        if condition().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("the condition never held");
}
