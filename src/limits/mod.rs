//! Rate limits, strikes and lock-outs: counted in this process, and shared through Redis if there is one.
//!
//! While Redis answers it decides, and the local counters follow along so that they can take over.

mod link;
mod local;
mod offenders;
mod shared;
#[cfg(test)]
mod tests;
mod window;

use std::{net::IpAddr, sync::Arc, time::Duration};

use ring::digest;

pub use self::window::Window;
use self::{
    local::Local,
    offenders::Lockout,
    shared::{Lease, Shared},
};
use crate::{
    config::{By, Concurrent, Limits, Problem, Rate, Strikes},
    telemetry::Metrics,
};

/// When a place will be free cannot be known, so this is only a hint.
const RETRY_CONCURRENT: Duration = Duration::from_secs(1);

/// Who a request is from.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub app: &'a str,
    /// A hash of the API key.
    pub key_id: &'a str,
    pub user: Option<&'a str>,
    pub address: IpAddr,
}

/// Why a request is turned away.
#[derive(Clone, Debug, PartialEq)]
pub struct Denied {
    /// A lock-out for blocked prompts, as opposed to a rate limit.
    pub locked_out: bool,
    pub retry_after: Duration,
    /// The count and the window.
    pub detail: String,
}

/// The process's counters. Limits come with each call, so counts outlive a reload.
pub struct Limiter(Arc<Counters>);

struct Counters {
    local: Local,
    shared: Option<Shared>,
}

/// An admitted request. Dropping it frees its place under the concurrency limit.
#[derive(Default)]
pub struct Permit(Option<Box<Held>>);

struct Held {
    counters: Arc<Counters>,
    tokens: Option<(Id, Rate)>,
    place: Option<Id>,
    _lease: Option<Lease>,
}

/// Whose counter it is: the same on every replica, of fixed size, and not open to chosen collisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Id(u128);

/// The counters that one request touches.
#[derive(Default)]
struct Plan {
    offender: Option<Id>,
    requests: Option<(Id, Rate)>,
    tokens: Option<(Id, Rate)>,
    concurrent: Option<(Id, Concurrent)>,
}

#[derive(Clone, Copy)]
enum Refusal {
    LockedOut(Lockout),
    Requests(Duration),
    Tokens(Duration),
    Concurrent,
}

impl Limiter {
    /// Must be called inside the runtime. Redis is connected in the background.
    pub fn new(config: &Limits, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let shared = config.redis.as_ref().map(|url| Shared::start(url, config, metrics)).transpose()?;
        Ok(Self(Arc::new(Counters { local: Local::new(), shared })))
    }

    /// Checks for a lock-out and then the limits. A request that is denied counts against nothing.
    pub async fn admit(
        &self,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
    ) -> Result<Permit, Denied> {
        let admitted = match &self.0.shared {
            Some(shared) => Box::pin(self.admit_shared(shared, caller, limits, strikes)).await,
            None => {
                let plan = self.plan(caller, limits, strikes);
                self.0.local.admit(&plan).map(|()| self.permit(&plan, None))
            }
        };
        admitted.map_err(|refusal| refusal.explain(limits, strikes))
    }

    /// Counts a blocked prompt. With `at_once` it locks the caller out whatever the count.
    pub async fn strike(&self, caller: &Caller<'_>, strikes: &Strikes, at_once: bool) {
        let Some(id) = caller.offender(strikes) else { return };
        let verdict = match &self.0.shared {
            Some(shared) => Box::pin(shared.strike(id, strikes, at_once)).await,
            None => None,
        };
        let offenders = &self.0.local.offenders;
        offenders.strike(id, strikes, at_once);
        if let Some(lockout) = verdict {
            offenders.adopt(id, lockout);
        }
    }

    /// Notes a clean prompt, which wipes the caller's strikes if the policy says so.
    pub async fn clean(&self, caller: &Caller<'_>, strikes: &Strikes) {
        let Some(id) = strikes.clear_on_clean.then(|| caller.offender(strikes)).flatten() else { return };
        self.0.local.offenders.clear_strikes(id);
        if let Some(shared) = &self.0.shared {
            Box::pin(shared.clear_strikes(id)).await;
        }
    }

    /// How much longer the caller is locked out.
    pub async fn lockout(&self, caller: &Caller<'_>, strikes: &Strikes) -> Option<Duration> {
        self.admit(caller, &Limits::default(), strikes).await.err().map(|denied| denied.retry_after)
    }

    /// Ends the caller's lock-out, and forgets their strikes and earlier lock-outs.
    pub async fn unlock(&self, caller: &Caller<'_>, strikes: &Strikes) {
        let Some(id) = caller.offender(strikes) else { return };
        self.0.local.offenders.unlock(id);
        if let Some(shared) = &self.0.shared {
            shared.unlock(id).await;
        }
    }

