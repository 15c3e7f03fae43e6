//! A running gateway: its two listeners, reloading, and the drain.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::sync::{Notify, oneshot};

use crate::{
    admin::Admin,
    config::{self, Config, ConfigError, Settings, Tls},
    net::server_tls,
    proxy::{self, Gateway, Listener},
};

/// How often the config's files are looked at. Polling sees a ConfigMap's symlink swap as it does any edit.
const POLL: Duration = Duration::from_millis(250);
const ADMIN_CONNECTIONS: usize = 256;

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The config cannot be used.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A port could not be bound.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
}

/// A gateway whose ports are bound.
pub struct Server {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) admin: Arc<Admin>,
    /// Asks for a reload.
    pub(crate) reload: Arc<Notify>,
    config: Config,
    listeners: [(Listener, SocketAddr); 2],
}

impl Server {
    /// Compiles the config and then binds both listeners. It needs a Tokio runtime with I/O and time enabled.
    pub async fn bind(config: Config) -> Result<Self, StartError> {
        let Settings { server, admin, .. } = &config.root;
        let tls = |tls: &Option<Tls>| {
            tls.as_ref().map(server_tls).transpose().map_err(|it| config.source.locate(it))
        };
        let (proxy_tls, admin_tls) = (tls(&server.tls)?, tls(&admin.tls)?);
        let gateway = Arc::new(Gateway::new(&config)?);
        let bind = |address, tls| {
            let bound =
                Listener::bind(address, tls).and_then(|listener| listener.address().map(|at| (listener, at)));
            bound.map_err(|cause| StartError::Listen(address, cause))
        };
        let listeners = [bind(server.listen.0, proxy_tls)?, bind(admin.listen.0, admin_tls)?];
        warn_of_likely_mistakes(&config);
        let admin = Arc::new(Admin::new(gateway.clone(), admin.tls.is_some()));
        Ok(Self { gateway, admin, reload: Arc::default(), config, listeners })
    }

    /// Where apps connect.
    pub fn address(&self) -> SocketAddr {
        self.listeners[0].1
    }

    /// Where the dashboard, health checks and metrics are.
    pub fn admin_address(&self) -> SocketAddr {
        self.listeners[1].1
    }

    /// Serves until `shutdown` resolves, reloading the config when its files change. It then lets open
    /// requests finish, up to `server.drain_timeout`, and writes out what is queued.
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Self { gateway, admin, reload, config, listeners: [(proxy, _), (admin_listener, _)] } = self;
        let (limits, is_announced) = (config.root.server.clone(), !config.is_for_one_command());
        let (stop_accepting, stopped) = oneshot::channel();
        let shared = gateway.clone();
        let handler = move |peer, request| proxy::handle(shared.clone(), peer, request);
        let serving = proxy.serve(&limits, &gateway.metrics, handler, stopped);

        let admin_limits = config::Server { max_connections: ADMIN_CONNECTIONS, ..config::Server::default() };
        let admin_handler = move |_, request| {
            let admin = admin.clone();
            async move { admin.handle(request).await }
        };
        let deadline = async {
            shutdown.await;
            let server = gateway.policies().root().settings.server.clone();
            if is_announced {
                tracing::info!("shutting down: open requests have {} to finish", server.drain_timeout);
            }
            gateway.begin_drain();
            tokio::time::sleep(server.drain_delay.0).await;
            let _ = stop_accepting.send(());
            tokio::time::sleep(server.drain_timeout.0).await;
            tracing::warn!("`server.drain_timeout` has passed; cutting the requests that are still open");
        };
        tokio::select! {
            () = serving => {}
            () = deadline => {}
            // Probes are answered to the end.
            () = admin_listener.serve(&admin_limits, &gateway.metrics, admin_handler, std::future::pending::<()>()) => {}
            () = follow_config(gateway.clone(), config, &reload) => {}
        }
        // Requests that were cut write their events as their tasks are dropped.
        tokio::time::sleep(Duration::from_millis(20)).await;
        gateway.flush().await;
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }
}

async fn follow_config(gateway: Arc<Gateway>, started_with: Config, asked: &Notify) {
    let mut files = started_with.files();
    let (mut loaded, mut last_seen) = (stamps(&files), None);
    // The file may have changed while the gateway was starting.
    if started_with.source.is_stale() {
        loaded.clear();
    }
    loop {
        let is_asked = tokio::time::timeout(POLL, asked.notified()).await.is_ok();
        let seen = stamps(&files);
        // A file that is being written must first hold still, or its empty beginning would be loaded.
        let has_settled = seen != loaded && last_seen.replace(seen.clone()).as_ref() == Some(&seen);
        if !is_asked && !has_settled {
            continue;
        }
        (loaded, last_seen) = (seen, None);
        let (shared, old) = (gateway.clone(), started_with.clone());
        let reloading = tokio::task::spawn_blocking(move || {
            old.reread().and_then(|new| shared.reload(&new).map(|()| new))
        });
        match reloading.map(Result::ok).await {
            Some(Ok(config)) => {
                gateway.metrics.reload(true);
                for setting in needs_restart(&started_with.root, &config.root) {
                    tracing::warn!("`{setting}` has changed, which needs a restart to take effect");
                }
                warn_of_likely_mistakes(&config);
                tracing::info!("config reloaded");
                if config.files() != files {
                    files = config.files();
                    loaded = stamps(&files);
                }
            }
            Some(Err(error)) => {
                gateway.metrics.reload(false);
                tracing::error!("reload failed, so the old config stays in force: {error}");
            }
            None => gateway.metrics.reload(false),
        }
    }
}

/// What tells that a file has changed: where its links lead, its time and its size.
fn stamps(files: &[PathBuf]) -> Vec<Option<(PathBuf, std::time::SystemTime, u64)>> {
    let stamp = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some((path.canonicalize().ok()?, metadata.modified().ok()?, metadata.len()))
    };
    files.iter().map(stamp).collect()
}

fn needs_restart(old: &Settings, new: &Settings) -> impl Iterator<Item = &'static str> {
    macro_rules! changed {
        ($($section:ident . $key:ident),+) => {
            [$((concat!(stringify!($section), ".", stringify!($key)), old.$section.$key != new.$section.$key)),+]
        };
    }
    let settings = changed!(
        server.listen,
        server.tls,
        server.max_buffered,
        server.max_connections,
        server.header_timeout,
        server.write_timeout,
        admin.listen,
        admin.tls,
        log.format,
        log.level,
        limits.redis,
        limits.redis_nodes,
        limits.redis_sentinel,
        limits.redis_sentinel_password_env,
        limits.redis_password_env,
        limits.redis_ca_file,
        limits.redis_timeout,
        audit.url,
        audit.url_env,
        audit.retention
    );
    settings.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name))
}

fn warn_of_likely_mistakes(config: &Config) {
    let listen = config.root.server.listen.0;
    for (app, Settings { upstream, callers, .. }) in config.policies() {
        if let Some(doubt) = upstream.doubt() {
            tracing::warn!(app, "check the upstream {}: {doubt}", upstream.url);
        }
        if upstream.api_key_env.is_some() && callers.keys_env.is_none() && !listen.ip().is_loopback() {
            tracing::warn!(
                app,
                "anyone who can reach {listen} can spend the provider's key; require client keys with `[callers] keys_env`"
            );
        }
    }
}
