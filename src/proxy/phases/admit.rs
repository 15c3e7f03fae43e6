//! Whether a caller may use the gateway, and may use it now.
//!
//! All that can be checked without the body is checked before it is read, so a caller who is refused costs nothing.

use std::borrow::Cow;

use http::{header, request::Parts};

use crate::{
    config::{By, Limits, Strikes},
    limits::{self, Denied, Fingerprint, Permit},
    proxy::{
        caller::{Key, has_too_many_keys, is_in},
        error::{Code, Failure},
        record::Record,
    },
    telemetry::Phase,
};

/// A request that has passed the limits that need no body: one permit for each key that it presented.
pub(in crate::proxy) struct Admission(Vec<Permit>);

/// One key's standing with the limiter.
struct Account<'a> {
    caller: limits::Caller<'a>,
    limits: Cow<'a, Limits>,
    strikes: Cow<'a, Strikes>,
}

pub(in crate::proxy) fn check_caller(record: &Record, head: &Parts) -> Result<(), Failure> {
    let (app, caller, headers) = (record.app(), &record.identity.caller, &head.headers);
    let (callers, via) = (&app.settings.callers, record.gateway.via.as_bytes());
    if headers.get_all(header::VIA).iter().any(|line| memchr::memmem::find(line.as_bytes(), via).is_some()) {
        return Err(Code::LoopDetected
            .because("request loop: the gateway's `upstream.url` leads back to the gateway"));
    }
    let address = caller.address;
    if is_in(&callers.deny, address) || !(callers.allow.is_empty() || is_in(&callers.allow, address)) {
        return Err(Code::AddressDenied.because(format!("the address {address} may not use this gateway")));
    }
    if has_too_many_keys(headers) {
        return Err(Code::InvalidRequest.because("the request has too many API key headers"));
    }
    match &app.client_keys {
        Some(keys) if !keys.accepts(&caller.key) && !record.is_from_admin(headers) => {
            return Err(Code::InvalidClientKey.because("the API key is not one that this gateway issued"));
        }
        // Any page that the operator visits can make their browser post to this address.
        None if app.provider.has_credentials() => {
            let origin = headers.get(header::ORIGIN);
            let is_from_browser = origin.is_some() || headers.contains_key("sec-fetch-site");
            if is_from_browser && !callers.allows_origin(origin.and_then(|origin| origin.to_str().ok())) {
                return Err(Code::OriginDenied.because(
                    "a web page may not use the gateway's own provider key. To allow one, list it in `[callers] origins`",
                ));
            }
        }
        _ => {}
    }
    let slot = record.gateway.requests.clone().try_acquire_owned();
    record.hold_slot(slot.map_err(|_| {
        Code::Overloaded.because("as many requests are under way as `server.max_connections` allows")
    })?);
    Ok(())
}

pub(in crate::proxy) async fn before_body(record: &Record) -> Result<Admission, Failure> {
    let mut permits = Vec::new();
    for Account { caller, limits, strikes } in accounts(record) {
        let admitted = record.gateway.limiter.admit_before_body(&caller, &limits, &strikes).await;
        permits.push(admitted.map_err(|denied| refuse(record, caller.key_id, denied))?);
    }
    Ok(Admission(permits))
}

/// Applies the limits by an end user whom the body has named.
pub(in crate::proxy) async fn after_body(
    record: &Record,
    Admission(mut permits): Admission,
) -> Result<(), Failure> {
    let _span = record.trace.phase(Phase::Admit);
    for (Account { caller, limits, strikes }, permit) in accounts(record).zip(&mut permits) {
        let admitted = record.gateway.limiter.admit_after_body(permit, &caller, &limits, &strikes).await;
        admitted.map_err(|denied| refuse(record, caller.key_id, denied))?;
    }
    record.hold_permits(permits);
    Ok(())
}

/// Both steps, for a request whose body is not read.
pub(super) async fn without_body(record: &Record) -> Result<(), Failure> {
    after_body(record, before_body(record).await?).await
}

/// Counts a blocked prompt. With `at_once` it locks the caller out whatever the count.
pub(super) async fn strike(record: &Record, text: Fingerprint, at_once: bool) {
    for Account { caller, strikes, .. } in accounts(record) {
        record.gateway.limiter.strike_for(&caller, &strikes, at_once, Some(text)).await;
    }
}

pub(super) async fn note_clean_prompt(record: &Record) {
    for Account { caller, strikes, .. } in accounts(record) {
        record.gateway.limiter.clean(&caller, &strikes).await;
    }
}

/// A request counts once against its app and its address, and once against each of its keys.
fn accounts(record: &Record) -> impl Iterator<Item = Account<'_>> {
    let (app, caller) = (record.app(), &record.identity.caller);
    let (limits, strikes) = (&app.settings.limits, &app.settings.strikes);
    let first = Account {
        caller: with_key(record, &caller.key),
        limits: Cow::Borrowed(limits),
        strikes: Cow::Borrowed(strikes),
    };
    let is_by_key = |by: By| matches!(by, By::Key | By::User);
    let others = caller.other_keys.iter().map(move |key| Account {
        caller: with_key(record, key),
        limits: Cow::Owned(Limits {
            requests: limits.requests.filter(|rate| is_by_key(rate.by)),
            tokens: limits.tokens.filter(|rate| is_by_key(rate.by)),
            concurrent: limits.concurrent.filter(|cap| is_by_key(cap.by)),
            ..Limits::default()
        }),
        strikes: Cow::Owned(Strikes {
            max: if is_by_key(strikes.by) { strikes.max } else { 0 },
            ..strikes.clone()
        }),
    });
    std::iter::once(first).chain(others)
}

fn with_key<'a>(record: &'a Record, key: &'a Key) -> limits::Caller<'a> {
    limits::Caller {
        app: &record.app().name,
        key_id: &key.id,
        user: record.user(),
        address: record.identity.caller.address,
    }
}

fn refuse(record: &Record, key_id: &str, denied: Denied) -> Failure {
    record.note_denial(key_id, denied.detail.clone());
    denied.into()
}
