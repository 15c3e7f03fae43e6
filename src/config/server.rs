//! Listeners, the upstream, callers and logs.

use std::{path::PathBuf, str::FromStr};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{BaseUrl, EnvName, Listen, Network, Period, Size, choice, written_as_text};

/// The proxy listener and its limits.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    /// Where apps connect.
    pub listen: Listen,
    /// Serves HTTPS.
    pub tls: Option<Tls>,
    /// The largest request or reply that is inspected, before and after decompression.
    pub max_body: Size,
    /// The most body bytes held at once, over all requests.
    pub max_buffered: Size,
    /// The most open client connections, and the most requests under way.
    pub max_connections: usize,
    /// How long a client may take over a handshake or its headers, or stay idle between requests.
    pub header_timeout: Period,
    /// How long a client may take to send a body that is inspected.
    pub body_timeout: Period,
    /// How long a client may leave a response unread.
    pub write_timeout: Period,
    /// How long new requests are still accepted after SIGTERM, with readiness failing.
    pub drain_delay: Period,
    /// How long open requests may then take to finish.
    pub drain_timeout: Period,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: Listen(([127, 0, 0, 1], 8484).into()),
            tls: None,
            max_body: Size::mb(64),
            max_buffered: Size::mb(512),
            max_connections: 10_000,
            header_timeout: Period::secs(30),
            body_timeout: Period::secs(60),
            write_timeout: Period::secs(60),
            drain_delay: Period::secs(0),
            drain_timeout: Period::secs(120),
        }
    }
}

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The certificate chain.
    pub cert: PathBuf,
    /// The private key.
    pub key: PathBuf,
}

/// The listener for the dashboard, health checks and metrics.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// Where operators and probes connect.
    pub listen: Listen,
    /// Serves HTTPS.
    pub tls: Option<Tls>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: Listen(([127, 0, 0, 1], 8485).into()), tls: None }
    }
}

/// The model provider.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Upstream {
    /// Stands for the gateway's `/v1`, in every dialect.
    pub url: BaseUrl,
    /// The variable that holds the provider's key. Without it the client's credentials pass through.
    pub api_key_env: Option<EnvName>,
    /// PEM certificates to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// The HTTP version. `auto` negotiates it over TLS, and means 1.1 without TLS.
    pub http: HttpVersion,
    /// The same as `http = "2"`, unless `http` names a version.
    pub http2_only: bool,
    /// How long connecting may take, TLS included.
    pub connect_timeout: Period,
    /// How long the upstream may stay silent, before its headers or within its body.
    pub timeout: Period,
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            url: BaseUrl(http::Uri::from_static("https://api.openai.com/v1")),
            api_key_env: None,
            ca_file: None,
            http: HttpVersion::Auto,
            http2_only: false,
            connect_timeout: Period::secs(10),
            timeout: Period::secs(600),
        }
    }
}

choice! {
    /// The HTTP version spoken to the upstream.
    pub enum HttpVersion {
        Auto = "auto",
        Http1 = "1.1",
        Http2 = "2",
    }
}

impl Upstream {
    /// What `http` and `http2_only` say together.
    pub fn http_version(&self) -> HttpVersion {
        match self.http {
            HttpVersion::Auto if self.http2_only => HttpVersion::Http2,
            version => version,
        }
    }

    pub fn is_openai(&self) -> bool {
        self.url.0.host().is_some_and(|host| host.to_ascii_lowercase().ends_with(".openai.com"))
    }

    /// What is probably wrong with the URL. It is not refused, since a server may lay out its paths as it likes.
    pub fn doubt(&self) -> Option<&'static str> {
        let (host, path) = (self.url.0.host().unwrap_or_default(), self.url.path());
        if path.is_empty() && !host.ends_with(".azure.com") {
            Some("most servers need /v1 at the end")
        } else if path.ends_with("/v1/v1") {
            Some("it has /v1 twice; most servers need it once")
        } else if ["/completions", "/responses", "/messages"].iter().any(|end| path.ends_with(end)) {
            Some("give the base URL, which usually ends in /v1, and not an endpoint")
        } else {
            None
        }
    }
}

