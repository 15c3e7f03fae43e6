//! The provider's address and key, and how a client's request becomes one to the provider.

use http::{HeaderName, HeaderValue, Uri, Version, header, request::Parts};

use super::{
    caller::{KEY_HEADERS, Key},
    error::{Code, Failure},
    headers,
    secrets::Secrets,
};
use crate::{
    config::{self, Problem},
    wire::{Dialect, route::Route},
};

pub(super) struct Provider {
    url: config::BaseUrl,
    key: Option<ProviderKey>,
    pub secrets: Secrets,
    strips_client_keys: bool,
}

struct ProviderKey {
    bare: HeaderValue,
    bearer: HeaderValue,
}

impl Provider {
    /// With `strips_client_keys`, clients' keys are the gateway's own and are not passed on.
    pub fn new(settings: &config::Upstream, strips_client_keys: bool) -> Result<Self, Problem> {
        let read_key = |variable: &config::EnvName| {
            let key = variable.read()?;
            let value = |text: &str| {
                let mut value = HeaderValue::from_str(text).map_err(|_| {
                    Problem::at(&variable.0, format!("the key in {} has control characters", variable.0))
                })?;
                value.set_sensitive(true);
                Ok::<_, Problem>(value)
            };
            Ok(ProviderKey { bare: value(&key)?, bearer: value(&format!("Bearer {key}"))? })
        };
        let key = settings.api_key_env.as_ref().map(read_key).transpose()?;
        let secret = key.as_ref().and_then(|key| key.bare.to_str().ok());
        let secrets = Secrets::new(secret, settings.url.0.query());
        Ok(Self { url: settings.url.clone(), key, secrets, strips_client_keys })
    }

    /// Whether calls are paid for with credentials of the gateway's own.
    pub fn has_credentials(&self) -> bool {
        self.key.is_some() || !self.secrets.is_empty()
    }

    /// Turns a client's request into the upstream's. Only the config decides which host is called.
    pub fn address(
        &self,
        mut head: Parts,
        route: &Route,
        dialect: Dialect,
        client_key: &Key,
    ) -> Result<Parts, Failure> {
        let base = &self.url;
        let mut target = route.upstream_path(base.path());
        if target.is_empty() {
            target.push('/');
        }
        for (query, mark) in [base.0.query(), head.uri.query()].into_iter().flatten().zip(["?", "&"]) {
            target.extend([mark, query]);
        }
        let mut uri = base.0.clone().into_parts();
        uri.path_and_query = target.try_into().ok();
        head.uri = Uri::from_parts(uri)
            .map_err(|_| Code::InvalidRequest.because("the path and query are too long"))?;
        head.version = Version::HTTP_11;
        head.extensions.clear();

        let headers = &mut head.headers;
        headers::strip_hop_by_hop(headers);
        if self.key.is_some() || self.strips_client_keys {
            KEY_HEADERS.iter().for_each(|name| drop(headers.remove(name)));
        }
        if let Some(key) = &self.key {
            // The client's SDK knows which header its provider reads.
            let name = client_key
                .header()
                .filter(|_| !route.is_azure())
                .cloned()
                .unwrap_or(key_header(Some(route), dialect));
            let value = if name == header::AUTHORIZATION { &key.bearer } else { &key.bare };
            headers.insert(name, value.clone());
        }
        Ok(head)
    }
}

/// The header in which the provider behind a route expects its key.
pub(super) fn key_header(route: Option<&Route>, dialect: Dialect) -> HeaderName {
    match route {
        Some(route) if route.is_azure() => const { HeaderName::from_static("api-key") },
        _ => dialect.api().key_header(),
    }
}
