//! The definitions of tools, wherever a request lists or changes them.

use super::{
    fields::is_credential,
    prompt::{SpanKind, Tool},
    spans::{Source, Spans, tool_name},
};
use crate::{
    config::Role,
    wire::{
        json::Value,
        strings::{is_name, is_opaque_to_models},
    },
};

/// The keys under which a change of tools holds their definitions.
const WRAPPERS: [&str; 4] = ["add", "replace", "definition", "tool"];

/// The keys of a tool's own schemas and examples. Below them, no key marks a value as opaque.
const SCHEMAS: [&str; 6] =
    ["parameters", "input_schema", "inputSchema", "output_schema", "input_examples", "annotations"];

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

impl<'j> Spans<'j> {
    /// A definition, a list of them, or a change that adds some.
    pub fn definitions(&mut self, value: Value<'j>) {
        let wraps =
            |key: &str, inner: Value| WRAPPERS.contains(&key) && (inner.is_object() || inner.is_array());
        if value.is_array() {
            value.items().for_each(|item| self.definitions(item));
        } else if !value.is_object() {
            self.fields(Role::Tool, "", value);
        } else if value.members().any(|(key, inner)| wraps(&key, inner)) {
            for (key, inner) in value.members() {
                if wraps(&key, inner) { self.definitions(inner) } else { self.setting(&key, inner) }
            }
        } else {
            self.definition(value);
        }
    }

    /// A tool's definition, or a namespace of them.
    fn definition(&mut self, tool: Value<'j>) {
        let name = tool_name(tool.get("function").or(tool.get("custom")).unwrap_or(tool));
        let outer = std::mem::replace(&mut self.source, Source { tool: name, call: None });
        let first = self.prompt.spans.len();
        for (key, value) in tool.members() {
            match &*key {
                // A namespace's tools follow. The others are an MCP server's credentials and address.
                "tools" | "headers" | "authorization" | "server_url" | "cache_control" => {}
                _ => self.tool_member(&key, value),
            }
        }
        if self.has_room() {
            let spans = first..self.prompt.spans.len();
            self.prompt.tools.push(Tool { name, definition: tool.as_text(), spans });
        }
        tool.get("tools").into_iter().for_each(|inner| self.definitions(inner));
        self.source = outer;
    }

    /// A hosted tool has settings beside its schemas, and ids, files and credentials among those.
    fn tool_member(&mut self, key: &str, value: Value<'j>) {
        if is_credential(key) {
            self.setting(key, value);
        } else if SCHEMAS.contains(&key) || (value.string().is_some() && !is_opaque_to_models(key, value)) {
            self.schema(value);
        } else {
            value.items().for_each(|item| self.tool_member("", item));
            for (key, inner) in value.entries() {
                let name = key.str().unwrap_or_default();
                if !is_name(&name) {
                    self.schema(key);
                }
                self.tool_member(&name, inner);
            }
        }
    }

    /// Every string of a schema, which can hold prose at any depth, even in a key.
    fn schema(&mut self, value: Value<'j>) {
        if let Some(text) = value.string().filter(|_| !SCHEMA_WORDS.contains(&value.raw().trim_matches('"')))
        {
            self.push(Role::Tool, SpanKind::Definition, [text]);
        }
        value.items().chain(value.entries().flat_map(<[_; 2]>::from)).for_each(|inner| self.schema(inner));
    }
}
