//! `[audit]`.

use std::{fmt, path::PathBuf, str::FromStr};

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_postgres::config::{Host, SslMode};

use super::{EnvName, Period, Problem, Size, choice, written_as_text};

/// Where events are stored, and for how long.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// `sqlite:FILE` (relative to the working folder), `postgres://...`, or `off` to store nothing.
    pub url: AuditUrl,
    /// The variable that holds the URL, which keeps its password out of this file. It beats `url`.
    pub url_env: Option<EnvName>,
    /// How many characters of flagged text are stored; 0 stores none.
    pub text_chars: usize,
    /// The event type for warnings too weak to be put to a judge.
    pub warnings: Warnings,
    /// When the oldest events are deleted.
    pub retention: Retention,
}

choice! {
    /// How a warning is recorded.
    pub enum Warnings {
        Detected = "detected",
        FalsePositive = "false_positive",
    }
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            url: AuditUrl::Sqlite("promptgate.db".into()),
            url_env: None,
            text_chars: 10_000,
            warnings: Warnings::Detected,
            retention: Retention::default(),
        }
    }
}

impl Audit {
    /// The URL in force: the variable's if one is named, or else the file's.
    pub fn location(&self) -> Result<AuditUrl, Problem> {
        let Some(name) = &self.url_env else { return Ok(self.url.clone()) };
        name.read()?.parse().map_err(|cause| Problem::at(&name.0, format!("{}: {cause}", name.0)))
    }
}

/// Limits on what is kept. A limit of 0 is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// Older events are deleted; `"0s"` keeps them for ever.
    pub max_age: Period,
    /// About how much room events and their indexes may take; 0 is no limit.
    pub max_size: Size,
}

impl Default for Retention {
    fn default() -> Self {
        Self { max_age: Period::secs(90 * 86_400), max_size: Size::mb(2_000) }
    }
}

/// Where the audit store is. It displays without credentials.
#[derive(Clone, Debug, PartialEq)]
pub enum AuditUrl {
    Off,
    Sqlite(PathBuf),
    Postgres(Box<PostgresUrl>),
}
written_as_text!(AuditUrl, "\"sqlite:FILE\", \"postgres://USER@HOST/DATABASE\" or \"off\"");

/// A PostgreSQL URL, with libpq's TLS options.
#[derive(Clone, Debug, PartialEq)]
pub struct PostgresUrl {
    pub config: tokio_postgres::Config,
    pub verify: Verify,
    pub ca_file: Option<PathBuf>,
    /// Whether libpq's usual places are tried for want of a `ca_file`.
    pub seeks_ca_file: bool,
}

/// What is checked of a PostgreSQL server's certificate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verify {
    /// libpq's `prefer` and `require` encrypt without asking who the server is. Stock servers rely on that:
    /// their certificates are self-signed.
    Nothing,
    Issuer,
    /// The issuer, and that it is for this host.
    Name,
}

impl FromStr for AuditUrl {
    type Err = String;

    // No message repeats the URL, since it may hold a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or((text, ""));
        match (&*scheme.to_ascii_lowercase(), rest.strip_prefix("//")) {
            ("off", _) if rest.is_empty() => Ok(Self::Off),
            ("sqlite", path) => match path.unwrap_or(rest) {
                "" | ":memory:" => Err("bad audit URL: name a file, like \"sqlite:promptgate.db\"".into()),
                path => Ok(Self::Sqlite(path.into())),
            },
            ("postgres" | "postgresql", Some(rest)) => Ok(Self::Postgres(Box::new(postgres(rest)?))),
            _ => Err("bad audit URL: write \"sqlite:FILE\", \"postgres://...\" or \"off\"".into()),
        }
    }
}

