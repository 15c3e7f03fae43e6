//! Who is calling: the API key, the client's address and the end user.

use std::{
    collections::HashSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::IpAddr,
};

use http::{HeaderMap, HeaderName, HeaderValue, header};
use ring::digest::{SHA256, digest};

use crate::config::{Callers, EnvName, Network, Problem};

/// The headers that carry a key: OpenAI's, Anthropic's and Azure's.
pub(super) const KEY_HEADERS: [HeaderName; 3] =
    [header::AUTHORIZATION, HeaderName::from_static("x-api-key"), HeaderName::from_static("api-key")];

const MAX_KEYS: usize = 4;
const MAX_USER_BYTES: usize = 256;

/// Who sent a request, as far as its headers tell.
pub(super) struct Caller {
    /// The key that names the caller in events.
    pub key: Key,
    /// Any other keys that it presented. Nobody can tell which one the upstream will go by, so limits and strikes
    /// count for each.
    pub other_keys: Vec<Key>,
    pub address: IpAddr,
    /// The end user that `callers.user_header` names.
    pub user: Option<String>,
    pub user_agent: Option<HeaderValue>,
}

impl Caller {
    /// `preferred` is the header in which the provider expects a key. With `client_keys`, only an issued key counts.
    pub fn new(
        settings: &Callers,
        client_keys: Option<&ClientKeys>,
        preferred: HeaderName,
        peer: IpAddr,
        headers: &HeaderMap,
    ) -> Self {
        let names = std::iter::once(preferred.clone())
            .chain(KEY_HEADERS.into_iter().filter(|name| *name != preferred));
        let mut presented = names
            .flat_map(|name| {
                headers.get_all(&name).iter().map(move |value| Key::new(Some((name.clone(), value.clone()))))
            })
            .take(MAX_KEYS);
        let mut key = presented.next().unwrap_or_else(|| Key::new(None));
        let mut other_keys: Vec<Key> = Vec::new();
        for other in presented {
            match client_keys {
                Some(issued) if !issued.accepts(&key) => key = other,
                None if other.digest != key.digest
                    && other_keys.iter().all(|it| it.digest != other.digest) =>
                {
                    other_keys.push(other)
                }
                _ => {}
            }
        }
        let user =
            settings.user_header.as_ref().and_then(|name| headers.get(name)).filter(|id| !id.is_empty());
        Self {
            key,
            other_keys,
            address: client_address(peer, headers, &settings.trusted_proxies),
            user: user.map(|id| user_id(&String::from_utf8_lossy(id.as_bytes()))),
            user_agent: headers.get(header::USER_AGENT).cloned(),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.key).chain(&self.other_keys)
    }

    /// Tells callers apart on the CPU pool.
    pub fn fairness_id(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one((self.key.digest, self.address))
    }
}

/// Whether a request has more key headers than are looked at, so that one could go uncounted.
pub(super) fn has_too_many_keys(headers: &HeaderMap) -> bool {
    KEY_HEADERS.iter().map(|name| headers.get_all(name).iter().count()).sum::<usize>() > MAX_KEYS
}

/// A credential that a client presented. It has no `Debug`, so that it cannot reach a log.
pub(super) struct Key {
    presented: Option<(HeaderName, HeaderValue)>,
    digest: [u8; 32],
    /// Names the key in events and counters without giving it away.
    pub id: String,
}

impl Key {
    fn new(presented: Option<(HeaderName, HeaderValue)>) -> Self {
        let digest = sha256(presented.as_ref().map_or("", |(_, value)| without_scheme(value)));
        Self { id: short_hex(&digest), presented, digest }
    }

    pub fn header(&self) -> Option<&HeaderName> {
        self.presented.as_ref().map(|(name, _)| name)
    }

    pub fn secret(&self) -> &str {
        self.presented.as_ref().map_or("", |(_, value)| without_scheme(value))
    }
}

fn without_scheme(value: &HeaderValue) -> &str {
    let value = std::str::from_utf8(value.as_bytes()).unwrap_or_default();
    value
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or(value, |it| it.1)
        .trim()
}

