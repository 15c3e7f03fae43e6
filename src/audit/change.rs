//! Writing: new events, marks and deletions, each with its tallies in the same transaction.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{
    Cursor, Error, Filter, Mark, Store,
    connection::{Connection, Sql, failed, id_list},
    filter::{HOUR, fold, key},
    list::Selection,
};
use crate::{
    config::{Retention, Role},
    event::{Direction, Event, Outcome},
};

/// Deletions go in steps of this many events, and new events are written between the steps.
const DELETE_STEP: usize = 500;
/// What an event takes in narrow tables and indexes, besides its text.
const ROW_OVERHEAD: usize = 500;
/// Keeps a batch's parameters below the limits of both databases.
const MAX_RULES: usize = 100;

impl Store {
    /// Adds events, all or none. `retry` says that an earlier call may have committed without our hearing so.
    pub(super) async fn insert(&self, events: &[Event], retry: bool) -> Result<(), Error> {
        let Some(first) = events.first() else { return Ok(()) };
        let db = self.write().await?;
        if retry && holds(&db, first).await? {
            return db.commit().await;
        }
        let first_id = db.integer(Sql::new("SELECT last_id FROM audit_meta")).await? + 1;
        let [mut rows, mut bodies, mut texts, mut rules] =
            ["audit_events", "audit_bodies", "audit_texts", "audit_rules"].map(Insert::into_table);
        let mut total_bytes = 0;
        for (id, event) in (first_id..).zip(events) {
            let decision = &event.decision;
            let (body, folded) = (serde_json::to_string(event).map_err(failed)?, searchable(event));
            // The search index takes about as much again as the text that it covers.
            let bytes = body.len() + 2 * folded.len() + ROW_OVERHEAD;
            total_bytes += bytes;
            let [blocked, named, offence] =
                [decision.blocked, event.user.is_some(), is_offence(event)].map(u8::from);
            let time = event.time.as_microsecond();
            rows.row(format!("{id}, {time}, ?, ?, {blocked}, ?, ?, '', ?, {named}, ?, {offence}, {bytes}"))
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
        }
        for insert in [rows, bodies, texts, rules].into_iter().filter(|insert| insert.rows > 0) {
            db.query(insert.sql).await?;
        }
        if db.is_sqlite() {
            let index = "INSERT INTO audit_search (rowid, folded) SELECT id, folded FROM audit_texts";
            db.script(format!("{index} WHERE id >= {first_id}")).await?;
        }
        let (count, tally) = (events.len(), tally(&format!(">= {first_id}"), 1));
        let meta =
            format!("UPDATE audit_meta SET last_id = last_id + {count}, bytes = bytes + {total_bytes}");
        db.script(format!("{tally}; {meta}")).await?;
        db.commit().await
    }

    /// Sets or removes the operator's mark.
    pub async fn mark(&self, id: i64, mark: Option<Mark>) -> Result<(), Error> {
        let (this, mark) = (format!("= {id}"), mark.map_or("", Mark::as_str));
        let update = format!("UPDATE audit_events SET mark = '{mark}' WHERE id = {id}");
        let db = self.write().await?;
        db.script([tally(&this, -1), update, tally(&this, 1), DROP_EMPTY_TALLIES.into()].join("; ")).await?;
        db.commit().await
    }

    /// Deletes the events that match now, and says how many they were.
    pub async fn delete(&self, filter: &Filter) -> Result<usize, Error> {
        let (mut cursor, mut deleted) = (Cursor::Newest, 0);
        loop {
            let db = self.write().await?;
            let ids = db.integers(Selection::plan(&db, filter).await?.ids(cursor, DELETE_STEP)).await?;
            remove(&db, &ids).await?;
            db.commit().await?;
            deleted += ids.len();
            match ids.last() {
                Some(last) => cursor = Cursor::Before(*last),
                None => return self.scrub().await.map(|()| deleted),
            }
        }
    }

    /// Deletes the oldest events until the rest are within the limits.
    pub(super) async fn prune(&self, retention: Retention, now: Timestamp) -> Result<(), Error> {
        // Looking first spares the write lock when, as usual, there is nothing to do.
        let db = self.read().await?;
        let mut more = !expired(&db, retention, now).await?.is_empty();
        db.done(())?;
        while more {
            let db = self.write().await?;
            let ids = expired(&db, retention, now).await?;
            remove(&db, &ids).await?;
            db.commit().await?;
            more = !ids.is_empty();
        }
        Ok(())
    }

    /// Empties SQLite's log, which still holds the deleted text.
    async fn scrub(&self) -> Result<(), Error> {
        let db = self.read().await?;
        if db.is_sqlite() {
            db.query(Sql::new("PRAGMA wal_checkpoint(TRUNCATE)")).await?;
        }
        db.done(())
    }
}

