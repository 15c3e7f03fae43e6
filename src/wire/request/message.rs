//! Messages, items and their parts.

use super::{Reader, SpanKind, tool_name};
use crate::{config::Role, wire::json::Value};

impl<'j> Reader<'j> {
    /// One entry of `messages` or `input`.
    pub(super) fn item(&mut self, item: Value<'j>) {
        self.turn += 1;
        if !item.is_object() {
            if !item.is_null() {
                self.prompt.newest_turn = Some(self.turn);
            }
            return self.content(Role::User, item);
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
            self.tool = self.called_tool(item);
        }
        // Anthropic sends tool results in user messages, where the user may say nothing.
        let only_results = |content: Value| {
            content.items().next().is_some()
                && content.items().all(|part| part.word("type").ends_with("tool_result"))
        };
        if role == Role::User && !item.get("content").is_some_and(only_results) {
            self.prompt.newest_turn = Some(self.turn);
        }
        for (key, value) in item.members() {
            self.check_key(&key);
            match (&*key, role) {
                ("content", _) => self.content(role, value),
                ("role" | "cache_control" | "images", _) | ("name", Role::Tool) => {}
                ("tool_calls", Role::Assistant) => value.items().for_each(|call| self.call(call)),
                ("function_call", Role::Assistant) => self.call(value),
                ("tools", _) if value.is_array() => value.items().for_each(|tool| self.definition(tool)),
                // Signed, or a copy of what is signed.
                ("reasoning_details" | "thinking_blocks" | "extra_content", Role::Assistant) => {}
                _ => self.fields(role, &key, value),
            }
        }
        self.tool = None;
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
            self.remember_call(item, item);
        }
        self.tool = self.called_tool(item);
        for (key, value) in item.members() {
            self.check_key(&key);
            match &*key {
                "name" if is_call => {}
                "result" if kind == "image_generation_call" => {}
                "arguments" | "input" | "action" | "actions" | "operation" | "code" | "queries"
                | "revised_prompt"
                    if is_call =>
                {
                    self.arguments(value);
                }
                "output" => self.content(Role::Tool, value),
                "tools" => value.items().for_each(|tool| self.definition(tool)),
                _ => self.fields(Role::Tool, &key, value),
            }
        }
        self.tool = None;
    }

    /// A string, or a list of parts whose texts are read together.
    pub(super) fn content(&mut self, role: Role, content: Value<'j>) {
        if let Some(text) = content.string() {
            return self.push(role, SpanKind::Content, vec![text]);
        }
        let (mut texts, mut kind) = (Vec::new(), SpanKind::Content);
        for part in content.items().chain(content.is_object().then_some(content)) {
            let is_text = matches!(&*part.word("type"), "text" | "input_text" | "output_text" | "");
            let Some(text) = part.string().or(part.get("text").and_then(Value::string).filter(|_| is_text))
            else {
                kind = SpanKind::Caption;
                self.part(role, part);
                continue;
            };
            texts.push(text);
            for (key, value) in part.members() {
                self.check_key(&key);
                match &*key {
                    "text" | "cache_control" | "logprobs" => {}
                    "citations" | "annotations" => self.fields(Role::Tool, &key, value),
                    _ => self.fields(role, &key, value),
                }
            }
        }
        if !texts.is_empty() {
            self.push(role, kind, texts);
        }
    }

    /// A part or block that is not plain text.
    pub(super) fn part(&mut self, role: Role, part: Value<'j>) {
        part.members().for_each(|(key, _)| self.check_key(&key));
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
                filename.into_iter().chain(part.get("text")).for_each(|value| self.fields(role, "", value));
            }
            "tool_addition" => self.definition(part),
            kind if kind.ends_with("tool_result") || matches!(kind, "document" | "search_result") => {
                self.result(part)
            }
            _ => self.fields(role, "", part),
        }
    }

    /// A tool result or document, which is third-party text in whichever message it sits.
    fn result(&mut self, block: Value<'j>) {
        let outer = self.tool;
        self.tool = self.called_tool(block).or(outer);
        for (key, value) in block.members() {
            match &*key {
                "content" => self.content(Role::Tool, value),
                "source" if value.is_object() => {
                    let text = value.get("data").filter(|_| value.word("type") == "text");
                    text.into_iter().chain(value.get("content")).for_each(|it| self.content(Role::Tool, it));
                }
                "cache_control" | "name" => {}
                _ => self.fields(Role::Tool, &key, value),
            }
        }
        self.tool = outer;
    }

    /// A replayed call: chat's `tool_calls[]` entry or Anthropic's `tool_use` block.
    fn call(&mut self, call: Value<'j>) {
        let function = call.get("function").or(call.get("custom")).unwrap_or(call);
        self.remember_call(call, function);
        if let Some(arguments) = function.get("arguments").or(function.get("input")) {
            self.arguments(arguments);
        }
    }

    /// Every string of a call's arguments. Their keys are the tool's own, so none marks a value as opaque.
    fn arguments(&mut self, value: Value<'j>) {
        if let Some(text) = value.string().filter(|text| !text.is_empty()) {
            self.push(Role::Assistant, SpanKind::Field, vec![text]);
        }
        value.items().chain(value.entries().map(|(_, inner)| inner)).for_each(|inner| self.arguments(inner));
    }

    fn reasoning(&mut self, item: Value<'j>) {
        let parts = ["summary", "content"].into_iter().filter_map(|key| item.get(key)).flat_map(Value::items);
        for text in parts.filter_map(|part| part.get("text")?.string()) {
            self.push(Role::Assistant, SpanKind::Reasoning, vec![text]);
        }
    }

    fn remember_call(&mut self, call: Value<'j>, function: Value<'j>) {
        if let Some((id, name)) = call.get("call_id").or(call.get("id")).zip(tool_name(function)) {
            self.calls.insert(id.raw(), name);
        }
    }

    fn called_tool(&self, result: Value<'j>) -> Option<crate::wire::json::Text> {
        let id = ["tool_call_id", "call_id", "tool_use_id"].into_iter().find_map(|key| result.get(key));
        id.and_then(|id| self.calls.get(id.raw()).copied()).or_else(|| tool_name(result))
    }
}
