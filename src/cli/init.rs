//! `promptgate init`.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use crate::net::BoxError;

#[derive(clap::Args)]
pub struct Args {
    /// Start from an example policy instead of the defaults
    #[arg(long, value_name = "NAME", ignore_case = true)]
    example: Option<Example>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Example {
    /// A trip planner, with content rules and specific refusals
    Travel,
    /// A narrow assistant that locks out repeat offenders
    Parenting,
    /// A CV scorer that cleans and fences text, and never refuses
    Resume,
    /// A reader of long free-form notes, meant to be used with a judge
    Notes,
    /// An agent with tools, whose calls are guarded strictly and limited by rules
    Agent,
}

pub fn run(args: Args, path: &Path) -> Result<ExitCode, BoxError> {
    let text = match args.example {
        None => include_str!("../../gateway.toml"),
        Some(Example::Travel) => include_str!("../../deploy/examples/travel.toml"),
        Some(Example::Parenting) => include_str!("../../deploy/examples/parenting.toml"),
        Some(Example::Resume) => include_str!("../../deploy/examples/resume.toml"),
        Some(Example::Notes) => include_str!("../../deploy/examples/notes.toml"),
        Some(Example::Agent) => include_str!("../../deploy/examples/agent.toml"),
    };
    let name = path.display();
    let mut file = File::create_new(path).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => {
            format!("{name} already exists; move it away, or name another file with --config")
        }
        _ => format!("cannot create {name}: {cause}"),
    })?;
    if let Err(cause) = file.write_all(text.as_bytes()) {
        // Half a config could load, and would be a weaker policy.
        let _ = fs::remove_file(path);
        return Err(format!("cannot write {name}: {cause}").into());
    }
    let flag = if path == super::DEFAULT_CONFIG { String::new() } else { format!(" --config {name}") };
    writeln!(
        io::stdout(),
        "Wrote {name}. `promptgate check{flag}` tests it, and `promptgate{flag}` serves it."
    )?;
    Ok(ExitCode::SUCCESS)
}
