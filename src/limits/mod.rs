//! Rate limits, strikes and lock-outs: counted in this process, and shared through Redis if there is one.
//!
//! While Redis answers it decides, and the local counters follow along so that they can take over.

mod caller;
mod link;
mod local;
mod offenders;
mod plan;
mod shared;
mod table;
#[cfg(test)]
mod tests;
mod topology;

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::Instant;

pub use self::{
    caller::{Caller, Fingerprint, LockedOut},
    plan::Denied,
    shared::Shared as SharedStore,
};
use self::{
    local::Local,
    plan::{Plan, Refusal},
    shared::{Receipt, Shared},
};
use crate::{
    config::{By, Limits, Problem, Strikes},
    sync::lock,
    telemetry::Metrics,
};

const LISTED_LOCKOUTS: usize = 1_000;

/// The process's counters. Limits come with each call, so counts outlive a reload.
pub struct Limiter(Arc<Counters>);

struct Counters {
    local: Local,
    shared: Option<Shared>,
    /// The latest lock-outs that began here, newest first.
    listed: Mutex<VecDeque<LockedOut>>,
}

/// An admitted request. It counts against the concurrency limit until it is dropped.
#[derive(Default)]
pub struct Permit {
    /// One for each step of admission that counted something.
    admissions: Vec<Admission>,
    /// Whether the counters by user have yet to be checked.
    awaits_user: bool,
}

/// What one step of admission counted.
struct Admission {
    counters: Arc<Counters>,
    plan: Plan,
    at: Instant,
    receipt: Option<Receipt>,
}

impl Limiter {
    /// Must be called inside the runtime. Redis is connected in the background.
    pub fn new(config: &Limits, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let shared = config.redis.as_ref().map(|url| Shared::start(url, config, metrics)).transpose()?;
        Ok(Self(Arc::new(Counters { local: Local::new(), shared, listed: Mutex::default() })))
    }

    /// The connection to Redis, if there is one, for verdicts.
    pub fn shared_store(&self) -> Option<Shared> {
        self.0.shared.clone()
    }

    /// Checks for a lock-out and then the limits, in one step. A denied request counts against nothing.
    pub async fn admit(
        &self,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
    ) -> Result<Permit, Denied> {
        let admission = self.admit_by(caller, limits, strikes, |_| true).await?;
        Ok(Permit { admissions: Vec::from_iter(admission), awaits_user: false })
    }

    /// The first of two steps, for a request whose unread body may name the end user. It checks all but the
    /// counters by user, and those too if the caller already has one.
    pub async fn admit_before_body(
        &self,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
    ) -> Result<Permit, Denied> {
        let awaits_user = !caller.has_user();
        let wanted: fn(By) -> bool = if awaits_user { |by| by != By::User } else { |_| true };
        let admission = self.admit_by(caller, limits, strikes, wanted).await?;
        Ok(Permit { admissions: Vec::from_iter(admission), awaits_user })
    }

    /// The second step, with the end user that the body named, if any. A denial takes back what the first
    /// step counted.
    pub async fn admit_after_body(
        &self,
        permit: &mut Permit,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
    ) -> Result<(), Denied> {
        if !std::mem::take(&mut permit.awaits_user) {
            return Ok(());
        }
        match self.admit_by(caller, limits, strikes, |by| by == By::User).await {
            Ok(admission) => {
                permit.admissions.extend(admission);
                Ok(())
            }
            Err(denied) => {
                if let Some(first) = permit.admissions.pop() {
                    Box::pin(first.refund()).await;
                }
                Err(denied)
            }
        }
    }

    /// Counts a blocked prompt. With `at_once` it locks the caller out whatever the count.
    /// A `text` that already has a strike in the window earns no other.
    pub async fn strike_for(
        &self,
        caller: &Caller<'_>,
        strikes: &Strikes,
        at_once: bool,
        text: Option<Fingerprint>,
    ) {
        let Some(id) = caller.offender(strikes) else { return };
        let verdict = match &self.0.shared {
            Some(shared) => Box::pin(shared.of(caller.app).strike(id, strikes, at_once, text)).await,
            None => None,
        };
        let offenders = &self.0.local.offenders;
        offenders.strike(id, strikes, at_once, text);
        if let Some(lockout) = verdict {
            offenders.adopt(id, lockout);
        }
        if let Some(lockout) = offenders.lockout(id) {
            Box::pin(self.list(caller.into(), lockout.left)).await;
        }
    }

