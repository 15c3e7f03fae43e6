//! Counters and verdicts shared through Redis: the calls into `shared.lua`.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use redis::{FromRedisValue, Script, ScriptInvocation, ToRedisArgs};
use tokio::{runtime::Handle, sync::oneshot};

use super::{
    caller::{Fingerprint, Id, LockedOut},
    link::Link,
    offenders::{Lockout, REMEMBERED_TEXTS},
    plan::{Plan, Refusal},
};
use crate::{
    config::{Limits, Problem, Rate, RedisUrl, Strikes},
    sync::lock,
    telemetry::Metrics,
};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("shared.lua")));

/// The number is the version of the stored format.
const PREFIX: &str = "promptgate:1";
/// How long the requests of a replica that died still count against a concurrency limit.
const LEASE: Duration = Duration::from_secs(15);
const RENEW_EVERY: Duration = Duration::from_secs(5);
/// A client's next request can reach Redis before another replica has given back the lease of its last.
/// So a request that finds the concurrency limit reached asks again after each of these pauses.
const LEASE_PAUSES: [Duration; 3] =
    [Duration::from_millis(5), Duration::from_millis(25), Duration::from_millis(100)];

#[derive(Clone)]
pub struct Shared(Arc<Inner>);

struct Inner {
    link: Arc<Link>,
    runtime: Handle,
    metrics: Arc<Metrics>,
    /// Leases that have ended here, until Redis is known to have heard. Each admission takes them along.
    ended: Mutex<BTreeSet<(Id, u128)>>,
}

/// One app's counters. Calls that return an `Option` give `None` when Redis did not answer.
#[derive(Clone)]
pub(super) struct AppCounters {
    shared: Arc<Inner>,
    app: Arc<str>,
}

/// What is left to tell Redis about an admitted request.
pub(super) struct Receipt {
    counters: AppCounters,
    /// When Redis counted the request, on its own clock.
    counted_at: Option<u64>,
    lease: Option<Lease>,
}

/// One request's share of a concurrency limit. It is renewed while this lives, and ends when it is dropped.
struct Lease {
    shared: Arc<Inner>,
    id: Id,
    holder: u128,
    /// Taken to report that Redis refused the lease, so that there is nothing to give back.
    refused: Option<oneshot::Sender<()>>,
}

impl Shared {
    pub(super) fn start(url: &RedisUrl, config: &Limits, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let probe = || {
            let mut script = SCRIPT.arg("probe");
            script.key(format!("{PREFIX}:probe"));
            script
        };
        let link = Link::start(url, config, probe, metrics.clone())?;
        Ok(Self(Arc::new(Inner { link, runtime: Handle::current(), metrics, ended: Mutex::default() })))
    }

    /// An outside model's verdict, which is then kept for `lifetime` again.
    pub async fn get(&self, hash: &str, lifetime: Duration) -> Option<String> {
        self.run("recall", &format!("verdict:{hash}"), millis(lifetime)).await?
    }

    /// Returns the verdict that was there already, if any.
    pub async fn put_if_absent(&self, hash: &str, verdict: &str, lifetime: Duration) -> Option<String> {
        self.run("remember", &format!("verdict:{hash}"), (verdict, millis(lifetime))).await?
    }

    pub(super) async fn list_lockout(&self, caller: &LockedOut, left: Duration, most: usize) {
        let caller = serde_json::to_string(caller).unwrap_or_default();
        self.run::<redis::Value>("list", "lockouts", (caller, millis(left), most)).await;
    }

    /// The one that ends last comes first.
    pub(super) async fn lockouts(&self) -> Vec<LockedOut> {
        let listed: Vec<String> = self.run("listed", "lockouts", 0).await.unwrap_or_default();
        listed.iter().filter_map(|caller| serde_json::from_str(caller).ok()).collect()
    }

    /// Runs an operation on one key that belongs to no app.
    async fn run<T: FromRedisValue>(
        &self,
        operation: &str,
        key: &str,
        arguments: impl ToRedisArgs,
    ) -> Option<T> {
        let mut script = SCRIPT.arg(operation);
        script.key(format!("{PREFIX}:{key}")).arg(arguments);
        self.0.link.run(|_| script).await
    }

    pub(super) fn of(&self, app: &str) -> AppCounters {
        AppCounters { shared: self.0.clone(), app: app.into() }
    }
}

impl AppCounters {
    /// `carried` is a lock-out that began while Redis was away, which it now takes over.
    pub async fn admit(
        self,
        plan: &Plan,
        strikes: &Strikes,
        carried: Option<Lockout>,
    ) -> Option<Result<Receipt, Refusal>> {
        // Made first, so that a request that is dropped while it waits still gives its lease back.
        let mut receipt = self.receipt(plan);
        let mut pauses = LEASE_PAUSES.into_iter();
        loop {
            match self.try_admit(plan, strikes, carried, receipt.lease.as_ref()).await {
                None => {
                    self.shared.metrics.redis_fallback();
                    return None;
                }
                Some(Ok(now)) => return Some(Ok(Receipt { counted_at: Some(now), ..receipt })),
                Some(Err(refusal)) => {
                    match pauses.next().filter(|_| matches!(refusal, Refusal::Concurrent)) {
                        Some(pause) => tokio::time::sleep(pause).await,
                        None => {
                            if let Some(refused) =
                                receipt.lease.as_mut().and_then(|lease| lease.refused.take())
                            {
                                let _ = refused.send(());
                            }
                            return Some(Err(refusal));
                        }
                    }
                }
            }
        }
    }

    /// For a request that Redis has not counted. Its lease starts with the first renewal that gets through.
    pub fn receipt(&self, plan: &Plan) -> Receipt {
        let lease = plan.concurrent.map(|(id, _)| self.lease(id));
        Receipt { counters: self.clone(), counted_at: None, lease }
    }

