//! The first phase: which app and route a request is for, who sent it, and how it is to be handled.

use std::sync::Arc;

use http::{Method, StatusCode, header, request::Parts};

use crate::{
    config::{Mode, PassOrRefuse},
    event::EventKind,
    proxy::{
        Gateway, Peer,
        caller::Caller,
        error::{Code, Failure},
        headers,
        policies::{App, Policies},
        provider::key_header,
        record::{Identity, Record},
    },
    wire::{
        Dialect,
        endpoint::Operation,
        route::{self, Route},
    },
};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::proxy) enum Handling {
    /// The prompt is inspected, and the reply checked.
    Prompt,
    /// There is no prompt, but the reply is checked.
    StoredAnswer,
    /// Both bodies stream through uninspected.
    Relay,
    /// The connection changes to another protocol.
    Tunnel,
}

pub(in crate::proxy) fn identify(gateway: &Gateway, peer: &Peer, head: &Parts) -> Identity {
    let (app, route) = resolve(&gateway.policies.load(), head);
    let dialect = route
        .as_ref()
        .ok()
        .and_then(|route| route.dialect)
        .unwrap_or_else(|| Dialect::of_headers(&head.headers));
    let preferred = key_header(route.as_ref().ok(), dialect);
    let caller =
        Caller::new(&app.settings.callers, app.client_keys.as_ref(), preferred, peer.address, &head.headers);
    Identity { app, caller, dialect, route }
}

fn resolve(policies: &Policies, head: &Parts) -> (Arc<App>, Result<Route, Failure>) {
    let segments = match route::segments(head.uri.path()) {
        Ok(segments) => segments,
        Err(cause) => return (policies.root().clone(), Err(Code::InvalidRequest.because(cause.to_string()))),
    };
    if let Some(app) = segments.first().and_then(|first| policies.get(first)) {
        return (app.clone(), Ok(Route::new(&head.method, &segments[1..])));
    }
    let route = Route::new(&head.method, &segments);
    // A mistyped app name must not fall back to another policy, nor pass as an unknown route.
    let names_app = route.operation().is_none()
        && !route.path.starts_with("/v1/")
        && (segments.get(1).is_some_and(|second| second.eq_ignore_ascii_case("v1"))
            || segments.len() > 1 && Route::new(&head.method, &segments[1..]).operation().is_some());
    let unknown = || {
        let name: String = segments[0].chars().take(64).collect();
        Code::UnknownApp.because(format!(
            "no app is called `{name}`. The base URL is http://HOST:PORT/v1, or http://HOST:PORT/NAME/v1 for [apps.NAME]"
        ))
    };
    (policies.root().clone(), if names_app { Err(unknown()) } else { Ok(route) })
}

/// Refuses what cannot be inspected, unless the policy lets it pass.
pub(in crate::proxy) fn handling(record: &Record, route: &Route, head: &Parts) -> Result<Handling, Failure> {
    if head.method == Method::CONNECT {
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
    let handling = match route.operation() {
        Some(Operation::Generate | Operation::Compact | Operation::CountTokens | Operation::Guard(_)) => {
            return Ok(Handling::Prompt);
        }
        Some(Operation::Fetch) => return Ok(Handling::StoredAnswer),
        Some(Operation::Embed | Operation::Relay) | None => Handling::Relay,
    };

    // Any other `Upgrade` header is an offer that a server may ignore. It is dropped with the hop-by-hop headers.
    let unread = &record.app().settings.unread;
    let may_upgrade = unread.upgrades == PassOrRefuse::Pass;
    let upgrade = headers::wanted_upgrade(&head.headers).filter(|_| head.method == Method::GET);
    if upgrade.is_some_and(|protocol| may_upgrade || headers::is_websocket(protocol)) {
        pass_uninspected(
            record,
            "a WebSocket or other upgraded connection".into(),
            may_upgrade,
            "upgrades = \"pass\"",
        )
        // On this status, clients that can also use plain HTTP do so.
        .map_err(|refusal| refusal.with_status(StatusCode::UPGRADE_REQUIRED))?;
        return Ok(Handling::Tunnel);
    }
    if route.operation().is_none() {
        let path: String = route.path.chars().take(200).collect();
        let depth = if path.starts_with("/v1/") { 3 } else { 2 };
        let setting = format!("routes = [\"{}\"]", path.split('/').take(depth).collect::<Vec<_>>().join("/"));
        let method: String = head.method.as_str().chars().take(16).collect();
        pass_uninspected(record, format!("{method} {path}"), route.is_listed(&unread.routes), &setting)?;
    }
    Ok(handling)
}

/// Records that `what` cannot be inspected, and refuses it unless it `may_pass` by the `setting` shown.
pub(super) fn pass_uninspected(
    record: &Record,
    what: String,
    may_pass: bool,
    setting: &str,
) -> Result<(), Failure> {
    let is_refused = !may_pass && record.app().settings.mode == Mode::Enforce;
    let message = format!(
        "promptgate cannot inspect {what}. To let it pass as not_inspected, set `[unread] {setting}`"
    );
    record.note(EventKind::NotInspected, is_refused, what);
    if is_refused { Err(Code::NotInspected.because(message)) } else { Ok(()) }
}
