//! A request's body: received, decoded and parsed, all under the memory budget.

use http::request::Parts;
use hyper::body::{Body as _, Incoming};

use crate::{
    proxy::{
        body::{Collector, Decoder, Held, Reservation},
        caller::user_id,
        error::{Code, Failure},
        record::{Declared, Record},
        upstream::next_data,
    },
    telemetry::{Phase, PhaseSpan},
    wire::{Dialect, Request, coding::Codings, request::Span, route::Route},
};

/// What the parser holds for each comma of a body: a key and a value, in a list that grows by doubling.
const BYTES_PER_COMMA: usize = 48;
/// Smaller bodies are parsed at once and one at a time, so what their parsing holds is not counted.
const COUNTED_FROM: usize = 128 << 10;
/// What a scan and its edits hold: so many times the longest text, and so many times all of the text.
pub(in crate::proxy) const SCAN_FACTOR: usize = 4;
const EDIT_FACTOR: usize = 1;

/// A decoded body. Its phase goes on until it is parsed.
pub(in crate::proxy) struct Received(pub Held<Vec<u8>>, pub PhaseSpan);

pub(in crate::proxy) struct Parsed {
    pub request: Request,
    /// The memory that inspecting it may take.
    pub scratch: Reservation,
}

pub(in crate::proxy) async fn receive(
    record: &Record,
    head: &Parts,
    body: &mut Incoming,
) -> Result<Received, Failure> {
    let span = record.trace.phase(Phase::Read);
    let codings =
        Codings::of(&head.headers).map_err(|cause| Code::UnsupportedEncoding.because(cause.to_string()))?;
    let server = &record.app().settings.server;
    let mut raw =
        Collector::new(record.gateway.budget.for_request(), server.max_body.0, Code::RequestTooLarge);
    raw.expect(body.size_hint().exact())?;
    let read = async {
        let cut_short =
            |cause| Code::InvalidRequest.because(format!("the request body was cut short: {cause}"));
        while let Some(data) = next_data(body).await.map_err(cut_short)? {
            raw.push(&data)?;
        }
        Ok::<_, Failure>(())
    };
    tokio::time::timeout(server.body_timeout.0, read).await.map_err(|_| {
        Code::RequestTimeout
            .because(format!("the body took longer than `server.body_timeout` ({})", server.body_timeout))
    })??;
    if codings.is_identity() {
        return Ok(Received(raw.held, span));
    }
    let mut decoder = Decoder::new(&codings, raw.sibling(), Code::InvalidRequest)?;
    // However small a body is, it can decode to a large one.
    let decoded =
        record.worker().offload(raw.held.data.len(), move || decoder.decode(raw.held.as_ref())).await?;
    Ok(Received(decoded, span))
}

pub(super) async fn parse(
    record: &Record,
    route: &Route,
    Received(body, _span): Received,
) -> Result<Parsed, Failure> {
    let dialect = record.identity.dialect;
    let (mut request, reservation) =
        record.worker().run(body.data.len(), move || parse_held(dialect, body)).await?;
    let prompt = &mut request.prompt;
    prompt.model = route.deployment.clone().or(prompt.model.take());
    record.declare(Declared {
        model: prompt.model.clone(),
        user: prompt.user.as_deref().map(user_id),
        wants_stream: prompt.stream,
        previous_response: prompt.previous_response.clone(),
    });
    with_scratch(record, request, reservation)
}

/// Ties a request to the `reservation` that it was parsed under, and reserves what inspecting it takes.
pub(in crate::proxy) fn with_scratch(
    record: &Record,
    mut request: Request,
    reservation: Reservation,
) -> Result<Parsed, Failure> {
    let prompt = &request.prompt;
    let longest = prompt.spans.iter().map(Span::bytes).max().unwrap_or(0);
    let needed = longest * SCAN_FACTOR + prompt.text_bytes() * EDIT_FACTOR;
    record.gateway.budget.check_fits(reservation.bytes() + needed)?;
    let mut scratch = reservation.sibling();
    scratch.resize(needed)?;
    request.lease = Some(Box::new(reservation));
    Ok(Parsed { request, scratch })
}

/// A JSON body as text, with room reserved for parsing it.
pub(in crate::proxy) fn into_text(
    Held { data, mut reservation }: Held<Vec<u8>>,
) -> Result<Held<String>, Failure> {
    if data.len() >= COUNTED_FROM {
        // Commas inside strings are counted too, so the estimate is capped at what the densest JSON needs.
        let values = memchr::memchr_iter(b',', &data).count() * BYTES_PER_COMMA;
        reservation.resize(data.len() + values.min(data.len() * 8))?;
    }
    let data = String::from_utf8(data).map_err(|cause| {
        Code::InvalidRequest.because(format!("the request body is not valid UTF-8: {cause}"))
    })?;
    Ok(Held { data, reservation })
}

pub(in crate::proxy) fn parse_held(
    dialect: Dialect,
    body: Held<Vec<u8>>,
) -> Result<(Request, Reservation), Failure> {
    let Held { data: body, mut reservation } = into_text(body)?;
    let request = Request::parse(dialect, body)?;
    // Many tiny messages take more room as spans than as text.
    reservation.resize(request.body.len() + request.prompt.spans.len() * 2 * size_of::<Span>())?;
    Ok((request, reservation))
}
