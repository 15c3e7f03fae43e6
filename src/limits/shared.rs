//! Counters shared through Redis: the calls into `shared.lua`.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::{Script, ScriptInvocation};
use tokio::{runtime::Handle, sync::oneshot};

use super::{Id, Plan, Refusal, link::Link, offenders::Lockout};
use crate::{
    config::{Limits, Problem, Rate, RedisUrl, Strikes},
    telemetry::Metrics,
};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("shared.lua")));

/// The number is the version of the stored format.
const PREFIX: &str = "promptgate:1";
/// How long a replica that died keeps its places under a concurrency limit.
const LEASE: Duration = Duration::from_secs(15);
const RENEW_EVERY: Duration = Duration::from_secs(5);

/// Calls that return an `Option` give `None` when Redis did not answer.
#[derive(Clone)]
pub(super) struct Shared {
    link: Arc<Link>,
    runtime: Handle,
    metrics: Arc<Metrics>,
}

/// A place under a concurrency limit. It is renewed while this lives, and given back when it is dropped.
pub(super) struct Lease {
    holder: String,
    _alive: oneshot::Sender<()>,
}

impl Shared {
    pub fn start(url: &RedisUrl, config: &Limits, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let probe = operation("probe", [format!("{PREFIX}:probe")]);
        let link = Link::start(url, config, probe, metrics.clone())?;
        Ok(Self { link, runtime: Handle::current(), metrics })
    }

    /// `carried` is a lock-out that began while Redis was away, which it now takes over.
    pub async fn admit(
        &self,
        plan: &Plan,
        strikes: &Strikes,
        carried: Option<Lockout>,
        lease: Option<&Lease>,
    ) -> Option<Result<(), Refusal>> {
        let rate = |limit: Option<(Id, Rate)>| {
            limit.map_or((0, 0), |(_, rate)| (rate.max.get(), millis(rate.window.0)))
        };
        let keys = [
            ("lockout", plan.offender),
            ("tokens", plan.tokens.map(|(id, _)| id)),
            ("requests", plan.requests.map(|(id, _)| id)),
            ("leases", plan.concurrent.map(|(id, _)| id)),
        ];
        let mut script = operation("admit", keys.map(|(kind, id)| key(kind, id.unwrap_or(Id(0)))));
        script
            .arg(plan.offender.is_some())
            .arg(carried.map_or((0, 0), |lockout| (millis(lockout.left), lockout.strikes)))
            .arg(memory(strikes))
            .arg(rate(plan.tokens))
            .arg(rate(plan.requests))
            .arg(plan.concurrent.map_or(0, |(_, limit)| limit.max.get()))
            .arg(lease.map_or("", |lease| &lease.holder))
            .arg(millis(LEASE));
        let verdict = self.run(&script).await;
        if verdict.is_none() {
            self.metrics.redis_fallback();
        }
        verdict
    }

    /// Returns the lock-out that the caller is now under, if any.
    pub async fn strike(&self, id: Id, strikes: &Strikes, at_once: bool) -> Option<Option<Lockout>> {
        let mut script = operation("strike", [key("lockout", id), key("strikes", id)]);
        script.arg((strikes.max, millis(strikes.window.0), at_once));
        script.arg((strikes.escalation, millis(strikes.max_lockout.0), memory(strikes)));
        Some(self.run(&script).await?.err().and_then(Refusal::lockout))
    }

    pub async fn clear_strikes(&self, id: Id) {
        self.run(&operation("forget", [key("strikes", id)])).await;
    }

    pub async fn unlock(&self, id: Id) {
        self.run(&operation("forget", [key("lockout", id), key("strikes", id)])).await;
    }

    pub fn spend(&self, id: Id, rate: Rate, tokens: u64) {
        let mut script = operation("spend", [key("tokens", id)]);
        script.arg((millis(rate.window.0), tokens));
        let shared = self.clone();
        self.runtime.spawn(async move { shared.run(&script).await });
    }

    /// Made before the place is asked for, so that a request dropped while it waits still gives it back.
    pub fn lease(&self, id: Id) -> Lease {
        let (alive, mut dropped) = oneshot::channel();
        let holder = format!("{:032x}", fastrand::u128(..));
        let [mut renew, mut release] = ["renew", "release"].map(|name| operation(name, [key("leases", id)]));
        renew.arg((&holder, millis(LEASE)));
        release.arg(&holder);
        let shared = self.clone();
        self.runtime.spawn(async move {
            while tokio::time::timeout(RENEW_EVERY, &mut dropped).await.is_err() {
                shared.run(&renew).await;
            }
            shared.run(&release).await;
        });
        Lease { holder, _alive: alive }
    }

    async fn run(&self, script: &ScriptInvocation<'_>) -> Option<Result<(), Refusal>> {
        let (verdict, millis, strikes): (String, u64, u64) = self.link.run(script).await?;
        let left = Duration::from_millis(millis);
        Some(match &*verdict {
            "locked" => Err(Refusal::LockedOut(Lockout { left, strikes })),
            "tokens" => Err(Refusal::Tokens(left)),
            "requests" => Err(Refusal::Requests(left)),
            "concurrent" => Err(Refusal::Concurrent),
            _ => Ok(()),
        })
    }
}

fn operation<const N: usize>(name: &str, keys: [String; N]) -> ScriptInvocation<'static> {
    let mut script = SCRIPT.arg(name);
    script.key(&keys[..]);
    script
}

fn key(kind: &str, id: Id) -> String {
    format!("{PREFIX}:{kind}:{:032x}", id.0)
}

/// How long a lock-out is kept after its end, which only escalation needs.
fn memory(strikes: &Strikes) -> u64 {
    if strikes.escalation > 1.0 { millis(strikes.max_lockout.0) } else { 0 }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
