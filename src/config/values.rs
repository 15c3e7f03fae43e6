//! Value types that check themselves while they are read, so that a mistake gets its line number.

use std::{borrow::Cow, fmt, net::IpAddr, str::FromStr, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, de};

/// Defines an enum that is written as a word, in any letter case.
macro_rules! choice {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal),+ $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, schemars::JsonSchema)]
        $vis enum $name {
            $($(#[$variant_meta])* #[serde(rename = $word)] $variant),+
        }

        impl $name {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// The word used in config files and JSON.
            pub const fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let word = text.trim().replace('-', "_");
                let found = Self::ALL.iter().find(|value| value.as_str().eq_ignore_ascii_case(&word));
                found.copied().ok_or_else(|| $crate::config::unknown("value", text, [$($word),+]))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::config::from_text(input)
            }
        }
    };
}
pub(crate) use choice;

/// Makes a type with `FromStr` readable from a config string.
macro_rules! written_as_text {
    ($name:ident, $description:literal) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::config::from_text(input)
            }
        }

        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": "string", "description": $description})
            }
        }
    };
}
pub(crate) use written_as_text;

/// Reads a string and parses it. A visitor is used so that the error keeps the value's position.
pub(crate) fn from_text<'de, D, T>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err = String>,
{
    struct Parse<T>(std::marker::PhantomData<T>);
    impl<T: FromStr<Err = String>> de::Visitor<'_> for Parse<T> {
        type Value = T;
        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a string in quotes")
        }
        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }
    }
    input.deserialize_str(Parse(std::marker::PhantomData))
}

/// Says that `given` is not a known `kind`, and suggests the near miss or lists the choices.
pub(crate) fn unknown<'a>(kind: &str, given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let lower = given.to_lowercase();
    let nearest = known
        .iter()
        .map(|word| (strsim::jaro_winkler(&lower, &word.to_lowercase()), word))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((_, word)) => format!("unknown {kind} `{given}`; did you mean `{word}`?"),
        None if (1..=30).contains(&known.len()) => {
            format!("unknown {kind} `{given}`; expected one of: {}", known.join(", "))
        }
        None => format!("unknown {kind} `{given}`"),
    }
}

choice! {
    /// Whose text it is, which decides how far it is trusted.
    #[non_exhaustive]
    pub enum Role {
        /// The app's system or developer text.
        System = "system",
        /// An end user's turn.
        User = "user",
        /// Tool results, documents, search results and tool definitions.
        Tool = "tool",
        /// A replayed model turn.
        Assistant = "assistant",
        /// The reply being relayed, tool-call arguments included.
        Output = "output",
        /// Only the arguments of tool calls in the reply.
        Arguments = "arguments",
    }
}

choice! {
    /// How strong a piece of evidence is.
    #[non_exhaustive]
    pub enum Severity {
        /// Scores from 0.3.
        Low = "low",
        /// Scores from 0.4.
        Medium = "medium",
        /// Scores from 0.7.
        High = "high",
    }
}

impl Severity {
    /// The risk level of a score; none below 0.3.
    pub(crate) fn of_score(score: f32) -> Option<Self> {
        Self::ALL.iter().rev().copied().find(|level| score >= level.floor())
    }

    /// The lowest score of this level.
    pub(crate) fn floor(self) -> f32 {
        match self {
            Self::Low => 0.3,
            Self::Medium => 0.4,
            Self::High => 0.7,
        }
    }
}

choice! {
    /// What a rule or guard does about a match, mildest first.
    pub enum Action {
        Off = "off",
        Warn = "warn",
        Redact = "redact",
        Block = "block",
    }
}

choice! {
    /// Whether decisions are carried out or only recorded.
    #[derive(Default)]
    pub enum Mode {
        #[default]
        Enforce = "enforce",
        Monitor = "monitor",
    }
}

/// A length of time, such as `"10m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);
written_as_text!(Period, "A length of time, such as \"500ms\", \"10m\" or \"30d\"");

