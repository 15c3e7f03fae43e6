//! Whose counter a request touches.

use std::net::IpAddr;

use ring::digest;
use serde::{Deserialize, Serialize};

use crate::config::{By, Strikes};

/// Who a request is from.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub app: &'a str,
    /// A hash of the API key.
    pub key_id: &'a str,
    pub user: Option<&'a str>,
    pub address: IpAddr,
}

/// A caller whose strike began a lock-out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LockedOut {
    pub app: String,
    pub key_id: String,
    pub user: Option<String>,
    pub address: IpAddr,
}

impl From<&Caller<'_>> for LockedOut {
    fn from(&Caller { app, key_id, user, address }: &Caller) -> Self {
        Self { app: app.into(), key_id: key_id.into(), user: user.map(Into::into), address }
    }
}

/// Whose counter it is: the same on every replica, of fixed size, and not open to chosen collisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id(pub u128);

/// Stands for a blocked text, so that sending it again is no further strike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub(super) u64);

impl Fingerprint {
    /// Of a text that may come in several parts. It takes time in proportion to their length.
    pub fn of(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(hash(parts) as u64)
    }
}

impl Caller<'_> {
    pub(super) fn has_user(&self) -> bool {
        self.user.is_some_and(|user| !user.is_empty())
    }

    /// Nobody, if the end user is unknown: one attacker must not lock out an app that has a single key.
    pub(super) fn offender(&self, strikes: &Strikes) -> Option<Id> {
        let on = strikes.max > 0 && strikes.window.0.as_millis() > 0;
        (on && (strikes.by != By::User || self.has_user())).then(|| self.id(strikes.by))
    }

    /// A key's requests without an end user count as one user, so leaving the id out escapes no limit.
    pub(super) fn id(&self, by: By) -> Id {
        let (app, kind, key) = (self.app.as_bytes(), by.as_str().as_bytes(), self.key_id.as_bytes());
        Id(match (by, self.address.to_canonical()) {
            (By::App, _) => hash([app, kind]),
            (By::Key, _) => hash([app, kind, key]),
            (By::User, _) => hash([app, kind, key, self.user.unwrap_or_default().as_bytes()]),
            (By::Address, IpAddr::V4(address)) => hash([app, kind, &address.octets()]),
            // One subscriber has a whole /64 to pick from.
            (By::Address, IpAddr::V6(address)) => hash([app, kind, &address.octets()[..8]]),
        })
    }
}

fn hash(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u128 {
    let mut hash = digest::Context::new(&digest::SHA256);
    for part in parts {
        hash.update(&(part.as_ref().len() as u32).to_le_bytes());
        hash.update(part.as_ref());
    }
    u128::from_be_bytes(hash.finish().as_ref().as_chunks().0[0])
}
