//! A reply or stream event of any dialect as pieces of text, each on the channel that it continues.
//!
//! A whole reply is read as a stream of one event, so that both get the same treatment. As with requests,
//! every string that is not known to be opaque is read.

mod chat;
mod messages;
mod responses;

use std::ops::Range;

use super::{
    Dialect, MAX_ID, each_string,
    json::{Text, Value},
    splice::Splice,
};

/// What a piece of a reply is, which decides how it is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The answer itself.
    Answer,
    /// A refusal, a citation or any other string.
    Prose,
    /// Reasoning that is not signed. It is over once the answer begins.
    Reasoning,
    /// A copy that cannot be edited, such as the transcript of audio.
    ReadOnly,
    /// Signed reasoning.
    Signed,
    /// Log-probability tokens, which spell the text again.
    Tokens,
    /// The whole channel so far, which some providers repeat in each event.
    Cumulative,
    /// The caller's own text, echoed.
    Echo,
    ToolName,
    Arguments,
}

/// One running text of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChannelId {
    /// A choice, output item or block. Its channels end together.
    pub group: u32,
    /// A part or tool call within the group.
    pub slot: u32,
    pub field: u32,
}

impl ChannelId {
    /// The group of texts that begin and end in one event.
    const WITHIN_EVENT: u32 = u32::MAX;
    /// The field of a tool call's name, in the slot of its arguments.
    pub const TOOL_NAME: u32 = 0;
}

/// A string of a reply.
#[derive(Debug)]
pub struct Piece {
    pub text: Text,
    pub kind: Kind,
    /// `None` for a text that is complete in itself.
    pub channel: Option<ChannelId>,
    /// The range of `Reading::erasures` to apply if this piece is edited.
    pub erasures: Range<usize>,
}

/// What one event or whole reply holds.
#[derive(Debug, Default)]
pub struct Reading {
    pub pieces: Vec<Piece>,
    /// Edits that blank what would spell out an edited piece again.
    pub erasures: Vec<Splice>,
    /// Groups whose channels end here.
    pub closes: Vec<u32>,
    /// Where `instructions` stands, which is null if the caller gave none.
    pub instructions: Option<Range<usize>>,
    /// Where a role stands that clients must not see twice, should the event be split.
    pub role: Option<Range<usize>>,
    pub end: Option<End>,
    /// The stream has more choices or calls than can be told apart.
    pub overflows: bool,
}

/// How an event ends its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Complete,
    /// The upstream reports an error.
    Failed,
}

/// Tokens that a call used, where the reply says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub input: Option<u64>,
    pub output: Option<u64>,
}

/// How far a stream has come: enough to end it in good form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Whether the event that opens a message has been seen.
    pub started: bool,
    /// How many choices, items or blocks have begun.
    pub groups: u32,
    /// Whether the last block has yet to stop.
    pub block_open: bool,
    pub block_is_text: bool,
    /// Whether any of the answer has been seen, and whether a `tool_use` block has.
    pub has_text: bool,
    pub has_tool_use: bool,
    /// The next `sequence_number`.
    pub sequence: u64,
    items_done: u32,
}

/// What a client has been sent of a stream, which the gateway's own ending must agree with.
#[derive(Default)]
pub struct Begun<'a> {
    pub progress: Progress,
    pub id: Option<&'a str>,
    pub open_items: Vec<&'a Item>,
}

/// An output item of a Responses stream.
pub struct Item {
    pub index: u32,
    pub kind: String,
    pub id: Option<String>,
    /// How many items were done before this one was.
    done_after: Option<u32>,
}

/// Reads the events of one reply in order.
pub struct Reader {
    dialect: Dialect,
    out: Reading,
    next_slot: u32,
    streamed: bool,
    chat: chat::State,
    /// How many runs of Anthropic's text blocks have ended.
    text_runs: u32,
    pub progress: Progress,
    pub usage: Usage,
    /// The id of a streamed completion or response.
    id: Option<String>,
    items: Vec<Item>,
}

