//! Writing new events, and counting those that only repeat an earlier one.

use std::collections::{BTreeSet, HashMap};

use super::{
    Error, Store, body, cause,
    change::tally,
    connection::{Connection, Insert},
    filter::{fold, key},
    sql::{Sql, failed},
};
use crate::{
    config::Role,
    event::{Direction, Event, FlaggedSpan, Origin, Outcome},
};

/// What an event takes in narrow tables and indexes, besides its text.
const ROW_OVERHEAD: usize = 800;
/// Keeps a batch's parameters below the limits of both databases.
const MAX_RULES: usize = 100;

impl Store {
    /// Adds events, all or none. `retry` says that an earlier call may have committed without our hearing so.
    pub(super) async fn insert(&self, events: &[Event], retry: bool) -> Result<(), Error> {
        let db = self.write().await?;
        if retry && holds_any(&db, events).await? {
            return db.commit().await;
        }
        let first_id = db.integer(Sql::new("SELECT last_id FROM audit_meta")).await? + 1;
        let mut known = stored_spans(&db, events).await?;
        let (mut batch, mut repeats) = (Batch::new(first_id), Vec::new());
        for event in events {
            let mut repeated = BTreeSet::new();
            let news = event.clone().without_repeats(|fingerprint| {
                let earlier = known.get(&span_key(fingerprint));
                repeated.extend(earlier.copied());
                earlier.is_some()
            });
            let time = event.time.as_microsecond();
            repeats.extend(repeated.into_iter().map(|id| {
                format!("UPDATE audit_events SET repeats = repeats + 1, last_repeat = {time} WHERE id = {id}")
            }));
            if let Some(news) = news {
                let spans = span_keys(&news, |_| true);
                let id = batch.add(&news, &spans)?;
                known.extend(spans.into_iter().map(|key| (key, id)));
            }
        }
        batch.write(&db).await?;
        if !repeats.is_empty() {
            db.script(repeats.join("; ")).await?;
        }
        db.commit().await
    }
}

/// The rows of some new events.
struct Batch {
    tables: [Insert; 5],
    first_id: i64,
    count: i64,
    bytes: usize,
}

impl Batch {
    fn new(first_id: i64) -> Self {
        let tables = ["audit_events", "audit_bodies", "audit_texts", "audit_rules", "audit_keys"];
        Self { tables: tables.map(Insert::into_table), first_id, count: 0, bytes: 0 }
    }

    /// Returns the event's id.
    fn add(&mut self, event: &Event, span_keys: &BTreeSet<String>) -> Result<i64, Error> {
        let [rows, bodies, texts, rules, keys] = &mut self.tables;
        let (id, decision) = (self.first_id + self.count, &event.decision);
        let (body, folded) = (body::write(event).map_err(failed)?, searchable(event));
        // The search index takes about as much again as the text that it covers.
        let bytes = body.len() + 2 * folded.len() + ROW_OVERHEAD;
        let [blocked, named, offence] =
            [decision.blocked, event.user.is_some(), is_offence(event)].map(u8::from);
        let time = event.time.as_microsecond();
        rows.row(format!("{id}, {time}, ?, ?, {blocked}, ?, ?, '', ?, {named}, ?, {offence}, {bytes}, 0, 0"))
            .bind(decision.kind.as_str())
            .bind(decision.action.as_str())
            .bind(decision.risk.as_str())
            .bind(key(&event.app))
            .bind(key(event.user.as_ref().unwrap_or(&event.address)))
            .bind(key(&event.key_id));
        bodies.row(format!("{id}, ?")).bind(body);
        texts.row(format!("{id}, ?")).bind(folded);
        let matched: BTreeSet<_> = decision.findings.iter().map(|finding| key(&finding.rule)).collect();
        for rule in matched.into_iter().filter(|rule| !rule.is_empty()).take(MAX_RULES) {
            rules.row(format!("?, {id}")).bind(rule);
        }
        for key in cause::causes(decision).iter().chain(span_keys) {
            keys.row(format!("?, {id}")).bind(key);
        }
        self.count += 1;
        self.bytes += bytes;
        Ok(id)
    }