impl Period {
    /// Keeps `Instant + Period` from overflowing.
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Lower case first: humantime would read "10M" as ten months.
        match humantime::parse_duration(&text.trim().to_lowercase()) {
            Ok(duration) if duration <= Self::LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("bad duration `{text}`: longer than 100 years")),
            Err(cause) => {
                Err(format!("bad duration `{text}`: {cause}; write it like \"30s\", \"10m\" or \"2h\""))
            }
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A number of bytes, such as `"64MB"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl Size {
    pub const fn kb(count: usize) -> Self {
        Self(count * 1_000)
    }

    pub const fn mb(count: usize) -> Self {
        Self(count * 1_000_000)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Bytes;
        impl de::Visitor<'_> for Bytes {
            type Value = Size;
            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a size such as \"64MB\"")
            }
            fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Size, E> {
                self.visit_str(&bytes.to_string())
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
                let size = text.trim().parse::<bytesize::ByteSize>().ok();
                size.and_then(|size| usize::try_from(size.as_u64()).ok()).map(Size).ok_or_else(|| {
                    E::custom(format!("bad size `{text}`; write it like \"16KB\" or \"64MB\""))
                })
            }
        }
        input.deserialize_any(Bytes)
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "integer"], "description": "Bytes, or a size such as \"64MB\""})
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0 as u64).display().si().fmt(f)
    }
}

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "f32")]
#[schemars(extend("minimum" = 0, "maximum" = 1))]
pub struct Fraction(pub f32);

impl TryFrom<f32> for Fraction {
    type Error = String;

    fn try_from(value: f32) -> Result<Self, String> {
        match (0.0..=1.0).contains(&value) {
            true => Ok(Self(value)),
            false => Err(format!("{value} is not between 0 and 1")),
        }
    }
}

/// An `http` or `https` base URL, kept without a trailing slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl(pub http::Uri);
written_as_text!(BaseUrl, "An http or https URL");

impl BaseUrl {
    pub fn path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let uri: http::Uri = text.trim().parse().map_err(|cause| format!("bad URL: {cause}"))?;
        match (uri.scheme_str(), uri.authority()) {
            (_, Some(authority)) if authority.as_str().contains('@') => {
                Err("bad URL: it holds credentials; name their variable in `api_key_env` instead".into())
            }
            (Some("http" | "https"), Some(_)) => Ok(Self(uri)),
            _ => Err(format!("bad URL `{text}`: it must start with http:// or https://")),
        }
    }
}

impl fmt::Display for BaseUrl {
    /// Leaves the query out, since it may hold a key.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.0.authority().map_or("", |authority| authority.as_str());
        write!(f, "{}://{authority}{}", self.0.scheme_str().unwrap_or("http"), self.path())
    }
}

/// An IP address and port to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen(pub std::net::SocketAddr);
written_as_text!(Listen, "An IP address and port, such as \"127.0.0.1:8484\"");

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim().to_lowercase().replacen("localhost:", "127.0.0.1:", 1);
        address.parse().map(Self).map_err(|_| {
            format!("bad address `{text}`; write an IP address and a port, like \"127.0.0.1:8484\"")
        })
    }
}

/// An IP address or a network in CIDR form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub ipnet::IpNet);
written_as_text!(Network, "An IP address, or a network such as \"10.0.0.0/8\"");

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Into::into));
        network.map(Self).map_err(|_| format!("bad network `{text}`; write it like \"10.0.0.0/8\""))
    }
}

/// A regular expression whose syntax has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(pub String);
written_as_text!(Pattern, "A regular expression in the syntax of Rust's regex crate");

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match regex_syntax::parse(text) {
            Ok(hir) if hir.properties().minimum_len() == Some(0) => {
                Err("bad regex: it matches empty text, and so every text".into())
            }
            Ok(_) => Ok(Self(text.into())),
            Err(regex_syntax::Error::Parse(cause)) => Err(format!("bad regex: {}", cause.kind())),
            Err(regex_syntax::Error::Translate(cause)) => Err(format!("bad regex: {}", cause.kind())),
            Err(cause) => Err(format!("bad regex: {cause}")),
        }
    }
}

/// The name of an environment variable that holds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EnvName(pub String);
written_as_text!(EnvName, "The name of an environment variable");

impl EnvName {
    /// The variable's value without the line break that secret files often end in.
    pub fn read(&self) -> Result<String, super::Problem> {
        let value = std::env::var(&self.0).unwrap_or_default();
        match value.trim() {
            "" => Err(super::Problem::at(&self.0, format!("the variable {} is not set", self.0))),
            value => Ok(value.into()),
        }
    }
}

impl FromStr for EnvName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            true => Ok(Self(text.into())),
            // The value is not repeated: it is probably the key itself.
            false => Err("expected the name of an environment variable, not its value".into()),
        }
    }
}
