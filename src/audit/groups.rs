//! Events counted by cause, and the index that this needs.

use jiff::Timestamp;
use serde::Serialize;

use super::{
    Error, Filter, Store,
    cause::{self, GroupBy},
    connection::Insert,
    list::{Selection, load},
    sql::Sql,
};
use crate::event::Outcome;

/// How many events of format 1 get their keys in one transaction.
const INDEX_STEP: usize = 500;
const MAX_LABEL_CHARS: usize = 500;

/// The events that have one cause.
#[derive(Debug, Serialize)]
pub struct Group {
    /// The value of the filter `cause` that selects them.
    pub cause: String,
    /// The passage, or the name of the rule or tool.
    pub label: String,
    pub events: i64,
    pub users: i64,
    /// Those that the policy refuses or edits, or would outside monitor mode.
    pub stopped: i64,
    pub false_positives: i64,
    pub attacks: i64,
    pub last_id: i64,
    pub last_time: Timestamp,
    /// What the policy called for in the newest of them, and the rules that matched there.
    pub action: Outcome,
    pub rules: Vec<String>,
}

/// Some groups, largest first.
#[derive(Debug, Serialize)]
pub struct Groups {
    pub groups: Vec<Group>,
    /// How many groups there are on all pages.
    pub total: i64,
}

impl Store {
    pub async fn groups(
        &self,
        filter: &Filter,
        by: GroupBy,
        offset: u32,
        limit: usize,
    ) -> Result<Groups, Error> {
        self.index_old_events().await?;
        let db = self.read().await?;
        let count = |condition: &str| format!("count(*) FILTER (WHERE g.{condition})");
        let mut sql = Sql::new(format!(
            "SELECT k.key, max(g.id), count(*), count(DISTINCT g.who), {}, {}, {}, count(*) OVER () \
             FROM audit_events g CROSS JOIN audit_keys k WHERE g.id IN (",
            count("action IN ('redact', 'block')"),
            count("mark = 'false_positive'"),
            count("mark = 'attack'"),
        ));
        // `;` is the character after `:`.
        sql.append(Selection::plan(&db, filter).await?.all_ids()).push(format!(
            ") AND k.id = g.id AND k.key > '{by}:' AND k.key < '{by};' \
             GROUP BY k.key ORDER BY 3 DESC, k.key LIMIT {limit} OFFSET {offset}"
        ));
        let rows = db.query(sql).await?;
        let newest = load(&db, &rows.iter().map(|row| row.integer(1)).collect::<Vec<_>>()).await?;
        let groups = rows.iter().filter_map(|row| {
            let last = newest.iter().find(|stored| stored.id == row.integer(1))?;
            let (cause, decision) = (row.text(0), &last.event.decision);
            let label = match by {
                GroupBy::Passage => cause::passage(decision)?.chars().take(MAX_LABEL_CHARS).collect(),
                GroupBy::Rule | GroupBy::Tool => cause.split_once(':')?.1.into(),
            };
            let mut rules: Vec<_> = decision.findings.iter().map(|finding| finding.rule.clone()).collect();
            rules.sort();
            rules.dedup();
            Some(Group {
                cause: cause.into(),
                label,
                events: row.integer(2),
                users: row.integer(3),
                stopped: row.integer(4),
                false_positives: row.integer(5),
                attacks: row.integer(6),
                last_id: last.id,
                last_time: last.event.time,
                action: decision.action,
                rules,
            })
        });
        db.done(Groups { groups: groups.collect(), total: rows.first().map_or(0, |row| row.integer(7)) })
    }

    /// Gives the events of format 1 their causes, newest first. New events are written between the steps, and
    /// after an interruption any process carries on.
    pub async fn index_old_events(&self) -> Result<(), Error> {
        let unindexed = || Sql::new("SELECT unindexed FROM audit_meta");
        let db = self.read().await?;
        let mut last = db.integer(unindexed()).await?;
        db.done(())?;
        while last > 0 {
            let db = self.write().await?;
            last = db.integer(unindexed()).await?;
            let step = format!(
                "SELECT id, body FROM audit_bodies WHERE id <= {last} ORDER BY id DESC LIMIT {INDEX_STEP}"
            );
            let rows = db.query(Sql::new(step)).await?;
            let mut keys = Insert::into_table("audit_keys");
            for row in &rows {
                // One damaged event must not keep the rest out of the index.
                let Ok(event) = super::body::read(row.text(1)) else { continue };
                for cause in cause::causes(&event.decision) {
                    keys.row(format!("?, {}", row.integer(0))).bind(cause);
                }
            }
            keys.run(&db).await?;
            last = rows.last().map_or(0, |row| row.integer(0) - 1);
            db.script(format!("UPDATE audit_meta SET unindexed = {last}")).await?;
            db.commit().await?;
        }
        Ok(())
    }
}
