//! The call to the model provider. Dropping its future or its body cancels the call.

pub(super) mod pool;

use std::{
    error::Error,
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::BodyExt;

use self::pool::{CallError, Download, Pool};
use super::{
    Body,
    error::{Code, Failure},
};
use crate::{
    config::{self, Problem},
    net::{ClientOptions, HttpClient, Versions, causes},
};

pub(super) struct Upstream {
    settings: config::Upstream,
    client: Client,
    /// Upgrades need HTTP/1.1, which the other client may not have negotiated.
    upgrade_client: OnceLock<Result<HttpClient<Body>, Problem>>,
}

enum Client {
    Plain(Arc<Pool>),
    General(Box<HttpClient<Body>>),
}

impl Upstream {
    pub fn new(settings: &config::Upstream) -> Result<Self, Problem> {
        Ok(Self {
            client: match settings.url.0.scheme_str() {
                _ if settings.http_version() == config::HttpVersion::Http2 => {
                    Client::General(client(settings, Versions::Http2)?.into())
                }
                Some("http") => Client::Plain(Pool::new(&settings.url.0, settings.connect_timeout.0)),
                _ if settings.http == config::HttpVersion::Http1 => {
                    Client::General(client(settings, Versions::Http1)?.into())
                }
                _ => Client::General(client(settings, Versions::Negotiated)?.into()),
            },
            upgrade_client: OnceLock::new(),
            settings: settings.clone(),
        })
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
