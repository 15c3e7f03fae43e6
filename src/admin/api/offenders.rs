//! The routes that list offenders and lift their lock-outs.

use std::{collections::HashSet, net::IpAddr};

use futures_util::future::join_all;
use http::Request;
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Api, params::limit};
use crate::{
    admin::exchange::{Failure, LARGE_BODY, Query, Reply, json, json_body},
    audit::{Filter, Offender, Offenders},
    limits::{Caller, LockedOut},
};

/// An offender, and how much longer they are locked out.
#[derive(Serialize, Deserialize)]
pub struct Standing {
    #[serde(flatten)]
    pub offender: Offender,
    pub locked_seconds: Option<u64>,
}

impl Api {
    pub(super) async fn offenders(&self, mut query: Query) -> Result<Reply, Failure> {
        let filter = Filter {
            app: query.text("app"),
            user: query.text("user"),
            user_contains: query.text("user_contains"),
            key_id: query.text("key_id"),
            since: query.parsed("since")?.unwrap_or_default(),
            ..Filter::default()
        };
        let (offset, limit) = (query.parsed::<u32>("offset")?.unwrap_or(0), limit(&mut query)?);
        query.finish()?;

        // A lock-out outlives its events, which may have been deleted. Such callers head the list.
        let unrecorded = self.unrecorded_lockouts(&filter).await?;
        let (count, skipped) = (unrecorded.len(), unrecorded.len().min(offset as usize));
        let mut standings: Vec<_> = unrecorded.into_iter().skip(skipped).take(limit).collect();
        let Offenders { page, total } =
            self.store()?.offenders(&filter, offset - skipped as u32, limit).await?;
        let stored = page.into_iter().take(limit - standings.len());
        standings.extend(join_all(stored.map(|offender| self.standing(offender))).await);
        json(&json!({"offenders": standings, "total": total + count as i64}))
    }

    async fn unrecorded_lockouts(&self, filter: &Filter) -> Result<Vec<Standing>, Failure> {
        let describe = |LockedOut { app, key_id, user, address }| Offender {
            app,
            key_id,
            user,
            address: address.to_string(),
            offences: 0,
            last_time: None,
        };
        let mut callers: Vec<_> = self.gateway.limiter.lockouts().await.into_iter().map(describe).collect();
        let mut seen = HashSet::new();
        callers.retain(|it| seen.insert((it.app.clone(), it.key_id.clone(), it.name().to_owned())));
        let callers = self.store()?.without_offences(filter, callers).await?;
        let standings = join_all(callers.into_iter().map(|offender| self.standing(offender))).await;
        Ok(standings.into_iter().filter(|standing| standing.locked_seconds.is_some()).collect())
    }

    async fn standing(&self, offender: Offender) -> Standing {
        let (policies, Offender { app, key_id, user, address, .. }) = (self.gateway.policies(), &offender);
        let left = async {
            let caller = Caller { app, key_id, user: user.as_deref(), address: address.parse().ok()? };
            self.gateway.limiter.lockout(&caller, &policies.get(app)?.settings.strikes).await
        };
        let locked_seconds = left.await.map(|left| left.as_secs_f64().ceil() as u64);
        Standing { offender, locked_seconds }
    }

    pub(super) async fn unlock(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        /// Other keys are ignored, so that an offender or an event can be sent back as it came.
        #[derive(Deserialize)]
        struct Who {
            app: String,
            key_id: String,
            user: Option<String>,
            address: IpAddr,
        }

        let Who { app, key_id, user, address } = json_body(request, LARGE_BODY).await?;
        let (app, limiter) = (self.app(&app)?, &self.gateway.limiter);
        let caller = Caller { app: &app.name, key_id: &key_id, user: user.as_deref(), address };
        let was_locked = limiter.lockout(&caller, &app.settings.strikes).await.is_some();
        limiter.unlock(&caller, &app.settings.strikes).await;
        json(&json!({"was_locked": was_locked}))
    }
}