/// Who may call, and how they are told apart.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Callers {
    /// The request header that names the end user. It beats the ids in the body.
    pub user_header: Option<String>,
    /// The variable that holds the keys which clients must present, separated by commas or spaces.
    pub keys_env: Option<EnvName>,
    /// Peers whose `X-Forwarded-For` or `Forwarded` header is believed.
    pub trusted_proxies: Vec<Network>,
    /// If not empty, only these addresses may call.
    pub allow: Vec<Network>,
    /// These addresses may not call.
    pub deny: Vec<Network>,
    /// Web pages that may use the gateway's own provider key when there are no client keys.
    pub origins: Vec<WebOrigin>,
}

impl Callers {
    /// Whether `origins` admits a browser's request with this `Origin` header. Only `*` admits one without.
    pub fn allows_origin(&self, header: Option<&str>) -> bool {
        let is_sent = |origin: &str| header.is_some_and(|header| header.eq_ignore_ascii_case(origin));
        self.origins.iter().any(|WebOrigin(origin)| origin == "*" || is_sent(origin))
    }
}

/// A scheme, host and port as a browser writes them in `Origin`, or `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebOrigin(String);
written_as_text!(WebOrigin, "A web origin such as \"https://app.example\", or \"*\"");

impl FromStr for WebOrigin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim() == "*" {
            return Ok(Self("*".into()));
        }
        let parsed = url::Url::parse(text.trim()).ok().filter(|url| {
            let has_host = url.host_str().is_some_and(|host| !host.contains('*'));
            let has_more = url.query().or(url.fragment()).or(url.password()).is_some();
            has_host && !has_more && url.username().is_empty() && matches!(url.path(), "" | "/")
        });
        // The parser drops a default port and spells the host in ASCII, as browsers do.
        parsed.map(|url| Self(url.as_str().trim_end_matches('/').into())).ok_or_else(|| {
            "bad origin; write a scheme and a host with no path or wildcard, like \"https://app.example\", \
             or \"*\" for every page"
                .into()
        })
    }
}

/// Logs, which go to standard error.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// `text` for a terminal, or `json`.
    pub format: LogFormat,
    /// The least important level that is written.
    pub level: LogLevel,
    /// How many characters of flagged text a record shows.
    pub preview_chars: usize,
}

impl Default for Log {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: LogLevel::Info, preview_chars: 200 }
    }
}

choice! {
    /// How log records are written.
    pub enum LogFormat {
        Text = "text",
        Json = "json",
    }
}

choice! {
    /// How much is logged.
    pub enum LogLevel {
        Error = "error",
        Warn = "warn",
        Info = "info",
        Debug = "debug",
    }
}

#[cfg(test)]
mod tests {
    use super::HttpVersion;
    use crate::Config;

    #[test]
    fn an_origin_is_compared_as_a_browser_writes_it() {
        let toml =
            "callers.origins = ['HTTPS://App.Example:443/', 'http://bücher.test:3000', 'tauri://localhost']";
        let callers = Config::parse(toml).unwrap().root.callers;
        for origin in ["https://app.example", "http://xn--bcher-kva.test:3000", "tauri://localhost"] {
            assert!(callers.allows_origin(Some(origin)), "{origin}");
        }
        for origin in [Some("http://app.example"), Some("https://app.example.test"), Some("null"), None] {
            assert!(!callers.allows_origin(origin), "{origin:?}");
        }
        assert!(Config::parse("callers.origins = ['*']").unwrap().root.callers.allows_origin(None));
        for bad in ["app.example", "localhost:3000", "https://*.example", "https://app.example/chat", "null"]
        {
            let error = Config::parse(&format!("callers.origins = ['{bad}']")).unwrap_err().to_string();
            assert!(error.starts_with("config:1: bad origin"), "{bad}: {error}");
        }
    }

    #[test]
    fn http2_only_means_version_2_unless_a_version_is_named() {
        let version = |toml| Config::parse(toml).unwrap().root.upstream.http_version();
        assert_eq!(version(""), HttpVersion::Auto);
        assert_eq!(version("upstream.http2_only = true"), HttpVersion::Http2);
        assert_eq!(version("upstream = { http2_only = true, http = '1.1' }"), HttpVersion::Http1);
    }
}
