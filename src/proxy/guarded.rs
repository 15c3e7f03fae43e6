//! The steps of a guarded call, in order: read, limits, scan, judge, decide, forward, validate.

use std::{sync::Arc, time::Instant};

use futures_util::{FutureExt, StreamExt};
use http::{HeaderValue, Request, header, request::Parts};
use hyper::body::{Body as _, Incoming};

use super::{
    Body, INLINE_BYTES,
    body::{Collector, Decoder, Held},
    caller,
    error::{Code, Failure},
    handler::Reply,
    headers,
    record::Exchange,
    reply,
    upstream::next_data,
};
use crate::{
    config::PassOrRefuse,
    event::{EventKind, Judgement},
    guard::{Assessment, Ruling, reply::Conversation},
    judge::{Judge, Question},
    wire::{
        coding::Codings,
        request::{self, Prompt},
        route::{Handling, Route},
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
    let mut head = app.provider.address(head, route, exchange)?;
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
    reply::validate(exchange, response?, Held { data: conversation, reservation: retained }).await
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
        let may_pass = app.settings.unread.token_ids == PassOrRefuse::Pass;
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
    Ok((Body::edited(&gateway.budget, SharedBody(parsed), splices)?, conversation, text_bytes))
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
