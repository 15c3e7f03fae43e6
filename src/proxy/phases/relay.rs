//! Routes whose bodies stream through uninspected, and upgraded connections.

use std::sync::Arc;

use futures_util::{StreamExt, stream::try_unfold};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header, request::Parts};
use hyper::{
    body::{Body as _, Incoming},
    upgrade::OnUpgrade,
};
use hyper_util::rt::TokioIo;

use super::{forward, respond};
use crate::{
    net::BoxError,
    proxy::{
        Body, Peer,
        error::{Code, Failure},
        headers,
        record::Record,
        upstream::next_data,
    },
    wire::route::Route,
};

/// `tunnel` is the client's connection, if it is to change protocols.
pub(super) async fn relay(
    record: &Arc<Record>,
    route: &Route,
    mut head: Parts,
    body: Option<Incoming>,
    tunnel: Option<Peer>,
) -> Result<Response<Body>, Failure> {
    let has_secrets = !record.app().provider.secrets.is_empty();
    let protocol = headers::wanted_upgrade(&head.headers).filter(|_| tunnel.is_some()).cloned();
    let client_end = head.extensions.remove::<OnUpgrade>();
    let adjust = |headers: &mut HeaderMap| {
        protocol.iter().for_each(|protocol| switch_to(headers, protocol));
        if has_secrets {
            // The reply is searched for the provider's key.
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
    };
    let body = body.map(|body| upload(record, body)).unwrap_or_default();
    let mut response = forward::send(record, route, head, body, adjust).await?;
    if has_secrets && response.status().as_u16() >= 400 {
        // An error may quote that key under any coding, so it is decoded.
        return respond::checked(record, response, record.app().inspector.guard(), Arc::default()).await;
    }
    headers::strip_hop_by_hop(response.headers_mut());
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(response.map(|body| respond::uninspected(record.clone(), body)));
    }
    let Some(((protocol, peer), client_end)) = protocol.zip(tunnel).zip(client_end) else {
        return Err(Code::UpstreamError
            .because("the upstream switched protocols without being asked to")
            .lasting());
    };
    switch_to(response.headers_mut(), &protocol);
    let upstream_end = hyper::upgrade::on(&mut response);
    // The tunnel may last for hours, so the event is written now and only the permits stay.
    let permits = record.take_permits();
    tokio::spawn(async move {
        if let (Ok(client), Ok(upstream)) = tokio::join!(client_end, upstream_end) {
            // Either side hanging up is the normal end.
            let _ =
                tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(upstream)).await;
        }
        drop((peer, permits));
    });
    Ok(response.map(|_| Body::default()))
}

fn switch_to(headers: &mut HeaderMap, protocol: &HeaderValue) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, protocol.clone());
}

/// An upload may be large and slow, so the deadline is for each pause in it.
fn upload(record: &Arc<Record>, body: Incoming) -> Body {
    if body.is_end_stream() {
        return Body::default();
    }
    let (length, longest_pause) = (body.size_hint().exact(), record.app().settings.server.body_timeout.0);
    // The upstream's connection may keep the body after the request has ended.
    let record = Arc::downgrade(record);
    let next = move |mut body: Incoming| {
        let record = record.clone();
        async move {
            let data = tokio::time::timeout(longest_pause, next_data(&mut body)).await;
            let data = data.map_err(|_| {
                Code::RequestTimeout.because("the upload paused for longer than `server.body_timeout`")
            })?;
            let data = data.map_err(|cause| {
                Code::InvalidRequest.because(format!("the upload was cut short: {cause}"))
            })?;
            if let Some((record, data)) = record.upgrade().zip(data.as_ref()) {
                record.add_billable(data.len());
            }
            Ok::<_, BoxError>(data.map(|data| (data, body)))
        }
    };
    Body::Streamed(try_unfold(body, next).boxed(), length)
}
