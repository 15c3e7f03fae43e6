//! Listeners, routes, the upstream client, and the order of a request's steps.

mod body;
mod caller;
mod error;
mod guarded;
mod handler;
mod headers;
mod policies;
mod provider;
mod record;
mod relay;
mod reply;
mod server;
mod stream;
mod upstream;

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering},
};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::sync::Semaphore;

pub use self::{
    body::Body,
    handler::handle,
    policies::{App, Policies},
    server::{listener::Listener, watchdog::Peer},
};
use crate::{
    audit::{Audit, Trouble},
    config::{Config, ConfigError, Problem},
    event::Event,
    limits::Limiter,
    telemetry::{Alerts, Metrics, Otel},
};

/// Work on more bytes than this leaves the reactor, where it would delay other clients by over a millisecond.
const INLINE_BYTES: usize = 128 << 10;

/// Told of each finished request, with its event if it was not clean.
pub type Observer = Box<dyn Fn(Option<&Event>) + Send + Sync>;

/// All that lasts as long as the process. The policies inside it are swapped on a reload.
pub struct Gateway {
    pub audit: Audit,
    pub metrics: Arc<Metrics>,
    pub limiter: Limiter,
    pub observer: OnceLock<Observer>,
    alerts: Alerts,
    otel: Otel,
    policies: ArcSwap<Policies>,
    budget: Arc<body::Budget>,
    scanners: Arc<Semaphore>,
    /// Places for requests under way, of which one HTTP/2 connection can carry many.
    places: Arc<Semaphore>,
    /// Our `Via` entry, by which a request that comes round again is known.
    via: HeaderValue,
    ready: AtomicBool,
}

impl Gateway {
    /// Must be called inside the runtime.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let locate = |problem| config.source.locate(problem);
        let metrics = Arc::new(Metrics::new());
        let policies = Policies::new(config, &metrics)?;
        let alerts = Alerts::start(metrics.clone());
        alerts.configure(&config.root.alerts).map_err(locate)?;
        config.root.audit.location().map_err(locate)?;
        let counted = metrics.clone();
        Ok(Self {
            limiter: Limiter::new(&config.root.limits, metrics.clone()).map_err(locate)?,
            otel: Otel::from_env(&metrics).map_err(|message| locate(Problem::at("", message)))?,
            audit: Audit::start(&config.root.audit, move |trouble| match trouble {
                Trouble::Dropped(count) => counted.events_dropped(count),
                Trouble::WriteFailed => counted.audit_error(),
                Trouble::Reopened => counted.audit_reopened(),
            }),
            metrics,
            alerts,
            observer: OnceLock::new(),
            policies: ArcSwap::from_pointee(policies),
            budget: body::Budget::new(config.root.server.max_buffered.0),
            scanners: Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from))),
            places: Arc::new(Semaphore::new(config.root.server.max_connections.min(Semaphore::MAX_PERMITS))),
            via: headers::own_value(&format!("1.1 promptgate-{:012x}", fastrand::u64(..1 << 48))),
            ready: AtomicBool::new(true),
        })
    }

    pub fn policies(&self) -> Arc<Policies> {
        self.policies.load_full()
    }

    /// Puts a new config in force for new requests, or on an error changes nothing.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let policies = Policies::new(config, &self.metrics)?;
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

    /// Runs work that takes time in proportion to `bytes`: inline if little, or else on a bounded pool.
    async fn compute<T: Send + 'static>(&self, bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
        if bytes <= INLINE_BYTES {
            return work();
        }
        // The job keeps its place in the pool even if its request is cancelled, since it runs on regardless.
        let place = self.scanners.clone().acquire_owned().await;
        match tokio::task::spawn_blocking(move || (work(), place).0)
            .await
            .map_err(|cause| cause.try_into_panic())
        {
            Ok(result) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
