//! The strings of a request that stand outside its running text: unknown fields, settings, and media parts.

use super::{
    files::{Declared, Payload},
    prompt::SpanKind,
    spans::Spans,
};
use crate::{
    config::Role,
    wire::{
        json::{Text, Value},
        strings::{is_name, is_opaque_to_models, spells_words},
    },
};

/// How the keys of credentials end, in the settings of providers and of other proxies.
const CREDENTIAL_ENDINGS: [&str; 10] = [
    "key",
    "token",
    "secret",
    "secrets",
    "password",
    "credentials",
    "authentication",
    "authorization",
    "headers",
    "connection_string",
];

/// Whom a value is meant for.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    Model,
    /// It may be a setting, and may hold credentials.
    Unknown,
    Provider,
}

impl<'j> Spans<'j> {
    /// Every string at or below `value` that is not opaque.
    pub fn fields(&mut self, role: Role, key: &str, value: Value<'j>) {
        self.walk(role, Audience::Model, key, value);
    }

    /// Like `fields`, for what may be a setting. Its credentials are left for the provider.
    pub fn setting(&mut self, key: &str, value: Value<'j>) {
        self.walk(Role::Tool, Audience::Unknown, key, value);
    }

    /// A tool's or server's name, which the API wants back as it was. Only one that could be a sentence is read.
    pub fn name(&mut self, role: Role, name: Value<'j>) {
        if !name.str().is_some_and(|name| is_name(&name)) {
            self.fields(role, "", name);
        }
    }

    /// A part that carries a file or media. Text files are read decoded, and other payloads are opaque.
    pub fn media(&mut self, role: Role, declared: Declared, part: Value<'j>) {
        let declared = Declared::by(part).unwrap_or(declared);
        for (key, value) in part.members() {
            let is_payload = matches!(&*key, "data" | "file_data" | "url") || key.ends_with("_url");
            match is_payload.then(|| Payload::of(value)).flatten() {
                Some(payload) => {
                    self.file(role, payload.text(declared));
                    self.file(role, value.string().filter(|_| payload.is_prose()));
                }
                None if value.is_object() => self.media(role, declared, value),
                None => self.fields(role, &key, value),
            }
        }
    }

    fn file(&mut self, role: Role, text: Option<Text>) {
        let kind = if role == Role::User { SpanKind::Attachment } else { SpanKind::Content };
        text.into_iter().for_each(|text| self.push(Role::Tool, kind, [text]));
    }

    fn walk(&mut self, role: Role, mut audience: Audience, key: &str, value: Value<'j>) {
        if value.is_scalar() {
            return;
        }
        if audience == Audience::Unknown && is_credential(key) {
            audience = Audience::Provider;
        }
        let kind = if audience == Audience::Provider { SpanKind::Credential } else { SpanKind::Field };
        let mut texts = Vec::new();
        // A list's strings are read together, since one phrase can run across them.
        for item in value.items().chain((!value.is_array()).then_some(value)) {
            match item.string() {
                Some(text) if text.is_empty() || (audience == Audience::Provider && is_mere_secret(item)) => {
                }
                Some(_) if is_opaque_to_models(key, item) => {
                    let may_be_file = key.ends_with("data") || item.raw().starts_with("\"data:");
                    let payload = may_be_file.then(|| Payload::of(item)).flatten();
                    self.file(role, payload.and_then(|payload| payload.text(Declared::Nothing)));
                }
                Some(text) => texts.push(text),
                None if item.is_array() => self.walk(role, audience, "", item),
                None => {
                    for (key, value) in item.entries() {
                        let name = key.str().unwrap_or_default();
                        if !is_name(&name) {
                            self.push(role, kind, [key.as_text()]);
                        }
                        self.walk(role, audience, &name, value);
                    }
                }
            }
        }
        if !texts.is_empty() {
            self.push(role, kind, texts);
        }
    }
}

pub(super) fn is_credential(key: &str) -> bool {
    let ends_with = |ending: &&str| {
        let tail = key.len().checked_sub(ending.len()).and_then(|start| key.get(start..));
        tail.is_some_and(|tail| tail.eq_ignore_ascii_case(ending))
    };
    CREDENTIAL_ENDINGS.iter().any(ends_with)
}

/// A token, perhaps after a scheme such as `Bearer`. It is not scanned, so that no record can come to hold it.
fn is_mere_secret(value: Value) -> bool {
    value.str().is_some_and(|text| text.is_ascii() && text.matches(' ').count() <= 1 && !spells_words(&text))
}
