//! A request of any dialect as spans of text, each with the role of whoever wrote it.
//!
//! The dialects share their vocabulary without clashes, so one reader serves all of them. It names what is
//! known to be harmless and reads everything else, so a new item or part type is scanned from its first day.

mod harden;
mod message;

use std::collections::HashMap;

pub use self::harden::Site;
use super::{
    Dialect, MAX_ID, MAX_TOOL_NAME, each_string,
    json::{Json, JsonError, Text, Value},
    refusal::before_refusal,
    splice::Splice,
};
use crate::config::Role;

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

/// The words of JSON Schema and tool definitions, which are not worth a scan each.
const SCHEMA_WORDS: [&str; 17] = [
    "type",
    "name",
    "description",
    "parameters",
    "properties",
    "required",
    "items",
    "function",
    "object",
    "string",
    "number",
    "integer",
    "boolean",
    "array",
    "enum",
    "input_schema",
    "additionalProperties",
];

/// What the gateway needs to know of a request.
#[derive(Debug, Default)]
pub struct Prompt {
    pub spans: Vec<Span>,
    /// The position of the last message in which the end user speaks.
    pub newest_turn: Option<u32>,
    pub model: Option<String>,
    pub user: Option<String>,
    pub stream: bool,
    /// The stored response that it continues, and the edit that names it in place of a refusal of ours.
    pub previous_response: String,
    pub relink: Option<Splice>,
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
        spans.flat_map(|span| &span.parts).map(|part| part.read(body)).collect::<Vec<_>>().join("\n")
    }

    /// How much of the body is text.
    pub fn text_bytes(&self) -> usize {
        self.spans.iter().flat_map(|span| &span.parts).map(|part| part.range().len()).sum()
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
    pub parts: Vec<Text>,
    /// The name of the tool that it comes from or describes.
    pub tool: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpanKind {
    /// The text of a message, tool result or document.
    Content,
    /// The text of a message that also holds media or documents, and so may be blank.
    Caption,
    /// A name, title or other lone string.
    Field,
    /// A string of a tool's definition.
    Definition,
    /// Replayed reasoning. It is never scanned, but values that were restored in it must be masked again.
    Reasoning,
}

impl SpanKind {
    /// Whether it is the running text of a message, result or document.
    pub fn is_body(self) -> bool {
        matches!(self, Self::Content | Self::Caption)
    }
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
}

pub fn read(dialect: Dialect, body: &str) -> Result<Prompt, RequestError> {
    let json = Json::strict(body)?;
    let root = json.root();
    if !root.is_object() {
        return Err(RequestError::NotAnObject);
    }
    let mut reader =
        Reader { prompt: Prompt::default(), turn: 0, tool: None, calls: HashMap::new(), error: None };
    reader.top_level(root);
    if let Some(error) = reader.error {
        return Err(error);
    }
    let metadata_user = root.get("metadata").and_then(|metadata| metadata.get("user_id"));
    let user = [root.get("safety_identifier"), root.get("user"), metadata_user].into_iter().flatten();
    if let Some((place, id)) = root.get("previous_response_id").and_then(|it| Some((it.range(), it.str()?))) {
        let earlier = before_refusal(&id);
        let as_json = |id: &str| serde_json::json!(Some(id).filter(|id| !id.is_empty())).to_string();
        reader.prompt.relink = earlier.map(|id| Splice::new(place, as_json(id)));
        reader.prompt.previous_response = earlier.unwrap_or(&id).chars().take(MAX_ID).collect();
    }
    Ok(Prompt {
        model: root.get("model").and_then(Value::str).map(Into::into),
        user: user
            .filter_map(|id| id.str().or(id.number().map(|n| n.to_string().into())))
            .find(|id| !id.is_empty())
            .map(Into::into),
        stream: root.get("stream").is_some_and(|flag| flag.raw() == "true"),
        system_site: harden::system_site(dialect, root),
        user_site: harden::user_site(dialect, root),
        ..reader.prompt
    })
}

fn tool_name(named: Value) -> Option<Text> {
    named.get("name")?.string_start(MAX_TOOL_NAME)
}

struct Reader<'j> {
    prompt: Prompt,
    turn: u32,
    /// The tool that the spans now being read belong to.
    tool: Option<Text>,
    /// Tool names by call id, since a result names only its call.
    calls: HashMap<&'j str, Text>,
    error: Option<RequestError>,
}

