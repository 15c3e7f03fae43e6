//! Server-sent events: cutting a byte stream into events while keeping their bytes.

use std::{borrow::Cow, ops::Range};

/// Finds the ends of events in bytes that arrive in any pieces, looking at each byte once.
#[derive(Default)]
pub struct Framer {
    /// How much of the unfinished event has been looked at.
    scanned: usize,
    line_has_text: bool,
    /// The last byte was CR, so an LF next belongs to the same line ending.
    after_cr: bool,
}

impl Framer {
    /// The length of the event at the start of `pending`, with its blank line. After `None`, call again with
    /// the same bytes and more.
    pub fn next_event(&mut self, pending: &[u8]) -> Option<usize> {
        while self.scanned < pending.len() {
            if std::mem::take(&mut self.after_cr) && pending[self.scanned] == b'\n' {
                self.scanned += 1;
                if self.scanned == 1 {
                    // The end of the previous event's blank line, which must not wait for the next event.
                    return Some(std::mem::take(&mut self.scanned));
                }
                continue;
            }
            let rest = &pending[self.scanned..];
            let found = if rest[0] == b'\n' { Some(0) } else { memchr::memchr2(b'\n', b'\r', rest) };
            let Some(length) = found else {
                (self.scanned, self.line_has_text) = (pending.len(), true);
                break;
            };
            self.scanned += length + if rest[length..].starts_with(b"\r\n") { 2 } else { 1 };
            self.after_cr = &rest[length..] == b"\r";
            if !std::mem::take(&mut self.line_has_text) && length == 0 {
                return Some(std::mem::take(&mut self.scanned));
            }
        }
        None
    }
}

/// What one event carries.
pub struct Event<'a> {
    pub name: &'a str,
    /// The data, with byte offsets that hold for the event too once `offset` is added.
    pub data: Cow<'a, str>,
    pub offset: usize,
    pub has_id: bool,
    /// It is a comment and nothing else.
    pub is_comment: bool,
}

impl<'a> Event<'a> {
    /// `None` if a line is not SSE, since a client could show such a line though it was never read.
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let text = std::str::from_utf8(raw).ok()?;
        let (mut name, mut first, mut more) = ("", None::<Range<usize>>, Vec::new());
        let mut has_id = false;
        let mut at = if text.starts_with('\u{feff}') { 3 } else { 0 };
        while at < raw.len() {
            if matches!(raw[at], b'\n' | b'\r') {
                at += 1;
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', &raw[at..]).map_or(raw.len(), |length| at + length);
            let line = &text[at..end];
            if line.starts_with("data:") {
                match first {
                    None => first = Some(at + 5..end),
                    Some(_) => more.push(at + 5..end),
                }
            } else if line.starts_with("error:") && first.is_none() {
                // llama.cpp reports a failure in a field of its own.
                (name, first) = ("error", Some(at + 6..end));
            } else {
                match line.split_once(':').unwrap_or((line, "")) {
                    ("event", value) => name = value.trim(),
                    ("id", _) => has_id = true,
                    ("retry" | "data", _) => {}
                    (field, _) if field.trim().is_empty() => {}
                    _ => return None,
                }
            }
            at = end;
        }
        let is_comment = text.starts_with(':') && first.is_none() && name.is_empty() && !has_id;
        let first = first.unwrap_or_default();
        let mut data = Cow::Borrowed(&text[first.clone()]);
        // Spaces stand in for what is between the data lines, which keeps the offsets true.
        for line in more {
            let gap = line.start - first.start - data.len();
            data.to_mut().extend(std::iter::repeat_n(" ", gap).chain([&text[line]]));
        }
        Some(Self { name, data, offset: first.start, has_id, is_comment })
    }
}

/// One event of the gateway's own, named after its `type` if it has one.
pub fn write(data: &serde_json::Value) -> String {
    match data["type"].as_str() {
        Some(name) => format!("event: {name}\ndata: {data}\n\n"),
        None => format!("data: {data}\n\n"),
    }
}

/// Whether a body that starts with these bytes is an event stream; `None` if more must be seen.
pub fn looks_like_stream(start: &[u8]) -> Option<bool> {
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start();
    let openings: [&[u8]; 6] = [b"data:", b"error:", b"event:", b":", b"id:", b"retry:"];
    if openings.iter().any(|opening| start.starts_with(opening)) {
        return Some(true);
    }
    let mut could_begin = openings.into_iter().chain(["\u{feff}".as_bytes()]);
    (!could_begin.any(|opening| opening.starts_with(start))).then_some(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_cut_gives_the_same_events_and_loses_no_byte() {
        let stream =
            "\u{feff}data: é\n\n: hi\r\n\r\nevent: x\r\ndata:[1,\r\nid: 7\r\ndata: 2]\r\n\r\ndata: z\r\r"
                .as_bytes();
        for size in 1..stream.len() {
            let (mut framer, mut done, mut found) = (Framer::default(), 0, Vec::new());
            for arrived in (size..stream.len()).step_by(size).chain([stream.len()]) {
                while let Some(length) = framer.next_event(&stream[done..arrived]) {
                    let event = Event::parse(&stream[done..done + length]).unwrap();
                    if !event.data.is_empty() {
                        found.push(format!("{}={}", event.name, event.data.replace(' ', "")));
                    }
                    done += length;
                }
            }
            assert_eq!((done, found.join(" ")), (stream.len(), "=é x=[1,2] =z".into()), "reads of {size}");
        }
    }

    #[test]
    fn a_line_that_is_no_field_is_unreadable() {
        assert!(Event::parse(b"{\"text\": \"hi\"}\n\n").is_none());
        assert!(Event::parse(b"data: \xff\n\n").is_none());
    }
}
