//! `promptgate run`: a gateway that lasts as long as one command.

mod child;
mod log;
mod summary;

use std::{
    env,
    ffi::OsString,
    io::{self, Write},
    path::PathBuf,
    process::{Command, ExitCode},
    sync::{Arc, Mutex},
};

use self::{child::Child, log::LogFile, summary::Summary};
use super::serve::{self, SettingFlags};
use crate::{
    Server,
    config::{Config, DEFAULT_APP, Flags, Listen},
    net::BoxError,
    sync::lock,
};

/// LangChain and LlamaIndex read the second name of each pair, in preference to the SDKs' own.
const OPENAI_VARIABLES: [&str; 2] = ["OPENAI_BASE_URL", "OPENAI_API_BASE"];
const ANTHROPIC_VARIABLES: [&str; 2] = ["ANTHROPIC_BASE_URL", "ANTHROPIC_API_URL"];

#[derive(clap::Args)]
// The variables name the ports of a standing gateway, which may well be running.
#[command(
    mut_arg("listen", |flag| flag.env(None).help("Where the command connects [default: a free port]")),
    mut_arg("admin_listen", |flag| flag.env(None).help("Where the dashboard is [default: a free port]"))
)]
pub struct Args {
    #[command(flatten)]
    flags: SettingFlags,
    /// Use the policy of [apps.NAME]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// Append the gateway's log to this file [default: a temporary file if standard error is a terminal]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn run(args: Args, config: Config) -> Result<ExitCode, BoxError> {
    let (flags, free_port) = (args.flags.into_flags()?, Some(Listen(([127, 0, 0, 1], 0).into())));
    let is_upstream_given = flags.upstream.is_some();
    let (listen, admin_listen) = (flags.listen.or(free_port), flags.admin_listen.or(free_port));
    let config = config.with_flags(Flags { listen, admin_listen, for_one_command: true, ..flags });
    let app = config.policy(args.app.as_deref())?.0.to_owned();
    let log = LogFile::start(args.log_file, &config.root.log)?;

    tokio::runtime::Runtime::new()?.block_on(async {
        let server = Server::bind(config).await?;
        let summary = Arc::new(Mutex::new(Summary::default()));
        let counted = summary.clone();
        let _ = server.gateway.observer.set(Box::new(move |event| lock(&counted).count(event)));

        let mut command = Command::new(&args.command[0]);
        command.args(&args.command[1..]);
        // An agent that could read these could lift its own lock-out, or unmask placeholders.
        command.env_remove("PROMPTGATE_ADMIN_TOKEN").env_remove("PROMPTGATE_SECRET");
        let introduction = point_at(&server, &app, is_upstream_given, &mut command)?;
        say(&introduction);
        let child = match Child::start(&mut command) {
            Ok(child) => child,
            Err(cause) => {
                say(&format!("cannot run {}: {cause}", args.command[0].display()));
                // The statuses that a shell gives.
                return Ok(ExitCode::from(if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 }));
            }
        };
        // Only now, so that the command inherits the limit that it would have had.
        serve::allow_many_connections();

        let (waiting, mut status) = (tokio::task::spawn_blocking(|| child.wait()), None);
        server.run(async { status = Some(waiting.await) }).await;
        crate::telemetry::flush_logs();
        say(&lock(&summary).to_string());
        if let Some(path) = log.worth_reading() {
            say(&format!("the log is in {}", path.display()));
        }
        Ok(ExitCode::from(status.ok_or("the gateway stopped before the command did")???))
    })
}

/// Sets the command's variables, and says where its requests will go.
fn point_at(
    server: &Server,
    app: &str,
    is_upstream_given: bool,
    command: &mut Command,
) -> Result<String, BoxError> {
    let ([proxy, _], config) = (serve::local_urls(server), server.config());
    let anthropic_app = config.anthropic_app(app);
    let base = |app: &str| if app == DEFAULT_APP { proxy.clone() } else { format!("{proxy}/{app}") };
    command.envs(OPENAI_VARIABLES.map(|name| (name, base(app) + "/v1")));
    command.envs(ANTHROPIC_VARIABLES.map(|name| (name, base(&anthropic_app))));
    bypass_proxy(&serve::reachable(server.address()).ip().to_string(), command);

    let (settings, anthropic) =
        (config.policy(Some(app))?.1, &config.policy(Some(&anthropic_app))?.1.upstream);
    let mut text = format!("guarding {}", settings.upstream.url);
    if anthropic.url != settings.upstream.url {
        text += &format!(" and {}", anthropic.url);
    }
    text += &format!(" in {} mode. Dashboard: {}", settings.mode, serve::dashboard_url(server));
    // Whoever set one of these meant another provider, whose key would now go to OpenAI or Anthropic.
    let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
    if let Some(name) = OPENAI_VARIABLES.into_iter().chain(ANTHROPIC_VARIABLES).find(is_set)
        && !is_upstream_given
        && settings.upstream.is_openai()
    {
        text +=
            &format!("\n  {name} was set and is replaced. To guard that server, name it with --upstream.");
    }
    Ok(text)
}

/// Python's and Node's clients send even loopback requests to a proxy, unless `NO_PROXY` lists the address.
fn bypass_proxy(host: &str, command: &mut Command) {
    let read = |name: &str| env::var(name).ok().filter(|value| !value.trim().is_empty());
    let proxies = ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"];
    if proxies.iter().all(|name| read(name).or_else(|| read(&name.to_lowercase())).is_none()) {
        return;
    }
    // Clients differ in which spelling wins, so both must hold the whole list.
    for (name, other) in [("NO_PROXY", "no_proxy"), ("no_proxy", "NO_PROXY")] {
        match read(name).or_else(|| read(other)) {
            // The wildcard counts only when it stands alone.
            Some(all) if all.trim() == "*" => command.env(name, all),
            Some(list) => command.env(name, format!("{list},{host}")),
            None => command.env(name, host),
        };
    }
}

/// Standard output is the command's alone.
fn say(text: &str) {
    let _ = writeln!(io::stderr(), "promptgate: {text}");
}