    async fn admit_shared(
        &self,
        shared: &Shared,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
    ) -> Result<Permit, Refusal> {
        let (local, plan) = (&self.0.local, self.plan(caller, limits, strikes));
        if let Plan { offender: None, requests: None, tokens: None, concurrent: None } = plan {
            return Ok(Permit(None));
        }
        let lease = plan.concurrent.map(|(id, _)| shared.lease(id));
        let carried = plan.offender.and_then(|id| local.offenders.unshared(id));
        match shared.admit(&plan, strikes, carried, lease.as_ref()).await {
            Some(verdict) => {
                if let Some(id) = plan.offender {
                    local.offenders.adopt(id, verdict.err().and_then(Refusal::lockout));
                }
                verdict?;
                local.record(&plan);
            }
            None => local.admit(&plan)?,
        }
        Ok(self.permit(&plan, lease))
    }

    fn plan(&self, caller: &Caller, limits: &Limits, strikes: &Strikes) -> Plan {
        let may_be_locked_out = self.0.shared.is_some() || self.0.local.offenders.any();
        Plan {
            offender: may_be_locked_out.then(|| caller.offender(strikes)).flatten(),
            requests: limits.requests.map(|rate| (caller.id(rate.by), rate)),
            tokens: limits.tokens.map(|rate| (caller.id(rate.by), rate)),
            concurrent: limits.concurrent.map(|limit| (caller.id(limit.by), limit)),
        }
    }

    fn permit(&self, plan: &Plan, lease: Option<Lease>) -> Permit {
        let (tokens, place) = (plan.tokens, plan.concurrent.map(|(id, _)| id));
        let needed = tokens.is_some() || place.is_some();
        Permit(needed.then(|| Box::new(Held { counters: self.0.clone(), tokens, place, _lease: lease })))
    }
}

impl Permit {
    /// Charges the request's tokens, once they are known.
    pub fn spend(&self, tokens: u64) {
        let Some(Held { counters, tokens: Some((id, rate)), .. }) = self.0.as_deref() else { return };
        // More than the whole allowance has the same effect, and would lose precision in Lua.
        let tokens = tokens.min(rate.max.get());
        if tokens > 0 {
            counters.local.spend(*id, *rate, tokens);
            if let Some(shared) = &counters.shared {
                shared.spend(*id, *rate, tokens);
            }
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(id) = self.place {
            self.counters.local.leave(id);
        }
    }
}

impl Caller<'_> {
    /// Nobody, if the end user is unknown: one attacker must not lock out an app that has a single key.
    fn offender(&self, strikes: &Strikes) -> Option<Id> {
        let on = strikes.max > 0 && strikes.window.0.as_millis() > 0;
        let known = strikes.by != By::User || self.user.is_some_and(|user| !user.is_empty());
        (on && known).then(|| self.id(strikes.by))
    }

    /// A key's requests without an end user count as one user, so leaving the id out escapes no limit.
    fn id(&self, by: By) -> Id {
        let mut hash = digest::Context::new(&digest::SHA256);
        let mut part = |bytes: &[u8]| {
            hash.update(&(bytes.len() as u32).to_le_bytes());
            hash.update(bytes);
        };
        part(self.app.as_bytes());
        part(by.as_str().as_bytes());
        match (by, self.address.to_canonical()) {
            (By::App, _) => {}
            (By::Key, _) => part(self.key_id.as_bytes()),
            (By::User, _) => {
                part(self.key_id.as_bytes());
                part(self.user.unwrap_or_default().as_bytes());
            }
            (By::Address, IpAddr::V4(address)) => part(&address.octets()),
            // One subscriber has a whole /64 to pick from.
            (By::Address, IpAddr::V6(address)) => part(&address.octets()[..8]),
        }
        Id(hash.finish().as_ref()[..16].iter().fold(0, |id, byte| id << 8 | u128::from(*byte)))
    }
}

impl Refusal {
    fn lockout(self) -> Option<Lockout> {
        match self {
            Self::LockedOut(lockout) => Some(lockout),
            _ => None,
        }
    }

    fn explain(self, limits: &Limits, strikes: &Strikes) -> Denied {
        let counted = |count: u64, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let rate = |rate: Option<Rate>, noun| {
            rate.map(|Rate { max, window, by }| format!("{} in {window} per {by}", counted(max.get(), noun)))
        };
        let (retry_after, detail) = match self {
            Self::LockedOut(Lockout { left, strikes: count }) => {
                (left, Some(format!("{} in {}", counted(count, "blocked prompt"), strikes.window)))
            }
            Self::Requests(wait) => (wait, rate(limits.requests, "request")),
            Self::Tokens(wait) => (wait, rate(limits.tokens, "token")),
            Self::Concurrent => {
                let words =
                    |Concurrent { max, by }| format!("{} at once per {by}", counted(max.get(), "request"));
                (RETRY_CONCURRENT, limits.concurrent.map(words))
            }
        };
        Denied { locked_out: self.lockout().is_some(), retry_after, detail: detail.unwrap_or_default() }
    }
}
