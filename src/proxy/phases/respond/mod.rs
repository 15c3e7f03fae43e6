//! The last phase: the upstream's reply checked, whole or as a stream, or a refusal in its place.

mod recorded;
mod refusal;
mod source;
mod stream;

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use http::{Response, header};
use hyper::body::Body as _;

pub(in crate::proxy) use self::refusal::refusal;
pub(super) use self::source::uninspected;
use self::{recorded::Recorded, source::Source};
use crate::{
    guard::{
        Guard, RequestContext,
        reply::{Check, Stream},
    },
    proxy::{
        Body,
        body::{Collector, Decoder, Held},
        error::{Code, Failure},
        headers,
        record::Record,
        upstream::Download,
    },
    telemetry::Phase,
    wire::{coding::Codings, sse},
};

/// How much of a body's start tells whether it is a stream.
const SNIFFED_BYTES: usize = 1_024;

pub(super) async fn checked(
    record: &Arc<Record>,
    response: Response<Download>,
    guard: &Arc<Guard>,
    context: Arc<RequestContext>,
) -> Result<Response<Body>, Failure> {
    let span = record.trace.phase(Phase::Respond);
    let (mut head, body) = response.into_parts();
    if head.status.is_redirection() && head.headers.contains_key(header::LOCATION) {
        let message = format!(
            "the upstream answered {} with a redirect, which would lead the client round the gateway; \
             set `upstream.url` to the new address",
            head.status.as_u16()
        );
        return Err(Code::UpstreamError.because(message).lasting());
    }
    if head.status.is_informational() {
        return Err(Code::UpstreamError
            .because("the upstream switched protocols without being asked to")
            .lasting());
    }
    headers::strip_hop_by_hop(&mut head.headers);
    let check = Check::new(guard.clone(), record.identity.dialect, context);
    let codings = match Codings::of(&head.headers) {
        Ok(codings) => codings,
        Err(unknown) => {
            Recorded::new(check, record).unreadable(unknown.to_string())?;
            return Ok(Response::from_parts(head, uninspected(record.clone(), body)));
        }
    };
    headers::strip_body_description(&mut head.headers);

    let max_body = record.app().settings.server.max_body.0;
    let mut whole =
        Collector::new(record.gateway.budget.for_reply(max_body), max_body, Code::ResponseTooLarge);
    let length = body.size_hint().exact();
    let decoder =
        (!codings.is_identity()).then(|| Decoder::new(&codings, whole.sibling(), Code::UpstreamUnreadable));
    let mut source = Source::new(body, decoder.transpose()?);
    // SDKs parse by what they asked for, so the content type alone cannot be relied on.
    let is_success = head.status.is_success();
    let wants_stream = record.declared().is_some_and(|declared| declared.wants_stream);
    let mut is_stream =
        (is_success && wants_stream && headers::is_event_stream(&head.headers)).then_some(true);
    while is_stream != Some(true)
        && let Some(data) = source.read(record).await.inspect_err(|_| record.cancel_bill())?
    {
        if whole.held.data.is_empty() && !source.is_done() {
            whole.held.data.reserve(length.unwrap_or(0).min(1 << 18) as usize);
        }
        whole.push(&data)?;
        is_stream = is_stream
            .or_else(|| sse::looks_like_stream(&whole.held.data[..whole.held.data.len().min(SNIFFED_BYTES)]));
    }
    let body = match is_stream {
        Some(true) => stream::body(Recorded::new(Stream::new(check), record), source, whole.held, span),
        _ => check_whole(Recorded::new(check, record), whole.held, is_success).await?,
    };
    Ok(Response::from_parts(head, body))
}

async fn check_whole(
    mut check: Recorded<Check>,
    body: Held<Vec<u8>>,
    is_success: bool,
) -> Result<Body, Failure> {
    let (record, started, reservation) = (check.record.clone(), Instant::now(), body.reservation.sibling());
    let body = Bytes::from_owner(body);
    let (shared, size) = (body.clone(), body.len() + check.pending_work());
    let (read, mut check) =
        record.worker().run(size, move || (check.read_whole(&shared, is_success), check)).await;
    record.add_time(started.elapsed());
    read?;
    if check.has_doubtful_calls() {
        Box::pin(record.app().inspector.judge_calls(&mut check, Some(&record.trace))).await;
    }
    let mut splices = check.finish_whole(&body)?;
    splices.extend(record.app().provider.secrets.redactions(&body, is_success));
    Body::edited(reservation, body, splices)
}
