//! Reads the events of one reply in order, and writes those that the gateway adds to it.

use super::{
    collector::Collector,
    pieces::{End, Kind, Progress, Reading, Usage},
};
use crate::wire::{
    json::{Json, Text, Value},
    refusal::{Answer, Envelope},
    sse,
};

/// What a dialect must know of its replies. It lasts for one reply, so that the gateway's own events can agree
/// with the upstream's. `sent` is how far the client has been taken.
pub trait ReplyFormat: Send {
    /// Reads an event's data or a whole body, which is a JSON object.
    fn read(&mut self, root: Value, out: &mut Collector);

    /// Whether the stream may end here without its closing event.
    fn may_end(&self) -> bool {
        false
    }

    /// An event that adds nothing to the reply, if there is one that clients take at this point.
    fn keep_alive(&self, sent: Progress) -> Option<String>;

    /// The events that end the stream with an error that the SDKs raise on.
    fn error_events(&self, error: &Envelope, sent: Progress) -> String;

    /// The events that end the stream with an ordinary answer.
    fn answer_events(&self, answer: &Answer, sent: Progress) -> String;
}

pub struct Reader {
    format: Box<dyn ReplyFormat>,
    out: Collector,
    has_event_ids: bool,
    ending: Option<End>,
}

impl Reader {
    pub fn new(format: Box<dyn ReplyFormat>) -> Self {
        Self { format, out: Collector::default(), has_event_ids: false, ending: None }
    }

    pub fn read_body(&mut self, root: Value) -> &Reading {
        self.read(root);
        self.ending = self.out.reading.end;
        &self.out.reading
    }

    /// Reads the bytes of one event, or says why they cannot be read. [`Self::reading`] has the result, whose
    /// places are in the event's data.
    pub fn read_event<'a>(&mut self, raw: &'a [u8]) -> Result<sse::Event<'a>, String> {
        let event = sse::Event::parse(raw).ok_or("the stream has a line that is not SSE, or not UTF-8")?;
        self.out.streamed = true;
        match event.data.trim_ascii() {
            "" => self.out.collect(|out| out.reading.is_heartbeat = event.is_comment),
            "[DONE]" => self.out.collect(|out| out.reading.end = Some(End::Complete)),
            _ => match Json::lenient(&event.data) {
                Ok(json) => self.read(json.root()),
                Err(_) if event.name == "error" => {
                    self.out.collect(|out| out.add(Kind::Prose, None, Text::plain(0..event.data.len())))
                }
                Err(cause) => return Err(format!("an event is not JSON: {cause}")),
            },
        }
        if event.name == "error" {
            self.out.reading.end = Some(End::Failed);
        }
        self.ending = self.ending.or(self.out.reading.end);
        self.has_event_ids |= event.has_id;
        Ok(event)
    }

    pub fn reading(&self) -> &Reading {
        &self.out.reading
    }

    pub fn progress(&self) -> Progress {
        self.out.progress
    }

    pub fn usage(&self) -> Usage {
        self.out.usage
    }

    /// How the upstream has ended the reply, if it has.
    pub fn ending(&self) -> Option<End> {
        self.ending
    }

    pub fn may_end(&self) -> bool {
        self.format.may_end()
    }

    /// A comment for proxies on the way, and an event for clients whose timers ignore comments.
    pub fn keep_alive(&self, sent: Progress) -> String {
        // After an `id:` line, OpenAI's Python SDK takes any blank line for an event, so the comment then has none.
        let comment = if self.has_event_ids { ": keep-alive\n" } else { ": keep-alive\n\n" };
        comment.to_owned() + &self.format.keep_alive(sent).unwrap_or_default()
    }

    pub fn error_events(&self, error: &Envelope, sent: Progress) -> String {
        self.format.error_events(error, sent)
    }

    pub fn answer_events(&self, answer: &Answer, sent: Progress) -> String {
        self.format.answer_events(&Answer { text: &answer.text_after(sent.has_text), ..*answer }, sent)
    }

    fn read(&mut self, root: Value) {
        self.out
            .collect(|out| if root.is_object() { self.format.read(root, out) } else { out.prose("", root) });
    }
}
