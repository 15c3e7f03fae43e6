//! The proxy's inspector for a command that has no server around it.

use std::{
    io::{self, Write},
    sync::Arc,
};

use tokio::runtime::Runtime;

use crate::{
    config::Config,
    guard::TextQuery,
    inspect::{Environment, Inspector, TextResult},
    net::BoxError,
    telemetry::Metrics,
};

pub struct LocalInspector {
    pub inspector: Inspector,
    runtime: Runtime,
}

impl LocalInspector {
    /// Unless `offline`, it asks the outside models that the policy names, as the proxy would.
    pub fn new(config: &Config, app: Option<&str>, offline: bool) -> Result<Self, BoxError> {
        let (app, settings) = config.policy(app)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let online = (!offline)
            .then(|| runtime.block_on(async { Inspector::new(settings, app, &Arc::new(Metrics::new())) }));
        let inspector = match online {
            Some(Ok(inspector)) => inspector,
            unusable => {
                let inspector =
                    Inspector::offline(settings, app).map_err(|problem| config.source.locate(problem))?;
                // The machine that checks a config often lacks the judge's key.
                if let Some(Err(problem)) = unusable {
                    writeln!(io::stderr(), "warning: going on without outside models: {}", problem.message)?;
                }
                inspector
            }
        };
        Ok(Self { inspector, runtime })
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub fn inspect_text(&self, query: TextQuery) -> TextResult {
        self.runtime.block_on(self.inspector.inspect_text(
            self.inspector.guard(),
            query,
            Environment::default(),
        ))
    }
}
