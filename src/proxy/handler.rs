//! The first steps of every request: pick the app and the route, and check who is calling.

use std::{sync::Arc, time::Duration};

use http::{Request, Response, header, request::Parts};
use hyper::body::{Body as _, Incoming};

use super::{
    Body, Gateway, Peer,
    caller::is_in,
    error::{Code, Failure},
    guarded, headers,
    record::Exchange,
    relay, stream,
    upstream::next_data,
};
use crate::wire::route::{self, Handling, Route};

/// How long the rest of a refused upload is read and thrown away. Closing on a client that is still sending
/// would reset the connection before it could read the reason.
const LINGER: Duration = Duration::from_secs(5);

/// A response whose body may still need the exchange.
pub(super) enum Reply {
    Whole(Response<Body>),
    Stream(Response<Box<stream::Validated>>),
    Relayed(Response<relay::Relayed>),
}

/// Answers one request. Dropping the future, or the response's body, cancels the upstream call.
pub async fn handle(gateway: Arc<Gateway>, peer: Peer, request: Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    let (app, route) = resolve(&gateway, &head);
    let name = route.as_ref().map_or("other", |route| route.name);
    let mut exchange = Exchange::new(gateway, app, name, peer.address, &head.headers);
    let mut body = Some(body);
    let reply = match route {
        Ok(route) => serve(&mut exchange, &peer, head, &route, &mut body).await,
        Err(failure) => Err(failure),
    };
    match reply {
        Ok(Reply::Whole(mut response)) => {
            exchange.stamp(&mut response);
            response
        }
        Ok(Reply::Stream(mut response)) => {
            exchange.stamp(&mut response);
            response.map(|stream| stream.into_body(exchange))
        }
        Ok(Reply::Relayed(mut response)) => {
            exchange.stamp(&mut response);
            response.map(|relayed| relayed.into_body(exchange))
        }
        Err(failure) => {
            if let Some(mut rest) = body.filter(|body| !body.is_end_stream()) {
                let discard = async move { while let Ok(Some(_)) = next_data(&mut rest).await {} };
                tokio::spawn(tokio::time::timeout(LINGER, discard));
            }
            exchange.refuse(&failure)
        }
    }
}

fn resolve(gateway: &Gateway, head: &Parts) -> (Arc<super::App>, Result<Route, Failure>) {
    let policies = gateway.policies.load();
    let segments = match route::segments(head.uri.path()) {
        Ok(segments) => segments,
        Err(cause) => return (policies.root().clone(), Err(Code::InvalidRequest.because(cause.to_string()))),
    };
    if let Some(app) = segments.first().and_then(|first| policies.get(first)) {
        return (app.clone(), Ok(Route::new(&head.method, &segments[1..])));
    }
    let route = Route::new(&head.method, &segments);
    // A mistyped app name must not fall back to another policy, nor pass as an unknown route.
    let names_app = route.handling == Handling::Unread
        && !route.path.starts_with("/v1/")
        && (segments.get(1).is_some_and(|second| second.eq_ignore_ascii_case("v1"))
            || segments.len() > 1 && Route::new(&head.method, &segments[1..]).handling != Handling::Unread);
    let unknown = || {
        let name: String = segments[0].chars().take(64).collect();
        Code::UnknownApp.because(format!(
            "no app is called `{name}`. The base URL is http://HOST:PORT/v1, or http://HOST:PORT/NAME/v1 for [apps.NAME]"
        ))
    };
    (policies.root().clone(), if names_app { Err(unknown()) } else { Ok(route) })
}

async fn serve(
    exchange: &mut Exchange,
    peer: &Peer,
    head: Parts,
    route: &Route,
    body: &mut Option<Incoming>,
) -> Result<Reply, Failure> {
    use Handling::{Fetch, Generate, Prepare, Relay, Unread};

    exchange.path.clone_from(&route.path);
    if let Generate(dialect) | Prepare(dialect) | Fetch(dialect) = route.handling {
        exchange.dialect = dialect;
    }
    check_caller(exchange, &head)?;
    if exchange.place.is_none() {
        return Err(
            Code::Overloaded.because("as many requests are under way as `server.max_connections` allows")
        );
    }

    let app = exchange.app.clone();
    let unread = &app.settings.unread;
    if head.method == http::Method::CONNECT {
        return Err(Code::InvalidRequest.because("promptgate is an API's base URL, not a forward proxy"));
    }
    if head
        .headers
        .get_all(header::TRANSFER_ENCODING)
        .iter()
        .any(|line| !line.as_bytes().eq_ignore_ascii_case(b"chunked"))
    {
        return Err(
            Code::UnsupportedTransferEncoding.because("the only transfer coding that is read is `chunked`")
        );
    }
    let upgrade = headers::wanted_upgrade(&head.headers);
    if upgrade.is_some() {
        let may_pass = unread.upgrades == crate::config::PassOrRefuse::Pass;
        exchange.pass_unread(
            "a WebSocket or other upgraded connection".into(),
            may_pass,
            "upgrades = \"pass\"",
        )?;
    }
    match route.handling {
        // An upgrade is a GET. On any other request the header is dropped, and is no way round the guard.
        Unread | Relay if upgrade.is_some() && head.method == http::Method::GET => {}
        Generate(_) | Prepare(_) | Fetch(_) => return guarded::serve(exchange, head, route, body).await,
        Relay => {}
        Unread => {
            let path: String = route.path.chars().take(200).collect();
            let depth = if path.starts_with("/v1/") { 3 } else { 2 };
            let setting =
                format!("routes = [\"{}\"]", path.split('/').take(depth).collect::<Vec<_>>().join("/"));
            let method: String = head.method.as_str().chars().take(16).collect();
            exchange.pass_unread(format!("{method} {path}"), route.is_listed(&unread.routes), &setting)?;
        }
    }
    let upgrade =
        upgrade.filter(|_| head.method == http::Method::GET).map(|protocol| (protocol, peer.clone()));
    Box::pin(relay::serve(exchange, head, route, body, upgrade)).await
}

fn check_caller(exchange: &Exchange, head: &Parts) -> Result<(), Failure> {
    let (callers, via) = (&exchange.app.settings.callers, exchange.gateway.via.as_bytes());
    if head
        .headers
        .get_all(header::VIA)
        .iter()
        .any(|line| memchr::memmem::find(line.as_bytes(), via).is_some())
    {
        return Err(Code::LoopDetected
            .because("request loop: the gateway's `upstream.url` leads back to the gateway"));
    }
    let address = exchange.address;
    if is_in(&callers.deny, address) || !(callers.allow.is_empty() || is_in(&callers.allow, address)) {
        return Err(Code::AddressDenied.because(format!("the address {address} may not use this gateway")));
    }
    if exchange.app.client_keys.as_ref().is_some_and(|keys| !keys.accepts(&exchange.key)) {
        return Err(Code::InvalidClientKey.because("the API key is not one that this gateway issued"));
    }
    Ok(())
}
