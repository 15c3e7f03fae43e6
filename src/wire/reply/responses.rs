//! OpenAI's Responses API. It repeats each text in full after streaming it; every copy is checked on its own,
//! and they agree because checking does not depend on how a text is cut.

use super::{ChannelId, End, Item, Kind, Reader, field, index};
use crate::wire::json::Value;

const MAX_TRACKED_ITEMS: usize = 256;

/// Items that carry arguments which the model wrote. Other hosted calls only report progress.
const CALL_ITEMS: [&str; 11] = [
    "function_call",
    "custom_tool_call",
    "shell_call",
    "local_shell_call",
    "apply_patch_call",
    "computer_call",
    "mcp_call",
    "mcp_approval_request",
    "code_interpreter_call",
    "tool_search_call",
    "program",
];

/// The text that events of this name carry: its kind, and its key in the `.done` event.
fn streamed_text(name: &str) -> (Kind, &'static str) {
    match name {
        "output_text" => (Kind::Answer, "text"),
        "refusal" => (Kind::Prose, "refusal"),
        "function_call_arguments" | "mcp_call_arguments" => (Kind::Arguments, "arguments"),
        "custom_tool_call_input" => (Kind::Arguments, "input"),
        "code_interpreter_call_code" => (Kind::Arguments, "code"),
        "shell_call_command" => (Kind::Arguments, "command"),
        "audio.transcript" => (Kind::ReadOnly, "transcript"),
        _ => (Kind::Prose, "text"),
    }
}

impl Reader {
    pub(super) fn responses_event(&mut self, event: Value) {
        let kind = event.word("type");
        let name = kind.strip_prefix("response.").unwrap_or(&kind);
        let (name, stage) = name.rsplit_once('.').unwrap_or((name, ""));
        let item = index(event, "output_index");
        let part = || {
            ["content_index", "summary_index", "command_index"].into_iter().find_map(|key| index(event, key))
        };
        let (text_kind, done_key) = streamed_text(name);
        // Audio events have no index, and share a group that no item has.
        let item_group = item.unwrap_or(1 << 25);
        let part = part().unwrap_or(0);
        let text_field = field(name).wrapping_add(part << 1);
        // A call's channels end with its item, and any other text ends with its own `.done`.
        let text_group = 1 << 30 | (item_group & 0xf_ffff) << 10 | part & 0x3ff;
        let channel = match text_kind {
            Kind::Arguments => ChannelId { group: item_group, slot: 0, field: text_field },
            _ => ChannelId { group: text_group, slot: 1, field: text_field },
        };

        self.with_erasures(|reader| {
            for (key, value) in event.members() {
                match (&*key, stage) {
                    ("sequence_number", _) => {
                        reader.progress.sequence = value.number().unwrap_or(0).saturating_add(1)
                    }
                    _ if value.is_scalar() => {}
                    ("delta", "delta") if name == "audio" => {}
                    ("delta", "delta") if value.is_object() => {
                        for (key, text) in value.members() {
                            reader.push(
                                text_kind,
                                Some(ChannelId { field: text_field ^ (field(&key) << 1), ..channel }),
                                text,
                            );
                        }
                    }
                    ("delta", "delta") => reader.push(text_kind, Some(channel), value),
                    (key, "done") if key == done_key && text_kind == Kind::Arguments => {
                        reader.push(text_kind, Some(ChannelId { field: !text_field | 1, ..channel }), value);
                    }
                    (key, "done") if key == done_key => reader.push(text_kind, None, value),
                    ("logprobs", "delta") => {
                        reader.erase_on_edit(value);
                        reader.tokens(value, ChannelId { slot: 2, ..channel });
                    }
                    ("logprobs", _) => reader.whole_logprobs(value),
                    _ => {}
                }
            }
        });
        for (key, value) in event.members() {
            match (&*key, stage) {
                ("delta", "delta") | ("logprobs", _) => {}
                (key, "done") if key == done_key => {}
                ("response", _) => self.response(value),
                ("part", _) => self.response_part(value),
                ("item", "added") => self.response_item(value, Some(item_group)),
                ("item", _) => self.response_item(value, None),
                _ => self.prose(&key, value),
            }
        }

        if let Some((index, body)) = item.filter(|_| name == "output_item").zip(event.get("item")) {
            self.track_item(index, body, stage);
        }
        self.progress.started |= event.get("response").is_some();
        self.progress.groups = self.progress.groups.max(item.map_or(0, |item| item + 1));
        match (name, stage) {
            ("completed" | "incomplete" | "cancelled" | "done", "") => self.out.end = Some(End::Complete),
            ("failed" | "error", "") => self.out.end = Some(End::Failed),
            ("", "") if event.get("error").is_some() => self.out.end = Some(End::Failed),
            ("output_item", "done") => self.out.closes.push(item_group),
            (_, "done") if item.is_some() || text_kind == Kind::ReadOnly => self.out.closes.push(text_group),
            _ => {}
        }
    }