    /// Returns the lock-out that the caller is now under, if any.
    pub async fn strike(
        self,
        id: Id,
        strikes: &Strikes,
        at_once: bool,
        text: Option<Fingerprint>,
    ) -> Option<Option<Lockout>> {
        let keys = [("lockout", id), ("strikes", id), ("texts", id)];
        let verdict = self.run("strike", &keys, |script| {
            script.arg((strikes.max, millis(strikes.window.0), at_once));
            script.arg((strikes.escalation, millis(strikes.max_lockout.0), memory(strikes)));
            script.arg((text.map(|text| format!("{:016x}", text.0)).unwrap_or_default(), REMEMBERED_TEXTS));
        });
        Some(verdict.await?.err().and_then(Refusal::lockout))
    }

    pub async fn clear_strikes(self, id: Id) {
        self.run("forget", &[("strikes", id), ("texts", id)], |_| {}).await;
    }

    pub async fn unlock(self, id: Id) {
        self.run("forget", &[("lockout", id), ("strikes", id), ("texts", id)], |_| {}).await;
    }

    async fn try_admit(
        &self,
        plan: &Plan,
        strikes: &Strikes,
        carried: Option<Lockout>,
        lease: Option<&Lease>,
    ) -> Option<Result<u64, Refusal>> {
        let rate = |limit: Option<(Id, Rate)>| {
            limit.map_or((0, 0), |(_, rate)| (rate.max.get(), millis(rate.window.0)))
        };
        let keys = [
            ("lockout", plan.offender),
            ("tokens", plan.tokens.map(|(id, _)| id)),
            ("requests", plan.requests.map(|(id, _)| id)),
            ("leases", plan.concurrent.map(|(id, _)| id)),
        ];
        let arguments = |script: &mut ScriptInvocation| {
            script
                .arg(plan.offender.is_some())
                .arg(carried.map_or((0, 0), |lockout| (millis(lockout.left), lockout.strikes)))
                .arg(memory(strikes))
                .arg(rate(plan.tokens))
                .arg(rate(plan.requests))
                .arg(plan.concurrent.map_or(0, |(_, limit)| limit.max.get()))
                .arg(lease.map(|lease| hex(lease.holder)).unwrap_or_default())
                .arg(millis(LEASE));
            if let Some(&Lease { id, .. }) = lease {
                for (_, holder) in lock(&self.shared.ended).range((id, 0)..=(id, u128::MAX)) {
                    script.arg(hex(*holder));
                }
            }
        };
        self.run("admit", &keys.map(|(kind, id)| (kind, id.unwrap_or(Id(0)))), arguments).await
    }

    fn lease(&self, id: Id) -> Lease {
        let (refused, mut ended) = oneshot::channel();
        let (holder, counters) = (fastrand::u128(..), self.clone());
        self.shared.runtime.spawn(async move {
            let keys = [("leases", id)];
            let was_refused = loop {
                match tokio::time::timeout(RENEW_EVERY, &mut ended).await {
                    Ok(ended) => break ended.is_ok(),
                    Err(_) => {
                        _ = counters.run("renew", &keys, |it| _ = it.arg((hex(holder), millis(LEASE)))).await
                    }
                }
            };
            if !was_refused {
                counters.run("release", &keys, |script| _ = script.arg(hex(holder))).await;
                lock(&counters.shared.ended).remove(&(id, holder));
            }
        });
        Lease { shared: self.shared.clone(), id, holder, refused: Some(refused) }
    }

    /// Gives the time on Redis's clock, unless the operation refuses.
    async fn run(
        &self,
        operation: &str,
        keys: &[(&str, Id)],
        arguments: impl FnOnce(&mut ScriptInvocation),
    ) -> Option<Result<u64, Refusal>> {
        let script = |is_cluster| {
            let mut script = SCRIPT.arg(operation);
            // A script's keys must be in one slot of a cluster, which the name in braces chooses.
            let tag = if is_cluster { format!("{{{}}}:", self.app) } else { String::new() };
            for (kind, id) in keys {
                script.key(format!("{PREFIX}:{tag}{kind}:{}", hex(id.0)));
            }
            arguments(&mut script);
            script
        };
        let (verdict, millis, strikes): (String, u64, u64) = self.shared.link.run(script).await?;
        let left = Duration::from_millis(millis);
        Some(match &*verdict {
            "locked" => Err(Refusal::LockedOut(Lockout { left, strikes })),
            "tokens" => Err(Refusal::Tokens(left)),
            "requests" => Err(Refusal::Requests(left)),
            "concurrent" => Err(Refusal::Concurrent),
            _ => Ok(millis),
        })
    }
}

impl Receipt {
    pub fn spend(&self, id: Id, rate: Rate, tokens: u64) {
        let counters = self.counters.clone();
        self.counters.shared.runtime.spawn(async move {
            counters.run("spend", &[("tokens", id)], |it| _ = it.arg((millis(rate.window.0), tokens))).await
        });
    }

    /// Takes the request out of its window.
    pub async fn refund(&self, id: Id, rate: Rate) {
        if let Some(at) = self.counted_at {
            self.counters
                .run("refund", &[("requests", id)], |it| _ = it.arg((millis(rate.window.0), at)))
                .await;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.refused.is_some() {
            lock(&self.shared.ended).insert((self.id, self.holder));
        }
    }
}

fn hex(number: u128) -> String {
    format!("{number:032x}")
}

/// How long a lock-out is kept after its end, which only escalation needs.
fn memory(strikes: &Strikes) -> u64 {
    if strikes.escalation > 1.0 { millis(strikes.max_lockout.0) } else { 0 }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
