//! The JSON API under `/admin/api/`, for callers who have been admitted.

use std::{net::IpAddr, sync::Arc};

use futures_util::future::join_all;
use http::{HeaderValue, Method, Request, StatusCode, header};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{
    exchange::{Failure, Query, Reply, json, json_body, reply},
    snippet,
};
use crate::{
    audit::{Cursor, Filter, Format, Mark, Offender, Store, Stored},
    config::{DEFAULT_APP, Role, unknown},
    limits::Caller,
    proxy::{App, Gateway},
};

const MAX_PAGE: usize = 1_000;
/// An export is built in memory, so it stops about here and says where to go on.
const EXPORT_BYTES: usize = 16_000_000;
const SMALL_BODY: usize = 65_536;
const SCAN_BODY: usize = 2_000_000;

pub struct Api {
    gateway: Arc<Gateway>,
    /// One scan at a time, so that the dashboard never takes more than one core from the traffic.
    scanning: Arc<Semaphore>,
}

impl Api {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self { gateway, scanning: Arc::new(Semaphore::new(1)) }
    }

    pub async fn handle(&self, route: &str, request: Request<Incoming>) -> Result<Reply, Failure> {
        let query = Query::of(request.uri());
        let method = if request.method() == Method::HEAD { Method::GET } else { request.method().clone() };
        match (method, &*route.split('/').collect::<Vec<_>>()) {
            (Method::GET, ["status"]) => self.status(),
            (Method::GET, ["overview"]) => self.overview(query).await,
            (Method::GET, ["events"]) => self.events(query).await,
            (Method::DELETE, ["events"]) => self.delete(query).await,
            (Method::GET, ["events", id]) => json(&self.event(id).await?),
            (Method::PUT, ["events", id, "mark"]) => self.mark(id, request).await,
            (Method::GET, ["events", id, "snippet"]) => self.snippet(id).await,
            (Method::GET, ["export"]) => self.export(query).await,
            (Method::GET, ["offenders"]) => self.offenders(query).await,
            (Method::POST, ["unlock"]) => self.unlock(request).await,
            (Method::POST, ["scan"]) => self.scan(request).await,
            (_, ["events"]) => Err(Failure::wrong_method("GET, DELETE")),
            (_, ["events", _, "mark"]) => Err(Failure::wrong_method("PUT")),
            (_, ["unlock" | "scan"]) => Err(Failure::wrong_method("POST")),
            (
                _,
                ["status" | "overview" | "export" | "offenders"] | ["events", _] | ["events", _, "snippet"],
            ) => Err(Failure::wrong_method("GET")),
            _ => Err(Failure::not_found("the admin API has no such route")),
        }
    }

    fn status(&self) -> Result<Reply, Failure> {
        let (policies, audit) = (self.gateway.policies(), &self.gateway.audit);
        let apps: Vec<_> =
            policies.iter().map(|app| json!({"name": app.name, "mode": app.settings.mode})).collect();
        json(&json!({
            "version": env!("CARGO_PKG_VERSION"),
            "apps": apps,
            "store": audit.store().ok().map(|store| store.url().to_string()),
            "store_problem": audit.problem(),
        }))
    }

    async fn overview(&self, mut query: Query) -> Result<Reply, Failure> {
        let (app, since) = (query.text("app"), query.parsed("since")?.unwrap_or_default());
        let utc_offset = query.parsed("utc_offset")?.unwrap_or(0);
        query.finish()?;
        json(&self.store()?.overview(app, since, utc_offset).await?)
    }

    async fn events(&self, mut query: Query) -> Result<Reply, Failure> {
        let (filter, cursor, limit) = (filter(&mut query)?, cursor(&mut query)?, limit(&mut query)?);
        query.finish()?;
        json(&self.store()?.page(&filter, cursor, limit).await?)
    }

    async fn delete(&self, mut query: Query) -> Result<Reply, Failure> {
        // An unset variable in a script must not widen a deletion.
        if let Some(name) = query.blank() {
            return Err(Failure::bad_request(format!("`{name}` has no value")));
        }
        let (filter, all) = (filter(&mut query)?, query.parsed("all")? == Some(true));
        query.finish()?;
        if all != (filter == Filter::default()) {
            return Err(Failure::bad_request("give either a filter, or `all=true` to delete every event"));
        }
        // In a task of its own, a long deletion finishes even if the caller stops waiting.
        let store = self.store()?.clone();
        let deleted =
            tokio::spawn(async move { store.delete(&filter).await }).await.map_err(Failure::internal)??;
        tracing::info!(deleted, "an operator deleted events");
        json(&json!({"deleted": deleted}))
    }

    async fn event(&self, id: &str) -> Result<Stored, Failure> {
        let missing = || Failure::not_found("there is no such event; it may have been deleted");
        self.store()?.event(id.parse().map_err(|_| missing())?).await?.ok_or_else(missing)
    }

    async fn mark(&self, id: &str, request: Request<Incoming>) -> Result<Reply, Failure> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Marking {
            // Naming the function makes the key required, so that `{}` does not remove a mark.
            #[serde(deserialize_with = "Option::deserialize")]
            mark: Option<Mark>,
        }

        let Marking { mark } = json_body(request, SMALL_BODY).await?;
        let stored = self.event(id).await?;
        self.store()?.mark(stored.id, mark).await?;
        json(&Stored { mark, ..stored })
    }

    async fn snippet(&self, id: &str) -> Result<Reply, Failure> {
        let event = self.event(id).await?.event;
        let app = self.app(&event.app)?;
        json(&self.compute(move || snippet::narrowest(&app, &event.decision)).await?)
    }

    async fn export(&self, mut query: Query) -> Result<Reply, Failure> {
        let (filter, mut cursor) = (filter(&mut query)?, cursor(&mut query)?);
        let format = query.parsed("format")?.unwrap_or(Format::Jsonl);
        query.finish()?;
        let (mut body, mut next) = (Vec::new(), None);
        format.write_header(&mut body).map_err(Failure::internal)?;
        while let events = self.store()?.events(&filter, cursor, 200).await?
            && let Some(last) = events.last()
        {
            if body.len() >= EXPORT_BYTES {
                next = cursor.id();
                break;
            }
            for event in &events {
                format.write(&mut body, event).map_err(Failure::internal)?;
            }
            cursor = cursor.past(last.id);
        }
        let (content_type, disposition) = match format {
            Format::Csv => ("text/csv; charset=utf-8", "attachment; filename=events.csv"),
            Format::Table => ("text/plain; charset=utf-8", "attachment; filename=events.txt"),
            Format::Jsonl | Format::Training => ("application/jsonl", "attachment; filename=events.jsonl"),
        };
        let mut response = reply(StatusCode::OK, content_type, body);
        response.headers_mut().insert(header::CONTENT_DISPOSITION, HeaderValue::from_static(disposition));
        if let Some(next) = next {
            response.headers_mut().insert("x-promptgate-next", next.into());
        }
        Ok(response)
    }

    async fn offenders(&self, mut query: Query) -> Result<Reply, Failure> {
        #[derive(Serialize)]
        struct Standing {
            #[serde(flatten)]
            offender: Offender,
            locked_seconds: Option<u64>,
        }

        let (app, user, key_id) = (query.text("app"), query.text("user"), query.text("key_id"));
        let (since, limit) = (query.parsed("since")?.unwrap_or_default(), limit(&mut query)?);
        query.finish()?;
        let filter = Filter { app, user, key_id, since, ..Filter::default() };
        let policies = self.gateway.policies();
        let lockout = async |Offender { app, key_id, user, address, .. }: &Offender| {
            let caller = Caller { app, key_id, user: user.as_deref(), address: address.parse().ok()? };
            self.gateway.limiter.lockout(&caller, &policies.get(app)?.settings.strikes).await
        };
        let offenders = self.store()?.offenders(&filter, limit).await?;
        let lockouts = join_all(offenders.iter().map(lockout)).await;
        let standings = offenders.into_iter().zip(lockouts).map(|(offender, left)| Standing {
            offender,
            locked_seconds: left.map(|left| left.as_secs_f64().ceil() as u64),
        });
        json(&json!({"offenders": standings.collect::<Vec<_>>()}))
    }

    async fn unlock(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        /// Other keys are ignored, so that an offender or an event can be sent back as it came.
        #[derive(Deserialize)]
        struct Who {
            app: String,
            key_id: String,
            user: Option<String>,
            address: IpAddr,
        }

        let Who { app, key_id, user, address } = json_body(request, SCAN_BODY).await?;
        let (app, limiter) = (self.app(&app)?, &self.gateway.limiter);
        let caller = Caller { app: &app.name, key_id: &key_id, user: user.as_deref(), address };
        let was_locked = limiter.lockout(&caller, &app.settings.strikes).await.is_some();
        limiter.unlock(&caller, &app.settings.strikes).await;
        json(&json!({"was_locked": was_locked}))
    }

    async fn scan(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Scan {
            text: String,
            app: Option<String>,
            role: Option<Role>,
            tool: Option<String>,
        }

        let Scan { text, app, role, tool } = json_body(request, SCAN_BODY).await?;
        let app = self.app(app.as_deref().unwrap_or(DEFAULT_APP))?;
        let role = role.unwrap_or(Role::User);
        json(&self.compute(move || app.guard.scan_text(&text, role, tool.as_deref())).await?)
    }

    fn store(&self) -> Result<&Arc<Store>, Failure> {
        Ok(self.gateway.audit.store()?)
    }

    fn app(&self, name: &str) -> Result<Arc<App>, Failure> {
        let policies = self.gateway.policies();
        let missing = || Failure::not_found(unknown("app", name, policies.iter().map(|app| &*app.name)));
        policies.get(name).cloned().ok_or_else(missing)
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let permit = self.scanning.clone().acquire_owned().await.map_err(Failure::internal)?;
        let work = move || {
            let _permit = permit;
            work()
        };
        tokio::task::spawn_blocking(work).await.map_err(Failure::internal)
    }
}

fn filter(query: &mut Query) -> Result<Filter, Failure> {
    Ok(Filter {
        kind: query.parsed("type")?,
        action: query.parsed("action")?,
        blocked: query.parsed("blocked")?,
        risk: query.parsed("risk")?,
        app: query.text("app"),
        user: query.text("user"),
        key_id: query.text("key_id"),
        rule: query.text("rule"),
        mark: query.parsed("mark")?,
        since: query.parsed("since")?.unwrap_or_default(),
        search: query.text("search"),
    })
}

fn cursor(query: &mut Query) -> Result<Cursor, Failure> {
    match (query.parsed("before")?, query.parsed("after")?) {
        (None, None) => Ok(Cursor::Newest),
        (Some(id), None) => Ok(Cursor::Before(id)),
        (None, Some(id)) => Ok(Cursor::After(id)),
        (Some(_), Some(_)) => Err(Failure::bad_request("give `before` or `after`, not both")),
    }
}

fn limit(query: &mut Query) -> Result<usize, Failure> {
    match query.parsed("limit")?.unwrap_or(50) {
        0 => Err(Failure::bad_request("`limit` must be at least 1")),
        limit => Ok(MAX_PAGE.min(limit)),
    }
}
