//! This process's own counters.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Mutex,
};

use tokio::time::Instant;

use super::{
    caller::Id,
    offenders::Offenders,
    plan::{Plan, Refusal},
    table::Table,
};
use crate::{config::Rate, sync::lock, window::Window};

/// How many callers each table remembers.
pub(super) const CALLERS: u64 = 100_000;

pub(super) struct Local {
    pub offenders: Offenders,
    requests: Table<Window>,
    tokens: Table<Window>,
    /// Never evicted: it has at most one entry for each open request.
    under_way: Mutex<HashMap<Id, u64>>,
}

impl Local {
    pub fn new() -> Self {
        Self {
            offenders: Offenders::new(CALLERS),
            requests: Table::new(CALLERS),
            tokens: Table::new(CALLERS),
            under_way: Mutex::default(),
        }
    }

    /// Counts a request against every limit, or against none. On success the caller owes a `leave`.
    pub fn admit(&self, plan: &Plan, now: Instant) -> Result<(), Refusal> {
        if let Some(lockout) = plan.offender.and_then(|id| self.offenders.lockout(id)) {
            return Err(Refusal::LockedOut(lockout));
        }
        if let Some((id, rate)) = plan.tokens
            && let Some(window) = self.tokens.get(id)
        {
            lock(&window).room(now, rate.max.get(), rate.window.0).map_err(Refusal::Tokens)?;
        }
        let requests = plan.requests.map(|(id, rate)| (self.requests.get_or_default(id), rate));
        // Held until the count is made, so that nobody else takes the room in between.
        let mut requests = requests.as_ref().map(|(window, rate)| (lock(window), rate));
        if let Some((window, rate)) = &mut requests {
            window.room(now, rate.max.get(), rate.window.0).map_err(Refusal::Requests)?;
        }
        if let Some((id, limit)) = plan.concurrent {
            match lock(&self.under_way).entry(id).or_default() {
                count if *count >= limit.max.get() => return Err(Refusal::Concurrent),
                count => *count += 1,
            }
        }
        if let Some((window, rate)) = &mut requests {
            window.add(now, 1, rate.window.0);
        }
        Ok(())
    }

    /// Counts a request that Redis admitted, so that an outage does not start from zero.
    pub fn record(&self, plan: &Plan, now: Instant) {
        if let Some((id, rate)) = plan.requests {
            lock(&self.requests.get_or_default(id)).add(now, 1, rate.window.0);
        }
        if let Some((id, _)) = plan.concurrent {
            *lock(&self.under_way).entry(id).or_default() += 1;
        }
    }

    /// Takes back a request that was counted at `at`.
    pub fn refund(&self, id: Id, at: Instant) {
        if let Some(window) = self.requests.get(id) {
            lock(&window).refund(at);
        }
    }

    pub fn leave(&self, id: Id) {
        if let Entry::Occupied(mut count) = lock(&self.under_way).entry(id) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn spend(&self, id: Id, rate: Rate, tokens: u64) {
        lock(&self.tokens.get_or_default(id)).add(Instant::now(), tokens, rate.window.0);
    }
}
