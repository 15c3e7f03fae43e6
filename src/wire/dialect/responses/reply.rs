//! Responses and their events. The API repeats each text in full after streaming it; every copy is checked on its own,
//! and they agree because checking does not depend on how a text is cut.

use super::refusal::{Events, OpenItem};
use crate::wire::{
    json::Value,
    refusal::{Answer, Envelope},
    reply::{ChannelId, Collector, End, Kind, Progress, ReplyFormat, field, index, is_call},
    strings::MAX_ID,
};

const MAX_TRACKED_ITEMS: usize = 256;

/// Items that carry arguments which the model wrote. So does any other call that the app is to answer.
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

#[derive(Default)]
pub struct Format {
    id: Option<String>,
    items: Vec<Item>,
}

/// An output item of a stream.
struct Item {
    index: u32,
    kind: String,
    id: Option<String>,
    call_id: Option<String>,
    name: Option<String>,
    text_kind: Kind,
    /// How many items were done before this one was.
    done_after: Option<u32>,
}

impl ReplyFormat for Format {
    fn read(&mut self, root: Value, out: &mut Collector) {
        if !out.streamed {
            return self.response(out, root);
        }
        self.event(out, root);
        if self.id.is_none() {
            let id = root.get("response").unwrap_or(root).word("id");
            self.id = (1..=MAX_ID).contains(&id.len()).then(|| id.into());
        }
    }

    fn keep_alive(&self, sent: Progress) -> Option<String> {
        Events::new(self.id.as_deref(), sent).keep_alive()
    }

    fn error_events(&self, error: &Envelope, sent: Progress) -> String {
        Events::new(self.id.as_deref(), sent).error(error)
    }

    fn answer_events(&self, answer: &Answer, sent: Progress) -> String {
        let is_open = |item: &&Item| {
            item.index < sent.groups && item.done_after.is_none_or(|count| count >= sent.items_done)
        };
        let open = self.items.iter().filter(is_open);
        let open = open.map(|item| OpenItem {
            index: item.index,
            kind: &item.kind,
            id: item.id.as_deref(),
            call_id: item.call_id.as_deref(),
            name: item.name.as_deref(),
        });
        Events::new(self.id.as_deref(), sent).answer(answer, open)
    }
}

/// The group of one part's text. Bit 30 keeps it apart from the items' own groups, the next 20 bits are the
/// item's index, and the last 10 the part's.
fn text_group(item: u32, part: u32) -> u32 {
    1 << 30 | (item & 0xf_ffff) << 10 | part & 0x3ff
}

/// A message's text is the answer, unless the model is only commenting on its work.
fn text_kind_of(item: Value) -> Kind {
    if item.word("phase") == "commentary" { Kind::Prose } else { Kind::Answer }
}

impl Format {
    fn event(&mut self, out: &mut Collector, event: Value) {
        let kind = event.word("type");
        let name = kind.strip_prefix("response.").unwrap_or(&kind);
        let (name, stage) = name.rsplit_once('.').unwrap_or((name, ""));
        let item = index(event, "output_index");
        let part = || {
            ["content_index", "summary_index", "command_index"].into_iter().find_map(|key| index(event, key))
        };
        let known = self.items.iter().rfind(|known| Some(known.index) == item);
        let message_kind = known.map_or(Kind::Answer, |known| known.text_kind);
        let (text_kind, done_key) = match streamed_text(name) {
            (Kind::Answer, key) => (message_kind, key),
            other => other,
        };
        // Audio events have no index, and share a group that no item has.
        let item_group = item.unwrap_or(1 << 25);
        let part = part().unwrap_or(0);
        let text_field = field(name).wrapping_add(part << 1);
        // A call's channels end with its item, and any other text ends with its own `.done`.
        let text_group = text_group(item_group, part);
        let channel = match text_kind {
            Kind::Arguments => ChannelId { group: item_group, slot: 0, field: text_field },
            _ => ChannelId { group: text_group, slot: 1, field: text_field },
        };

        out.with_erasures(|out| {
            for (key, value) in event.members() {
                match (&*key, stage) {
                    ("sequence_number", _) => {
                        out.progress.sequence = value.number().unwrap_or(0).saturating_add(1)
                    }
                    _ if value.is_scalar() => {}
                    ("delta", "delta") if name == "audio" => {}
                    ("delta", "delta") if value.is_object() => {
                        for (key, text) in value.members() {
                            out.push(
                                text_kind,
                                Some(ChannelId { field: text_field ^ (field(&key) << 1), ..channel }),
                                text,
                            );
                        }
                    }
                    ("delta", "delta") => out.push(text_kind, Some(channel), value),
                    (key, "done") if key == done_key && text_kind == Kind::Arguments => {
                        out.push(text_kind, Some(ChannelId { field: !text_field | 1, ..channel }), value);
                    }
                    (key, "done") if key == done_key => out.push(text_kind, None, value),
                    ("logprobs", "delta") => {
                        out.erase_on_edit(value);
                        out.tokens(value, ChannelId { slot: 2, ..channel });
                    }
                    ("logprobs", _) => self.whole_logprobs(out, value),
                    _ => {}
                }
            }
        });
        for (key, value) in event.members() {
            match (&*key, stage) {
                ("delta", "delta") | ("logprobs", _) => {}
                (key, "done") if key == done_key => {}
                ("response", _) => self.response(out, value),
                ("part", _) => self.response_part(out, value, message_kind),
                ("item", "added") => self.response_item(out, value, Some(item_group)),
                ("item", _) => self.response_item(out, value, None),
                ("annotation", _) => {
                    out.prose(&key, value);
                    out.citations(
                        value,
                        ChannelId { field: field("output_text").wrapping_add(part << 1), ..channel },
                    );
                }
                (_, "done" | "partial_image") => out.prose(&key, value),
                _ => out.unknown(item_group, &key, value),
            }
        }

        if let Some((index, body)) = item.filter(|_| name == "output_item").zip(event.get("item")) {
            self.track_item(out, index, body, stage);
        }
        out.progress.started |= event.get("response").is_some();
        out.progress.groups = out.progress.groups.max(item.map_or(0, |item| item + 1));
        match (name, stage) {
            ("completed" | "incomplete" | "cancelled" | "done", "") => out.reading.end = Some(End::Complete),
            ("failed" | "error", "") => out.reading.end = Some(End::Failed),
            ("", "") if event.get("error").is_some() => out.reading.end = Some(End::Failed),
            ("keepalive", "") => out.reading.is_heartbeat = out.reading.pieces.is_empty(),
            ("output_item", "done") => out.reading.closes.push(item_group),
            (_, "done") if item.is_some() || text_kind == Kind::ReadOnly => {
                out.reading.closes.push(text_group)
            }
            _ => {}
        }
    }

