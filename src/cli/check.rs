//! `promptgate check`.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
};

use crate::{
    config::{Config, Settings},
    net::{BoxError, server_tls},
    proxy::Policies,
    telemetry::Metrics,
    text::preview,
};

pub fn run(config: &Config) -> Result<ExitCode, BoxError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _inside = runtime.enter();
    let (metrics, locate) = (Arc::new(Metrics::new()), |problem| config.source.locate(problem));
    let policies = Policies::new(config, &crate::judge::Verdicts::new(None), &metrics)?;
    let Settings { server, admin, audit, alerts, limits, .. } = &config.root;
    for tls in server.tls.iter().chain(&admin.tls) {
        server_tls(tls).map_err(locate)?;
    }
    audit.location().map_err(locate)?;
    crate::telemetry::Alerts::start(metrics.clone()).configure(alerts).map_err(locate)?;
    // Nothing connects, since the runtime never runs.
    crate::limits::Limiter::new(limits, metrics).map_err(locate)?;

    let (mut examples, mut failures) = (0, Vec::new());
    for app in policies.iter() {
        let (count, problems) = app.inspector.guard().check_examples();
        examples = examples.max(count);
        failures.extend(problems.into_iter().map(|problem| locate(problem).to_string()));
    }
    failures.sort();
    failures.dedup();
    for failure in &failures {
        writeln!(io::stderr(), "error: {}", preview(failure, 1_000))?;
    }
    if !failures.is_empty() {
        return Ok(ExitCode::FAILURE);
    }

    let mut out = io::stdout().lock();
    let name =
        config.source.path.as_ref().map_or("The default config".into(), |path| path.display().to_string());
    writeln!(out, "{name} is valid, and all {examples} rule examples pass.")?;
    for app in policies.iter() {
        let Settings { mode, upstream, .. } = &app.settings;
        let hint = upstream.doubt().map(|doubt| format!(" ({doubt})")).unwrap_or_default();
        writeln!(out, "  {}: {mode} mode, upstream {}{hint}", app.name, upstream.url)?;
        for key in app.settings.explicit.0.iter().filter(|_| app.inspector.may_serve_coding()) {
            let (path, otherwise) = (key.path(), key.under_coding());
            writeln!(
                out,
                "    note: `{path}` is set, which beats the coding profile. Without it, {otherwise}."
            )?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
