//! A request body together with what was read from it.

use super::{
    dialect::Dialect,
    json::Text,
    request::{Call, Prompt, RequestError, Span, SpanKind},
};
use crate::config::Role;

/// Everything that looks at a request shares one of these, so its text is in memory once.
#[derive(Default)]
pub struct Request {
    pub body: String,
    pub prompt: Prompt,
    /// Whatever must last as long as the body does, such as its share of the memory budget.
    pub lease: Option<Box<dyn Send + Sync>>,
}

impl Request {
    pub fn parse(dialect: Dialect, body: String) -> Result<Self, RequestError> {
        Ok(Self { prompt: dialect.read_request(&body)?, body, lease: None })
    }

    /// A request whose only span is `text`, which starts the body.
    pub fn of_text(text: &str, role: Role, kind: SpanKind, tool: Option<&str>) -> Self {
        let text = &text[..text.floor_char_boundary(i32::MAX as usize)];
        let name = tool.map(|name| &name[..name.floor_char_boundary(super::strings::MAX_TOOL_NAME)]);
        let body = [text, name.unwrap_or_default()].concat();
        let tool = name.map(|_| Text::plain(text.len()..body.len()));
        let call =
            tool.filter(|_| kind != SpanKind::Definition).map(|name| Call { name, arguments: None, turn: 0 });
        let span = Span {
            role,
            kind,
            turn: 1,
            parts: [Text::plain(0..text.len())].into(),
            tool,
            call: call.as_ref().map(|_| 0),
        };
        let prompt = Prompt {
            spans: vec![span],
            calls: call.into_iter().collect(),
            newest_turn: Some(1),
            ..Prompt::default()
        };
        Self { body, prompt, lease: None }
    }
}
