//! The steps of a guarded call, in order: read, limits, scan, judge, decide, forward, validate.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use http::{HeaderValue, Request, Response, header, request::Parts};
use hyper::body::{Body as _, Incoming};

use super::{
    Body, INLINE_BYTES,
    body::{Collector, Decoder, Held},
    caller,
    exchange::{Exchange, SHORTEST_KEY},
    failure::{Code, Failure},
    handler::Reply,
    headers,
    plain::Download,
    relay::Relayed,
    stream::{Source, Validated},
    upstream::next_data,
};
use crate::{
    config::Passage,
    event::{EventKind, Judgement},
    guard::{
        Assessment, Ruling,
        reply::{Check, Conversation},
    },
    judge::{Judge, Question},
    wire::{
        coding::Codings,
        request::{self, Prompt},
        route::{Handling, Route},
        splice::Splice,
        sse,
    },
};

/// The most new text that is scanned on the reactor. Hostile text costs many times what prose does.
const INLINE_SCAN: usize = 16 << 10;
/// How many questions of one request the judge works on at once, and how many it is asked in all.
const QUESTIONS_AT_ONCE: usize = 8;
const MAX_QUESTIONS: usize = 128;
/// Scanning a text, however short, takes about as long as this many bytes of a long one.
const BYTES_PER_TEXT: usize = 32;

/// A request body and what was read from it.
struct Parsed {
    body: Held<String>,
    prompt: Prompt,
}

pub(super) async fn serve(
    exchange: &mut Exchange,
    head: Parts,
    route: &Route,
    body: &mut Option<Incoming>,
) -> Result<Reply, Failure> {
    let (body, conversation, prompt_bytes) = match body {
        Some(body) if !matches!(route.handling, Handling::Fetch(_)) => {
            exchange.trace.step("read");
            let body = read_body(exchange, &head, body).await?;
            let started = Instant::now();
            let guarded = guard_prompt(exchange, route, body).await;
            exchange.added += started.elapsed();
            guarded?
        }
        _ => {
            exchange.wants_stream = head.uri.query().is_some_and(|query| query.contains("stream=true"));
            exchange.admit().await?;
            Default::default()
        }
    };

    exchange.trace.step("upstream");
    let app = exchange.app.clone();
    let mut head = app.upstream.address(head, route, exchange)?;
    headers::strip_body_description(&mut head.headers);
    head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let mut retained = exchange.gateway.budget.reservation();
    retained.resize(conversation.bytes())?;
    // A call that the client abandons is billed all the same; one that the upstream refuses is not.
    let is_billed = matches!(route.handling, Handling::Generate(_)) || route.name.ends_with("compact");
    exchange.prompt_bytes = is_billed.then_some(prompt_bytes);
    let response = app.upstream.send(Request::from_parts(head, body)).await;
    if !response.as_ref().is_ok_and(|response| response.status().is_success()) {
        exchange.prompt_bytes = None;
    }
    validate(exchange, response?, Held { data: conversation, reservation: retained }).await
}

async fn read_body(exchange: &Exchange, head: &Parts, body: &mut Incoming) -> Result<Held<Vec<u8>>, Failure> {
    let codings =
        Codings::of(&head.headers).map_err(|cause| Code::UnsupportedEncoding.because(cause.to_string()))?;
    let server = &exchange.app.settings.server;
    let collector = || Collector::new(&exchange.gateway.budget, server.max_body.0, Code::RequestTooLarge);
    let mut raw = collector();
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
        return Ok(raw.held);
    }
    let mut decoder = Decoder::new(&codings, collector(), Code::InvalidRequest)?;
    // A small body can decode to a large one.
    exchange.gateway.compute(usize::MAX, move || decoder.decode(raw.held.as_ref())).await
}

