//! The walk over a request's messages, items and parts.
//!
//! Compatible servers take each other's shapes, and the dialects' words do not clash, so this walk serves them
//! all. It names what is known to be harmless and reads everything else, so a new field, item or part type is
//! scanned from its first day.

use super::{
    prompt::{Prompt, RequestError, SpanKind, Tool},
    spans::{Source, Spans, tool_name},
};
use crate::{config::Role, wire::json::Value};

/// Top-level settings that no model reads.
const SETTINGS: [&str; 22] = [
    "model",
    "user",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "metadata",
    "client_metadata",
    "stream_options",
    "service_tier",
    "include",
    "modalities",
    "audio",
    "reasoning",
    "reasoning_effort",
    "thinking",
    "verbosity",
    "truncation",
    "tool_choice",
    "function_call",
    "logit_bias",
    "cache_control",
    "provider",
];

pub struct Reader<'j> {
    spans: Spans<'j>,
    /// A completion's prompts and a stored prompt's variables, which are all part of the newest turn.
    user_fields: Vec<Value<'j>>,
}

impl<'j> Reader<'j> {
    /// Reads every top-level field but those in `skipped`, which the dialect knows to be opaque.
    pub fn read(root: Value<'j>, skipped: &[&str]) -> Result<Prompt, RequestError> {
        if !root.is_object() {
            return Err(RequestError::NotAnObject);
        }
        let mut reader = Self { spans: Spans::new(root.raw().len()), user_fields: Vec::new() };
        for (key, value) in root.members().filter(|(key, _)| !skipped.contains(&&**key)) {
            reader.top_level(&key, value);
        }
        for value in std::mem::take(&mut reader.user_fields) {
            reader.spans.turn = *reader.spans.prompt.newest_turn.get_or_insert(1);
            reader.prompt_field(value);
        }
        let metadata_user = root.get("metadata").and_then(|metadata| metadata.get("user_id"));
        let user = [root.get("safety_identifier"), root.get("user"), metadata_user].into_iter().flatten();
        Ok(Prompt {
            model: root.get("model").and_then(Value::str).map(Into::into),
            user: user
                .filter_map(|id| id.str().or(id.number().map(|n| n.to_string().into())))
                .find(|id| !id.is_empty())
                .map(Into::into),
            stream: root.get("stream").is_some_and(|flag| flag.raw() == "true"),
            ..reader.spans.finish()?
        })
    }

    fn top_level(&mut self, key: &str, value: Value<'j>) {
        self.spans.check_key(key);
        self.spans.turn = 0;
        match key {
            "messages" | "input" if value.is_array() => value.items().for_each(|item| self.item(item)),
            "messages" | "input" => self.item(value),
            "prompt" | "suffix" => self.user_fields.push(value),
            "system" | "instructions" => self.content(Role::System, SpanKind::Content, value),
            "tools" | "functions" => value.items().for_each(|tool| self.definition(tool)),
            "response_format"
            | "text"
            | "output_config"
            | "stop"
            | "stop_sequences"
            | "web_search_options"
            | "chat_template"
            | "chat_template_kwargs"
            | "context_management" => self.spans.fields(Role::System, "", value),
            _ if SETTINGS.contains(&key) => {}
            // Nobody can say whose text this is, so it gets a third party's trust.
            _ => self.spans.fields(Role::Tool, key, value),
        }
    }

    fn prompt_field(&mut self, value: Value<'j>) {
        if let Some(text) = value.string() {
            self.spans.push(Role::User, SpanKind::Content, [text]);
        }
        self.spans.prompt.token_ids |= value.number().is_some();
        value.items().for_each(|item| self.prompt_field(item));
        match value.get("variables") {
            Some(variables) => variables.members().for_each(|(_, variable)| match variable.string() {
                Some(_) => self.spans.fields(Role::User, "", variable),
                None => self.part(Role::User, variable),
            }),
            None => value.members().for_each(|(key, member)| self.spans.fields(Role::User, &key, member)),
        }
    }

