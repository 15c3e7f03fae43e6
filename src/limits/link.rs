//! The connection to Redis. After one failure nobody waits for it until a background task has it back.

use std::{sync::Arc, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ConnectionInfo, FromRedisValue, ScriptInvocation, TlsCertificates,
    aio::MultiplexedConnection,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    config::{Limits, Problem, RedisUrl},
    net::client_tls,
    telemetry::Metrics,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(500);
const PROBE_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Link {
    state: watch::Sender<State>,
    address: String,
    timeout: Duration,
    metrics: Arc<Metrics>,
}

#[derive(Clone)]
enum State {
    Starting,
    Up(Arc<MultiplexedConnection>),
    Down,
}

impl Link {
    /// Connects in the background. Redis counts as up while it runs `probe` in time.
    pub fn start(
        url: &RedisUrl,
        config: &Limits,
        probe: ScriptInvocation<'static>,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Self>, Problem> {
        let client = client(url, config)?;
        metrics.redis_up(false);
        let state = watch::Sender::new(State::Starting);
        let link =
            Arc::new(Self { state, address: url.to_string(), timeout: config.redis_timeout.0, metrics });
        let weak = Arc::downgrade(&link);
        tokio::spawn(async move {
            while let Some(link) = weak.upgrade() {
                let pause = link.tend(&client, &probe).await;
                drop(link);
                sleep(pause).await;
            }
        });
        Ok(link)
    }

    /// Runs a script, or gives up within the timeout.
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Option<T> {
        let mut used = None;
        let attempt = async {
            // Requests that beat the first connection wait for it, so that they are counted exactly too.
            let mut states = self.state.subscribe();
            let state = states.wait_for(|state| !matches!(state, State::Starting)).await.ok()?.clone();
            let State::Up(connection) = state else { return None };
            let mut connection = MultiplexedConnection::clone(used.insert(connection));
            Some(script.invoke_async(&mut connection).await)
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
    async fn tend(&self, client: &Client, probe: &ScriptInvocation<'_>) -> Duration {
        if matches!(*self.state.borrow(), State::Up(_)) {
            return if self.run::<redis::Value>(probe).await.is_some() { PROBE_EVERY } else { RETRY_EVERY };
        }
        match self.connect(client, probe).await {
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

    async fn connect(
        &self,
        client: &Client,
        probe: &ScriptInvocation<'_>,
    ) -> Result<MultiplexedConnection, String> {
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&options);
        let mut connection = connecting.await.map_err(|cause| cause.to_string())?;
        let probed = timeout(self.timeout, probe.invoke_async::<redis::Value>(&mut connection)).await;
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

fn client(url: &RedisUrl, config: &Limits) -> Result<Client, Problem> {
    let unusable =
        |cause: redis::RedisError| Problem::at("redis", format!("cannot use Redis at {url}: {cause}"));
    let mut info: ConnectionInfo = url.expose().parse().map_err(unusable)?;
    if let Some(variable) = &config.redis_password_env {
        let settings = info.redis_settings().clone().set_password(variable.read()?);
        info = info.set_redis_settings(settings);
    }
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    let info = info.set_tcp_settings(tcp);
    let Some(path) = &config.redis_ca_file else { return Client::open(info).map_err(unusable) };

    // The Redis client would accept a file with no certificate in it, and then trust nobody.
    client_tls(Some(path)).map_err(|problem| Problem::at("redis_ca_file", problem.message))?;
    let pem = std::fs::read(path)
        .map_err(|cause| Problem::at("redis_ca_file", format!("cannot read {}: {cause}", path.display())))?;
    Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem) }).map_err(unusable)
}
