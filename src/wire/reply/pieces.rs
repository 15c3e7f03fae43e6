//! What is read from a reply, in terms that are the same for every dialect.

use std::ops::Range;

use crate::wire::{json::Text, splice::Splice};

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
    /// A string of a stream, in a field that the dialect does not know. Its channel's `field` stands for its path,
    /// and its `slot` for its place in any lists on that path.
    Unknown,
    /// A number: where a citation begins or ends in its channel, in characters.
    Offset,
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
    pub const WITHIN_EVENT: u32 = u32::MAX;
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
    /// A quoted echo that becomes null if it held nothing but the hardening text.
    pub nullable_echo: Option<Range<usize>>,
    /// Should the event be split in two, this takes out of the second what clients must not see twice.
    pub after_split: Option<Splice>,
    /// The event must not be split in two.
    pub stays_whole: bool,
    /// The event only shows that the upstream is still there, so its place in the stream does not matter.
    pub is_heartbeat: bool,
    /// The calls that the provider runs itself, by the channel of their name.
    pub hosted_calls: Vec<ChannelId>,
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
    /// Whether any of the answer has been seen, and whether a call for the app to run has.
    pub has_text: bool,
    pub has_call: bool,
    /// The next `sequence_number`.
    pub sequence: u64,
    /// How many items have ended.
    pub items_done: u32,
}
