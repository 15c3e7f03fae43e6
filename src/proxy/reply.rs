//! The upstream's reply on a guarded route: decoded, and then checked whole or handed on as a stream.

use std::time::Instant;

use bytes::Bytes;
use http::{Response, header};
use hyper::body::Body as _;

use super::{
    Body,
    body::{Collector, Decoder, Held},
    error::{Code, Failure},
    handler::Reply,
    headers,
    record::{Exchange, SHORTEST_KEY},
    relay::Relayed,
    stream::{Source, Validated},
    upstream::pool::Download,
};
use crate::{
    guard::reply::{Check, Conversation},
    wire::{coding::Codings, splice::Splice, sse},
};

pub(super) async fn validate(
    exchange: &mut Exchange,
    response: Response<Download>,
    conversation: Held<Conversation>,
) -> Result<Reply, Failure> {
    let (gateway, app) = (exchange.gateway.clone(), exchange.app.clone());
    let (mut head, body) = response.into_parts();
    if head.status.is_redirection() && head.headers.contains_key(header::LOCATION) {
        return Err(Code::UpstreamError.because(format!(
            "the upstream answered {} with a redirect, which would lead the client round the gateway; \
             set `upstream.url` to the new address",
            head.status.as_u16()
        )));
    }
    if head.status.is_informational() {
        return Err(Code::UpstreamError.because("the upstream switched protocols without being asked to"));
    }
    headers::strip_hop_by_hop(&mut head.headers);
    let retained = conversation.data.bytes();
    let mut check = Check::new(app.guard.clone(), exchange.dialect, conversation.data);
    let codings = match Codings::of(&head.headers) {
        Ok(codings) => codings,
        Err(unknown) => {
            let passed = check.unreadable(unknown.to_string());
            exchange.recorder.absorb(check.recorder());
            return passed
                .map(|()| Reply::Relayed(Response::from_parts(head, Relayed::Body(body))))
                .map_err(Into::into);
        }
    };
    headers::strip_body_description(&mut head.headers);

    let collector =
        || Collector::new(&gateway.budget, app.settings.server.max_body.0, Code::ResponseTooLarge);
    let mut whole = collector();
    let length = body.size_hint().exact();
    let decoder =
        (!codings.is_identity()).then(|| Decoder::new(&codings, collector(), Code::UpstreamUnreadable));
    let mut source = Source::new(body, decoder.transpose()?);
    // SDKs parse by what they asked for, so the content type alone cannot be relied on.
    let is_success = head.status.is_success();
    let mut is_stream =
        (is_success && exchange.wants_stream && headers::is_event_stream(&head.headers)).then_some(true);
    while is_stream != Some(true)
        && let Some(data) = source.read(exchange).await?
    {
        if whole.held.data.is_empty() && !source.is_done() {
            whole.held.data.reserve(length.unwrap_or(0).min(1 << 18) as usize);
        }
        whole.push(&data)?;
        is_stream =
            is_stream.or_else(|| sse::looks_like_stream(&whole.held.data[..whole.held.data.len().min(1024)]));
    }
    exchange.trace.step("validate");
    if is_stream == Some(true) {
        let validated = Validated::new(source, check, whole.held.data, conversation.reservation, retained);
        return Ok(Reply::Stream(Response::from_parts(head, Box::new(validated))));
    }

    let (started, body) = (Instant::now(), Bytes::from_owner(whole.held));
    let (shared, size) = (body.clone(), body.len() + check.work());
    let (splices, mut check) = gateway.compute(size, move || (check.whole(&shared, is_success), check)).await;
    exchange.recorder.absorb(check.recorder());
    exchange.usage = check.usage();
    exchange.added += started.elapsed();
    let mut splices = splices?;
    if let Some(key) = app.provider.secret().filter(|key| !is_success && key.len() >= SHORTEST_KEY) {
        // Providers quote a key that they refuse.
        let quotes = memchr::memmem::find_iter(&body, key.as_bytes());
        splices.extend(quotes.map(|at| Splice::new(at..at + key.len(), "[REDACTED]")));
    }
    Ok(Reply::Whole(Response::from_parts(head, Body::edited(&gateway.budget, body, splices)?)))
}
