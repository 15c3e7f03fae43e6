//! Where a request on the main listener comes in, and goes to the proxy's phases or to the guard API.

use std::{sync::Arc, time::Duration};

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};

use super::{
    body::Body,
    gateway::Gateway,
    guard_api,
    phases::{self, identify, respond},
    record::Record,
    server::watchdog::Peer,
    upstream::next_data,
};
use crate::wire::endpoint::Operation;

/// How long the rest of a refused upload is read and thrown away. Closing on a client that is still sending
/// would reset the connection before it could read the reason.
const LINGER: Duration = Duration::from_secs(5);

/// Answers one request. Dropping the future, or the response's body, cancels the upstream call.
pub async fn handle(gateway: Arc<Gateway>, peer: Peer, request: Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    let identity = identify::identify(&gateway, &peer, &head);
    let record = Record::open(gateway, identity, &head.headers);
    let mut upload = Some(body);
    let served = match (record.operation(), &mut upload) {
        (Some(Operation::Guard(route)), Some(body)) => {
            Box::pin(guard_api::serve(&record, route, head, body)).await
        }
        (_, upload) => phases::serve(&record, &peer, head, upload).await,
    };
    let mut response = served.unwrap_or_else(|failure| {
        if let Some(mut rest) = upload.filter(|body| !body.is_end_stream()) {
            let discard = async move { while let Ok(Some(_)) = next_data(&mut rest).await {} };
            tokio::spawn(tokio::time::timeout(LINGER, discard));
        }
        let refusal = respond::refusal(&record, &failure);
        guard_api::refusal_for_host(&record, &failure).unwrap_or(refusal)
    });
    record.stamp(&mut response);
    response
}
