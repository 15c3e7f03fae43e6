//! The call to the upstream.

use http::{HeaderValue, Request, Response, header, request::Parts};

use crate::{
    proxy::{Body, error::Failure, headers, record::Record, upstream::Download},
    telemetry::Phase,
    wire::route::Route,
};

/// Sends a body that was decoded and may be edited, and asks for a reply that needs no decoding.
pub(super) async fn inspected(
    record: &Record,
    route: &Route,
    mut head: Parts,
    body: Body,
    prompt_bytes: usize,
) -> Result<Response<Download>, Failure> {
    headers::strip_body_description(&mut head.headers);
    record.add_billable(prompt_bytes);
    send(record, route, head, body, |headers| {
        drop(headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity")))
    })
    .await
}

/// `adjust` sees the headers once those of the client's connection are gone.
pub(super) async fn send(
    record: &Record,
    route: &Route,
    head: Parts,
    body: Body,
    adjust: impl FnOnce(&mut http::HeaderMap),
) -> Result<Response<Download>, Failure> {
    let (app, span) = (record.app(), record.trace.phase(Phase::Forward));
    let call = async {
        let mut head =
            app.provider.address(head, route, record.identity.dialect, &record.identity.caller.key)?;
        head.headers.append(header::VIA, record.gateway.via.clone());
        span.inject(&mut head.headers);
        adjust(&mut head.headers);
        app.upstream.send(Request::from_parts(head, body)).await
    };
    let mut response = call.await.inspect_err(|_| record.cancel_bill())?;
    if !response.status().is_success() {
        record.cancel_bill();
    }
    if !app.provider.secrets.is_empty() {
        app.provider.secrets.star_out_headers(response.headers_mut());
    }
    Ok(response)
}