    fn track_item(&mut self, index: u32, item: Value, stage: &str) {
        if stage == "added" && self.items.len() < MAX_TRACKED_ITEMS {
            let word = |key| Some(item.get(key)?.str()?.chars().take(256).collect::<String>());
            self.items.push(Item {
                index,
                kind: word("type").unwrap_or_default(),
                id: word("id"),
                done_after: None,
            });
        } else if let Some(known) =
            self.items.iter_mut().rfind(|known| stage == "done" && known.index == index)
        {
            known.done_after = Some(self.progress.items_done);
            self.progress.items_done = self.progress.items_done.saturating_add(1);
        }
    }

    /// A response object, a compaction, or a list of stored items.
    pub(super) fn response(&mut self, response: Value) {
        for (key, value) in response.members() {
            match &*key {
                "output" | "data" if value.is_array() => {
                    value.items().for_each(|item| self.response_item(item, None))
                }
                "instructions" => {
                    self.out.instructions = value.string().map(|_| value.range());
                    self.strings(Kind::Echo, "", value);
                }
                "usage" => self.note_usage(value),
                // The caller's own settings, among them MCP credentials.
                "tools" | "metadata" | "prompt" | "text" | "tool_choice" | "user" | "safety_identifier"
                | "prompt_cache_key" => {}
                _ => self.prose(&key, value),
            }
        }
    }

    /// `open_group` is given when the item's arguments are still to come.
    fn response_item(&mut self, item: Value, open_group: Option<u32>) {
        let kind = item.word("type");
        if matches!(&*item.word("role"), "user" | "system" | "developer") {
            return self.strings(Kind::Echo, "", item);
        }
        let call = CALL_ITEMS.contains(&&*kind).then(|| match open_group {
            Some(group) => ChannelId { group, slot: 0, field: ChannelId::TOOL_NAME },
            None => self.local_channel(),
        });
        if let Some((channel, name)) = call.zip(item.get("name").or(item.get("type"))) {
            self.push(Kind::ToolName, Some(channel), name);
        }
        for (key, value) in item.members() {
            match (&*key, call) {
                ("name", Some(_)) => {}
                ("arguments" | "input" | "code" | "action" | "actions" | "operation", Some(channel)) => {
                    self.push(Kind::Arguments, Some(ChannelId { field: field(&key), ..channel }), value);
                }
                ("content", _) if value.is_array() => value.items().for_each(|part| self.response_part(part)),
                ("result", _) if kind == "image_generation_call" => {}
                _ => self.prose(&key, value),
            }
        }
    }

    fn response_part(&mut self, part: Value) {
        if !part.is_object() {
            return self.prose("", part);
        }
        let is_answer = part.word("type") == "output_text";
        self.with_erasures(|reader| {
            for (key, value) in part.members() {
                match &*key {
                    // An empty answer fails a format check. In a stream, each part is empty at first.
                    "text" if is_answer && !reader.streamed => reader.push(Kind::Answer, None, value),
                    "text" if is_answer => reader.strings(Kind::Answer, "", value),
                    "logprobs" => reader.whole_logprobs(value),
                    _ => reader.prose(&key, value),
                }
            }
        });
    }

    fn whole_logprobs(&mut self, list: Value) {
        self.erase_on_edit(list);
        let channel = self.local_channel();
        self.tokens(list, ChannelId { field: field("logprobs"), ..channel });
    }
}
