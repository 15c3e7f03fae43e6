//! The connection to Redis. After one failure nobody waits for it until a background task has it back.

use std::{sync::Arc, time::Duration};

use redis::{FromRedisValue, ScriptInvocation};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::topology::{Connection, Servers};
use crate::{
    config::{Limits, Problem, RedisUrl},
    telemetry::Metrics,
};

const RETRY_EVERY: Duration = Duration::from_millis(500);
const PROBE_EVERY: Duration = Duration::from_secs(1);

type Probe = fn() -> ScriptInvocation<'static>;

pub(super) struct Link {
    state: watch::Sender<State>,
    address: String,
    timeout: Duration,
    metrics: Arc<Metrics>,
}

#[derive(Clone)]
enum State {
    Starting,
    Up(Arc<Connection>),
    Down,
}

impl Link {
    /// Connects in the background. Redis counts as up while it runs `probe` in time.
    pub fn start(
        url: &RedisUrl,
        config: &Limits,
        probe: Probe,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Self>, Problem> {
        let servers = Servers::new(url, config)?;
        metrics.redis_up(false);
        let state = watch::Sender::new(State::Starting);
        let link =
            Arc::new(Self { state, address: url.to_string(), timeout: config.redis_timeout.0, metrics });
        let weak = Arc::downgrade(&link);
        tokio::spawn(async move {
            while let Some(link) = weak.upgrade() {
                let pause = link.tend(&servers, probe).await;
                drop(link);
                sleep(pause).await;
            }
        });
        Ok(link)
    }

    /// Runs a script, or gives up within the timeout. `script` is told whether Redis is a cluster.
    pub async fn run<T: FromRedisValue>(
        &self,
        script: impl FnOnce(bool) -> ScriptInvocation<'static>,
    ) -> Option<T> {
        let mut used = None;
        let attempt = async {
            // Requests that beat the first connection wait for it, so that they are counted exactly too.
            let mut states = self.state.subscribe();
            let state = states.wait_for(|state| !matches!(state, State::Starting)).await.ok()?.clone();
            let State::Up(connection) = state else { return None };
            let connection = used.insert(connection);
            Some(connection.invoke(&script(connection.is_cluster())).await)
        };
        let cause = match timeout(self.timeout, attempt).await {
            Ok(Some(Ok(answer))) => return Some(answer),
            Ok(None) => return None,
            Ok(Some(Err(cause))) => cause.to_string(),
            Err(_) => self.too_slow(),
        };
        // A late failure on an old connection says nothing about its successor.
        let used = used?;
        self.fail(&cause, |state| matches!(state, State::Up(current) if Arc::ptr_eq(current, &used)));
        None
    }

    /// Checks or restores the connection, and says when to do so again.
    async fn tend(&self, servers: &Servers, probe: Probe) -> Duration {
        if matches!(*self.state.borrow(), State::Up(_)) {
            return if self.run::<redis::Value>(|_| probe()).await.is_some() {
                PROBE_EVERY
            } else {
                RETRY_EVERY
            };
        }
        match self.connect(servers, &probe()).await {
            Ok(connection) => {
                self.state.send_modify(|state| {
                    *state = State::Up(Arc::new(connection));
                    self.metrics.redis_up(true);
                });
                tracing::info!(redis = self.address, "Redis is connected; limits and strikes are shared");
                PROBE_EVERY
            }
            Err(cause) => {
                self.fail(&cause, |state| matches!(state, State::Starting));
                RETRY_EVERY
            }
        }
    }

    async fn connect(&self, servers: &Servers, probe: &ScriptInvocation<'_>) -> Result<Connection, String> {
        let connection = servers.connect().await.map_err(|cause| cause.to_string())?;
        let probed = timeout(self.timeout, connection.invoke::<redis::Value>(probe)).await;
        probed.map_err(|_| self.too_slow())?.map_err(|cause| cause.to_string())?;
        Ok(connection)
    }

    /// Marks Redis as down if the state is the expected one, so that an outage is logged once.
    fn fail(&self, cause: &str, expected: impl FnOnce(&State) -> bool) {
        self.metrics.redis_error();
        self.state.send_if_modified(|state| {
            let changed = expected(state);
            if changed {
                *state = State::Down;
                self.metrics.redis_up(false);
                tracing::warn!(redis = self.address, cause, "Redis is unavailable; using local counters");
            }
            changed
        });
    }

    fn too_slow(&self) -> String {
        format!("no answer within {}", humantime::format_duration(self.timeout))
    }
}
