//! Commands and their output.

mod check;
mod demo;
mod describe;
mod eval;
mod events;
mod health;
mod init;
mod inspector;
mod offenders;
mod replay;
mod rows;
mod run;
mod runs;
mod scan;
mod serve;
mod train;
mod tune;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Parser, Subcommand};

use crate::{config::Config, net::BoxError};

const DEFAULT_CONFIG: &str = "gateway.toml";

/// A security gateway for LLM APIs. Without a command, it serves.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// The config file [default: ./gateway.toml if there is one]
    #[arg(long, short, global = true, env = "PROMPTGATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    serve: serve::Args,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(serve::Args),
    /// Scan a text as the gateway would, without the judge
    Scan(scan::Args),
    /// Check the config and run every rule's examples
    Check,
    /// Measure recall and false positives on labelled rows
    Eval(eval::Args),
    /// Train a classifier on labelled rows
    Train(train::Args),
    /// List, follow, export or delete stored events
    Events(events::Args),
    /// Count stored events by their cause, largest group first
    Groups(tune::GroupsArgs),
    /// Mark stored events as false positives or attacks
    Mark(tune::MarkArgs),
    /// Print the narrowest config that lets some stored events pass
    Snippet(tune::SnippetArgs),
    /// List the callers with the most blocked prompts, and their lock-outs
    Offenders(offenders::ListArgs),
    /// Lift a user's lock-out in a running gateway
    Unlock(offenders::UnlockArgs),
    /// Show which stored decisions a config would change
    Replay(replay::Args),
    /// Write a config file, unless there is one
    Init(init::Args),
    /// Run a command behind a gateway of its own, and sum up what was decided
    Run(run::Args),
    /// Exit with status 0 if a running gateway is healthy
    Health(health::Args),
    /// Print a completion script for a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Print the JSON Schema of the config file, for editors
    Schema,
}

/// Runs the `promptgate` command with the process's arguments.
pub fn run_cli() -> ExitCode {
    let result = run(parse());
    crate::telemetry::flush_logs();
    result.unwrap_or_else(|error| {
        // Output that is piped into `head` ends so.
        if error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}

/// Refuses `serve`'s flags in front of a command, where they would be ignored in silence.
fn parse() -> Cli {
    use clap::{Args, CommandFactory, FromArgMatches, parser::ValueSource};
    let matches = Cli::command().get_matches();
    let serve = serve::Args::augment_args(clap::Command::new("serve"));
    let mut given = serve
        .get_arguments()
        .filter(|it| matches.value_source(it.get_id().as_str()) == Some(ValueSource::CommandLine));
    if let Some((command, flag)) = matches.subcommand_name().zip(given.next().and_then(clap::Arg::get_long)) {
        let message = format!("`--{flag}` cannot stand before the command `{command}`");
        Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message).exit();
    }
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

fn run(cli: Cli) -> Result<ExitCode, BoxError> {
    let config =
        || match cli.config.as_deref().or(Some(Path::new(DEFAULT_CONFIG)).filter(|path| path.exists())) {
            Some(path) => Config::load(path),
            None => Ok(Config::default()),
        };
    match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(args) => serve::run(args, config()?),
        Command::Scan(args) => scan::run(args, &config()?),
        Command::Eval(args) => eval::run(args, &config()?),
        Command::Train(args) => train::run(args, &config()?),
        Command::Events(args) => events::run(args, &config()?),
        Command::Groups(args) => tune::groups(args, &config()?),
        Command::Mark(args) => tune::mark(args, &config()?),
        Command::Snippet(args) => tune::snippet(args, &config()?),
        Command::Offenders(args) => offenders::list(args, &config()?),
        Command::Unlock(args) => offenders::unlock(args, &config()?),
        Command::Replay(args) => replay::run(args, &config()?),
        Command::Check => check::run(&config()?),
        Command::Init(args) => init::run(args, cli.config.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG))),
        Command::Run(args) => run::run(args, config()?),
        Command::Health(args) => health::run(args, config),
        Command::Completions { shell } => describe::completions(shell),
        Command::Schema => describe::schema(),
    }
}
