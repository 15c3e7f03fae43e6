//! Reads the members of a body, and names the one that is wrong.

use std::borrow::Cow;

use crate::{
    proxy::error::{Code, Failure},
    wire::{Dialect, json::Value},
};

pub(super) fn invalid(message: impl Into<String>) -> Failure {
    Code::InvalidRequest.because(message)
}

/// Here, as in the other functions, null counts as absent.
pub(super) fn string<'j>(parent: Value<'j>, key: &str) -> Result<Option<Cow<'j, str>>, Failure> {
    let read = |value: Value<'j>| value.str().ok_or_else(|| invalid(format!("`{key}` must be a string")));
    parent.get(key).map(read).transpose()
}

pub(super) fn object<'j>(parent: Value<'j>, key: &str) -> Result<Option<Value<'j>>, Failure> {
    match parent.get(key) {
        Some(value) if !value.is_object() => Err(invalid(format!("`{key}` must be an object"))),
        value => Ok(value),
    }
}

/// An array that is not empty.
pub(super) fn list<'j>(parent: Value<'j>, key: &str) -> Result<Option<Value<'j>>, Failure> {
    match parent.get(key) {
        Some(value) if !value.is_array() => Err(invalid(format!("`{key}` must be an array"))),
        value => Ok(value.filter(|list| list.items().next().is_some())),
    }
}

/// An end user's id, which some apps write as a number.
pub(super) fn id(parent: Option<Value>, key: &str) -> Option<String> {
    let value = parent?.get(key)?;
    let id = value.str().map(Cow::into_owned).or_else(|| Some(value.number()?.to_string()));
    id.filter(|id| !id.is_empty())
}

/// The dialect that a request and its reply look like. Chat and Messages requests are read alike, so only a reply
/// has to tell those two apart.
pub(super) fn likely_dialect(request: Value, reply: Option<Value>) -> Dialect {
    let has = |key| request.get(key).is_some();
    let is_messages_reply = |reply: Value| reply.get("choices").is_none() && reply.get("content").is_some();
    match () {
        () if has("messages") && reply.map_or(has("system"), is_messages_reply) => Dialect::Messages,
        () if has("messages") => Dialect::Chat,
        () if request.get("prompt").is_some_and(|it| !it.is_object()) && !has("input") => {
            Dialect::Completions
        }
        () => Dialect::Responses,
    }
}
