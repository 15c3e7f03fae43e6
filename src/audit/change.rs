//! Marks and deletions, each with its tallies in the same transaction.

use jiff::Timestamp;

use super::{
    Cursor, Error, Filter, Mark, Store,
    connection::Connection,
    filter::HOUR,
    list::Selection,
    sql::{Sql, id_list},
};
use crate::config::Retention;

/// Changes go in steps of this many events, and new events are written between the steps.
const STEP: usize = 500;
impl Store {
    /// Sets or removes the operator's mark.
    pub async fn mark(&self, id: i64, mark: Option<Mark>) -> Result<(), Error> {
        let db = self.write().await?;
        set_mark(&db, &[id], mark).await?;
        db.commit().await
    }

    /// Marks the events that match, up to the id `last`, and says how many they were.
    pub async fn mark_all(
        &self,
        filter: &Filter,
        last: Option<i64>,
        mark: Option<Mark>,
    ) -> Result<usize, Error> {
        let mut cursor = last.map_or(Cursor::Newest, |last| Cursor::Before(last.saturating_add(1)));
        let mut marked = 0;
        loop {
            let db = self.write().await?;
            let ids = db.integers(Selection::plan(&db, filter).await?.ids(cursor, STEP)).await?;
            let Some(oldest) = ids.last() else { return db.commit().await.map(|()| marked) };
            set_mark(&db, &ids, mark).await?;
            db.commit().await?;
            (cursor, marked) = (Cursor::Before(*oldest), marked + ids.len());
        }
    }

    /// Deletes the events that match now, and says how many they were.
    pub async fn delete(&self, filter: &Filter) -> Result<usize, Error> {
        let (mut cursor, mut deleted) = (Cursor::Newest, 0);
        loop {
            let db = self.write().await?;
            let ids = db.integers(Selection::plan(&db, filter).await?.ids(cursor, STEP)).await?;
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

const DROP_EMPTY_TALLIES: &str = "DELETE FROM audit_tallies WHERE n = 0";

/// Adds the events whose id meets a condition to the tallies, or with a `sign` of -1 takes them out.
pub(super) fn tally(id: &str, sign: i8) -> String {
    let facets = "kind, action, blocked, risk, app, mark";
    format!(
        "INSERT INTO audit_tallies SELECT rule, time / {HOUR}, {facets}, {sign} * count(*) \
         FROM (SELECT id, '' AS rule FROM audit_events WHERE id {id} \
               UNION ALL SELECT id, rule FROM audit_rules WHERE id {id}) AS r \
         CROSS JOIN audit_events e WHERE e.id = r.id GROUP BY rule, time / {HOUR}, {facets} \
         ON CONFLICT (rule, hour, {facets}) DO UPDATE SET n = audit_tallies.n + excluded.n"
    )
}

async fn set_mark(db: &Connection, ids: &[i64], mark: Option<Mark>) -> Result<(), Error> {
    let (these, mark) = (format!("IN ({})", id_list(ids)), mark.map_or("", Mark::as_str));
    let update = format!("UPDATE audit_events SET mark = '{mark}' WHERE id {these}");
    db.script([tally(&these, -1), update, tally(&these, 1), DROP_EMPTY_TALLIES.into()].join("; ")).await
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
    let tables = ["audit_events", "audit_bodies", "audit_texts", "audit_rules", "audit_keys"];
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
        let sql = format!("SELECT id FROM audit_events WHERE time < {oldest} ORDER BY time LIMIT {STEP}");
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
    let sql = format!("SELECT id, bytes FROM audit_events ORDER BY id LIMIT {STEP}");
    let rows = db.query(Sql::new(sql)).await?;
    let needed = rows.iter().take_while(|row| {
        let over = excess > 0;
        excess -= row.integer(1);
        over
    });
    Ok(needed.map(|row| row.integer(0)).collect())
}
