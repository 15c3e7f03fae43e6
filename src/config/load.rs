//! Reading a config: apps are laid over the root, and the files that it names are brought in.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use super::{
    Config, ConfigError, DEFAULT_APP, GovernedKey, Problem, Rule, Settings, Source, Version, read_text,
};

/// Keys that belong to the process, which an app cannot have its own of.
pub(super) const PROCESS_WIDE: &[&str] = &[
    "version",
    "server",
    "admin",
    "alerts",
    "apps",
    "log.format",
    "log.level",
    "limits.redis",
    "limits.redis_nodes",
    "limits.redis_sentinel",
    "limits.redis_sentinel_password_env",
    "limits.redis_password_env",
    "limits.redis_ca_file",
    "limits.redis_timeout",
    "audit.url",
    "audit.url_env",
    "audit.retention",
];

/// First path segments that already mean something.
const RESERVED_APP_NAMES: [&str; 3] = ["v1", "openai", DEFAULT_APP];

impl Config {
    /// Reads and checks a config file. Paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_source(Source::read(path.as_ref())?)
    }

    /// Checks a config given as TOML text. Paths in it are relative to the working folder.
    pub fn parse(toml: &str) -> Result<Self, ConfigError> {
        Self::from_source(Source { path: None, text: toml.into() })
    }

    /// The default policy (without a name), then each app's.
    pub(crate) fn policies(&self) -> impl Iterator<Item = (Option<&str>, &Settings)> {
        let apps = self.apps.iter().map(|(name, settings)| (Some(name.as_str()), settings));
        std::iter::once((None, &self.root)).chain(apps)
    }

    /// The name and settings of one app, or of the default policy.
    pub(crate) fn policy(&self, app: Option<&str>) -> Result<(&str, &Settings), String> {
        let named = || self.policies().map(|(name, settings)| (name.unwrap_or(DEFAULT_APP), settings));
        let wanted = app.unwrap_or(DEFAULT_APP);
        let found = named().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
        found.ok_or_else(|| super::unknown("app", wanted, named().map(|(name, _)| name)))
    }

    /// The config file and the files that it names, which a reload watches.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let named = self.policies().flat_map(|(_, settings)| {
            settings.detect.rule_files.iter().chain(&settings.detect.model).chain(&settings.upstream.ca_file)
        });
        self.source.path.iter().chain(named).cloned().collect()
    }

    fn from_source(source: Source) -> Result<Self, ConfigError> {
        let mut root = DeTable::parse(&source.text).map_err(|error| source.toml_error(error))?;
        let app_tables = root.get_mut().remove("apps");
        let mut config = Config { root: source.settings(root.clone())?, ..Config::default() };

        if let Some(app_tables) = app_tables {
            for (name, table) in source.table(app_tables, "`apps` must hold tables such as [apps.NAME]")? {
                let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
                let key = name.get_ref().to_ascii_lowercase();
                let taken = RESERVED_APP_NAMES.contains(&&*key) || config.apps.contains_key(&key);
                if key.is_empty() || taken || !key.bytes().all(allowed) {
                    let message = format!(
                        "`{}` cannot name an app: use letters, digits, `-` and `_`, once, and none of {}",
                        name.get_ref(),
                        RESERVED_APP_NAMES.join(", ")
                    );
                    return Err(source.error(Some(name.span()), &message));
                }
                let table = source.table(table, "an app must be a table such as [apps.NAME]")?;
                if let Some((key, at)) = PROCESS_WIDE.iter().find_map(|key| Some((key, lookup(&table, key)?)))
                {
                    let message = format!("`{key}` is for the whole gateway and cannot be set for one app");
                    return Err(source.error(Some(at.span()), &message));
                }
                let mut merged = root.clone();
                overlay(merged.get_mut(), table);
                config.apps.insert(key, source.settings(merged)?);
            }
        }
        Ok(Config { source, ..config })
    }
}

/// A file of `[[rules]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleFile {
    #[serde(default, rename = "version")]
    _version: Version,
    #[serde(default)]
    rules: Vec<Rule>,
}

impl Source {
    fn read(path: &Path) -> Result<Self, ConfigError> {
        let source = Self { path: Some(path.into()), text: String::new() };
        match read_text(path) {
            Ok(text) => Ok(Self { text, ..source }),
            Err(cause) => Err(source.error(None, &format!("cannot be read: {cause}"))),
        }
    }