struct Insert {
    sql: Sql,
    rows: usize,
}

impl Insert {
    fn into_table(table: &str) -> Self {
        Self { sql: Sql::new(format!("INSERT INTO {table} VALUES ")), rows: 0 }
    }

    fn row(&mut self, values: String) -> &mut Sql {
        self.rows += 1;
        self.sql.push(if self.rows > 1 { ", (" } else { "(" }).push(values).push(")")
    }
}

/// A prompt that its sender is to blame for, and that the policy blocks, or would outside monitor mode.
fn is_offence(event: &Event) -> bool {
    let decision = &event.decision;
    decision.direction == Direction::Request
        && decision.action == Outcome::Block
        && decision.role == Some(Role::User)
}

/// What search looks through. No needle holds a line break, so none matches across two fields; the
/// two at the end let every character start a trigram.
fn searchable(event: &Event) -> String {
    let decision = &event.decision;
    let outside_text = decision.findings.iter().filter(|finding| finding.highlight.is_none());
    let fields = [&decision.text, &decision.detail, &event.user].into_iter().flatten();
    let fields = fields.chain([&event.address, &event.request_id]);
    let fields = fields.chain(outside_text.map(|finding| &finding.matched));
    fields.map(|field| fold(field)).collect::<Vec<_>>().join("\n") + "\n\n"
}

async fn holds(db: &Connection, event: &Event) -> Result<bool, Error> {
    let mut sql = Sql::new(format!(
        "SELECT count(*) FROM audit_events e JOIN audit_bodies b ON b.id = e.id WHERE time = {} AND body = ?",
        event.time.as_microsecond()
    ));
    sql.bind(serde_json::to_string(event).map_err(failed)?);
    Ok(db.integer(sql).await? > 0)
}

const DROP_EMPTY_TALLIES: &str = "DELETE FROM audit_tallies WHERE n = 0";

/// Adds the events whose id meets a condition to the tallies, or with a `sign` of -1 takes them out.
fn tally(id: &str, sign: i8) -> String {
    let facets = "kind, action, blocked, risk, app, mark";
    format!(
        "INSERT INTO audit_tallies SELECT rule, time / {HOUR}, {facets}, {sign} * count(*) \
         FROM (SELECT id, '' AS rule FROM audit_events WHERE id {id} \
               UNION ALL SELECT id, rule FROM audit_rules WHERE id {id}) AS r \
         CROSS JOIN audit_events e WHERE e.id = r.id GROUP BY rule, time / {HOUR}, {facets} \
         ON CONFLICT (rule, hour, {facets}) DO UPDATE SET n = audit_tallies.n + excluded.n"
    )
}

async fn remove(db: &Connection, ids: &[i64]) -> Result<(), Error> {
    if ids.is_empty() {
        return Ok(());
    }
    let these = format!("IN ({})", id_list(ids));
    let mut script = vec![
        tally(&these, -1),
        DROP_EMPTY_TALLIES.into(),
        format!(
            "UPDATE audit_meta SET bytes = bytes - (SELECT sum(bytes) FROM audit_events WHERE id {these})"
        ),
    ];
    let tables = ["audit_events", "audit_bodies", "audit_texts", "audit_rules"];
    script.extend(tables.map(|table| format!("DELETE FROM {table} WHERE id {these}")));
    if !db.is_sqlite() {
        return db.script(script.join("; ")).await;
    }
    script.push(format!("DELETE FROM audit_search WHERE rowid {these}"));
    db.script(script.join("; ")).await?;
    // It frees one page for each row that is read from it.
    db.query(Sql::new("PRAGMA incremental_vacuum")).await.map(drop)
}

/// The next events to go, for their age or else for room.
async fn expired(db: &Connection, retention: Retention, now: Timestamp) -> Result<Vec<i64>, Error> {
    let Retention { max_age, max_size } = retention;
    if !max_age.0.is_zero() {
        let oldest = now.as_microsecond() - max_age.0.as_micros() as i64;
        let sql =
            format!("SELECT id FROM audit_events WHERE time < {oldest} ORDER BY time LIMIT {DELETE_STEP}");
        let ids = db.integers(Sql::new(sql)).await?;
        if !ids.is_empty() {
            return Ok(ids);
        }
    }
    let allowed = i64::try_from(max_size.0).ok().filter(|size| *size > 0).unwrap_or(i64::MAX);
    let mut excess = db.integer(Sql::new("SELECT bytes FROM audit_meta")).await? - allowed;
    if excess <= 0 {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT id, bytes FROM audit_events ORDER BY id LIMIT {DELETE_STEP}");
    let rows = db.query(Sql::new(sql)).await?;
    let needed = rows.iter().take_while(|row| {
        let over = excess > 0;
        excess -= row.integer(1);
        over
    });
    Ok(needed.map(|row| row.integer(0)).collect())
}
