//! A running gateway: its two listeners, reloading, and the drain.

mod files;
mod reload;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::sync::{Notify, oneshot};

use self::reload::{follow_config, warn_of_likely_mistakes};
use crate::{
    admin::Admin,
    config::{self, Config, ConfigError, Settings, Tls},
    net::server_tls,
    proxy::{self, Gateway, Listener},
};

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
            () = admin_listener.evicting().serve(&admin_limits, &gateway.metrics, admin_handler, std::future::pending::<()>()) => {}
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
