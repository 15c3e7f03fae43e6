//! Reading events: one, a page, or a count.

use jiff::Timestamp;
use serde::Serialize;

use super::{
    Cursor, Error, Filter, Store, Stored, body,
    connection::Connection,
    filter::{HOUR, containing, fold, key},
    sql::{Sql, failed, id_list},
};

/// Counts that have to visit each event stop here.
const COUNT_CAP: usize = 1_000;
/// Up to this many events are quicker to read through than the search index is.
pub(super) const FEW_TO_SEARCH: i64 = 20_000;
/// More trigrams than this cost more than they rule out.
const MAX_TRIGRAMS: usize = 12;
const MAX_ENDINGS: usize = 100;

/// One page of events.
#[derive(Debug, Serialize)]
pub struct Page {
    pub events: Vec<Stored>,
    /// The id to go on from, unless this is the last page.
    pub next: Option<i64>,
    /// How many events match, on all pages.
    pub total: i64,
    /// Whether there are more than `total`, which were not counted.
    pub total_capped: bool,
}

impl Store {
    pub async fn event(&self, id: i64) -> Result<Option<Stored>, Error> {
        let db = self.read().await?;
        let event = load(&db, &[id]).await?.pop();
        db.done(event)
    }

    /// A page with its total.
    pub async fn page(&self, filter: &Filter, cursor: Cursor, limit: usize) -> Result<Page, Error> {
        let db = self.read().await?;
        let selection = Selection::plan(&db, filter).await?;
        let (total, newest) = match count(&db, filter).await? {
            Some(total) => (total, None),
            None => {
                let ids = db.integers(selection.ids(Cursor::Newest, COUNT_CAP.max(limit) + 1)).await?;
                (ids.len() as i64, Some(ids))
            }
        };
        let total_capped = newest.is_some() && total > COUNT_CAP as i64;
        let mut ids = match newest {
            _ if total == 0 => Vec::new(),
            Some(ids) if cursor == Cursor::Newest => ids,
            _ => db.integers(selection.ids(cursor, limit + 1)).await?,
        };
        let more = ids.len() > limit;
        ids.truncate(limit);
        let events = load(&db, &ids).await?;
        let total = if total_capped { COUNT_CAP as i64 } else { total };
        db.done(Page { events, next: ids.last().copied().filter(|_| more), total, total_capped })
    }

    /// The next events from a cursor, without the cost of counting.
    pub async fn events(&self, filter: &Filter, cursor: Cursor, limit: usize) -> Result<Vec<Stored>, Error> {
        let db = self.read().await?;
        let ids = db.integers(Selection::plan(&db, filter).await?.ids(cursor, limit)).await?;
        let events = load(&db, &ids).await?;
        db.done(events)
    }

    /// The id after which a filter has `count` events up to the id `end`; 0 if it has no more than that.
    pub async fn id_before_newest(&self, filter: &Filter, end: i64, count: usize) -> Result<i64, Error> {
        let db = self.read().await?;
        let mut sql = Selection::plan(&db, filter).await?.ids(Cursor::Before(end + 1), 1);
        sql.push(format!(" OFFSET {}", i64::try_from(count).unwrap_or(i64::MAX - 1)));
        let id = db.integer(sql).await?;
        db.done(id)
    }

    /// The id of the newest event ever written.
    pub async fn last_id(&self) -> Result<i64, Error> {
        let db = self.read().await?;
        let id = db.integer(Sql::new("SELECT last_id FROM audit_meta")).await?;
        db.done(id)
    }
}

/// The tables and conditions that select a filter's events.
pub(super) struct Selection {
    from: Sql,
    /// The id in the table that leads the join, whose order therefore costs nothing.
    id: &'static str,
}

impl Selection {
    /// SQLite joins in the order written, so the most selective table goes first.
    pub async fn plan(db: &Connection, filter: &Filter) -> Result<Self, Error> {
        let needle = filter.search.as_deref().map(fold);
        let mut trigrams = None;
        if let Some(needle) = needle.as_deref().filter(|_| db.is_sqlite()) {
            let others = count(db, &Filter { search: None, ..filter.clone() }).await?;
            if others.is_some_and(|others| others > FEW_TO_SEARCH) {
                trigrams = trigram_query(db, needle).await?;
            }
        }
        let (id, tables) = if trigrams.is_some() {
            ("s.rowid", "audit_search s CROSS JOIN audit_events e")
        } else if filter.rule.is_some() && filter.user.is_none() && !filter.wants_marked() {
            ("r.id", "audit_rules r CROSS JOIN audit_events e")
        } else {
            ("e.id", "audit_events e")
        };
        let mut from = Sql::new(format!("FROM {tables}"));
        if filter.rule.is_some() && id != "r.id" {
            from.push(" CROSS JOIN audit_rules r");
        }
        if needle.is_some() {
            from.push(" CROSS JOIN audit_texts t");
        }
        from.push(if id == "e.id" { " WHERE true".into() } else { format!(" WHERE e.id = {id}") });
        from.append(filter.conditions());
        if let Some(rule) = &filter.rule {
            from.push(" AND r.id = e.id AND r.rule = ?").bind(key(rule));
        }
        if let Some(trigrams) = trigrams {
            from.push(" AND s.audit_search MATCH ?").bind(trigrams);
        }
        match needle {
            Some(needle) if db.is_sqlite() => {
                from.push(" AND t.id = e.id AND instr(t.folded, ?) > 0").bind(needle);
            }
            Some(needle) => {
                from.push(" AND t.id = e.id AND t.folded LIKE ? ESCAPE '!'").bind(containing(&needle));
            }
            None => {}
        }
        Ok(Self { from, id })
    }

