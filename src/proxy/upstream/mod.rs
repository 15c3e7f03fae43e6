//! The client for the model provider: HTTP/1.1 and HTTP/2, with or without TLS.
//!
//! Dropping a call's future or its body cancels the call. A request is sent again only if the provider
//! provably did not process it, since a completion is billed each time.

mod download;
mod http1;
mod http2;
mod pool;
mod socket;
mod upload;

use std::{error::Error, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header, request::Parts};
use http_body_util::BodyExt;
use tokio::time::Instant;

pub(super) use self::download::Download;
use self::{
    http2::StreamError,
    pool::{Channel, ConnectError, Pool, is_timeout},
    upload::Upload,
};
use super::{
    body::Body,
    error::{Code, Failure},
    headers,
};
use crate::{
    config::{self, Problem},
    net::causes,
};

/// A request that this many new connections refuse as their first is given up. Other refusals are routine:
/// a server that closes connections after so many requests refuses whichever come next.
const MAX_FRESH_REFUSALS: u32 = 3;
const LONGEST_RESEND_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Upstream {
    settings: config::Upstream,
    pool: Arc<Pool>,
    host: HeaderValue,
}

/// How one attempt failed.
enum Attempt {
    /// The request was not processed. `is_fresh` if nothing else had used the connection.
    Unprocessed {
        request: Box<(Parts, Upload)>,
        cause: String,
        is_fresh: bool,
    },
    Failed(Failure),
}

impl Upstream {
    /// Must be called inside the runtime.
    pub fn new(settings: &config::Upstream) -> Result<Self, Problem> {
        let url = &settings.url.0;
        let host = match (url.scheme_str(), url.port_u16()) {
            (Some("https"), Some(443)) | (Some("http"), Some(80)) => url.host(),
            _ => url.authority().map(|authority| authority.as_str()),
        };
        let host = headers::own_value(host.unwrap_or_default());
        Ok(Self { pool: Pool::new(settings)?, host, settings: settings.clone() })
    }

    /// `request` has the upstream's full URL.
    pub async fn send(&self, request: Request<Body>) -> Result<Response<Download>, Failure> {
        tokio::time::timeout(self.timeout(), self.deliver(request)).await.map_err(|_| self.silence())?
    }

    async fn deliver(&self, request: Request<Body>) -> Result<Response<Download>, Failure> {
        let (mut head, mut upload) = request.map(Upload::new).into_parts();
        let (mut fresh_refusals, mut first_refusal) = (0, None::<Instant>);
        loop {
            // Connecting is boxed, so that the usual request does not carry the room for a handshake.
            let channel = match head.headers.contains_key(header::UPGRADE) {
                true => Box::pin(self.pool.connect_for_upgrade()).await,
                false => match self.pool.take() {
                    Some(channel) => Ok(channel),
                    None => Box::pin(self.pool.connect()).await,
                },
            };
            let cause = match self.attempt(channel.map_err(|it| self.unreachable(it))?, head, upload).await {
                Ok(response) => return Ok(response),
                Err(Attempt::Failed(failure)) => return Err(failure),
                Err(Attempt::Unprocessed { request, cause, is_fresh }) => {
                    (head, upload) = *request;
                    fresh_refusals += u32::from(is_fresh);
                    cause
                }
            };
            let refused_for = first_refusal.map(|first| first.elapsed());
            let is_late = refused_for.is_some_and(|time| time > self.settings.connect_timeout.0);
            if fresh_refusals == MAX_FRESH_REFUSALS || is_late || !upload.rewind() {
                return Err(
                    self.unreachable(ConnectError::Failed(format!("it refused the request: {cause}")))
                );
            }
            match refused_for {
                Some(time) => Box::pin(tokio::time::sleep((time / 2).min(LONGEST_RESEND_PAUSE))).await,
                None => first_refusal = Some(Instant::now()),
            }
        }
    }

    async fn attempt(
        &self,
        channel: Channel,
        mut head: Parts,
        mut upload: Upload,
    ) -> Result<Response<Download>, Attempt> {
        match channel {
            Channel::Http2(sender, slot) => {
                let is_fresh = slot.is_first();
                match http2::send(sender, slot, &head, upload).await {
                    Ok(response) => Ok(response.map(Download::http2)),
                    Err(StreamError::Refused(cause, upload)) => Err(Attempt::Unprocessed {
                        request: Box::new((head, *upload)),
                        cause: cause.to_string(),
                        is_fresh,
                    }),
                    Err(StreamError::Failed(cause)) => Err(Attempt::Failed(self.no_response(&*cause))),
                }
            }
            Channel::Http1 { connection, is_reused } => {
                let path = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
                let url = std::mem::replace(&mut head.uri, path);
                let home = (!head.headers.contains_key(header::UPGRADE)).then(|| self.pool.idle.clone());
                head.headers.insert(header::HOST, self.host.clone());
                upload.stop_keeping();
                let mut error = match connection.send(Request::from_parts(head, upload), home).await {
                    Ok(response) => return Ok(response.map(Download::http1)),
                    Err(error) => error,
                };
                let Some((mut head, upload)) = error.take_message().map(Request::into_parts) else {
                    return Err(Attempt::Failed(self.no_response(error.error())));
                };
                head.uri = url;
                head.headers.remove(header::HOST);
                let cause = causes(error.error());
                Err(Attempt::Unprocessed { request: Box::new((head, upload)), cause, is_fresh: !is_reused })
            }
        }
    }

    /// Nothing was processed, so the client may safely try again.
    fn unreachable(&self, error: ConnectError) -> Failure {
        let url = &self.settings.url;
        match error {
            ConnectError::TimedOut => {
                Code::UpstreamTimeout.because(format!("the connection to the upstream {url} timed out"))
            }
            ConnectError::Failed(cause) => {
                Code::UpstreamUnreachable.because(format!("the upstream {url} is unreachable: {cause}"))
            }
        }
    }

    /// The request may have been processed.
    fn no_response(&self, error: &(dyn Error + 'static)) -> Failure {
        let url = &self.settings.url;
        let mut chain = std::iter::successors(Some(error), |cause| (*cause).source());
        // A relayed body reports its client's faults in our own type.
        if let Some(ours) = chain.find_map(|cause| cause.downcast_ref::<Failure>()) {
            ours.clone()
        } else if is_timeout(error) {
            Code::UpstreamTimeout.because(format!("the connection to the upstream {url} timed out"))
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

pub(super) fn broken(cause: &(dyn Error + 'static)) -> Failure {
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
