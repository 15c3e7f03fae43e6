//! `gateway.toml` to checked types.

mod actions;
mod alerts;
mod audit;
mod detect;
mod error;
mod file;
mod flags;
mod judge;
mod limits;
mod load;
mod policy;
mod reply;
mod schema;
mod server;
mod trust;
mod values;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

pub use self::{
    actions::*, alerts::*, audit::*, detect::*, error::*, judge::*, limits::*, policy::*, reply::*,
    server::*, trust::*, values::*,
};
pub(crate) use self::{file::*, flags::*, schema::json_schema};

/// A checked configuration: the default policy, and one for each app.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub(crate) root: Settings,
    /// Each app's sections, already laid over the root's.
    pub(crate) apps: BTreeMap<String, Settings>,
    pub(crate) source: Source,
    flags: Flags,
}

/// The settings of `gateway.toml`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "gateway.toml")]
pub(crate) struct Settings {
    /// The version of this file's format.
    pub version: Version,
    /// `monitor` records what would have happened, and blocks and redacts nothing.
    pub mode: Mode,
    /// The kind of client, which decides what its own text may do.
    pub profile: ProfileChoice,
    pub server: Server,
    pub admin: Admin,
    pub log: Log,
    pub upstream: Upstream,
    pub callers: Callers,
    pub unread: Unread,
    pub documents: Documents,
    pub detect: Detect,
    /// Added to the built-in packs.
    pub rules: Vec<Rule>,
    /// Changes to rules and categories.
    pub overrides: Vec<Override>,
    pub shape: Shape,
    pub scope: Scope,
    pub sanitise: Sanitise,
    pub mask: Mask,
    pub harden: Harden,
    pub reply: Reply,
    pub actions: Actions,
    pub refusal: Refusal,
    pub strikes: Strikes,
    pub limits: Limits,
    pub judge: Option<Judge>,
    pub remote_classifier: Option<RemoteClassifier>,
    pub audit: Audit,
    /// Webhooks.
    pub alerts: Vec<Alert>,
    /// Policies for requests under `/NAME/v1`, each laid over the settings above.
    pub apps: BTreeMap<String, Settings>,
    #[serde(skip)]
    pub explicit: ExplicitKeys,
}

/// The name of the policy for requests that name no app.
pub(crate) const DEFAULT_APP: &str = "default";

/// The format version; there is only one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "u32")]
#[schemars(extend("const" = 1))]
pub(crate) struct Version;

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(version: u32) -> Result<Self, String> {
        match version {
            1 => Ok(Self),
            _ => Err(format!("this promptgate reads config version 1, not {version}")),
        }
    }
}

#[cfg(test)]
mod tests;