    /// The callers of the latest lock-outs, on any replica. Some may have ended since: `lockout` tells.
    pub async fn lockouts(&self) -> Vec<LockedOut> {
        let mut all = Vec::from(lock(&self.0.listed).clone());
        if let Some(shared) = &self.0.shared {
            let elsewhere = shared.lockouts().await;
            all.retain(|caller| !elsewhere.contains(caller));
            all.splice(..0, elsewhere);
        }
        all.truncate(LISTED_LOCKOUTS);
        all
    }

    async fn list(&self, caller: LockedOut, left: Duration) {
        if let Some(shared) = &self.0.shared {
            shared.list_lockout(&caller, left, LISTED_LOCKOUTS).await;
        }
        let mut listed = lock(&self.0.listed);
        listed.retain(|other| *other != caller);
        listed.push_front(caller);
        listed.truncate(LISTED_LOCKOUTS);
    }

    /// Notes a clean prompt, which wipes the caller's strikes if the policy says so.
    pub async fn clean(&self, caller: &Caller<'_>, strikes: &Strikes) {
        let Some(id) = strikes.clear_on_clean.then(|| caller.offender(strikes)).flatten() else { return };
        self.0.local.offenders.clear_strikes(id);
        if let Some(shared) = &self.0.shared {
            Box::pin(shared.of(caller.app).clear_strikes(id)).await;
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
            shared.of(caller.app).unlock(id).await;
        }
    }

    /// Checks the counters whose `by` is `wanted`, and counts the request against all of them or none.
    async fn admit_by(
        &self,
        caller: &Caller<'_>,
        limits: &Limits,
        strikes: &Strikes,
        wanted: fn(By) -> bool,
    ) -> Result<Option<Admission>, Denied> {
        let Counters { local, shared, .. } = &*self.0;
        let may_be_locked_out = shared.is_some() || local.offenders.any_locked_out();
        let plan = Plan::new(caller, limits, may_be_locked_out.then_some(strikes), wanted);
        if plan.offender.is_none() && plan.counts_nothing() {
            return Ok(None);
        }
        let verdict = match shared {
            Some(shared) => {
                let carried = plan.offender.and_then(|id| local.offenders.unshared(id));
                Box::pin(shared.of(caller.app).admit(&plan, strikes, carried)).await
            }
            None => None,
        };
        let (at, explain) = (Instant::now(), |refusal: Refusal| refusal.explain(limits, strikes));
        let receipt = match verdict {
            Some(verdict) => {
                if let Some(id) = plan.offender {
                    local.offenders.adopt(id, verdict.as_ref().err().and_then(|refusal| refusal.lockout()));
                }
                let receipt = verdict.map_err(explain)?;
                local.record(&plan, at);
                Some(receipt)
            }
            None => {
                local.admit(&plan, at).map_err(explain)?;
                shared.as_ref().map(|shared| shared.of(caller.app).receipt(&plan))
            }
        };
        Ok((!plan.counts_nothing()).then(|| Admission { counters: self.0.clone(), plan, at, receipt }))
    }
}

impl Permit {
    /// Charges the request's tokens, once they are known.
    pub fn spend(&self, tokens: u64) {
        for Admission { counters, plan, receipt, .. } in &self.admissions {
            let Some((id, rate)) = plan.tokens.filter(|_| tokens > 0) else { continue };
            // More than the whole allowance has the same effect, and would lose precision in Lua.
            let tokens = tokens.min(rate.max.get());
            counters.local.spend(id, rate, tokens);
            if let Some(receipt) = receipt {
                receipt.spend(id, rate, tokens);
            }
        }
    }
}

impl Admission {
    async fn refund(self) {
        let Some((id, rate)) = self.plan.requests else { return };
        self.counters.local.refund(id, self.at);
        if let Some(receipt) = &self.receipt {
            receipt.refund(id, rate).await;
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if let Some((id, _)) = self.plan.concurrent {
            self.counters.local.leave(id);
        }
    }
}
