//! Settings from flags and `PROMPTGATE_*` variables, which beat the file, on every reload too.

use super::{
    AuditUrl, BaseUrl, Config, ConfigError, DEFAULT_APP, Listen, LogFormat, Mode, Period, Settings, Upstream,
};

const ANTHROPIC_URL: &str = "https://api.anthropic.com/v1";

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
    /// The gateway serves only the command of `promptgate run`, which may use either SDK.
    pub for_one_command: bool,
}

impl Config {
    pub(crate) fn with_flags(mut self, flags: Flags) -> Self {
        let file = self.root.clone();
        for settings in self.apps.values_mut().chain([&mut self.root]) {
            flags.apply(settings, &file);
        }
        if flags.for_one_command {
            self.add_anthropic_apps();
        }
        Self { flags, ..self }
    }

    pub(crate) fn is_for_one_command(&self) -> bool {
        self.flags.for_one_command
    }

    /// The app that takes Anthropic's SDK for the app named: its twin if it has one, or else itself.
    pub(crate) fn anthropic_app(&self, app: &str) -> String {
        Some(anthropic_twin(app)).filter(|twin| self.apps.contains_key(twin)).unwrap_or(app.into())
    }

    /// OpenAI has no Messages API and must not be sent an Anthropic key, so each policy that calls it
    /// gets a twin that calls Anthropic. The file can define the twin itself.
    fn add_anthropic_apps(&mut self) {
        let calling_openai = self.policies().filter(|(_, settings)| settings.upstream.is_openai());
        let twins: Vec<_> = calling_openai
            .filter(|(name, _)| name.is_none_or(|name| name != "anthropic" && !name.ends_with("-anthropic")))
            .map(|(name, settings)| (anthropic_twin(name.unwrap_or(DEFAULT_APP)), settings.clone()))
            .collect();
        for (name, settings) in twins {
            let upstream = &mut self.apps.entry(name).or_insert(settings).upstream;
            if upstream.is_openai() {
                (upstream.url, upstream.api_key_env) = (BaseUrl(http::Uri::from_static(ANTHROPIC_URL)), None);
            }
        }
    }

    /// The same file as it is now, under the same flags.
    pub(crate) fn reread(&self) -> Result<Self, ConfigError> {
        match &self.source.path {
            Some(path) => Ok(Self::load(path)?.with_flags(self.flags.clone())),
            None => Ok(self.clone()),
        }
    }
}

fn anthropic_twin(app: &str) -> String {
    if app == DEFAULT_APP { "anthropic".into() } else { format!("{app}-anthropic") }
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
        if self.for_one_command {
            // The command would not trust the certificate for a loopback address.
            server.tls.take_if(|_| server.listen.0.ip().is_loopback());
            // Once it has ended, nobody is waiting for an answer.
            (server.drain_delay, server.drain_timeout) = (Period::secs(0), Period::secs(2));
        }
        if let Some(url) = &self.stand_in {
            *upstream = Upstream { url: url.clone(), ..Upstream::default() };
            (server.tls, settings.judge, settings.callers.keys_env, settings.limits.redis) =
                (None, None, None, None);
            settings.remote_classifier = None;
            settings.alerts.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn anthropic_upstream(toml: &str, app: &str) -> Upstream {
        let config =
            Config::parse(toml).unwrap().with_flags(Flags { for_one_command: true, ..Flags::default() });
        config.policy(Some(&config.anthropic_app(app))).unwrap().1.upstream.clone()
    }

    #[test]
    fn a_wrapped_command_never_takes_one_providers_key_to_the_other() {
        for app in ["default", "shop"] {
            let upstream = anthropic_upstream("upstream.api_key_env = 'OPENAI_API_KEY'\n[apps.shop]", app);
            assert_eq!((&*upstream.url.to_string(), upstream.api_key_env), (ANTHROPIC_URL, None));
        }
        assert_eq!(
            anthropic_upstream("apps.anthropic.mode = 'monitor'", "default").url.to_string(),
            ANTHROPIC_URL
        );
        for toml in [
            "upstream.url = 'http://127.0.0.1:1/v1'",
            "apps.anthropic.upstream.url = 'http://127.0.0.1:1/v1'",
        ] {
            assert_eq!(anthropic_upstream(toml, "default").url.to_string(), "http://127.0.0.1:1/v1");
        }
    }
}
