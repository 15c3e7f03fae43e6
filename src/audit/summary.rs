//! The overview: figures over many events.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Serialize;

use super::{
    Error, Filter, Since, Store,
    connection::Connection,
    filter::{CLEARED, FLAGGED, HOUR},
    list::{first_whole_hour, tallied},
    sql::Sql,
};
use crate::event::EventKind;

const SECOND: i64 = 1_000_000;
/// The widths that a bar of the chart can have, in seconds.
const STEPS: [i64; 12] = [2, 5, 15, 60, 300, 900, 3_600, 10_800, 21_600, 86_400, 604_800, 2_592_000];
const MAX_BARS: i64 = 60;
const MIN_BARS: i64 = 20;
/// Bars narrower than an hour are counted from single events, so only up to this many.
const FEW_TO_CHART: i64 = 50_000;
const TOP_RULES: usize = 10;

/// What happened in a period.
#[derive(Debug, Default, Serialize)]
pub struct Overview {
    pub total: i64,
    pub types: BTreeMap<EventKind, i64>,
    /// Requests and replies that were refused.
    pub blocked: i64,
    /// Those that monitor mode let through.
    pub would_block: i64,
    /// Events that rest on a scan, as opposed to a limit or something unread.
    pub flagged: i64,
    /// Flagged events that an operator marked so, or that the judge cleared and nobody marked.
    pub false_positives: i64,
    pub false_positive_rate: Option<f64>,
    pub marked: i64,
    pub step_seconds: i64,
    /// From the period's first event until now.
    pub chart: Vec<Bar>,
    pub rules: Vec<RuleCount>,
}

#[derive(Debug, Serialize)]
pub struct Bar {
    pub time: Timestamp,
    pub types: BTreeMap<EventKind, i64>,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct RuleCount {
    pub rule: String,
    pub events: i64,
    pub false_positives: i64,
}

impl Store {
    /// `utc_offset`, in hours, makes bars start on the reader's hours and midnights.
    pub async fn overview(
        &self,
        app: Option<String>,
        since: Since,
        utc_offset: f64,
    ) -> Result<Overview, Error> {
        let filter = Filter { app, since, ..Filter::default() };
        let figures = async {
            let db = self.read().await?;
            let (mut overview, first) = totals(&db, &filter).await?;
            if overview.total > 0 {
                (overview.step_seconds, overview.chart) =
                    chart(&db, &filter, first, overview.total <= FEW_TO_CHART, utc_offset).await?;
            }
            db.done(overview)
        };
        let rules = async {
            let db = self.read().await?;
            let rules = top_rules(&db, &filter).await?;
            db.done(rules)
        };
        let (mut overview, rules) = tokio::try_join!(figures, rules)?;
        for (kind, count) in overview.chart.iter().flat_map(|bar| &bar.types) {
            *overview.types.entry(*kind).or_default() += count;
        }
        Ok(Overview { rules, ..overview })
    }
}

/// The overview's single figures, and a time that no event in it is older than.
async fn totals(db: &Connection, filter: &Filter) -> Result<(Overview, i64), Error> {
    let cleared = format!("({CLEARED}) AND {FLAGGED}");
    let conditions =
        ["true", "blocked = 1", "blocked = 0 AND action = 'block'", FLAGGED, &cleared, "mark <> ''"];
    let sums = conditions.map(|condition| sum("n", condition)).join(", ");
    let mut sql = Sql::new(format!("SELECT {sums}, min(time) FROM ("));
    sql.append(tallied(filter)).push(") AS counted");
    let rows = db.query(sql).await?;
    let [total, blocked, would_block, flagged, false_positives, marked, first] =
        std::array::from_fn(|column| rows.first().map_or(0, |row| row.integer(column)));
    let overview = Overview {
        total,
        blocked,
        would_block,
        flagged,
        false_positives,
        false_positive_rate: (flagged > 0).then(|| false_positives as f64 / flagged as f64),
        marked,
        ..Overview::default()
    };
    Ok((overview, first))
}

fn sum(of: &str, condition: &str) -> String {
    format!("CAST(sum({of}) FILTER (WHERE {condition}) AS BIGINT)")
}

/// The width of a bar in seconds, and the bars. No event is older than `first`.
async fn chart(
    db: &Connection,
    filter: &Filter,
    mut first: i64,
    few: bool,
    utc_offset: f64,
) -> Result<(i64, Vec<Bar>), Error> {
    let now = Timestamp::now().as_microsecond();
    let offset = (utc_offset * 60.0).round() as i64 * 60 * SECOND;
    let mut source = tallied(filter);
    let narrow = few && now - first < MAX_BARS * 900 * SECOND;
    // Hourly tallies cannot be split where the reader's hours begin at half past.
    if narrow || offset % HOUR != 0 {
        let start = first.max(filter.start().unwrap_or(first));
        source = Sql::new(format!("SELECT time, kind, 1 AS n FROM audit_events e WHERE time >= {start}"));
        source.append(filter.facets());
        let mut sql = Sql::new("SELECT min(time) FROM (");
        sql.append(source.clone()).push(") AS counted");
        first = db.integer(sql).await?.max(start);
    }
    let mut steps = STEPS.iter().map(|step| step * SECOND).filter(|step| narrow || *step >= HOUR);
    let step = steps.find(|step| (now - first) / step < MAX_BARS).unwrap_or(365 * 24 * HOUR);

    let mut sql = Sql::new(format!("SELECT (time + {offset}) / {step}, kind, CAST(sum(n) AS BIGINT) FROM ("));
    sql.append(source).push(") AS counted GROUP BY 1, 2");
    let last = (now + offset) / step;
    let start = ((first + offset) / step).clamp(last - MAX_BARS, last - MIN_BARS + 1);
    let times = (start..=last).filter_map(|bar| Timestamp::from_microsecond(bar * step - offset).ok());
    let mut bars: Vec<_> = times.map(|time| Bar { time, types: BTreeMap::new() }).collect();
    for row in db.query(sql).await? {
        // Another replica's clock may run ahead of ours.
        let bar = bars.get_mut((row.integer(0).clamp(start, last) - start) as usize);
        if let (Some(bar), Some(kind)) = (bar, row.word(1)) {
            *bar.types.entry(kind).or_default() += row.integer(2);
        }
    }
    Ok((step / SECOND, bars))
}

async fn top_rules(db: &Connection, filter: &Filter) -> Result<Vec<RuleCount>, Error> {
    let sums = |n: &str| format!("{}, {}", sum(n, "true"), sum(n, CLEARED));
    let mut sql = Sql::new(format!("SELECT rule, {} FROM audit_tallies e WHERE rule > ''", sums("n")));
    sql.append(filter.facets());
    if let Some((hour, edge)) = first_whole_hour(filter) {
        sql.push(format!(
            " AND hour >= {hour} GROUP BY rule UNION ALL SELECT rule, {} \
             FROM audit_events e CROSS JOIN audit_rules r WHERE r.id = e.id AND {edge}",
            sums("1")
        ));
        sql.append(filter.facets());
    }
    sql.push(" GROUP BY rule");

    let mut counts = BTreeMap::<String, RuleCount>::new();
    for row in db.query(sql).await? {
        let count = counts.entry(row.text(0).into()).or_default();
        count.events += row.integer(1);
        count.false_positives += row.integer(2);
    }
    let mut rules: Vec<_> = counts.into_iter().map(|(rule, count)| RuleCount { rule, ..count }).collect();
    rules.sort_by_key(|count| -count.events);
    rules.truncate(TOP_RULES);
    Ok(rules)
}