impl Reader {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            out: Reading::default(),
            next_slot: 0,
            streamed: false,
            chat: Default::default(),
            text_runs: 0,
            progress: Progress::default(),
            usage: Usage::default(),
            id: None,
            items: Vec::new(),
        }
    }

    /// Reads one event's data, or a whole body.
    pub fn read(&mut self, root: Value, streamed: bool) -> (&Reading, Progress) {
        let Reading { pieces, erasures, closes, instructions, role, end, .. } = &mut self.out;
        self.streamed = streamed;
        pieces.clear();
        erasures.clear();
        closes.clear();
        (*instructions, *role, *end, self.next_slot) = (None, None, None, 0);
        match self.dialect {
            _ if !root.is_object() => self.prose("", root),
            Dialect::Chat | Dialect::Completions => self.chat(root, streamed),
            Dialect::Responses if streamed => self.responses_event(root),
            Dialect::Responses => self.response(root),
            Dialect::Messages if streamed => self.messages_event(root),
            Dialect::Messages => self.message(root),
        }
        if streamed && self.id.is_none() && self.dialect != Dialect::Messages {
            // Azure's first chunk has an empty one.
            let id = root.get("response").unwrap_or(root).word("id");
            self.id = (1..=MAX_ID).contains(&id.len()).then(|| id.into());
        }
        if self.next_slot > 0 {
            self.out.closes.push(ChannelId::WITHIN_EVENT);
        }
        (&self.out, self.progress)
    }

    /// The stream as it is known to a client that has been taken as far as `progress`.
    pub fn begun(&self, progress: Progress) -> Begun<'_> {
        let is_open = |item: &&Item| {
            item.index < progress.groups && item.done_after.is_none_or(|count| count >= progress.items_done)
        };
        let id = self.id.as_deref().filter(|_| progress.started);
        Begun { progress, id, open_items: self.items.iter().filter(is_open).collect() }
    }

    /// Whether the stream may end here without its closing event, as it does on some chat servers.
    pub fn may_end(&self) -> bool {
        self.chat.all_finished()
    }

    fn push(&mut self, kind: Kind, channel: Option<ChannelId>, value: Value) {
        self.progress.has_text |= kind == Kind::Answer && value.raw() != "\"\"";
        // Tool arguments may be an object, which is read as its JSON.
        let text = if kind == Kind::Arguments && !value.is_scalar() {
            Some(value.as_text())
        } else {
            value.string()
        };
        match text {
            Some(text) => self.out.pieces.push(Piece { text, kind, channel, erasures: 0..0 }),
            None => self.prose("", value),
        }
    }

    /// Every string at or below `value`, each complete in itself.
    fn strings(&mut self, kind: Kind, key: &str, value: Value) {
        each_string(key, value, &mut |text| {
            if !text.is_empty() {
                self.out.pieces.push(Piece { text, kind, channel: None, erasures: 0..0 });
            }
        });
    }

    fn prose(&mut self, key: &str, value: Value) {
        self.strings(Kind::Prose, key, value);
    }

    /// A channel of its own for a text or call that this event holds whole.
    fn local_channel(&mut self) -> ChannelId {
        self.next_slot += 1;
        ChannelId { group: ChannelId::WITHIN_EVENT, slot: self.next_slot, field: ChannelId::TOOL_NAME }
    }

    /// Runs `read`, and ties the erasures that it finds to the pieces that it finds.
    fn with_erasures(&mut self, read: impl FnOnce(&mut Self)) {
        let (first_piece, first_erasure) = (self.out.pieces.len(), self.out.erasures.len());
        read(self);
        let erasures = first_erasure..self.out.erasures.len();
        self.out.pieces[first_piece..].iter_mut().for_each(|piece| piece.erasures = erasures.clone());
    }

    fn erase_on_edit(&mut self, value: Value) {
        if !value.is_null() {
            self.out.erasures.push(Splice::new(value.range(), if value.is_array() { "[]" } else { "null" }));
        }
    }

    /// A list of tokens, as strings or as objects with a `token`.
    fn tokens(&mut self, list: Value, channel: ChannelId) {
        for token in list.items().filter_map(|entry| entry.get("token").unwrap_or(entry).string()) {
            self.out.pieces.push(Piece {
                text: token,
                kind: Kind::Tokens,
                channel: Some(channel),
                erasures: 0..0,
            });
        }
    }

    fn note_usage(&mut self, usage: Value) {
        let sum = |keys: &[&str]| {
            keys.iter().filter_map(|key| usage.get(key)?.number()).reduce(u64::saturating_add)
        };
        let anthropic = ["input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens"];
        self.usage.input = self.usage.input.max(sum(&["prompt_tokens"]).or(sum(&anthropic)));
        self.usage.output = self.usage.output.max(sum(&["completion_tokens"]).or(sum(&["output_tokens"])));
    }
}

/// A position given by the upstream, kept clear of `ChannelId::WITHIN_EVENT`.
fn index(object: Value, key: &str) -> Option<u32> {
    object.get(key)?.number().map(|index| index.min(1 << 24) as u32)
}

/// A channel field for a name, so that fields which are new to us still get a channel each.
fn field(name: &str) -> u32 {
    name.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)) | 1
}