/// The driver knows neither `sslrootcert` nor the verifying modes, so those are taken out first.
fn postgres(url: &str) -> Result<PostgresUrl, String> {
    const MALFORMED: &str = "bad PostgreSQL URL: write it like \"postgres://USER:PASSWORD@HOST:5432/DATABASE\
                             ?sslmode=verify-full\", with signs in the password percent-encoded";
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    // With a second `@`, a part of the password would be taken for the host, and shown.
    if base.matches('@').count() > 1 || (query.contains('@') && !base.contains('/')) {
        return Err(MALFORMED.into());
    }
    let (mut mode, mut roots, mut others) = ("prefer", None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslmode", value)) => mode = value,
            Some(("sslrootcert", value)) => roots = Some(percent_decode_str(value).decode_utf8_lossy()),
            _ => others.push(pair),
        }
    }
    let (ssl_mode, verify) = match mode {
        "disable" => (SslMode::Disable, Verify::Nothing),
        "allow" | "prefer" if roots.is_none() => (SslMode::Prefer, Verify::Nothing),
        "require" if roots.is_none() => (SslMode::Require, Verify::Nothing),
        "allow" | "prefer" | "require" | "verify-ca" => (SslMode::Require, Verify::Issuer),
        "verify-full" => (SslMode::Require, Verify::Name),
        _ => {
            return Err(
                "bad PostgreSQL URL: `sslmode` is disable, prefer, require, verify-ca or verify-full".into(),
            );
        }
    };
    let url = format!("postgres://{base}?{}", others.join("&"));
    let mut config: tokio_postgres::Config = url.parse().map_err(|error| {
        let cause = std::error::Error::source(&error).map(ToString::to_string);
        cause.map_or(MALFORMED.into(), |cause| format!("{MALFORMED} ({cause})"))
    })?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        return Err(MALFORMED.into());
    }
    config.ssl_mode(ssl_mode);
    let seeks_ca_file = roots.is_none() && verify != Verify::Nothing;
    let ca_file = roots
        .filter(|roots| roots != "system" && verify != Verify::Nothing)
        .map(|roots| PathBuf::from(&*roots));
    Ok(PostgresUrl { config, verify, ca_file, seeks_ca_file })
}

impl fmt::Display for AuditUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("off"),
            Self::Sqlite(path) => write!(f, "sqlite:{}", path.display()),
            Self::Postgres(url) => {
                let host = match url.config.get_hosts().first() {
                    Some(Host::Tcp(name)) => name,
                    _ => "",
                };
                let port = url.config.get_ports().first().unwrap_or(&5432);
                write!(f, "postgres://{host}:{port}/{}", url.config.get_dbname().unwrap_or_default())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_in_their_usual_spellings() {
        for (text, shown) in [
            (" OFF ", "off"),
            ("sqlite:a.db", "sqlite:a.db"),
            ("sqlite:///var/lib/a.db", "sqlite:/var/lib/a.db"),
            ("postgresql://ann:hunter2@db/audit", "postgres://db:5432/audit"),
            ("postgres://ann@db:6432/audit?password=hunter2&sslmode=require", "postgres://db:6432/audit"),
        ] {
            let url: AuditUrl = text.parse().unwrap();
            assert_eq!(url.to_string(), shown);
            assert!(!format!("{url:?}").contains("hunter2"));
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for text in [
            "",
            "sqlite:",
            "audit.db",
            "mysql://ann:hunter2@db/audit",
            "postgres://ann:x@hunter2@db/audit",
            "postgres://ann:x?hunter2=1@db/audit",
            "postgres://ann:hunter2@db:port/audit",
            "postgres://ann:hunter2@db/audit?sslmode=sure",
            "postgres://ann:hunter2@db/audit?colour=red",
        ] {
            let error = text.parse::<AuditUrl>().unwrap_err();
            assert!(error.starts_with("bad ") && !error.contains("hunter2"), "{text}: {error}");
        }
    }

    #[test]
    fn tls_options_mean_what_they_do_in_libpq() {
        for (query, mode, verify) in [
            ("", SslMode::Prefer, Verify::Nothing),
            ("sslmode=disable", SslMode::Disable, Verify::Nothing),
            ("sslmode=require", SslMode::Require, Verify::Nothing),
            ("sslmode=require&sslrootcert=ca.pem", SslMode::Require, Verify::Issuer),
            ("sslrootcert=system", SslMode::Require, Verify::Issuer),
            ("sslmode=verify-full", SslMode::Require, Verify::Name),
        ] {
            let url = postgres(&format!("ann@db/audit?{query}")).unwrap();
            assert_eq!((url.config.get_ssl_mode(), url.verify), (mode, verify), "{query}");
        }
    }
}
