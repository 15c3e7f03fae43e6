//! Where the gateway logs while the command has the terminal.

use std::{
    fs::{self, OpenOptions},
    io::{self, IsTerminal},
    path::PathBuf,
};

use crate::{config::Log, net::BoxError, telemetry};

/// A temporary file that is removed if nothing was written to it. Any other log needs no care.
pub struct LogFile(Option<PathBuf>);

impl LogFile {
    /// Starts logging: to the `chosen` file, or else to standard error unless that is a terminal, where
    /// records would land in the middle of the command's screen.
    pub fn start(chosen: Option<PathBuf>, config: &Log) -> Result<Self, BoxError> {
        let temporary = (chosen.is_none() && io::stderr().is_terminal())
            .then(|| std::env::temp_dir().join(format!("promptgate-{:016x}.log", fastrand::u64(..))));
        let Some(path) = chosen.as_ref().or(temporary.as_ref()) else {
            telemetry::init_logs(config);
            return Ok(Self(None));
        };
        let mut options = OpenOptions::new();
        options.append(true).create(true).create_new(temporary.is_some());
        // Records quote prompts.
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file =
            options.open(path).map_err(|cause| format!("cannot log to {}: {cause}", path.display()))?;
        telemetry::init_logs_to(config, false, file);
        Ok(Self(temporary))
    }

    /// The temporary file, if there is anything in it to read.
    pub fn worth_reading(&self) -> Option<&PathBuf> {
        self.0.as_ref().filter(|path| path.metadata().is_ok_and(|file| file.len() > 0))
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        telemetry::flush_logs();
        if let (Some(path), None) = (&self.0, self.worth_reading()) {
            let _ = fs::remove_file(path);
        }
    }
}