/// Returns the body to forward, what the reply guards need, and the bytes of the prompt's text.
async fn guard_prompt(
    exchange: &mut Exchange,
    route: &Route,
    body: Held<Vec<u8>>,
) -> Result<(Body, Conversation, usize), Failure> {
    let (gateway, app, dialect, size) =
        (exchange.gateway.clone(), exchange.app.clone(), exchange.dialect, body.data.len());
    let mut parsed = gateway.compute(size, move || parse(dialect, body)).await?;
    let prompt = &mut parsed.prompt;
    let size = size + prompt.spans.len() * BYTES_PER_TEXT;
    prompt.model = route.deployment.clone().or(prompt.model.take());
    exchange.model = prompt.model.as_ref().map(|model| model.chars().take(256).collect());
    exchange.previous_response = std::mem::take(&mut prompt.previous_response);
    exchange.user = exchange.user.take().or_else(|| prompt.user.as_deref().map(caller::user_id));
    (exchange.wants_answer, exchange.wants_stream) =
        (matches!(route.handling, Handling::Generate(_)), prompt.stream);
    exchange.admit().await?;
    if prompt.token_ids {
        let may_pass = app.settings.unread.token_ids == Passage::Pass;
        exchange.pass_unread("a prompt given as token ids".into(), may_pass, "token_ids = \"pass\"")?;
    }

    exchange.trace.step("scan");
    exchange.trace_prompt(|| parsed.prompt.newest_text(&parsed.body.data));
    let (guard, parsed) = (app.guard.clone(), Arc::new(parsed));
    let shared = parsed.clone();
    let quick =
        (size <= INLINE_BYTES).then(|| guard.assess_within(INLINE_SCAN, &parsed.body.data, &parsed.prompt));
    let mut assessment = match quick.flatten() {
        Some(assessment) => assessment,
        None => gateway.compute(usize::MAX, move || guard.assess(&shared.body.data, &shared.prompt)).await,
    };
    if let Some(judge) = &app.judge {
        consult(exchange, judge, &parsed, &mut assessment).boxed().await;
    }

    exchange.trace.step("decide");
    let (guard, shared, mut recorder) =
        (app.guard.clone(), parsed.clone(), std::mem::take(&mut exchange.recorder));
    let decide =
        move || (guard.decide(&shared.body.data, &shared.prompt, &assessment, &mut recorder), recorder);
    let (Ruling { refusal, splices, score, conversation }, recorder) = gateway.compute(size, decide).await;
    (exchange.recorder, exchange.score) = (recorder, score);

    let strikes = &app.settings.strikes;
    if let Some(refusal) = refusal {
        if refusal.strike {
            gateway.limiter.strike(&exchange.caller(), strikes, refusal.lockout).boxed().await;
        }
        return Err(Code::PromptRejected.because(refusal.message));
    }
    // An earlier blocked turn that is resent does not make the new one any less clean.
    let is_clean = score < app.settings.detect.warn_at.0
        || exchange.recorder.decision().is_none_or(|decision| decision.kind == EventKind::FalsePositive);
    if is_clean && strikes.clear_on_clean {
        gateway.limiter.clean(&exchange.caller(), strikes).boxed().await;
    }
    let text_bytes = parsed.prompt.text_bytes();
    Ok((edited(exchange, SharedBody(parsed), splices)?, conversation, text_bytes))
}

/// A body with its edits, which count against the budget too: they can outweigh it.
fn edited(
    exchange: &Exchange,
    data: impl AsRef<[u8]> + Send + 'static,
    splices: Vec<Splice>,
) -> Result<Body, Failure> {
    let mut reservation = exchange.gateway.budget.reservation();
    reservation.resize(splices.iter().map(|it| it.with.len() + 2 * size_of::<Bytes>()).sum())?;
    Ok(Body::spliced(Bytes::from_owner(Held { data, reservation }), splices))
}

struct SharedBody(Arc<Parsed>);

impl AsRef<[u8]> for SharedBody {
    fn as_ref(&self) -> &[u8] {
        self.0.body.as_ref()
    }
}

fn parse(
    dialect: crate::wire::Dialect,
    Held { data, mut reservation }: Held<Vec<u8>>,
) -> Result<Parsed, Failure> {
    let text = String::from_utf8(data).map_err(|cause| {
        Code::InvalidRequest.because(format!("the request body is not valid UTF-8: {cause}"))
    })?;
    let prompt = request::read(dialect, &text)?;
    // Many tiny messages take more room as spans than as text.
    reservation.resize(text.len() + prompt.spans.len() * 2 * size_of::<request::Span>())?;
    Ok(Parsed { body: Held { data: text, reservation }, prompt })
}

async fn consult(exchange: &mut Exchange, judge: &Judge, parsed: &Parsed, assessment: &mut Assessment) {
    let guard = exchange.app.guard.clone();
    let mut asked = futures_util::stream::FuturesUnordered::new();
    for (nth, doubt) in assessment.doubts(&guard, &parsed.body.data, &parsed.prompt).enumerate() {
        if nth == 0 {
            exchange.trace.step("judge");
        }
        if nth >= MAX_QUESTIONS {
            *doubt.judgement =
                Some(Judgement::Failed { error: "the request has too many doubtful texts".into() });
            continue;
        }
        if asked.len() == QUESTIONS_AT_ONCE {
            asked.next().await;
        }
        asked.push(async move {
            let question = Question { text: &doubt.text, role: doubt.role, flagged: &doubt.flagged };
            *doubt.judgement = Some(judge.ask(question).await);
        });
    }
    while asked.next().await.is_some() {}
}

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
    if let Some(key) = app.upstream.secret().filter(|key| !is_success && key.len() >= SHORTEST_KEY) {
        // Providers quote a key that they refuse.
        let quotes = memchr::memmem::find_iter(&body, key.as_bytes());
        splices.extend(quotes.map(|at| Splice::new(at..at + key.len(), "[REDACTED]")));
    }
    Ok(Reply::Whole(Response::from_parts(head, edited(exchange, body, splices)?)))
}