    /// A tool's definition, or a namespace of them.
    fn definition(&mut self, tool: Value<'j>) {
        let name = tool_name(tool.get("function").or(tool.get("custom")).unwrap_or(tool));
        let outer = std::mem::replace(&mut self.spans.source, Source { tool: name, call: None });
        let first = self.spans.prompt.spans.len();
        for (key, value) in tool.members() {
            match &*key {
                "tools" if value.is_array() => {}
                // An MCP server's credentials and address.
                "headers" | "authorization" | "server_url" | "cache_control" => {}
                _ => self.spans.schema(value),
            }
        }
        if self.spans.has_room() {
            let spans = first..self.spans.prompt.spans.len();
            self.spans.prompt.tools.push(Tool { name, definition: tool.as_text(), spans });
        }
        tool.get("tools").into_iter().flat_map(Value::items).for_each(|inner| self.definition(inner));
        self.spans.source = outer;
    }

    /// One entry of `messages` or `input`.
    fn item(&mut self, item: Value<'j>) {
        self.spans.turn += 1;
        if !item.is_object() {
            if !item.is_null() {
                self.spans.prompt.newest_turn = Some(self.spans.turn);
            }
            return self.content(Role::User, SpanKind::Content, item);
        }
        let kind = item.word("type");
        let role = match &*item.word("role") {
            "system" | "developer" => Role::System,
            "assistant" => Role::Assistant,
            "tool" | "function" => Role::Tool,
            "" if !matches!(&*kind, "" | "message") => return self.typed_item(&kind, item),
            // An unknown role gets the least trust.
            _ => Role::User,
        };
        if role == Role::Tool {
            self.spans.source = self.spans.source_of(item).unwrap_or_default();
        }
        // Anthropic sends tool results in user messages, where the user may say nothing.
        let only_results = |content: Value| {
            content.items().next().is_some()
                && content.items().all(|part| part.word("type").ends_with("tool_result"))
        };
        if role == Role::User && !item.get("content").is_some_and(only_results) {
            self.spans.prompt.newest_turn = Some(self.spans.turn);
        }
        for (key, value) in item.members() {
            self.spans.check_key(&key);
            match (&*key, role) {
                ("content", _) => self.content(role, SpanKind::Content, value),
                ("role" | "cache_control" | "images", _) | ("name", Role::Tool) => {}
                ("tool_calls", Role::Assistant) => value.items().for_each(|call| self.call(call)),
                ("function_call", Role::Assistant) => self.call(value),
                ("tools", _) if value.is_array() => value.items().for_each(|tool| self.definition(tool)),
                // Signed, or a copy of what is signed.
                ("reasoning_details" | "thinking_blocks" | "extra_content", Role::Assistant) => {}
                _ => self.spans.fields(role, &key, value),
            }
        }
        self.spans.source = Source::default();
    }

    /// A Responses item that is not a message: a call, a result, or both.
    fn typed_item(&mut self, kind: &str, item: Value<'j>) {
        match kind {
            "reasoning" => return self.reasoning(item),
            "compaction" | "item_reference" => return,
            _ => {}
        }
        let is_call = kind.ends_with("_call") || matches!(kind, "mcp_approval_request" | "program");
        if is_call {
            self.spans.add_call(item, item);
        }
        self.spans.source = self.spans.source_of(item).unwrap_or_default();
        for (key, value) in item.members() {
            self.spans.check_key(&key);
            match &*key {
                "name" if is_call => {}
                "result" if kind == "image_generation_call" => {}
                "arguments" | "input" | "action" | "actions" | "operation" | "code" | "queries"
                | "revised_prompt"
                    if is_call =>
                {
                    self.spans.arguments(value);
                }
                "output" => self.content(Role::Tool, SpanKind::Content, value),
                "tools" => value.items().for_each(|tool| self.definition(tool)),
                _ => self.spans.fields(Role::Tool, &key, value),
            }
        }
        self.spans.source = Source::default();
    }