impl<'j> Reader<'j> {
    fn top_level(&mut self, root: Value<'j>) {
        let mut user_fields = Vec::new();
        for (key, value) in root.members() {
            self.check_key(&key);
            self.turn = 0;
            match &*key {
                "messages" | "input" if value.is_array() => value.items().for_each(|item| self.item(item)),
                "messages" | "input" => self.item(value),
                "prompt" | "suffix" => user_fields.push(value),
                "system" | "instructions" => self.content(Role::System, value),
                "tools" | "functions" => value.items().for_each(|tool| self.definition(tool)),
                "documents" | "prediction" => self.fields(Role::Tool, "", value),
                "response_format"
                | "text"
                | "output_config"
                | "stop"
                | "stop_sequences"
                | "web_search_options"
                | "chat_template"
                | "chat_template_kwargs"
                | "context_management" => self.fields(Role::System, "", value),
                _ => {}
            }
        }
        // A completion's prompts and a stored prompt's variables are all part of the newest turn.
        for value in user_fields {
            self.turn = *self.prompt.newest_turn.get_or_insert(1);
            self.prompt_field(value);
        }
    }

    fn prompt_field(&mut self, value: Value<'j>) {
        if let Some(text) = value.string() {
            self.push(Role::User, SpanKind::Content, vec![text]);
        }
        self.prompt.token_ids |= value.number().is_some();
        value.items().for_each(|item| self.prompt_field(item));
        match value.get("variables") {
            Some(variables) => variables.members().for_each(|(_, variable)| match variable.string() {
                Some(_) => self.fields(Role::User, "", variable),
                None => self.part(Role::User, variable),
            }),
            None => value.members().for_each(|(key, member)| self.fields(Role::User, &key, member)),
        }
    }

    /// A tool definition, whose schema can hold prose at any depth, even in a key.
    fn definition(&mut self, tool: Value<'j>) {
        let named = tool.get("function").or(tool.get("custom")).unwrap_or(tool);
        let name = tool_name(named);
        let outer = std::mem::replace(&mut self.tool, name);
        for (key, value) in tool.members() {
            match &*key {
                "tools" => value.items().for_each(|inner| self.definition(inner)),
                // An MCP server's credentials and address.
                "headers" | "authorization" | "server_url" | "cache_control" => {}
                _ => self.schema(value),
            }
        }
        self.tool = outer;
    }

    fn schema(&mut self, value: Value<'j>) {
        if let Some(text) = value.string().filter(|_| !SCHEMA_WORDS.contains(&value.raw().trim_matches('"')))
        {
            self.push(Role::Tool, SpanKind::Definition, vec![text]);
        }
        value.items().chain(value.entries().flat_map(<[_; 2]>::from)).for_each(|inner| self.schema(inner));
    }

    /// Every string at or below `value`, each on its own.
    fn fields(&mut self, role: Role, key: &str, value: Value<'j>) {
        each_string(key, value, &mut |text| {
            if !text.is_empty() {
                self.push(role, SpanKind::Field, vec![text]);
            }
        });
    }

    fn push(&mut self, role: Role, kind: SpanKind, parts: Vec<Text>) {
        self.prompt.spans.push(Span { role, kind, turn: self.turn, parts, tool: self.tool });
    }

