//! Collects the spans of a request as its reader finds them.

use std::collections::HashMap;

use super::prompt::{Call, Prompt, RequestError, Span, SpanKind};
use crate::{
    config::Role,
    wire::{
        json::{Text, Value},
        strings::MAX_TOOL_NAME,
    },
};

/// A span takes far more memory than the shortest string does, so a body may have only so many: this number,
/// and one more for every `BYTES_PER_SPAN` of its length.
const FREE_SPANS: usize = 65_536;
const BYTES_PER_SPAN: usize = 24;

/// Keys that decide what is read. Go servers match keys in any letter case, so they could read another one.
const STRUCTURAL_KEYS: [&str; 12] = [
    "messages",
    "input",
    "prompt",
    "system",
    "instructions",
    "tools",
    "role",
    "content",
    "type",
    "text",
    "stream",
    "model",
];

/// The tool, and the call of it, that some text belongs to.
#[derive(Clone, Copy, Default)]
pub(super) struct Source {
    pub tool: Option<Text>,
    pub call: Option<u32>,
}

pub(super) struct Spans<'j> {
    pub prompt: Prompt,
    /// These two are given to each new span.
    pub turn: u32,
    pub source: Source,
    /// By id, since a result names only its call.
    calls: HashMap<&'j str, u32>,
    max_spans: usize,
    error: Option<RequestError>,
}

impl<'j> Spans<'j> {
    pub fn new(body_bytes: usize) -> Self {
        Self {
            prompt: Prompt::default(),
            turn: 0,
            source: Source::default(),
            calls: HashMap::new(),
            max_spans: FREE_SPANS + body_bytes / BYTES_PER_SPAN,
            error: None,
        }
    }

    pub fn finish(self) -> Result<Prompt, RequestError> {
        self.error.map_or(Ok(self.prompt), Err)
    }

    pub fn push(&mut self, role: Role, kind: SpanKind, parts: impl Into<Box<[Text]>>) {
        if role == Role::Assistant {
            self.prompt.last_answer = self.prompt.last_answer.max(self.turn);
        }
        if self.has_room() {
            let Source { tool, call } = self.source;
            self.prompt.spans.push(Span { role, kind, turn: self.turn, parts: parts.into(), tool, call });
        }
    }

    /// Whether one more span, tool or call may be kept. If not, the request is refused.
    pub fn has_room(&mut self) -> bool {
        let Prompt { spans, tools, calls, .. } = &self.prompt;
        let has_room = spans.len() + tools.len() + calls.len() < self.max_spans;
        if !has_room {
            self.error = Some(RequestError::TooManyTexts(self.max_spans));
        }
        has_room
    }

    /// Every string of a call's arguments. Their keys are the tool's own, so none marks a value as opaque.
    pub fn arguments(&mut self, value: Value<'j>) {
        if let Some(text) = value.string().filter(|text| !text.is_empty()) {
            self.push(Role::Assistant, SpanKind::Field, [text]);
        }
        value.items().chain(value.entries().map(|(_, inner)| inner)).for_each(|inner| self.arguments(inner));
    }

    /// Notes a call of the history. `function` holds its name and arguments; a built-in tool goes by its type.
    pub fn add_call(&mut self, call: Value<'j>, function: Value<'j>) {
        self.prompt.last_answer = self.prompt.last_answer.max(self.turn);
        let name = tool_name(function).or_else(|| call.get("type")?.string_start(MAX_TOOL_NAME));
        let Some(name) = name.filter(|_| self.has_room()) else { return };
        if let Some(id) = call.get("call_id").or(call.get("id")) {
            self.calls.insert(id.raw(), self.prompt.calls.len() as u32);
        }
        let arguments =
            ["arguments", "input", "action", "operation"].into_iter().find_map(|key| function.get(key));
        self.prompt.calls.push(Call { name, arguments: arguments.map(Value::as_text), turn: self.turn });
    }

    /// Where a result comes from, if it says.
    pub fn source_of(&self, result: Value<'j>) -> Option<Source> {
        let id = ["tool_call_id", "call_id", "tool_use_id", "id"].into_iter().find_map(|key| result.get(key));
        match id.and_then(|id| self.calls.get(id.raw())) {
            Some(&call) => {
                Some(Source { tool: Some(self.prompt.calls[call as usize].name), call: Some(call) })
            }
            None => Some(Source { tool: Some(tool_name(result)?), call: None }),
        }
    }

    /// Refuses a key that some servers would take for one that decides what is read.
    pub fn check_key(&mut self, key: &str) {
        if key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_')) {
            return;
        }
        // Upper case first, so that the long s folds as it does in Go.
        if key.len() < 32 && STRUCTURAL_KEYS.contains(&&*key.to_uppercase().to_lowercase()) {
            self.error = Some(RequestError::AmbiguousKey(key.into()));
        }
    }
}

pub(super) fn tool_name(named: Value) -> Option<Text> {
    named.get("name")?.string_start(MAX_TOOL_NAME)
}
