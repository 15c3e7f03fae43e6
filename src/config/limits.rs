//! `[limits]` and `[strikes]`.

use std::{fmt, num::NonZeroU64, path::PathBuf, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};

use super::{EnvName, Period, choice, written_as_text};

/// Rate limits, all off unless set. Each app counts on its own.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The most requests in a sliding window.
    pub requests: Option<Rate>,
    /// The most tokens, input and output together, in a sliding window.
    pub tokens: Option<Rate>,
    /// The most requests under way at once.
    pub concurrent: Option<Concurrent>,
    /// Shares limits and strikes between replicas.
    pub redis: Option<RedisUrl>,
    /// More Cluster nodes or Sentinels, as `host:port`, for when the one in `redis` is away.
    pub redis_nodes: Vec<RedisNode>,
    /// The name under which Sentinels watch the primary. The host in `redis` is then a Sentinel.
    pub redis_sentinel: Option<String>,
    /// The variable that holds the Sentinels' own password, if they have one.
    pub redis_sentinel_password_env: Option<EnvName>,
    /// The variable that holds the Redis password. It beats one in the URL.
    pub redis_password_env: Option<EnvName>,
    /// PEM certificates to trust for a `rediss://` URL, in place of the system's.
    pub redis_ca_file: Option<PathBuf>,
    /// How long a request waits for Redis before the local counters decide.
    #[serde(deserialize_with = "positive")]
    pub redis_timeout: Period,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            requests: None,
            tokens: None,
            concurrent: None,
            redis: None,
            redis_nodes: Vec::new(),
            redis_sentinel: None,
            redis_sentinel_password_env: None,
            redis_password_env: None,
            redis_ca_file: None,
            redis_timeout: Period::millis(250),
        }
    }
}

/// An amount per sliding window.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rate {
    /// The amount.
    pub max: NonZeroU64,
    /// The length of the window; a minute unless set.
    #[serde(default = "one_minute", deserialize_with = "positive")]
    pub window: Period,
    /// Who shares one allowance.
    #[serde(default)]
    pub by: By,
}

fn one_minute() -> Period {
    Period::secs(60)
}

/// A cap on requests under way.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Concurrent {
    /// The number of requests. A stream counts until it ends.
    pub max: NonZeroU64,
    /// Who shares one allowance.
    #[serde(default)]
    pub by: By,
}

choice! {
    /// Who shares one counter.
    #[derive(Default)]
    pub enum By {
        /// Requests with the same API key.
        #[default]
        Key = "key",
        /// Requests with the same end-user id and API key.
        User = "user",
        /// Requests from the same IPv4 address or IPv6 /64 network.
        Address = "address",
        /// All requests to the app.
        App = "app",
    }
}

/// Lock-outs for end users whose prompts keep being blocked.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Strikes {
    /// This many blocked prompts within `window` lock the caller out. 0 turns strikes off.
    pub max: u64,
    /// How long a strike counts.
    pub window: Period,
    /// Who earns the strike. With `user`, a request without an end-user id earns none.
    pub by: By,
    /// Whether a clean prompt wipes the caller's strikes.
    pub clear_on_clean: bool,
    /// Above 1, each further lock-out is this many times longer, starting from `window`.
    #[serde(deserialize_with = "factor")]
    pub escalation: f64,
    /// The longest escalated lock-out, and how long after its end a lock-out is remembered.
    pub max_lockout: Period,
}

impl Default for Strikes {
    fn default() -> Self {
        Self {
            max: 5,
            window: Period::secs(600),
            by: By::User,
            clear_on_clean: false,
            escalation: 1.0,
            max_lockout: Period::secs(86_400),
        }
    }
}

/// Reads a period of at least a millisecond.
pub(super) fn positive<'de, D: Deserializer<'de>>(input: D) -> Result<Period, D::Error> {
    match Period::deserialize(input)? {
        period if period.0.as_millis() == 0 => Err(D::Error::custom("this duration must be at least 1ms")),
        period => Ok(period),
    }
}

fn factor<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    match f64::deserialize(input)? {
        factor if (1.0..=1000.0).contains(&factor) => Ok(factor),
        _ => Err(D::Error::custom("`escalation` must be from 1 (off) to 1000")),
    }
}

/// A Redis URL. It is shown without its credentials.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl {
    url: String,
    address: String,
}
written_as_text!(RedisUrl, "A redis:// or rediss:// URL");

impl RedisUrl {
    /// The whole URL, password included.
    pub fn expose(&self) -> &str {
        &self.url
    }
}

impl FromStr for RedisUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Neither the text nor the parser's message is repeated: either may hold the password.
        let url = text.trim();
        match url.parse::<redis::ConnectionInfo>() {
            Ok(info) if !url.contains('#') => Ok(Self { url: url.into(), address: info.addr().to_string() }),
            _ => Err("bad Redis URL; write it like \"redis://host:6379/0\", or \"rediss://...\" for TLS, \
                      and percent-encode a password or name its variable in `redis_password_env`"
                .into()),
        }
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

/// Where one more Redis server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisNode {
    pub host: String,
    pub port: u16,
}
written_as_text!(RedisNode, "A host and a port, such as \"10.0.0.2:6379\"");

impl FromStr for RedisNode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let node = text.trim().rsplit_once(':').and_then(|(host, port)| {
            url::Host::parse(host).ok()?;
            Some(Self { host: host.trim_matches(['[', ']']).into(), port: port.parse().ok()? })
        });
        // The text is not repeated: it may be a URL with a password.
        node.ok_or_else(|| "bad Redis node; write only its host and port, like \"10.0.0.2:6379\"".into())
    }
}

#[cfg(test)]
mod tests {
    use crate::Config;

    #[test]
    fn the_redis_password_is_never_shown() {
        let config = Config::parse("limits.redis = 'rediss://app:hunter2@localhost:6380/1'").unwrap();
        assert_eq!(format!("{:?}", config.root.limits.redis), "Some(localhost:6380)");
        for url in
            ["http://:hunter2@localhost", "redis://:hunter2@localhost/x", "redis://:hunter2#@localhost"]
        {
            let error = Config::parse(&format!("limits.redis = '{url}'")).unwrap_err().to_string();
            assert!(error.contains("bad Redis URL") && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn values_that_cannot_work_are_refused_with_their_line() {
        for (toml, expected) in [
            ("[limits]\nrequests = { max = 0 }", "nonzero"),
            ("[limits]\ntokens = { max = 1, window = '0s' }", "at least 1ms"),
            ("[limits]\nconcurrent = { max = 1, by = 'usr' }", "did you mean `user`"),
            ("[limits]\nredis_nodes = ['redis://host:6379']", "only its host and port"),
            ("[strikes]\nescalation = 0.5", "from 1"),
            ("[strikes]\nescalation = nan", "from 1"),
        ] {
            let error = Config::parse(toml).unwrap_err().to_string();
            assert!(error.starts_with("config:2: ") && error.contains(expected), "{error}");
        }
    }
}
