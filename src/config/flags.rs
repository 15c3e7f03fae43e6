//! Settings from flags and `PROMPTGATE_*` variables, which beat the file, on every reload too.

use super::{AuditUrl, BaseUrl, Config, ConfigError, Listen, LogFormat, Mode, Settings, Upstream};

#[derive(Clone, Debug, Default)]
pub(crate) struct Flags {
    pub listen: Option<Listen>,
    pub admin_listen: Option<Listen>,
    pub upstream: Option<BaseUrl>,
    pub mode: Option<Mode>,
    pub log_format: Option<LogFormat>,
    pub audit_url: Option<AuditUrl>,
    /// The demo's upstream. It replaces every app's, and all that would need a key or a network goes.
    pub stand_in: Option<BaseUrl>,
}

impl Config {
    pub(crate) fn with_flags(mut self, flags: Flags) -> Self {
        let file = self.root.clone();
        for settings in self.apps.values_mut().chain([&mut self.root]) {
            flags.apply(settings, &file);
        }
        Self { flags, ..self }
    }

    /// The same file as it is now, under the same flags.
    pub(crate) fn reread(&self) -> Result<Self, ConfigError> {
        match &self.source.path {
            Some(path) => Ok(Self::load(path)?.with_flags(self.flags.clone())),
            None => Ok(self.clone()),
        }
    }
}

impl Flags {
    /// An app keeps an upstream or a mode in which it differs from the `root` of the file.
    fn apply(&self, settings: &mut Settings, root: &Settings) {
        let Settings { server, admin, log, audit, upstream, mode, .. } = settings;
        server.listen = self.listen.unwrap_or(server.listen);
        admin.listen = self.admin_listen.unwrap_or(admin.listen);
        log.format = self.log_format.unwrap_or(log.format);
        *mode = self.mode.filter(|_| *mode == root.mode).unwrap_or(*mode);
        if let Some(url) = &self.audit_url {
            (audit.url, audit.url_env) = (url.clone(), None);
        }
        if let Some(url) = self.upstream.as_ref().filter(|_| upstream.url == root.upstream.url) {
            upstream.url = url.clone();
        }
        if let Some(url) = &self.stand_in {
            *upstream = Upstream { url: url.clone(), ..Upstream::default() };
            (server.tls, settings.judge, settings.callers.keys_env, settings.limits.redis) =
                (None, None, None, None);
            settings.alerts.clear();
        }
    }
}
