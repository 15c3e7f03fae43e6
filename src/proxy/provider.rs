//! The provider's address and key, and how a client's request becomes one to the provider.

use http::{HeaderValue, Uri, Version, header, request::Parts};

use super::{
    caller::KEY_HEADERS,
    error::{Code, Failure},
    headers,
    record::Exchange,
};
use crate::{
    config::{self, Problem},
    wire::{Dialect, route::Route},
};

pub(super) struct Provider {
    url: config::BaseUrl,
    key: Option<ProviderKey>,
}

struct ProviderKey {
    bare: HeaderValue,
    bearer: HeaderValue,
}

impl Provider {
    pub fn new(settings: &config::Upstream) -> Result<Self, Problem> {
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
        Ok(Self { url: settings.url.clone(), key: settings.api_key_env.as_ref().map(read_key).transpose()? })
    }

    /// The provider's key, if the gateway adds it.
    pub fn secret(&self) -> Option<&str> {
        self.key.as_ref().and_then(|key| key.bare.to_str().ok())
    }

    /// Turns a client's request into the upstream's. Only the config decides which host is called.
    pub fn address(&self, mut head: Parts, route: &Route, exchange: &Exchange) -> Result<Parts, Failure> {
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
        headers.append(header::VIA, exchange.gateway.via.clone());
        exchange.trace.inject(headers);
        if self.key.is_some() || exchange.app.client_keys.is_some() {
            KEY_HEADERS.iter().for_each(|name| drop(headers.remove(name)));
        }
        if let Some(key) = &self.key {
            let [bearer, anthropic, azure] = KEY_HEADERS;
            let name = match exchange.key.header() {
                _ if route.is_azure() => azure,
                // The client's SDK knows which header its provider reads.
                Some(name) => name.clone(),
                None if exchange.dialect == Dialect::Messages => anthropic,
                None => bearer,
            };
            let value = if name == header::AUTHORIZATION { &key.bearer } else { &key.bare };
            headers.insert(name, value.clone());
        }
        Ok(head)
    }
}