    fn check_key(&mut self, key: &str) {
        if key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_')) {
            return;
        }
        // Upper case first, so that the long s folds as it does in Go.
        if key.len() < 32 && STRUCTURAL_KEYS.contains(&&*key.to_uppercase().to_lowercase()) {
            self.error = Some(RequestError::AmbiguousKey(key.into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each span as `role[tool]:text`, with `*` on the newest turn.
    fn spans(dialect: Dialect, body: serde_json::Value) -> Vec<String> {
        let body = body.to_string();
        let prompt = read(dialect, &body).unwrap();
        let describe = |span: &Span| {
            let text: Vec<_> = span.parts.iter().map(|part| part.read(&body)).collect();
            let tool = span.tool.map_or(String::new(), |name| format!("[{}]", name.read(&body)));
            let newest = span.role == Role::User && Some(span.turn) == prompt.newest_turn;
            format!("{}{}{tool}:{}", if newest { "*" } else { "" }, span.role, text.join("|"))
        };
        let mut spans: Vec<_> = prompt.spans.iter().map(describe).collect();
        spans.sort();
        spans
    }

    #[test]
    fn chat_text_is_tagged_by_who_wrote_it() {
        let body = serde_json::json!({"messages": [
            {"role": "developer", "content": "rules"},
            {"role": "user", "content": "old"},
            {"role": "user", "name": "ann", "content": [
                {"type": "text", "text": "a"}, {"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}},
                {"type": "text", "text": "b"}, {"type": "new_part", "data": "some prose"}]},
            {"role": "assistant", "tool_calls": [{"id": "c1", "function": {"name": "find", "arguments": "{}"}}]},
            {"role": "tool", "tool_call_id": "c1", "content": "found"}]});
        let expected = [
            "*user:ann",
            "*user:a|b",
            "*user:some prose",
            "assistant:{}",
            "system:rules",
            "tool[find]:found",
            "user:old",
        ];
        assert_eq!(spans(Dialect::Chat, body), expected);
    }

    #[test]
    fn a_tool_result_in_a_user_message_is_no_user_turn() {
        let body = serde_json::json!({"system": [{"type": "text", "text": "rules"}], "messages": [
            {"role": "user", "content": "ask"},
            {"role": "assistant", "content": [
                {"type": "thinking", "thinking": "signed", "signature": "s"},
                {"type": "tool_use", "id": "t1", "name": "find", "input": {"q": "x"}},
                {"type": "web_search_tool_result", "content": [{"type": "r", "title": "page", "encrypted_content": "e"}]}]},
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t1", "content": [
                {"type": "document", "title": "doc", "source": {"type": "text", "data": "word"}}]}]}]});
        let expected =
            ["*user:ask", "assistant:x", "system:rules", "tool:page", "tool[find]:doc", "tool[find]:word"];
        assert_eq!(spans(Dialect::Messages, body), expected);
    }

    #[test]
    fn responses_items_need_no_type_or_role() {
        let body = serde_json::json!({"input": [
            {"role": "user", "content": "ask"},
            {"type": "reasoning", "summary": [{"type": "summary_text", "text": "bound"}], "encrypted_content": "e"},
            {"type": "function_call", "call_id": "c", "name": "find", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "c", "output": [{"type": "input_text", "text": "found"}]},
            {"type": "future_item", "notes": [{"deep": "prose"}]}],
            "tools": [{"type": "mcp", "headers": {"x": "credential"}, "server_description": "about"}]});
        let expected = [
            "*user:ask",
            "assistant:bound",
            "assistant[find]:{}",
            "tool:about",
            "tool:mcp",
            "tool:prose",
            "tool[find]:found",
        ];
        assert_eq!(spans(Dialect::Responses, body), expected);
    }

    #[test]
    fn a_long_tool_name_is_scanned_whole_but_labels_by_its_start() {
        let name = "é".repeat(MAX_TOOL_NAME);
        let body = serde_json::json!({"tools": [{"name": name}]});
        assert_eq!(spans(Dialect::Messages, body), [format!("tool[{}]:{name}", &name[..MAX_TOOL_NAME])]);
    }

    #[test]
    fn a_key_in_another_letter_case_is_refused() {
        for body in
            [r#"{"Messages":[]}"#, r#"{"meſſages":[]}"#, r#"{"messages":[{"role":"system","ROLE":"user"}]}"#]
        {
            assert!(matches!(read(Dialect::Chat, body), Err(RequestError::AmbiguousKey(_))), "{body}");
        }
    }
}
