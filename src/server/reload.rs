//! Putting a changed config in force.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Notify, task::spawn_blocking, time::Instant};

use super::files::{Snapshot, stamps};
use crate::{
    config::{Config, Settings},
    proxy::Gateway,
};

/// How often the config's files are looked at. Polling sees a ConfigMap's symlink swap as it does any edit.
const POLL: Duration = Duration::from_millis(250);

/// Reloads when the files have changed and settled, or when `asked`. It never returns.
pub(super) async fn follow_config(gateway: Arc<Gateway>, started_with: Config, asked: &Notify) {
    let mut in_force = Arc::new(Snapshot::take(&started_with));
    // The files as they were at the last attempt. They may have changed while the gateway was starting.
    let mut tried = if started_with.source.is_stale() { Vec::new() } else { in_force.stamps().to_vec() };
    let (mut last_seen, mut changed_at, mut is_asked) = (tried.clone(), Instant::now(), false);
    loop {
        is_asked |= tokio::time::timeout(POLL, asked.notified()).await.is_ok();
        let seen = stamps(in_force.paths());
        let has_just_changed = seen != last_seen;
        if has_just_changed {
            (last_seen, changed_at) = (seen.clone(), Instant::now());
        }
        if !is_asked && (has_just_changed || seen == tried) {
            continue;
        }
        let (shared, old, before, expected) =
            (gateway.clone(), started_with.clone(), in_force.clone(), seen.clone());
        let still_for = changed_at.elapsed();
        let reloading = spawn_blocking(move || {
            if before.may_be_half_written(still_for, is_asked) {
                return Ok(None);
            }
            let new = before.refuse_emptied().and_then(|()| old.reread().map_err(|it| it.to_string()));
            let snapshot = new.as_ref().ok().map(Snapshot::take);
            // A writer may have started after the checks.
            if stamps(before.paths()) != expected {
                return Ok(None);
            }
            let new = new?;
            shared.reload(&new).map_err(|it| it.to_string())?;
            Ok(snapshot.map(|snapshot| (new, snapshot)))
        });
        match reloading.await.unwrap_or_else(|cause| Err(cause.to_string())) {
            Ok(None) => continue,
            Ok(Some((config, snapshot))) => {
                gateway.metrics.reload(true);
                for setting in needs_restart(&started_with.root, &config.root) {
                    tracing::warn!("`{setting}` has changed, which needs a restart to take effect");
                }
                warn_of_likely_mistakes(&config);
                tracing::info!("config reloaded");
                (tried, in_force) = (snapshot.stamps().to_vec(), Arc::new(snapshot));
            }
            Err(error) => {
                gateway.metrics.reload(false);
                tracing::error!("reload failed, so the old config stays in force: {error}");
                tried = seen;
            }
        }
        is_asked = false;
    }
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

pub(super) fn warn_of_likely_mistakes(config: &Config) {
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
