//! JSON read in place: every value knows its bytes, so that an edit leaves all others as they were.
//!
//! `serde_json` cannot say where a value stands, takes duplicate keys, and refuses the lone surrogates that
//! JavaScript clients send when they cut a string inside an emoji.

mod encoding;
mod escape;
mod parse;

use std::{borrow::Cow, ops::Range};

pub use self::{
    encoding::{Encoding, decode_base64},
    escape::{Unescaped, escape, unescape},
    parse::JsonError,
};

/// A parsed document: its values in document order, each key just before its value.
pub struct Json<'a> {
    text: &'a str,
    nodes: Vec<Node>,
}

#[derive(Clone, Copy)]
struct Node {
    start: u32,
    end: u32,
    /// The index of the first node that is not inside this one.
    next: u32,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Object,
    Array,
    PlainString,
    EscapedString,
    Number,
    Literal,
}

impl<'a> Json<'a> {
    /// Parses a request. Duplicate keys are refused, since the upstream may pick the one that was not read.
    pub fn strict(text: &'a str) -> Result<Self, JsonError> {
        parse::parse(text, true, None)
    }

    /// Parses a reply or embedded JSON, allowing duplicate keys and Python's `NaN` and `Infinity`.
    pub fn lenient(text: &'a str) -> Result<Self, JsonError> {
        parse::parse(text, false, None)
    }

    /// Parses `text` if it is a JSON object or array.
    pub fn embedded(text: &'a str) -> Option<Self> {
        text.trim_start().starts_with(['{', '[']).then(|| Self::lenient(text).ok()).flatten()
    }

    /// The same with only the [`leaves`](Self::leaves) that touch `ranges`, which are in the order of their
    /// starts. It has no root, and takes no memory for the rest of a long text.
    pub fn embedded_at(text: &'a str, ranges: &[Range<usize>]) -> Option<Self> {
        text.trim_start()
            .starts_with(['{', '['])
            .then(|| parse::parse(text, false, Some(ranges)).ok())
            .flatten()
    }

    pub fn root(&self) -> Value<'_> {
        Value { text: self.text, nodes: &self.nodes, index: 0 }
    }

    /// Every key, string and number, in order.
    pub fn leaves(&self) -> impl Iterator<Item = Value<'_>> + Clone {
        let values = (0..self.nodes.len()).map(|index| Value { index, ..self.root() });
        values.filter(|value| !matches!(value.node().kind, Kind::Object | Kind::Array | Kind::Literal))
    }
}

/// One value of a document.
#[derive(Clone, Copy)]
pub struct Value<'j> {
    text: &'j str,
    nodes: &'j [Node],
    index: usize,
}

impl<'j> Value<'j> {
    fn node(self) -> Node {
        self.nodes[self.index]
    }

    /// Where the value stands, quotes and brackets included.
    pub fn range(self) -> Range<usize> {
        self.node().start as usize..self.node().end as usize
    }

