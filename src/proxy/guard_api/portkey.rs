//! Portkey's webhook guardrail, which sends the client's whole body, and after the call the whole reply too.

use std::sync::{Arc, Mutex};

use super::{
    exchange::{Exchange, Relayed, refuse_unreadable},
    fields::{self, invalid},
    object::Object,
};
use crate::{
    event::EventKind,
    proxy::{
        error::Failure,
        phases::read::Received,
        recent_calls::{CallId, RecentCall},
    },
    wire::{Dialect, Request, json::Value},
};

struct Hook {
    /// None for embeddings, which steer no model and which the proxy relays too.
    dialect: Option<Dialect>,
    request: String,
    stage: Stage,
    user: Option<String>,
}

enum Stage {
    Before,
    /// Portkey does not show a reply that it streams.
    After(Option<String>),
}

pub(super) async fn answer(exchange: &mut Exchange<'_>, body: Received) -> Result<String, Failure> {
    let Hook { dialect, request, stage, user } = exchange.read(body, read_hook).await?;
    let Some(dialect) = dialect else {
        return exchange.admit(user.as_deref(), None).await.map(|()| passed(None));
    };
    let request = exchange.parse(dialect, request).await.map_err(refuse_unreadable)?;
    exchange.admit(user.as_deref().or(request.prompt.user.as_deref()), request.prompt.model.clone()).await?;
    match stage {
        Stage::Before => before_call(exchange, dialect, request).await,
        Stage::After(Some(reply)) => after_call(exchange, dialect, request, reply).await,
        Stage::After(None) => {
            exchange.note_on_reply(
                EventKind::NotInspected,
                "Portkey does not show its guardrails a streamed reply",
            );
            Ok(passed(None))
        }
    }
}

pub(super) fn blocked(failure: &Failure) -> String {
    let data = Object::default().with("code", failure.code.as_str()).with("message", &failure.message);
    Object::default().with("verdict", false).with_json("data", &data.finish()).finish()
}

/// `replacement` is `request` or `response`, and the body that takes its place.
fn passed(replacement: Option<(&str, &str)>) -> String {
    let transformed = replacement.map(|(key, body)| {
        Object::default().with_json(key, &Object::default().with_json("json", body).finish()).finish()
    });
    Object::default().with("verdict", true).with_some_json("transformedData", transformed.as_deref()).finish()
}

async fn before_call(
    exchange: &mut Exchange<'_>,
    dialect: Dialect,
    request: Request,
) -> Result<String, Failure> {
    let (_, mut inspected) = exchange.inspect(exchange.guard(), request).await?;
    exchange.update_strikes(&inspected).await;
    if inspected.decision.refusal.is_none() && inspected.decision.splices.is_empty() {
        return Ok(passed(None));
    }
    // The hook after the call gets the edited body, which no longer shows what was cut or masked.
    let forwarded = exchange.forwarded(&mut inspected).await?;
    let forwarded = Arc::new(exchange.parse(dialect, forwarded).await?);
    exchange.record.gateway.recent_calls.insert(call_id(exchange, &forwarded).await, inspected.as_call());
    Ok(passed(Some(("request", &forwarded.body))))
}

async fn after_call(
    exchange: &Exchange<'_>,
    dialect: Dialect,
    request: Request,
    reply: String,
) -> Result<String, Failure> {
    let (record, guard, request) = (exchange.record, exchange.guard(), Arc::new(request));
    let context = match record.gateway.recent_calls.get(call_id(exchange, &request).await) {
        Some(call) => call.context.clone(),
        None => {
            // What is found in the request was recorded before the call.
            let unrecorded = Arc::new(Mutex::new(guard.recorder()));
            record.app().inspector.inspect(guard, request, unrecorded, exchange.environment()).await.context
        }
    };
    Ok(
        match exchange.check_reply(&RecentCall::new(guard.profile(), context), dialect, reply).await.relayed?
        {
            Relayed::Unchanged(_) => passed(None),
            Relayed::Edited(reply) => passed(Some(("response", &reply))),
        },
    )
}

/// Portkey gives a call no id and writes its JSON anew, so a call is known by its texts.
async fn call_id(exchange: &Exchange<'_>, request: &Arc<Request>) -> CallId {
    let (owner, request) = (exchange.call_id("portkey"), request.clone());
    let bytes = request.body.len();
    let hash = move || owner.and(request.prompt.spans.iter().map(|span| span.text(&request.body)));
    exchange.record.worker().run(bytes, hash).await
}

fn read_hook(root: Value) -> Result<Hook, Failure> {
    let body_of = |key| root.get(key).and_then(|part| part.get("json")).filter(|json| json.is_object());
    let request = body_of("request").ok_or_else(|| invalid("`request.json` must be an object"))?;
    let reply = body_of("response").filter(|reply| reply.entries().next().is_some());
    let stage = match &*root.word("eventType") {
        "beforeRequestHook" => Stage::Before,
        "afterRequestHook" => Stage::After(reply.map(|reply| reply.raw().into())),
        _ => return Err(invalid("`eventType` must be `beforeRequestHook` or `afterRequestHook`")),
    };
    let dialect = match &*root.word("requestType") {
        "chatComplete" => Some(Dialect::Chat),
        "complete" => Some(Dialect::Completions),
        "messages" => Some(Dialect::Messages),
        "embed" => None,
        _ => Some(fields::likely_dialect(request, reply)),
    };
    let user = fields::id(root.get("metadata"), "_user");
    Ok(Hook { dialect, request: request.raw().into(), stage, user })
}
