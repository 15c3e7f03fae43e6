//! Each app's policy, compiled and ready to serve.

use std::sync::Arc;

use super::{caller::ClientKeys, provider::Provider, upstream::Upstream};
use crate::{
    config::{Config, ConfigError, DEFAULT_APP, Problem, Settings},
    inspect::Inspector,
    judge::Verdicts,
    telemetry::Metrics,
};

/// The default app, then the named ones.
pub struct Policies(Vec<Arc<App>>);

/// One policy. A request keeps the one it started with, through any reload.
pub struct App {
    pub name: String,
    pub settings: Settings,
    pub inspector: Inspector,
    pub(super) provider: Provider,
    pub(super) upstream: Upstream,
    pub(super) client_keys: Option<ClientKeys>,
}

impl Policies {
    pub fn new(config: &Config, verdicts: &Verdicts, metrics: &Arc<Metrics>) -> Result<Self, ConfigError> {
        let apps = config
            .policies()
            .map(|(name, settings)| App::new(name.unwrap_or(DEFAULT_APP), settings, verdicts, metrics));
        let apps = apps.map(|app| app.map(Arc::new)).collect::<Result<_, _>>();
        apps.map(Self).map_err(|problem| config.source.locate(problem))
    }

    pub fn root(&self) -> &Arc<App> {
        &self.0[0]
    }

    pub fn get(&self, name: &str) -> Option<&Arc<App>> {
        self.iter().find(|app| app.name.eq_ignore_ascii_case(name))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<App>> {
        self.0.iter()
    }
}

impl App {
    fn new(
        name: &str,
        settings: &Settings,
        verdicts: &Verdicts,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, Problem> {
        let inspector = Inspector::with_verdicts(settings, name, verdicts, metrics)?;
        Ok(Self {
            name: name.into(),
            inspector,
            provider: Provider::new(&settings.upstream, settings.callers.keys_env.is_some())?,
            upstream: Upstream::new(&settings.upstream)?,
            client_keys: settings.callers.keys_env.as_ref().map(ClientKeys::read).transpose()?,
            settings: settings.clone(),
        })
    }
}