    fn track_item(&mut self, out: &mut Collector, index: u32, item: Value, stage: &str) {
        if stage == "added" && self.items.len() < MAX_TRACKED_ITEMS {
            let word = |key| Some(item.get(key)?.str()?.chars().take(MAX_ID).collect::<String>());
            self.items.push(Item {
                index,
                kind: word("type").unwrap_or_default(),
                id: word("id"),
                call_id: word("call_id"),
                name: word("name"),
                text_kind: text_kind_of(item),
                done_after: None,
            });
        } else if let Some(known) =
            self.items.iter_mut().rfind(|known| stage == "done" && known.index == index)
        {
            known.done_after = Some(out.progress.items_done);
            out.progress.items_done = out.progress.items_done.saturating_add(1);
        }
    }

    /// A response object, a compaction, or a list of stored items.
    fn response(&mut self, out: &mut Collector, response: Value) {
        for (key, value) in response.members() {
            match &*key {
                "output" | "data" if value.is_array() => {
                    value.items().for_each(|item| self.response_item(out, item, None))
                }
                "instructions" => {
                    out.reading.nullable_echo = value.string().map(|_| value.range());
                    out.strings(Kind::Echo, "", value);
                }
                "usage" => out.note_usage(value),
                // The caller's own settings, among them MCP credentials.
                "tools" | "metadata" | "prompt" | "text" | "tool_choice" | "user" | "safety_identifier"
                | "prompt_cache_key" => {}
                _ => out.prose(&key, value),
            }
        }
    }

    /// `open_group` is given when the item's arguments are still to come.
    fn response_item(&mut self, out: &mut Collector, item: Value, open_group: Option<u32>) {
        if !item.is_object() {
            return out.prose("", item);
        }
        let kind = item.word("type");
        if matches!(&*item.word("role"), "user" | "system" | "developer") {
            return out.strings(Kind::Echo, "", item);
        }
        let awaits_output =
            item.get("call_id").is_some() && !kind.ends_with("_output") && !kind.ends_with("_result");
        let has_arguments = CALL_ITEMS.contains(&&*kind) || awaits_output;
        if !has_arguments && is_call(&kind) {
            out.call_name(item);
        }
        let call = has_arguments.then(|| match open_group {
            Some(group) => ChannelId { group, slot: 0, field: ChannelId::TOOL_NAME },
            None => out.local_channel(),
        });
        let is_hosted =
            matches!(&*kind, "mcp_call" | "code_interpreter_call" | "tool_search_call" | "program");
        out.reading.hosted_calls.extend(call.filter(|_| is_hosted));
        if let Some((channel, name)) = call.zip(item.get("name").or(item.get("type"))) {
            out.push(Kind::ToolName, Some(channel), name);
        }
        for (key, value) in item.members() {
            match (&*key, call) {
                ("name", Some(_)) => {}
                ("arguments" | "input" | "code" | "action" | "actions" | "operation", Some(channel)) => {
                    out.push(Kind::Arguments, Some(ChannelId { field: field(&key), ..channel }), value);
                }
                ("content", _) if value.is_array() => {
                    value.items().for_each(|part| self.response_part(out, part, text_kind_of(item)))
                }
                // The caller's own definitions, with any credentials in them.
                ("tools", _) if kind != "mcp_list_tools" => out.strings(Kind::Echo, "", value),
                ("result", _) if kind == "image_generation_call" => {}
                _ => out.prose(&key, value),
            }
        }
    }

    fn response_part(&mut self, out: &mut Collector, part: Value, kind: Kind) {
        if !part.is_object() {
            return out.prose("", part);
        }
        let is_answer = part.word("type") == "output_text";
        let citations = part.get("annotations").filter(|list| list.items().next().is_some());
        let channel = citations.map(|_| ChannelId { field: field("text"), ..out.local_channel() });
        out.with_erasures(|out| {
            for (key, value) in part.members() {
                match &*key {
                    // An empty answer fails a format check. In a stream, each part is empty at first.
                    "text" if is_answer && out.streamed && value.raw() == "\"\"" => {}
                    "text" if is_answer => out.push(kind, channel, value),
                    "logprobs" => self.whole_logprobs(out, value),
                    _ => out.prose(&key, value),
                }
            }
        });
        if let Some((citations, channel)) = citations.zip(channel) {
            out.citations(citations, channel);
        }
    }

    fn whole_logprobs(&mut self, out: &mut Collector, list: Value) {
        out.erase_on_edit(list);
        let channel = out.local_channel();
        out.tokens(list, ChannelId { field: field("logprobs"), ..channel });
    }
}