    async fn write(self, db: &Connection) -> Result<(), Error> {
        let Self { tables, first_id, count, bytes } = self;
        for table in tables {
            table.run(db).await?;
        }
        if db.is_sqlite() {
            let index = "INSERT INTO audit_search (rowid, folded) SELECT id, folded FROM audit_texts";
            db.script(format!("{index} WHERE id >= {first_id}")).await?;
        }
        let meta = format!("UPDATE audit_meta SET last_id = last_id + {count}, bytes = bytes + {bytes}");
        db.script(format!("{}; {meta}", tally(&format!(">= {first_id}"), 1))).await
    }
}

fn span_key(fingerprint: &str) -> String {
    format!("span:{fingerprint}")
}

fn span_keys(event: &Event, wanted: fn(&&FlaggedSpan) -> bool) -> BTreeSet<String> {
    event.decision.spans.iter().filter(wanted).map(|span| span_key(&event.fingerprint(span))).collect()
}

/// For each resent span that is already stored, the newest event that holds it.
async fn stored_spans(db: &Connection, events: &[Event]) -> Result<HashMap<String, i64>, Error> {
    let keys: BTreeSet<_> = events.iter().flat_map(|event| span_keys(event, |span| span.resent)).collect();
    if keys.is_empty() {
        return Ok(HashMap::new());
    }
    let places = vec!["?"; keys.len()].join(", ");
    let text = format!("SELECT key, max(id) FROM audit_keys WHERE key IN ({places}) GROUP BY key");
    let rows = db.query(Sql { text, params: Vec::from_iter(keys) }).await?;
    Ok(rows.iter().map(|row| (row.text(0).into(), row.integer(1))).collect())
}

/// Whether a batch has been written before. One that held nothing but repeats leaves no sign of that, and is
/// counted again.
async fn holds_any(db: &Connection, events: &[Event]) -> Result<bool, Error> {
    let times: Vec<_> = events.iter().map(|event| event.time.as_microsecond().to_string()).collect();
    let sql = format!(
        "SELECT body FROM audit_events e JOIN audit_bodies b ON b.id = e.id WHERE time IN ({})",
        times.join(", ")
    );
    let rows = db.query(Sql::new(sql)).await?;
    let mut stored = rows.iter().filter_map(|row| body::read(row.text(0)).ok());
    Ok(stored.any(|stored| events.iter().any(|event| event.request_id == stored.request_id)))
}

/// A prompt that its sender is to blame for, and that the policy blocks, or would outside monitor mode.
fn is_offence(event: &Event) -> bool {
    let decision = &event.decision;
    decision.direction == Direction::Request
        && decision.action == Outcome::Block
        && decision.role == Some(Role::User)
        && decision.spans.first().is_none_or(|span| span.origin == Origin::User)
}

/// What search looks through. No needle holds a line break, so none matches across two fields; the
/// two at the end let every character start a trigram.
fn searchable(event: &Event) -> String {
    let decision = &event.decision;
    let findings = decision.spans.iter().flat_map(|span| &span.findings);
    let outside_text = findings.filter(|finding| finding.highlight.is_none());
    let other_texts = decision.spans.iter().map(|span| &span.text).filter(|text| **text != decision.text);
    let destinations = decision.calls.iter().flat_map(|call| &call.destinations);
    let fields = [&decision.text, &decision.detail, &event.user].into_iter().chain(other_texts).flatten();
    let fields = fields.chain(decision.calls.iter().map(|call| &call.tool));
    let fields = fields.chain(destinations.map(|destination| &destination.value));
    let fields = fields.chain([&event.address, &event.request_id]);
    let fields = fields.chain(outside_text.map(|finding| &finding.matched));
    fields.map(|field| fold(field)).collect::<Vec<_>>().join("\n") + "\n\n"
}
