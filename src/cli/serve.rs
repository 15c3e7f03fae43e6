//! `promptgate serve`.

use std::{
    io::{self, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    process::ExitCode,
};

use tokio::runtime;

use super::demo::Demo;
use crate::{
    Server,
    config::{AuditUrl, BaseUrl, Config, Flags, Listen, LogFormat, Mode},
    net::BoxError,
    telemetry,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: SettingFlags,
    /// Use a built-in stand-in for the model and show the gateway at work; needs no key or network
    #[arg(long)]
    demo: bool,
}

/// Flags that beat the config file.
#[derive(clap::Args)]
pub struct SettingFlags {
    /// Where apps connect [default: 127.0.0.1:8484]
    #[arg(long, env = "PROMPTGATE_LISTEN", value_name = "ADDR")]
    listen: Option<Listen>,
    /// Where the dashboard, health checks and metrics are [default: 127.0.0.1:8485]
    #[arg(long, env = "PROMPTGATE_ADMIN_LISTEN", value_name = "ADDR")]
    admin_listen: Option<Listen>,
    /// The provider's base URL [default: https://api.openai.com/v1]
    #[arg(long, env = "PROMPTGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<BaseUrl>,
    /// enforce, or monitor to record without blocking
    #[arg(long, env = "PROMPTGATE_MODE")]
    mode: Option<Mode>,
    /// text or json
    #[arg(long, env = "PROMPTGATE_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// Where events are stored: sqlite:FILE, postgres://... or off
    #[arg(long, env = "PROMPTGATE_AUDIT_URL", value_name = "URL", hide_env_values = true)]
    audit_url: Option<String>,
}

impl SettingFlags {
    pub fn into_flags(self) -> Result<Flags, BoxError> {
        let Self { listen, admin_listen, upstream, mode, log_format, audit_url } = self;
        // Parsed here because clap would repeat a bad value, password and all.
        let audit_url = audit_url.map(|url| url.parse::<AuditUrl>()).transpose()?;
        Ok(Flags { listen, admin_listen, upstream, mode, log_format, audit_url, ..Flags::default() })
    }
}

pub fn run(args: Args, config: Config) -> Result<ExitCode, BoxError> {
    let mut flags = args.flags.into_flags()?;
    runtime()?.block_on(async {
        let demo = if args.demo { Some(Demo::start(&config, &mut flags).await?) } else { None };
        let config = config.with_flags(flags);
        match &demo {
            Some(demo) => demo.init_logs(&config.root.log),
            None => telemetry::init_logs(&config.root.log),
        }
        let server = Server::bind(config).await?;
        let shutdown = signals(&server)?;
        announce(&server);
        if let Some(demo) = &demo {
            demo.show(&local_urls(&server)[0], dashboard_url(&server))?;
        }
        server.run(shutdown).await;
        Ok(ExitCode::SUCCESS)
    })
}

/// The runtime that a gateway runs on.
pub fn runtime() -> io::Result<runtime::Runtime> {
    allow_many_connections();
    match std::thread::available_parallelism().map_or(1, usize::from) {
        // With one core, the scheduler that needs no locks is the quicker.
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        _ => runtime::Builder::new_multi_thread().enable_all().build(),
    }
}

/// Each stream takes two descriptors, and the usual soft limit is 1,024. The hard limit stays as it is.
pub fn allow_many_connections() {
    let _ = rlimit::increase_nofile_limit(1 << 20);
}

/// Where a client on this machine reaches a listener, which may be bound to every address.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener {
        _ if !listener.ip().is_unspecified() => listener,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
    }
}

/// The URLs at which a client on this machine reaches the proxy and the admin listener.
pub fn local_urls(server: &Server) -> [String; 2] {
    let url = |address, secure| format!("{}://{}", if secure { "https" } else { "http" }, reachable(address));
    let root = &server.config().root;
    [url(server.address(), root.server.tls.is_some()), url(server.admin_address(), root.admin.tls.is_some())]
}

pub fn dashboard_url(server: &Server) -> String {
    let [_, admin] = local_urls(server);
    admin + &server.admin.sign_in_path().unwrap_or("/admin/security".into())
}

fn announce(server: &Server) {
    let ([proxy, _], dashboard, root) = (local_urls(server), dashboard_url(server), &server.config().root);
    let (version, upstream, mode) = (env!("CARGO_PKG_VERSION"), &root.upstream.url, root.mode);
    let export = format!("export OPENAI_BASE_URL={proxy}/v1");
    if root.log.format == LogFormat::Json {
        let (listen, upstream, mode) = (server.address().to_string(), upstream.to_string(), mode.as_str());
        return tracing::info!(version, listen, upstream, mode, dashboard, "ready: {export}");
    }
    let apps: String =
        server.config().apps.keys().map(|app| format!("  App {app}: {proxy}/{app}/v1\n")).collect();
    // OpenAI has no Messages API, and following this advice would send it an Anthropic key.
    let anthropic = if root.upstream.is_openai() {
        String::new()
    } else {
        format!("  export ANTHROPIC_BASE_URL={proxy}\n")
    };
    // A closed terminal is no reason to stop serving.
    let _ = writeln!(
        io::stderr(),
        "promptgate {version} is guarding {upstream} in {mode} mode. Point an app at it:\n\n  {export}\n\
         {anthropic}{apps}\nDashboard: {dashboard}\n"
    );
}

/// Resolves on SIGTERM or SIGINT. Until then SIGHUP reloads; afterwards SIGINT ends the drain.
#[cfg(unix)]
fn signals(server: &Server) -> io::Result<impl Future<Output = ()> + use<>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hangup, reload) = (signal(SignalKind::hangup())?, server.reload.clone());
    let gateway = server.gateway.clone();
    Ok(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => reload.notify_one(),
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        tokio::spawn(async move {
            interrupt.recv().await;
            gateway.flush().await;
            telemetry::flush_logs();
            std::process::exit(130);
        });
    })
}

#[cfg(not(unix))]
fn signals(_: &Server) -> io::Result<impl Future<Output = ()> + use<>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