    pub fn ids(&self, cursor: Cursor, limit: usize) -> Sql {
        let id = self.id;
        let order = match cursor {
            Cursor::Newest => format!("ORDER BY {id} DESC"),
            Cursor::Before(before) => format!("AND {id} < {before} ORDER BY {id} DESC"),
            Cursor::After(after) => format!("AND {id} > {after} ORDER BY {id}"),
        };
        let mut sql = self.all_ids();
        sql.push(format!(" {order} LIMIT {limit}"));
        sql
    }

    pub fn all_ids(&self) -> Sql {
        let mut sql = Sql::new("SELECT e.id ");
        sql.append(self.from.clone());
        sql
    }
}

/// The exact number of a filter's events, where tallies or one index can give it.
async fn count(db: &Connection, filter: &Filter) -> Result<Option<i64>, Error> {
    let mut sql = Sql::default();
    if filter.is_tallied() {
        sql.push("SELECT CAST(sum(n) AS BIGINT) FROM (").append(tallied(filter)).push(") AS counted");
    } else if (filter.user.is_some() || filter.cause.is_some())
        && filter.rule.is_none()
        && filter.search.is_none()
    {
        sql.push("SELECT count(*) FROM audit_events e WHERE true").append(filter.conditions());
    } else {
        return Ok(None);
    }
    db.integer(sql).await.map(Some)
}

/// Rows of `time, kind, action, blocked, mark, n` that add up to a filter's events: tallies for whole
/// hours, and single events for the part of an hour that the period starts in.
pub(super) fn tallied(filter: &Filter) -> Sql {
    let rule = key(filter.rule.as_deref().unwrap_or_default());
    let mut sql = Sql::new(format!(
        "SELECT hour * {HOUR} AS time, kind, action, blocked, mark, n FROM audit_tallies e WHERE rule = ?"
    ));
    sql.bind(&rule).append(filter.facets());
    if let Some((hour, edge)) = first_whole_hour(filter) {
        sql.push(format!(
            " AND hour >= {hour} UNION ALL \
             SELECT time, kind, action, blocked, mark, 1 FROM audit_events e WHERE {edge}"
        ));
        sql.append(filter.facets());
        if filter.rule.is_some() {
            sql.push(" AND EXISTS (SELECT 1 FROM audit_rules r WHERE r.id = e.id AND r.rule = ?)").bind(rule);
        }
    }
    sql
}

/// The first hour that lies wholly in the period, and the condition for the events before it.
pub(super) fn first_whole_hour(filter: &Filter) -> Option<(i64, String)> {
    let start = filter.start()?;
    let hour = start.div_euclid(HOUR) + 1;
    Some((hour, format!("e.time >= {start} AND e.time < {}", hour * HOUR)))
}

/// The events with these ids, in the same order. One deleted meanwhile is left out.
pub(super) async fn load(db: &Connection, ids: &[i64]) -> Result<Vec<Stored>, Error> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let sql = format!(
        "SELECT e.id, e.mark, b.body, e.repeats, e.last_repeat \
         FROM audit_events e JOIN audit_bodies b ON b.id = e.id WHERE e.id IN ({})",
        id_list(ids)
    );
    let mut rows = db.query(Sql::new(sql)).await?;
    rows.sort_by_cached_key(|row| ids.iter().position(|id| *id == row.integer(0)));
    let events = rows.iter().map(|row| {
        let id = row.integer(0);
        let event = body::read(row.text(2));
        let event = event.map_err(|cause| failed(format!("event {id} cannot be read: {cause}")))?;
        let repeats = row.integer(3);
        let last_repeat = Timestamp::from_microsecond(row.integer(4)).ok().filter(|_| repeats > 0);
        Ok(Stored { id, mark: row.word(1), repeats, last_repeat, event })
    });
    events.collect()
}

/// A full-text query that every text with the needle matches, if there is one that rules much out.
async fn trigram_query(db: &Connection, needle: &str) -> Result<Option<String>, Error> {
    let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
    let chars: Vec<char> = needle.chars().collect();
    if chars.len() >= 3 {
        let spread = chars.windows(3).step_by((chars.len() - 2).div_ceil(MAX_TRIGRAMS));
        let trigrams: Vec<_> = spread.map(|three| quoted(&String::from_iter(three))).collect();
        return Ok(Some(trigrams.join(" AND ")));
    }
    // A shorter needle, such as most Chinese words, is the start of some trigrams. If of very many, it is
    // common, and reading the newest events soon fills a page.
    let mut sql =
        Sql::new(format!("SELECT term FROM audit_trigrams WHERE term >= ? AND term < ? LIMIT {MAX_ENDINGS}"));
    sql.bind(needle).bind(format!("{needle}{}", char::MAX));
    let trigrams: Vec<_> = db.query(sql).await?.iter().map(|row| quoted(row.text(0))).collect();
    Ok(match trigrams.len() {
        0 => Some(quoted(needle)),
        MAX_ENDINGS => None,
        _ => Some(trigrams.join(" OR ")),
    })
}
