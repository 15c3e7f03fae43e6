//! What all requests share.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering},
};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::sync::Semaphore;

use super::{body::Budget, caller::ClientKeys, headers, policies::Policies, recent_calls::RecentCalls};
use crate::{
    audit::{Audit, Trouble},
    config::{Config, ConfigError},
    event::Event,
    judge::Verdicts,
    limits::Limiter,
    pool::Pool,
    telemetry::{Alerts, Metrics, Otel},
};

/// Told of each finished request, with its event if it was not clean.
pub type Observer = Box<dyn Fn(Option<&Event>) + Send + Sync>;

/// All that lasts as long as the process. The policies inside it are swapped on a reload.
pub struct Gateway {
    pub audit: Audit,
    pub metrics: Arc<Metrics>,
    pub limiter: Limiter,
    verdicts: Verdicts,
    pub pool: Arc<Pool>,
    pub observer: OnceLock<Observer>,
    pub(super) alerts: Alerts,
    pub(super) otel: Otel,
    pub(super) policies: ArcSwap<Policies>,
    pub(super) budget: Arc<Budget>,
    /// Permits for requests under way, of which one HTTP/2 connection can carry many.
    pub(super) requests: Arc<Semaphore>,
    /// Our `Via` entry, by which a request that comes round again is known.
    pub(super) via: HeaderValue,
    pub(super) admin_token: OnceLock<ClientKeys>,
    pub(super) recent_calls: RecentCalls,
    ready: AtomicBool,
}

impl Gateway {
    /// Must be called inside the runtime.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let locate = |problem| config.source.locate(problem);
        let metrics = Arc::new(Metrics::new());
        let limiter = Limiter::new(&config.root.limits, metrics.clone()).map_err(locate)?;
        let verdicts = Verdicts::new(limiter.shared_store());
        let policies = Policies::new(config, &verdicts, &metrics)?;
        let alerts = Alerts::start(metrics.clone());
        alerts.configure(&config.root.alerts).map_err(locate)?;
        config.root.audit.location().map_err(locate)?;
        let counted = metrics.clone();
        Ok(Self {
            limiter,
            verdicts,
            otel: Otel::from_env(&metrics),
            audit: Audit::start(&config.root.audit, move |trouble| match trouble {
                Trouble::Dropped(count) => counted.events_dropped(count),
                Trouble::WriteFailed => counted.audit_error(),
                Trouble::Reopened => counted.audit_reopened(),
            }),
            metrics,
            alerts,
            observer: OnceLock::new(),
            policies: ArcSwap::from_pointee(policies),
            budget: Budget::new(config.root.server.max_buffered.0),
            pool: Pool::new(std::thread::available_parallelism().map_or(1, usize::from)),
            requests: Arc::new(Semaphore::new(
                config.root.server.max_connections.min(Semaphore::MAX_PERMITS),
            )),
            via: headers::own_value(&format!("1.1 promptgate-{:012x}", fastrand::u64(..1 << 48))),
            admin_token: OnceLock::new(),
            recent_calls: RecentCalls::new(),
            ready: AtomicBool::new(true),
        })
    }

    /// Makes the admin token known to the guard API.
    pub fn set_admin_token(&self, token: &str) {
        self.admin_token.get_or_init(|| ClientKeys::only(token.trim()));
    }

    pub fn policies(&self) -> Arc<Policies> {
        self.policies.load_full()
    }

    /// Puts a new config in force for new requests, or on an error changes nothing.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let policies = Policies::new(config, &self.verdicts, &self.metrics)?;
        self.alerts.configure(&config.root.alerts).map_err(|problem| config.source.locate(problem))?;
        self.policies.store(Arc::new(policies));
        Ok(())
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    pub fn begin_drain(&self) {
        self.ready.store(false, Ordering::Relaxed);
    }

    /// Writes out the events and traces that are still queued.
    pub async fn flush(&self) {
        tokio::join!(self.audit.shutdown(), self.otel.shutdown());
    }
}
