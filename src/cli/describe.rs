//! `promptgate completions` and `promptgate schema`: the command line and the config, described for tools.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::CommandFactory;
use clap_complete::Shell;

use crate::{config, net::BoxError};

pub fn completions(shell: Shell) -> Result<ExitCode, BoxError> {
    // The generator panics on a closed pipe, so it is given memory to write to.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::Cli::command(), "promptgate", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

pub fn schema() -> Result<ExitCode, BoxError> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&config::json_schema())?)?;
    Ok(ExitCode::SUCCESS)
}
