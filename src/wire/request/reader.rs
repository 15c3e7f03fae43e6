//! The walk over a request's messages, items and parts.
//!
//! Compatible servers take each other's shapes, and the dialects' words do not clash, so this walk serves them
//! all. It names what is known to be harmless and reads everything else, so a new field, item or part type is
//! scanned from its first day.

use super::{
    files::Declared,
    prompt::{Prompt, RequestError, SpanKind},
    spans::{Source, Spans},
};
use crate::{config::Role, wire::json::Value};

/// Top-level settings that no model reads.
const SETTINGS: &[&str] = &[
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
    "moderation",
    "prompt_cache_options",
    "background_options",
    "storage_routing",
    "inference_geo",
    "diagnostics",
    "resumption",
    "fallback_credit_token",
    "betas",
    "anthropic_beta",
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
            "tools" | "functions" => self.spans.definitions(value),
            "response_format"
            | "text"
            | "output_config"
            | "stop"
            | "stop_sequences"
            | "web_search_options"
            | "chat_template"
            | "chat_template_kwargs"
            | "compaction"
            | "fallbacks"
            | "context_management" => self.spans.fields(Role::System, "", value),
            "documents" | "prediction" => self.spans.fields(Role::Tool, "", value),
            _ if SETTINGS.contains(&key) => {}
            // Nobody can say whose text this is, so it gets a third party's trust.
            _ => self.spans.setting(key, value),
        }
    }

    fn prompt_field(&mut self, value: Value<'j>) {
        if let Some(text) = value.string() {
            self.spans.push(Role::User, SpanKind::Content, [text]);
        }
        self.spans.prompt.token_ids |= value.number().is_some();
        value.items().for_each(|item| self.prompt_field(item));
        for (key, member) in value.members() {
            match &*key {
                "version" => self.spans.name(Role::User, member),
                "variables" if member.is_object() => {
                    member.members().for_each(|(_, variable)| self.part(Role::User, variable))
                }
                _ => self.spans.fields(Role::User, &key, member),
            }
        }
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
        if role == Role::Assistant {
            self.spans.prompt.last_answer = self.spans.prompt.last_answer.max(self.spans.turn);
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
                ("role" | "cache_control", _) => {}
                ("images", _) if value.is_array() => {
                    value.items().for_each(|image| self.spans.media(role, Declared::Media, image))
                }
                ("name", Role::Tool) => self.spans.name(role, value),
                ("tool_calls", Role::Assistant) => value.items().for_each(|call| self.call(call)),
                ("function_call", Role::Assistant) => self.call(value),
                ("tools", _) => self.spans.definitions(value),
                ("annotations" | "executed_tools", Role::Assistant) => {
                    self.spans.fields(Role::Tool, "", value)
                }
                // Signed, or a copy of what is signed.
                ("reasoning_details" | "thinking_blocks" | "extra_content", Role::Assistant) => {}
                _ => self.spans.fields(role, &key, value),
            }
        }
        self.spans.source = Source::default();
    }

    /// A Responses item that is not a message: a call, a result, or both.
    fn typed_item(&mut self, kind: &str, item: Value<'j>) {
        if kind == "reasoning" {
            return self.reasoning(item);
        }
        let is_call = kind.ends_with("_call") || matches!(kind, "mcp_approval_request" | "program");
        if is_call {
            self.spans.add_call(item, item);
        }
        self.spans.source = self.spans.source_of(item).unwrap_or_default();
        for (key, value) in item.members() {
            self.spans.check_key(&key);
            match &*key {
                "name" if is_call => self.spans.name(Role::Assistant, value),
                "result" if kind == "image_generation_call" => {}
                "arguments" | "input" | "action" | "actions" | "operation" | "code" | "queries"
                | "revised_prompt"
                    if is_call =>
                {
                    self.spans.arguments(value);
                }
                "output" => self.content(Role::Tool, SpanKind::Content, value),
                "tools" => self.spans.definitions(value),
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
        if !part.is_object() {
            return self.spans.fields(role, "", part);
        }
        part.members().for_each(|(key, _)| self.spans.check_key(&key));
        match &*part.word("type") {
            // The provider refuses a signed block that has been edited.
            "thinking" | "redacted_thinking" if role == Role::Assistant => {}
            "compaction" if !part.word("signature").is_empty() => {}
            kind if kind.ends_with("tool_use") && role == Role::Assistant => self.call(part),
            "computer_screenshot" => self.spans.media(role, Declared::Media, part),
            "image_url"
            | "image"
            | "input_image"
            | "input_audio"
            | "audio_url"
            | "video_url"
            | "file"
            | "input_file"
            | "input_video_reference" => self.spans.media(role, Declared::Nothing, part),
            "tool_addition" => self.spans.definitions(part),
            "document" | "search_result" if role == Role::User => self.result(role, part),
            kind if kind.ends_with("tool_result") || matches!(kind, "document" | "search_result") => {
                self.result(Role::Tool, part)
            }
            kind => {
                // A new kind of block in the model's or the app's message is most likely a hosted tool's work.
                let is_own = matches!(kind, "" | "refusal" | "reasoning" | "compaction");
                let role = if is_own || role == Role::User { role } else { Role::Tool };
                for (key, value) in part.members() {
                    match &*key {
                        "tools" | "tool_changes" => self.spans.definitions(value),
                        _ => self.spans.fields(role, &key, value),
                    }
                }
            }
        }
    }

    /// A tool result or document, which is third-party text in whichever message it sits.
    fn result(&mut self, sender: Role, block: Value<'j>) {
        let kind = if sender == Role::User { SpanKind::Attachment } else { SpanKind::Content };
        let outer = self.spans.source;
        self.spans.source = self.spans.source_of(block).unwrap_or(outer);
        for (key, value) in block.members() {
            match &*key {
                "content" => self.content(Role::Tool, kind, value),
                "source"
                    if matches!(&*value.word("type"), "text" | "content")
                        || value.get("content").is_some() =>
                {
                    for (key, value) in value.members() {
                        match &*key {
                            "data" | "content" => self.content(Role::Tool, kind, value),
                            _ => self.spans.fields(Role::Tool, &key, value),
                        }
                    }
                }
                "source" if value.is_object() => self.spans.media(sender, Declared::Nothing, value),
                "name" => self.spans.name(Role::Tool, value),
                _ => self.spans.fields(Role::Tool, &key, value),
            }
        }
        self.spans.source = outer;
    }

    /// A replayed call: chat's `tool_calls[]` entry or Anthropic's `tool_use` block.
    fn call(&mut self, call: Value<'j>) {
        let function = call.get("function").or(call.get("custom")).unwrap_or(call);
        self.spans.add_call(call, function);
        let inner = (function.range() != call.range()).then(|| function.members());
        for (key, value) in call.members().chain(inner.into_iter().flatten()) {
            match &*key {
                _ if value.range() == function.range() => {}
                "arguments" | "input" => self.spans.arguments(value),
                "name" => self.spans.name(Role::Assistant, value),
                _ => self.spans.fields(Role::Assistant, &key, value),
            }
        }
    }

    fn reasoning(&mut self, item: Value<'j>) {
        for (key, value) in item.members() {
            match &*key {
                "summary" | "content" if value.is_array() => {
                    for text in value.items().filter_map(|part| part.get("text")?.string()) {
                        self.spans.push(Role::Assistant, SpanKind::Reasoning, [text]);
                    }
                }
                "encrypted_content" => {}
                _ => self.spans.fields(Role::Assistant, &key, value),
            }
        }
    }
}
