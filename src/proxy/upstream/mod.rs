//! The call to the model provider. Dropping its future or its body cancels the call.

pub(super) mod pool;

use std::{
    error::Error,
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, Version, header, request::Parts};
use http_body_util::BodyExt;

use self::pool::{CallError, Download, Pool};
use super::{
    Body,
    caller::KEY_HEADERS,
    error::{Code, Failure},
    headers,
    record::Exchange,
};
use crate::{
    config::{self, Problem},
    net::{ClientOptions, HttpClient, Versions, causes},
    wire::{Dialect, route::Route},
};

pub(super) struct Upstream {
    settings: config::Upstream,
    client: Client,
    /// Upgrades need HTTP/1.1, which the other client may not have negotiated.
    upgrade_client: OnceLock<Result<HttpClient<Body>, Problem>>,
    key: Option<ProviderKey>,
}

enum Client {
    Plain(Arc<Pool>),
    General(Box<HttpClient<Body>>),
}

struct ProviderKey {
    bare: HeaderValue,
    bearer: HeaderValue,
}

impl Upstream {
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
        Ok(Self {
            client: match settings.url.0.scheme_str() {
                _ if settings.http2_only => Client::General(client(settings, Versions::Http2)?.into()),
                Some("http") => Client::Plain(Pool::new(&settings.url.0, settings.connect_timeout.0)),
                _ => Client::General(client(settings, Versions::Negotiated)?.into()),
            },
            upgrade_client: OnceLock::new(),
            key: settings.api_key_env.as_ref().map(read_key).transpose()?,
            settings: settings.clone(),
        })
    }

    /// The provider's key, if the gateway adds it.
    pub fn secret(&self) -> Option<&str> {
        self.key.as_ref().and_then(|key| key.bare.to_str().ok())
    }

    /// Turns a client's request into the upstream's. Only the config decides which host is called.
    pub fn address(&self, mut head: Parts, route: &Route, exchange: &Exchange) -> Result<Parts, Failure> {
        let base = &self.settings.url;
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

    /// Never retries a request that may have been sent, since a completion is billed each time.
    pub async fn send(&self, request: Request<Body>) -> Result<Response<Download>, Failure> {
        let call = async {
            let client = match &self.client {
                _ if request.headers().contains_key(header::UPGRADE) => {
                    let client = self.upgrade_client.get_or_init(|| client(&self.settings, Versions::Http1));
                    client.as_ref().map_err(|problem| CallError {
                        while_connecting: true,
                        cause: problem.clone().into(),
                    })?
                }
                Client::General(client) => client,
                Client::Plain(pool) => return pool.send(request).await,
            };
            match client.request(request).await {
                Ok(response) => Ok(response.map(Download::from)),
                Err(error) => Err(CallError { while_connecting: error.is_connect(), cause: error.into() }),
            }
        };
        let answered = tokio::time::timeout(self.timeout(), call).await.map_err(|_| self.silence())?;
        answered.map_err(|error| self.explain(error))
    }

    fn explain(&self, CallError { while_connecting, cause }: CallError) -> Failure {
        let (url, error): (_, &(dyn Error + 'static)) = (&self.settings.url, &*cause);
        let mut chain = std::iter::successors(Some(error), |cause| (*cause).source());
        let is_timeout = |cause: &io::Error| cause.kind() == io::ErrorKind::TimedOut;
        if let Some(ours) = chain.clone().find_map(|cause| cause.downcast_ref::<Failure>()) {
            ours.clone()
        } else if chain.any(|cause| cause.downcast_ref().is_some_and(is_timeout)) {
            Code::UpstreamTimeout.because(format!("the connection to the upstream {url} timed out"))
        } else if while_connecting {
            Code::UpstreamUnreachable.because(format!("the upstream {url} is unreachable: {}", causes(error)))
        } else {
            Code::UpstreamError
                .because(format!("the upstream {url} gave no valid response: {}", causes(error)))
        }
    }

    /// The next bytes of a response, or `None` at its end.
    pub async fn read(&self, body: &mut Download) -> Result<Option<Bytes>, Failure> {
        let next = tokio::time::timeout(self.timeout(), next_data(body)).await.map_err(|_| self.silence())?;
        next.map_err(|cause| broken(&cause))
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout.0
    }

    pub fn silence(&self) -> Failure {
        let config::Upstream { url, timeout, .. } = &self.settings;
        Code::UpstreamTimeout.because(format!("the upstream {url} timed out: it was silent for {timeout}"))
    }
}

pub(super) fn broken(cause: &hyper::Error) -> Failure {
    Code::UpstreamError
        .because(format!("the connection to the upstream broke during its reply: {}", causes(cause)))
}

/// The next data of a body. Trailers are dropped, since they would go unread.
pub(super) async fn next_data<B>(body: &mut B) -> Result<Option<Bytes>, B::Error>
where
    B: hyper::body::Body<Data = Bytes> + Unpin,
{
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        if let Ok(data) = frame?.into_data() {
            return Ok(Some(data));
        }
    }
    Ok(None)
}

fn client(settings: &config::Upstream, versions: Versions) -> Result<HttpClient<Body>, Problem> {
    let (ca_file, connect_timeout) = (settings.ca_file.as_deref(), settings.connect_timeout.0);
    ClientOptions { url: &settings.url.0, ca_file, connect_timeout, versions }.build()
}