    fn table<'a>(&self, value: Spanned<DeValue<'a>>, otherwise: &str) -> Result<DeTable<'a>, ConfigError> {
        let span = value.span();
        match value.into_inner() {
            DeValue::Table(table) => Ok(table),
            _ => Err(self.error(Some(span), otherwise)),
        }
    }

    fn settings(&self, table: Spanned<DeTable>) -> Result<Settings, ConfigError> {
        let is_set = |key: &GovernedKey| lookup(table.get_ref(), key.path()).is_some();
        let explicit = GovernedKey::ALL.into_iter().filter(is_set).collect();
        let mut settings =
            Settings::deserialize(Deserializer::from(table)).map_err(|error| self.toml_error(error))?;
        settings.explicit.0 = explicit;

        let folder = self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let Settings { detect, upstream, server, admin, limits, judge, remote_classifier, alerts, .. } =
            &mut settings;
        let tls = [&mut server.tls, &mut admin.tls].into_iter().flatten();
        let paths = (detect.rule_files.iter_mut().chain(&mut detect.model).chain(&mut upstream.ca_file))
            .chain(&mut limits.redis_ca_file)
            .chain(judge.iter_mut().flat_map(|judge| &mut judge.ca_file))
            .chain(remote_classifier.iter_mut().flat_map(|model| &mut model.ca_file))
            .chain(alerts.iter_mut().flat_map(|alert| &mut alert.ca_file))
            .chain(tls.flat_map(|tls| [&mut tls.cert, &mut tls.key]));
        for path in paths {
            let full = folder.join(&path);
            if let Err(cause) = full.metadata() {
                let message = format!("cannot read {}: {cause}", full.display());
                return Err(self.locate(Problem::at(path.to_string_lossy(), message)));
            }
            *path = full;
        }

        for path in &settings.detect.rule_files {
            let source = Source::read(path)?;
            let file: RuleFile = toml::from_str(&source.text).map_err(|error| source.toml_error(error))?;
            settings.rules.extend(file.rules);
        }
        settings.check().map_err(|problem| self.locate(problem))?;
        Ok(settings)
    }
}

impl Settings {
    /// Refuses values that are well formed but cannot be honoured.
    fn check(&self) -> Result<(), Problem> {
        let Self { server, upstream, reply, .. } = self;
        let must_be_positive = [
            ("max_body", server.max_body.0 == 0),
            ("max_connections", server.max_connections == 0),
            ("header_timeout", server.header_timeout.0.is_zero()),
            ("body_timeout", server.body_timeout.0.is_zero()),
            ("write_timeout", server.write_timeout.0.is_zero()),
            ("connect_timeout", upstream.connect_timeout.0.is_zero()),
            ("timeout", upstream.timeout.0.is_zero()),
            ("keep_alive", reply.keep_alive.0.is_zero()),
        ];
        if let Some((key, _)) = must_be_positive.iter().find(|(_, zero)| *zero) {
            return Err(Problem::at(*key, format!("`{key}` must be more than 0")));
        }
        let user_header = self.callers.user_header.as_deref();
        let faults = [
            ("max_body", server.max_body.0 > 2_000_000_000, "`max_body` can be 2GB at most"),
            ("max_hold", reply.max_hold.0 < 64, "`max_hold` must be at least 64 bytes"),
            ("system_prompt_run", reply.system_prompt_run < 32, "`system_prompt_run` must be at least 32"),
            (
                "markers",
                self.documents.markers.iter().any(|it| it.start.trim().is_empty()),
                "a marker's `start` is blank",
            ),
            ("warn_at", self.detect.warn_at.0 == 0.0, "`warn_at` must be more than 0"),
            ("block_at", self.detect.block_at.0 == 0.0, "`block_at` must be more than 0"),
            (
                "json_schema",
                reply.json_schema.is_some() && reply.json == super::Check::Off,
                "`json_schema` does nothing unless `json` is \"block\" or \"warn\"",
            ),
            (
                "user_header",
                user_header.is_some_and(|name| name.parse::<http::HeaderName>().is_err()),
                "`user_header` is not a valid header name",
            ),
        ];
        match faults.into_iter().find(|(_, faulty, _)| *faulty) {
            Some((key, _, message)) => Err(Problem::at(key, message)),
            None => Ok(()),
        }
    }
}

fn lookup<'t, 'a>(table: &'t DeTable<'a>, dotted: &str) -> Option<&'t Spanned<DeValue<'a>>> {
    match dotted.split_once('.') {
        Some((first, rest)) => lookup(table.get(first)?.get_ref().as_table()?, rest),
        None => table.get(dotted),
    }
}

/// Tables merge, `rules` and `overrides` add up, and any other value replaces the root's.
fn overlay<'a>(base: &mut DeTable<'a>, over: DeTable<'a>) {
    for (key, value) in over {
        let adds_up = matches!(&**key.get_ref(), "rules" | "overrides");
        let span = value.span();
        match (base.get_mut(&**key.get_ref()).map(Spanned::get_mut), value.into_inner()) {
            (Some(DeValue::Table(base)), DeValue::Table(over)) => overlay(base, over),
            (Some(DeValue::Array(base)), DeValue::Array(more)) if adds_up => {
                more.into_iter().for_each(|item| base.push(item));
            }
            (_, value) => drop(base.insert(key, Spanned::new(span, value))),
        }
    }
}