    #[inline]
    pub fn raw(self) -> &'j str {
        &self.text[self.range()]
    }

    pub fn is_null(self) -> bool {
        self.node().kind == Kind::Literal && self.raw() == "null"
    }

    /// A number, boolean or null.
    pub fn is_scalar(self) -> bool {
        matches!(self.node().kind, Kind::Number | Kind::Literal)
    }

    pub fn is_array(self) -> bool {
        self.node().kind == Kind::Array
    }

    pub fn is_object(self) -> bool {
        self.node().kind == Kind::Object
    }

    pub fn is_key(self) -> bool {
        self.text[self.range().end..].trim_ascii_start().starts_with(':')
    }

    pub fn number(self) -> Option<u64> {
        self.raw().parse().ok()
    }

    /// The place of a string's text.
    #[inline]
    pub fn string(self) -> Option<Text> {
        let Node { start, end, kind, .. } = self.node();
        let escaped = kind == Kind::EscapedString;
        (escaped || kind == Kind::PlainString).then(|| Text {
            start: start + 1,
            end: end - 1,
            escaped,
            quoted: true,
            encoding: None,
        })
    }

    /// The place of at most the first `max` bytes of a string, as it is written.
    pub fn string_start(self, max: usize) -> Option<Text> {
        let text = self.string()?;
        Some(Text { end: text.start + text.raw(self.text).floor_char_boundary(max) as u32, ..text })
    }

    /// A string's text, or any other value's own JSON as text.
    pub fn as_text(self) -> Text {
        let Node { start, end, .. } = self.node();
        self.string().unwrap_or(Text { start, end, escaped: false, quoted: false, encoding: None })
    }

    #[inline]
    pub fn str(self) -> Option<Cow<'j, str>> {
        self.string().map(|text| text.read(self.text))
    }

    fn children(self, of: Kind) -> impl Iterator<Item = Value<'j>> {
        let end = if self.node().kind == of { self.node().next as usize } else { 0 };
        let mut index = self.index + 1;
        std::iter::from_fn(move || {
            let child = (index < end).then_some(Value { index, ..self })?;
            index = child.node().next as usize;
            Some(child)
        })
    }

    /// An array's items; nothing for any other value.
    pub fn items(self) -> impl Iterator<Item = Value<'j>> {
        self.children(Kind::Array)
    }

    /// An object's keys and values; nothing for any other value.
    pub fn entries(self) -> impl Iterator<Item = (Value<'j>, Value<'j>)> {
        let mut children = self.children(Kind::Object);
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    /// Like `entries`, with each key decoded.
    pub fn members(self) -> impl Iterator<Item = (Cow<'j, str>, Value<'j>)> {
        self.entries().map(|(key, value)| (key.str().unwrap_or_default(), value))
    }

    /// The member called `key`, even if it is null.
    #[inline]
    pub fn member(self, key: &str) -> Option<Value<'j>> {
        let is_key = |name: &Value| match name.node().kind {
            Kind::PlainString => name.text.as_bytes().get(name.as_text().range()) == Some(key.as_bytes()),
            _ => name.str().is_some_and(|name| name == key),
        };
        self.entries().find(|(name, _)| is_key(name)).map(|(_, value)| value)
    }

    /// The member called `key`, unless it is null.
    pub fn get(self, key: &str) -> Option<Value<'j>> {
        self.member(key).filter(|value| !value.is_null())
    }

    /// The string member called `key`; empty if there is none.
    pub fn word(self, key: &str) -> Cow<'j, str> {
        self.member(key).and_then(Value::str).unwrap_or_default()
    }
}

/// The place of a text in a document. It borrows nothing, so it can cross threads and outlive the parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Text {
    start: u32,
    end: u32,
    escaped: bool,
    quoted: bool,
    encoding: Option<Encoding>,
}

impl Text {
    /// A stretch of a document that is not JSON, and so has no escapes.
    pub fn plain(range: Range<usize>) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            escaped: false,
            quoted: false,
            encoding: None,
        }
    }

    /// What follows the first `bytes` of it, as it is written.
    pub fn after(self, bytes: usize) -> Self {
        Self { start: self.start + bytes as u32, ..self }
    }

    /// The same place as a file, which is read decoded and replaced encoded.
    pub fn encoded(self, encoding: Encoding) -> Self {
        Self { encoding: Some(encoding), ..self }
    }

    pub fn encoding(self) -> Option<Encoding> {
        self.encoding
    }

    /// Without the quotes.
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// As written, escapes and all.
    pub fn raw(self, document: &str) -> &str {
        &document[self.range()]
    }

    #[inline]
    pub fn read(self, document: &str) -> Cow<'_, str> {
        let raw = self.raw(document);
        let text = if self.escaped { Cow::Owned(unescape(raw)) } else { Cow::Borrowed(raw) };
        match self.encoding {
            Some(encoding) => encoding.decode(&text).into(),
            None => text,
        }
    }

    /// The edit that makes this text `new`.
    pub fn replace(self, new: &str) -> super::splice::Splice {
        let written = match self.encoding {
            Some(encoding) => encoding.encode(new),
            None if self.quoted => escape(new),
            None => new.into(),
        };
        super::splice::Splice::new(self.range(), written)
    }
}
