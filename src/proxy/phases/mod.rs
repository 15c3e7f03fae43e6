//! The path of a request: identify, admit, read, inspect, forward, respond.
//!
//! Each phase takes what the ones before it returned. They share only the [`Record`], to which they report.

pub(super) mod admit;
mod forward;
pub(super) mod identify;
pub(super) mod inspect;
pub(super) mod read;
mod relay;
pub(super) mod respond;

use std::{sync::Arc, time::Instant};

use http::{Response, request::Parts};
use hyper::body::Incoming;

use self::identify::Handling;
use super::{
    Body, Peer,
    error::Failure,
    record::{Declared, Record},
};
use crate::wire::route::Route;

/// `upload` is taken by whoever relays it; otherwise it is left for the caller to drain.
pub(super) async fn serve(
    record: &Arc<Record>,
    peer: &Peer,
    head: Parts,
    upload: &mut Option<Incoming>,
) -> Result<Response<Body>, Failure> {
    let route = record.identity.route.as_ref().map_err(Failure::clone)?;
    admit::check_caller(record, &head)?;
    match (identify::handling(record, route, &head)?, upload) {
        (Handling::Prompt, Some(body)) => guard_prompt(record, route, head, body).await,
        (Handling::StoredAnswer, _) => {
            let wants_stream = head.uri.query().is_some_and(|query| query.contains("stream=true"));
            record.declare(Declared { wants_stream, ..Declared::default() });
            admit::without_body(record).await?;
            let response = forward::inspected(record, route, head, Body::default(), 0).await?;
            Box::pin(respond::checked(record, response, record.app().inspector.guard(), Arc::default())).await
        }
        (handling, upload) => {
            admit::without_body(record).await?;
            let tunnel = (handling == Handling::Tunnel).then(|| peer.clone());
            Box::pin(relay::relay(record, route, head, upload.take(), tunnel)).await
        }
    }
}

async fn guard_prompt(
    record: &Arc<Record>,
    route: &Route,
    head: Parts,
    body: &mut Incoming,
) -> Result<Response<Body>, Failure> {
    let admission = admit::before_body(record).await?;
    let received = read::receive(record, &head, body).await?;
    let started = Instant::now();
    let inspected = async {
        let parsed = read::parse(record, route, received).await?;
        admit::after_body(record, admission).await?;
        inspect::inspect(record, &head.headers, parsed).await
    };
    let inspected = inspected.await;
    record.add_time(started.elapsed());
    let inspect::Inspected { body, guard, context } = inspected?;
    let response = forward::inspected(record, route, head, body, context.request.prompt.text_bytes()).await?;
    respond::checked(record, response, guard, context).await
}
