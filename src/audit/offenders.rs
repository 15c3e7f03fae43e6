//! Callers by the number of their blocked prompts.

use std::collections::HashSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Error, Filter, Store, filter::key, list::load, sql::Sql};

/// A caller whose prompts were blocked, or would have been outside monitor mode.
#[derive(Debug, Serialize, Deserialize)]
pub struct Offender {
    pub app: String,
    pub key_id: String,
    pub user: Option<String>,
    /// Where the latest offence came from.
    pub address: String,
    pub offences: i64,
    /// None for a caller who is locked out, and whose events are gone.
    pub last_time: Option<Timestamp>,
}

/// Some offenders, those with the most offences first.
#[derive(Debug, Default)]
pub struct Offenders {
    pub page: Vec<Offender>,
    /// How many there are on all pages; 0 if the page is past the end.
    pub total: i64,
}

impl Store {
    pub async fn offenders(&self, filter: &Filter, offset: u32, limit: usize) -> Result<Offenders, Error> {
        let mut sql =
            Sql::new("SELECT max(id), count(*), count(*) OVER () FROM audit_events e WHERE offence = 1");
        sql.append(filter.conditions());
        sql.push(format!(
            " GROUP BY who, named, key_id, app ORDER BY 2 DESC, 1 DESC LIMIT {limit} OFFSET {offset}"
        ));
        let db = self.read().await?;
        let rows = db.query(sql).await?;
        let ids: Vec<_> = rows.iter().map(|row| row.integer(0)).collect();
        let page = load(&db, &ids).await?.into_iter().map(|last| Offender {
            offences: rows.iter().find(|row| row.integer(0) == last.id).map_or(0, |row| row.integer(1)),
            app: last.event.app,
            key_id: last.event.key_id,
            user: last.event.user,
            address: last.event.address,
            last_time: Some(last.event.time),
        });
        db.done(Offenders { page: page.collect(), total: rows.first().map_or(0, |row| row.integer(2)) })
    }

    /// Those of `callers` that the filter selects but for whom it finds no stored offence.
    pub async fn without_offences(
        &self,
        filter: &Filter,
        mut callers: Vec<Offender>,
    ) -> Result<Vec<Offender>, Error> {
        callers.retain(|caller| caller.is_selected_by(filter));
        if callers.is_empty() {
            return Ok(callers);
        }
        let places = vec!["?"; callers.len()].join(", ");
        let mut sql = Sql {
            text: format!(
                "SELECT DISTINCT who, named, key_id, app FROM audit_events e WHERE offence = 1 AND who IN ({places})"
            ),
            params: callers.iter().map(|caller| key(caller.name())).collect(),
        };
        sql.append(filter.conditions());
        let db = self.read().await?;
        let rows = db.query(sql).await?;
        let stored: HashSet<_> =
            rows.iter().map(|row| (row.text(0), row.integer(1) == 1, row.text(2), row.text(3))).collect();
        callers.retain(|it| !stored.contains(&(&*key(it.name()), it.user.is_some(), &*it.key_id, &*it.app)));
        db.done(callers)
    }
}

impl Offender {
    /// The user's id, or the address of a caller who has none.
    pub fn name(&self) -> &str {
        self.user.as_ref().unwrap_or(&self.address)
    }

    fn is_selected_by(&self, Filter { app, user, user_contains, key_id, .. }: &Filter) -> bool {
        let has_part =
            |part: &String| self.name().to_ascii_lowercase().contains(&part.trim().to_ascii_lowercase());
        let wanted = [(app, &*self.app), (user, self.name()), (key_id, &*self.key_id)];
        wanted.iter().all(|(wanted, own)| wanted.as_ref().is_none_or(|wanted| wanted == own))
            && user_contains.as_ref().is_none_or(has_part)
    }
}
