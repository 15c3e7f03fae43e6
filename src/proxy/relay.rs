//! Routes whose bodies stream through unread, and upgraded connections.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream::try_unfold};
use http::{HeaderValue, Request, StatusCode, header, request::Parts};
use hyper::{
    body::{Body as _, Incoming},
    upgrade::OnUpgrade,
};
use hyper_util::rt::TokioIo;

use super::{
    Body, Peer,
    body::Held,
    error::{Code, Failure},
    handler::Reply,
    headers,
    record::Exchange,
    upstream::{next_data, pool::Download},
};
use crate::{net::BoxError, wire::route::Route};

/// What follows a relayed response's headers.
pub(super) enum Relayed {
    Body(Download),
    /// Both ends of an upgrade, and the client's place among the open connections.
    Tunnel(OnUpgrade, OnUpgrade, Peer),
}

pub(super) async fn serve(
    exchange: &mut Exchange,
    mut head: Parts,
    route: &Route,
    body: &mut Option<Incoming>,
    upgrade: Option<(HeaderValue, Peer)>,
) -> Result<Reply, Failure> {
    exchange.admit().await?;
    exchange.trace.step("upstream");
    let app = exchange.app.clone();
    let client_end = head.extensions.remove::<OnUpgrade>();
    let mut head = app.provider.address(head, route, exchange)?;
    let switch_to = |headers: &mut http::HeaderMap, protocol: &HeaderValue| {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, protocol.clone());
    };
    if let Some((protocol, _)) = &upgrade {
        switch_to(&mut head.headers, protocol);
    }
    let body = body.take().map(|body| upload(body, app.settings.server.body_timeout.0)).unwrap_or_default();
    if route.name == "/v1/embeddings" {
        exchange.prompt_bytes = body.size_hint().exact().map(|length| length as usize);
    }

    let mut response = app.upstream.send(Request::from_parts(head, body)).await?;
    if response.status().as_u16() >= 400 && app.provider.secret().is_some() {
        // An error may quote the provider's key, which the client must not learn.
        let nothing = Held { data: Default::default(), reservation: exchange.gateway.budget.reservation() };
        return super::reply::validate(exchange, response, nothing).await;
    }
    headers::strip_hop_by_hop(response.headers_mut());
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(Reply::Relayed(response.map(Relayed::Body)));
    }
    let Some(((protocol, peer), client_end)) = upgrade.zip(client_end) else {
        return Err(Code::UpstreamError.because("the upstream switched protocols without being asked to"));
    };
    switch_to(response.headers_mut(), &protocol);
    let upstream_end = hyper::upgrade::on(&mut response);
    Ok(Reply::Relayed(response.map(|_| Relayed::Tunnel(client_end, upstream_end, peer))))
}

/// An upload may be large and slow, so the deadline is for each pause in it.
fn upload(body: Incoming, longest_pause: Duration) -> Body {
    let length = body.size_hint().exact();
    let next = move |mut body: Incoming| async move {
        let data = tokio::time::timeout(longest_pause, next_data(&mut body)).await;
        let data = data.map_err(|_| {
            Code::RequestTimeout.because("the upload paused for longer than `server.body_timeout`")
        })?;
        let data =
            data.map_err(|cause| Code::InvalidRequest.because(format!("the upload was cut short: {cause}")))?;
        Ok::<_, BoxError>(data.map(|data| (data, body)))
    };
    Body::Streamed(try_unfold(body, next).boxed(), length)
}

impl Relayed {
    pub fn into_body(self, exchange: Box<Exchange>) -> Body {
        match self {
            Self::Body(body) => {
                let length = body.size_hint().exact();
                let next = |(mut body, exchange): (Download, Box<Exchange>)| async {
                    let data: Option<Bytes> =
                        exchange.app.upstream.read(&mut body).await.inspect_err(|it| exchange.count(it))?;
                    Ok::<_, BoxError>(data.map(|data| (data, (body, exchange))))
                };
                Body::Streamed(try_unfold((body, exchange), next).boxed(), length)
            }
            Self::Tunnel(client, upstream, peer) => {
                // The tunnel may last for hours, so the event is written now and only the permits stay.
                let mut exchange = exchange;
                let permit = std::mem::take(&mut exchange.permit);
                tokio::spawn(async move {
                    if let (Ok(client), Ok(upstream)) = tokio::join!(client, upstream) {
                        // Either side hanging up is the normal end.
                        let _ = tokio::io::copy_bidirectional(
                            &mut TokioIo::new(client),
                            &mut TokioIo::new(upstream),
                        )
                        .await;
                    }
                    drop((peer, permit));
                });
                Body::default()
            }
        }
    }
}