fn sha256(text: &str) -> [u8; 32] {
    digest(&SHA256, text.as_bytes()).as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn short_hex(digest: &[u8; 32]) -> String {
    format!("{:016x}", u64::from_be_bytes(digest.as_chunks().0[0]))
}

/// The keys that the gateway issued. Only digests are compared, so timing tells nothing of a key.
pub(super) struct ClientKeys(HashSet<[u8; 32]>);

impl ClientKeys {
    pub fn read(variable: &EnvName) -> Result<Self, Problem> {
        let keys = variable.read()?;
        Ok(Self(keys.split([',', ' ', '\n', '\r', '\t']).filter(|key| !key.is_empty()).map(sha256).collect()))
    }

    pub fn only(key: &str) -> Self {
        Self(HashSet::from([sha256(key)]))
    }

    /// Whether any key header holds one of the keys.
    pub fn is_presented(&self, headers: &HeaderMap) -> bool {
        let values = KEY_HEADERS.into_iter().flat_map(|name| headers.get_all(name));
        values.take(MAX_KEYS).any(|value| self.0.contains(&sha256(without_scheme(value))))
    }

    pub fn accepts(&self, key: &Key) -> bool {
        self.0.contains(&key.digest)
    }
}

/// An end user's id, bounded in length. Long ids that differ stay different.
pub(super) fn user_id(id: &str) -> String {
    match id.len() {
        ..=MAX_USER_BYTES => id.into(),
        _ => format!("{}#{}", &id[..id.floor_char_boundary(MAX_USER_BYTES - 17)], short_hex(&sha256(id))),
    }
}

pub(super) fn is_in(networks: &[Network], address: IpAddr) -> bool {
    networks.iter().any(|network| network.0.contains(&address))
}

/// The nearest address that is not a trusted proxy's. Whatever stands further left, a client may have forged.
fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[Network]) -> IpAddr {
    let mut address = peer.to_canonical();
    if !is_in(trusted, address) {
        return address;
    }
    let name = if headers.contains_key("x-forwarded-for") { "x-forwarded-for" } else { "forwarded" };
    let lines = headers.get_all(name).iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let Some(next) = hop_address(&String::from_utf8_lossy(hop)) else { break };
        address = next.to_canonical();
        if !is_in(trusted, address) {
            break;
        }
    }
    address
}

fn hop_address(hop: &str) -> Option<IpAddr> {
    let mut pairs = hop.split(';').filter_map(|pair| pair.trim().split_once('='));
    let node = pairs.find(|(key, _)| key.eq_ignore_ascii_case("for")).map_or(hop, |(_, node)| node);
    let node = node.trim().trim_matches('"');
    let with_port = || node.parse().map(|socket: std::net::SocketAddr| socket.ip());
    node.trim_matches(['[', ']']).parse().or_else(|_| with_port()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forwarding_headers_are_believed_only_as_far_as_proxies_are_trusted() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        for (peer, name, value, expected) in [
            ("192.0.2.9", "x-forwarded-for", "198.51.100.1", "192.0.2.9"),
            ("10.0.0.1", "x-forwarded-for", "203.0.113.5, 198.51.100.1, 10.0.0.2", "198.51.100.1"),
            (
                "::ffff:10.0.0.1",
                "forwarded",
                "for=203.0.113.5, For=\"[2001:db8::1]:80\";proto=https",
                "2001:db8::1",
            ),
            ("10.0.0.1", "x-forwarded-for", "203.0.113.5, nonsense", "10.0.0.1"),
        ] {
            let headers =
                HeaderMap::from_iter([(HeaderName::from_static(name), HeaderValue::from_static(value))]);
            assert_eq!(client_address(peer.parse().unwrap(), &headers, &trusted).to_string(), expected);
        }
    }

    #[test]
    fn long_user_ids_are_bounded_and_stay_distinct() {
        let [a, b] = ["a", "b"].map(|end| user_id(&("é".repeat(500) + end)));
        assert!(a != b && a.len() <= MAX_USER_BYTES);
    }
}
