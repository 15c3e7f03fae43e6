//! What the gateway needs to know of a request. It holds places in the body, and no copy of its text.

use std::{borrow::Cow, ops::Range};

use super::site::Site;
use crate::{
    config::Role,
    wire::{
        json::{JsonError, Text},
        splice::Splice,
    },
};

#[derive(Debug, Default)]
pub struct Prompt {
    pub spans: Vec<Span>,
    /// The tools that the model may call.
    pub tools: Vec<Tool>,
    /// The calls that the model made in earlier turns.
    pub calls: Vec<Call>,
    /// The position of the last message in which the end user speaks.
    pub newest_turn: Option<u32>,
    /// The position of the model's last message. What follows it has not been seen before.
    pub last_answer: u32,
    pub model: Option<String>,
    pub user: Option<String>,
    pub stream: bool,
    /// The provider holds earlier turns, which the gateway cannot see.
    pub has_stored_history: bool,
    /// The stored response that it continues; empty if none.
    pub previous_response: String,
    /// Edits that the provider needs whatever the policy, such as taking out an id that the gateway made up.
    pub repairs: Vec<Splice>,
    /// The prompt is token ids, which cannot be scanned.
    pub token_ids: bool,
    /// Where hardening text goes in the system text, and in the first user message.
    pub system_site: Option<Site>,
    pub user_site: Option<Site>,
}

impl Prompt {
    /// The end user's newest turn.
    pub fn newest_text(&self, body: &str) -> String {
        let spans =
            self.spans.iter().filter(|span| span.role == Role::User && Some(span.turn) == self.newest_turn);
        spans.map(|span| span.text(body)).collect::<Vec<_>>().join("\n")
    }

    /// How much of the body is text.
    pub fn text_bytes(&self) -> usize {
        self.spans.iter().map(Span::bytes).sum()
    }

    /// Whether a span is in this request for the first time, as far as the request shows.
    pub fn is_new(&self, span: &Span) -> bool {
        span.turn == 0 || span.turn > self.last_answer || Some(span.turn) == self.newest_turn
    }

    /// Whether an earlier request of the conversation may have carried a span.
    pub fn may_be_resent(&self, span: &Span) -> bool {
        span.turn <= self.last_answer || span.role == Role::System
    }

    /// The name of the tool that a span comes from or describes.
    pub fn tool_name<'a>(&self, span: &Span, body: &'a str) -> Option<Cow<'a, str>> {
        span.tool.map(|name| name.read(body))
    }

    /// The call that a span is the result of.
    pub fn call_of(&self, span: &Span) -> Option<&Call> {
        self.calls.get(span.call? as usize)
    }
}

/// Text that the model reads as one passage.
#[derive(Debug)]
pub struct Span {
    pub role: Role,
    pub kind: SpanKind,
    /// The position of the message that holds it, from 1; 0 for what stands before the conversation.
    pub turn: u32,
    /// Adjacent strings, since one phrase can run across them.
    pub parts: Box<[Text]>,
    pub tool: Option<Text>,
    /// An index into [`Prompt::calls`].
    pub call: Option<u32>,
}

impl Span {
    pub fn read<'a>(&self, body: &'a str) -> Vec<Cow<'a, str>> {
        self.parts.iter().map(|part| part.read(body)).collect()
    }

    /// The parts with a line break between them. Findings' offsets refer to this text.
    pub fn text<'a>(&self, body: &'a str) -> Cow<'a, str> {
        match &*self.parts {
            [only] => only.read(body),
            _ => self.read(body).join("\n").into(),
        }
    }

    /// Its length as it is written in the body.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.range().len()).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpanKind {
    /// The text of a message or tool result.
    Content,
    /// The text of a message that also holds media or documents, and so may be blank.
    Caption,
    /// The text of a document or file in a user's turn.
    Attachment,
    /// A name, title or other lone string.
    Field,
    /// A string among the credentials for the provider. It could hide prose, but must not be masked.
    Credential,
    /// A string of a tool's definition.
    Definition,
    /// Replayed reasoning. It is never scanned, but values that were restored in it must be masked again.
    Reasoning,
}

impl SpanKind {
    /// Whether it is the running text of a message, result or document.
    pub fn is_body(self) -> bool {
        matches!(self, Self::Content | Self::Caption | Self::Attachment)
    }
}

#[derive(Debug)]
pub struct Tool {
    pub name: Option<Text>,
    /// Its whole JSON.
    pub definition: Text,
    /// Its strings, as indexes into [`Prompt::spans`].
    pub spans: Range<usize>,
}

#[derive(Debug)]
pub struct Call {
    pub name: Text,
    /// JSON, or a custom tool's free text.
    pub arguments: Option<Text>,
    pub turn: u32,
}

/// Why a request body cannot be guarded.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum RequestError {
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error("the request body must be a JSON object")]
    NotAnObject,
    #[error("the JSON key {0:?} is ambiguous; write it in lower case")]
    AmbiguousKey(String),
    #[error("the request has more than {0} separate texts, which is too many for a body of its size")]
    TooManyTexts(usize),
}
