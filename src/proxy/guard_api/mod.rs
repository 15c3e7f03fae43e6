//! The inspector's second front door, for teams that have a gateway already. It never calls the upstream.
//!
//! `scan`, `litellm` and `portkey` each read one contract and write its answer. They all go through `exchange`,
//! which runs the proxy's own phases.

mod exchange;
mod fields;
mod litellm;
mod object;
mod portkey;
mod scan;
mod verdict;

use std::{sync::Arc, time::Instant};

use http::{Response, StatusCode, request::Parts};
use hyper::body::Incoming;

use self::exchange::Exchange;
use super::{
    body::Body,
    error::{Code, Failure},
    phases::{admit, identify},
    record::Record,
};
use crate::wire::endpoint::{GuardRoute, Operation};

const JSON: &str = "application/json";

pub(super) async fn serve(
    record: &Arc<Record>,
    route: GuardRoute,
    head: Parts,
    body: &mut Incoming,
) -> Result<Response<Body>, Failure> {
    admit::check_caller(record, &head)?;
    identify::handling(record, record.identity.route.as_ref().map_err(Failure::clone)?, &head)?;
    match route {
        GuardRoute::OpenApi => return Ok(Body::text(include_str!("openapi.json").into(), JSON)),
        GuardRoute::Unknown => {
            let message = "the guard API has POST /v1/promptgate/scan, POST /v1/promptgate/portkey, \
                POST /beta/litellm_basic_guardrail_api and GET /v1/promptgate/openapi.json";
            return Err(Code::InvalidRequest.because(message).with_status(StatusCode::NOT_FOUND));
        }
        GuardRoute::Scan | GuardRoute::LiteLlm | GuardRoute::Portkey => {}
    }
    let (mut exchange, received) = Exchange::open(record, &head, body).await?;
    let started = Instant::now();
    let answer = match route {
        GuardRoute::LiteLlm => litellm::answer(&mut exchange, received).await,
        GuardRoute::Portkey => portkey::answer(&mut exchange, received).await,
        _ => scan::answer(&mut exchange, received).await,
    };
    record.add_time(started.elapsed());
    exchange.close(answer?)
}

/// A failure as a host's blocking verdict, if an end user can bring it about. To a host an HTTP error means that
/// its guard is broken, and Portkey then lets the request pass.
pub(super) fn refusal_for_host(record: &Record, failure: &Failure) -> Option<Response<Body>> {
    let blocked = match record.operation()? {
        Operation::Guard(GuardRoute::LiteLlm) => litellm::blocked,
        Operation::Guard(GuardRoute::Portkey) => portkey::blocked,
        _ => return None,
    };
    let is_verdict = matches!(
        failure.code,
        Code::PromptRejected
            | Code::ResponseRejected
            | Code::TooManyViolations
            | Code::RateLimited
            | Code::NotInspected
            | Code::RequestTooLarge
            | Code::ResponseTooLarge
            | Code::UpstreamUnreadable
    );
    is_verdict.then(|| Body::text(blocked(failure), JSON))
}
