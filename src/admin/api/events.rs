//! The routes that read and change stored events.

use http::{HeaderValue, Request, StatusCode, header};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::json;

use super::{
    Api,
    params::{cursor, deliberate_filter, filter, limit},
};
use crate::{
    admin::{
        exchange::{Failure, Query, Reply, SMALL_BODY, json, json_body, reply},
        tuning,
    },
    audit::{Format, GroupBy, Mark, Stored},
    event::Event,
};

/// An export is built in memory, so it stops about here and says where to go on.
const EXPORT_BYTES: usize = 16_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Marking {
    // Naming the function makes the key required, so that `{}` does not remove a mark.
    #[serde(deserialize_with = "Option::deserialize")]
    mark: Option<Mark>,
}

impl Api {
    pub(super) async fn overview(&self, mut query: Query) -> Result<Reply, Failure> {
        let (app, since) = (query.text("app"), query.parsed("since")?.unwrap_or_default());
        let utc_offset = query.parsed("utc_offset")?.unwrap_or(0.0);
        if !(-128.0..128.0).contains(&utc_offset) {
            return Err(Failure::bad_request("`utc_offset` is in hours, such as -8 or 5.5"));
        }
        query.finish()?;
        json(&self.store()?.overview(app, since, utc_offset).await?)
    }

    pub(super) async fn events(&self, mut query: Query) -> Result<Reply, Failure> {
        let (filter, cursor, limit) = (filter(&mut query)?, cursor(&mut query)?, limit(&mut query)?);
        query.finish()?;
        json(&self.store()?.page(&filter, cursor, limit).await?)
    }

    pub(super) async fn delete(&self, mut query: Query) -> Result<Reply, Failure> {
        let filter = deliberate_filter(&mut query, "delete")?;
        query.finish()?;
        // In a task of its own, a long deletion finishes even if the caller stops waiting.
        let store = self.store()?.clone();
        let deleted =
            tokio::spawn(async move { store.delete(&filter).await }).await.map_err(Failure::internal)??;
        tracing::info!(deleted, "an operator deleted events");
        json(&json!({"deleted": deleted}))
    }

    pub(super) async fn event(&self, id: &str) -> Result<Stored, Failure> {
        let missing = || Failure::not_found("there is no such event; it may have been deleted");
        self.store()?.event(id.parse().map_err(|_| missing())?).await?.ok_or_else(missing)
    }

    pub(super) async fn mark(&self, id: &str, request: Request<Incoming>) -> Result<Reply, Failure> {
        let Marking { mark } = json_body(request, SMALL_BODY).await?;
        let stored = self.event(id).await?;
        self.store()?.mark(stored.id, mark).await?;
        json(&Stored { mark, ..stored })
    }

    pub(super) async fn groups(&self, mut query: Query) -> Result<Reply, Failure> {
        let (filter, by) = (filter(&mut query)?, query.parsed("by")?.unwrap_or(GroupBy::Passage));
        let (offset, limit) = (query.parsed("offset")?.unwrap_or(0), limit(&mut query)?);
        query.finish()?;
        json(&self.store()?.groups(&filter, by, offset, limit).await?)
    }

    pub(super) async fn mark_all(
        &self,
        mut query: Query,
        request: Request<Incoming>,
    ) -> Result<Reply, Failure> {
        let (filter, last_id) = (deliberate_filter(&mut query, "mark")?, query.parsed("last_id")?);
        query.finish()?;
        let Marking { mark } = json_body(request, SMALL_BODY).await?;
        let store = self.store()?.clone();
        let marking = tokio::spawn(async move { store.mark_all(&filter, last_id, mark).await });
        json(&json!({"marked": marking.await.map_err(Failure::internal)??}))
    }

    pub(super) async fn snippet(&self, id: &str) -> Result<Reply, Failure> {
        let event = self.event(id).await?.event;
        self.app(&event.app)?;
        self.narrowest(vec![event]).await
    }

    pub(super) async fn snippet_for_all(&self, mut query: Query) -> Result<Reply, Failure> {
        let filter = deliberate_filter(&mut query, "allow")?;
        query.finish()?;
        self.narrowest(tuning::sample(self.store()?, &filter).await?).await
    }

    async fn narrowest(&self, events: Vec<Event>) -> Result<Reply, Failure> {
        let policies = self.gateway.policies();
        let search = move || tuning::narrowest(&events, |app| policies.get(app).map(|app| &app.settings));
        json(&self.compute(search).await?)
    }

    pub(super) async fn export(&self, mut query: Query) -> Result<Reply, Failure> {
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
}
