//! The JSON API under `/admin/api/`, for callers who have been admitted.

mod events;
mod offenders;
mod params;
mod playground;

use std::sync::Arc;

use http::{Method, Request};
use hyper::body::Incoming;
use serde_json::json;
use tokio::sync::Semaphore;

pub use self::offenders::Standing;
use super::{
    costs::costs,
    exchange::{Failure, Query, Reply, json},
};
use crate::{
    audit::Store,
    config::unknown,
    proxy::{App, Gateway},
};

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
            (Method::GET, ["groups"]) => self.groups(query).await,
            (Method::PUT, ["mark"]) => self.mark_all(query, request).await,
            (Method::GET, ["snippet"]) => self.snippet_for_all(query).await,
            (Method::GET, ["export"]) => self.export(query).await,
            (Method::GET, ["offenders"]) => self.offenders(query).await,
            (Method::POST, ["unlock"]) => self.unlock(request).await,
            (Method::POST, ["scan"]) => self.scan(request).await,
            (_, ["events"]) => Err(Failure::wrong_method("GET, DELETE")),
            (_, ["mark"] | ["events", _, "mark"]) => Err(Failure::wrong_method("PUT")),
            (_, ["unlock" | "scan"]) => Err(Failure::wrong_method("POST")),
            (_, ["status" | "overview" | "export" | "offenders" | "groups" | "snippet"])
            | (_, ["events", _] | ["events", _, "snippet"]) => Err(Failure::wrong_method("GET")),
            _ => Err(Failure::not_found("the admin API has no such route")),
        }
    }

    fn status(&self) -> Result<Reply, Failure> {
        let (policies, audit) = (self.gateway.policies(), &self.gateway.audit);
        let apps: Vec<_> =
            policies.iter().map(|app| json!({"name": app.name, "mode": app.settings.mode})).collect();
        json(&json!({
            "costs": costs(&self.gateway.metrics),
            "version": env!("CARGO_PKG_VERSION"),
            "apps": apps,
            "store": audit.store().ok().map(|store| store.url().to_string()),
            "store_problem": audit.problem(),
        }))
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
