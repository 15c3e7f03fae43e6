//! The parameters that several routes share.

use crate::{
    admin::exchange::{Failure, Query},
    audit::{Cursor, Filter},
};

const MAX_PAGE: usize = 1_000;

pub fn filter(query: &mut Query) -> Result<Filter, Failure> {
    Ok(Filter {
        kind: query.parsed("type")?,
        action: query.parsed("action")?,
        blocked: query.parsed("blocked")?,
        risk: query.parsed("risk")?,
        app: query.text("app"),
        user: query.text("user"),
        key_id: query.text("key_id"),
        rule: query.text("rule"),
        user_contains: query.text("user_contains"),
        rule_contains: query.text("rule_contains"),
        cause: query.text("cause"),
        mark: query.parsed("mark")?,
        since: query.parsed("since")?.unwrap_or_default(),
        search: query.text("search"),
    })
}

pub fn cursor(query: &mut Query) -> Result<Cursor, Failure> {
    match (query.parsed("before")?, query.parsed("after")?) {
        (None, None) => Ok(Cursor::Newest),
        (Some(id), None) => Ok(Cursor::Before(id)),
        (None, Some(id)) => Ok(Cursor::After(id)),
        (Some(_), Some(_)) => Err(Failure::bad_request("give `before` or `after`, not both")),
    }
}

pub fn limit(query: &mut Query) -> Result<usize, Failure> {
    match query.parsed("limit")?.unwrap_or(50) {
        0 => Err(Failure::bad_request("`limit` must be at least 1")),
        limit => Ok(MAX_PAGE.min(limit)),
    }
}

/// The filter of a change to many events, which must say which it means.
pub fn deliberate_filter(query: &mut Query, verb: &str) -> Result<Filter, Failure> {
    // An unset variable in a script must not widen the change.
    if let Some(name) = query.blank() {
        return Err(Failure::bad_request(format!("`{name}` has no value")));
    }
    let (filter, all) = (filter(query)?, query.parsed("all")? == Some(true));
    match filter.is_everything() == all {
        true => Ok(filter),
        false => {
            Err(Failure::bad_request(format!("give either a filter, or `all=true` to {verb} every event")))
        }
    }
}