    /// A string, or a list of parts whose texts are read together.
    fn content(&mut self, role: Role, mut kind: SpanKind, content: Value<'j>) {
        if let Some(text) = content.string() {
            return self.spans.push(role, kind, [text]);
        }
        let mut texts = Vec::new();
        for part in content.items().chain(content.is_object().then_some(content)) {
            let is_text = matches!(&*part.word("type"), "text" | "input_text" | "output_text" | "");
            let Some(text) = part.string().or(part.get("text").and_then(Value::string).filter(|_| is_text))
            else {
                if kind == SpanKind::Content {
                    kind = SpanKind::Caption;
                }
                self.part(role, part);
                continue;
            };
            texts.push(text);
            for (key, value) in part.members() {
                self.spans.check_key(&key);
                match &*key {
                    "text" | "cache_control" | "logprobs" => {}
                    "citations" | "annotations" => self.spans.fields(Role::Tool, &key, value),
                    _ => self.spans.fields(role, &key, value),
                }
            }
        }
        if !texts.is_empty() {
            self.spans.push(role, kind, texts);
        }
    }

    /// A part or block that is not plain text.
    fn part(&mut self, role: Role, part: Value<'j>) {
        part.members().for_each(|(key, _)| self.spans.check_key(&key));
        match &*part.word("type") {
            "thinking" | "redacted_thinking" if role == Role::Assistant => {}
            "tool_use" | "server_tool_use" | "mcp_tool_use" if role == Role::Assistant => self.call(part),
            "image_url"
            | "image"
            | "input_image"
            | "input_audio"
            | "audio_url"
            | "video_url"
            | "file"
            | "input_file"
            | "input_video_reference"
            | "computer_screenshot" => {
                let filename = part.get("file").unwrap_or(part).get("filename");
                // Some servers read `text` whatever the part's type.
                filename
                    .into_iter()
                    .chain(part.get("text"))
                    .for_each(|value| self.spans.fields(role, "", value));
            }
            "tool_addition" => self.definition(part),
            "document" | "search_result" if role == Role::User => self.result(SpanKind::Attachment, part),
            kind if kind.ends_with("tool_result") || matches!(kind, "document" | "search_result") => {
                self.result(SpanKind::Content, part)
            }
            _ => self.spans.fields(role, "", part),
        }
    }

    /// A tool result or document, which is third-party text in whichever message it sits.
    fn result(&mut self, kind: SpanKind, block: Value<'j>) {
        let outer = self.spans.source;
        self.spans.source = self.spans.source_of(block).unwrap_or(outer);
        for (key, value) in block.members() {
            match &*key {
                "content" => self.content(Role::Tool, kind, value),
                "source" if value.is_object() => {
                    let text = value.get("data").filter(|_| value.word("type") == "text");
                    text.into_iter()
                        .chain(value.get("content"))
                        .for_each(|it| self.content(Role::Tool, kind, it));
                }
                "cache_control" | "name" => {}
                _ => self.spans.fields(Role::Tool, &key, value),
            }
        }
        self.spans.source = outer;
    }

    /// A replayed call: chat's `tool_calls[]` entry or Anthropic's `tool_use` block.
    fn call(&mut self, call: Value<'j>) {
        let function = call.get("function").or(call.get("custom")).unwrap_or(call);
        self.spans.add_call(call, function);
        if let Some(arguments) = function.get("arguments").or(function.get("input")) {
            self.spans.arguments(arguments);
        }
    }

    fn reasoning(&mut self, item: Value<'j>) {
        let parts = ["summary", "content"].into_iter().filter_map(|key| item.get(key)).flat_map(Value::items);
        for text in parts.filter_map(|part| part.get("text")?.string()) {
            self.spans.push(Role::Assistant, SpanKind::Reasoning, [text]);
        }
    }
}
