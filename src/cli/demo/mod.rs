//! `--demo`: real requests through the real gateway, to a stand-in upstream.

mod logs;
mod stand_in;
mod story;

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use self::{logs::HeldLog, story::Narrator};
use crate::{
    config::{self, AuditUrl, Config, Flags, Log, LogFormat},
    net::BoxError,
    telemetry,
};

/// The running stand-in, and the folder that keeps the demo's events out of the real store.
pub struct Demo {
    folder: Option<PathBuf>,
    log: HeldLog,
}

impl Demo {
    /// Starts the stand-in and points `flags` at it.
    pub async fn start(config: &Config, flags: &mut Flags) -> Result<Self, BoxError> {
        flags.stand_in = Some(format!("http://{}/v1", stand_in::start().await?).parse()?);
        let has_own_store = flags.audit_url.is_some()
            || config.root.audit.location().ok() != Some(config::Audit::default().url);
        let folder = std::env::temp_dir().join(format!("promptgate-demo-{:016x}", fastrand::u64(..)));
        let folder = (!has_own_store && std::fs::create_dir(&folder).is_ok()).then_some(folder);
        if let Some(folder) = &folder {
            flags.audit_url = Some(AuditUrl::Sqlite(folder.join("demo.db")));
        }
        Ok(Self { folder, log: HeldLog::default() })
    }

    /// Starts logging. JSON is for programs, and goes to standard error as ever.
    pub fn init_logs(&self, config: &Log) {
        if config.format == LogFormat::Text {
            self.log.hold();
        }
        let colour = io::stdout().is_terminal()
            && io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        telemetry::init_logs_to(config, colour, self.log.clone());
    }

    /// Sends the examples to the gateway at `proxy` in the background, and prints what happens to each.
    pub fn show(&self, proxy: &str, dashboard: String) -> Result<(), BoxError> {
        let (narrator, log) = (Narrator::new(proxy, self.log.clone())?, self.log.clone());
        tokio::spawn(async move {
            let told = narrator.tell(&dashboard).await;
            log.release();
            if let Err(cause) = told {
                tracing::error!("the demo failed: {cause}");
            }
        });
        Ok(())
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        self.log.release();
        if let Some(folder) = &self.folder {
            let _ = std::fs::remove_dir_all(folder);
        }
    }
}
