//! Finds the URLs that HTML, its styles and its scripts, and diagrams fetch without a click.
//!
//! It is fed one byte at a time, and follows a browser's tokeniser far enough to know whether it is inside a tag.
//! What counts there is the attribute, whatever the element. Markdown decides which `<` begins a tag, and
//! renderers disagree, so a tag that seems to open inside a quoted value may be the real one: from then on,
//! everything counts as inside a tag. Nothing is held back but what starts like an absolute URL.

use std::ops::Range;

use super::lookahead::{LOOK_BEHIND, Lookahead};
use crate::{detect::sensitive::decoded::CutShort, guard::notice::REDACTED};

/// Attributes whose value is one URL that is fetched.
const URL_ATTRIBUTES: &[&str] =
    &["src", "lowsrc", "dynsrc", "poster", "data", "background", "manifest", "codebase"];
/// Attributes with URLs among other things, besides the event handlers.
const MIXED_ATTRIBUTES: &[&str] = &[
    "srcset",
    "imagesrcset",
    "srcdoc",
    "style",
    "fill",
    "stroke",
    "filter",
    "mask",
    "clip-path",
    "cursor",
    "marker",
    "marker-start",
    "marker-mid",
    "marker-end",
    "attributionsrc",
];
/// Elements that fetch their `href`, where others wait for a click, or that refresh or animate to a URL.
const LOADING_ELEMENTS: &[&str] = &[
    "link", "base", "meta", "img", "image", "feimage", "use", "script", "set", "animate", "param", "mglyph",
];
const LOADING_ATTRIBUTES: &[&str] = &["content", "to", "from", "values", "value"];
/// What stands before a picture's URL in Mermaid, PlantUML, Graphviz, D2 and Vega.
const DIAGRAM_KEYS: &[&str] = &["img", "image", "icon", "url", "include", "includeurl", "import", "sprite"];
const MAX_NAME: usize = 16;
/// URLs inside a URL are each read again, so one with more than this many counts as carrying data.
const MAX_NESTED: usize = 16;

#[derive(Clone, Default)]
pub struct Html {
    token: Token,
    /// Where the name after the last `<` starts, while it is being read.
    name_start: Option<usize>,
    /// The open tag is one of `LOADING_ELEMENTS`, and whether it is `base`.
    loads: bool,
    is_base: bool,
    /// It is no longer certain where tags end.
    tangled: bool,
    /// Where the value of a mixed attribute starts, and its quote.
    mixed_value: Option<(usize, Option<u8>)>,
    /// The `style` or `script` element that is open, by the name of its end tag.
    code_element: Option<&'static str>,
    /// The end of a URL that was let through as a code sample.
    sample_end: usize,
}

/// The states of the HTML standard's tokeniser that bear on where a tag ends.
#[derive(Clone, Copy, Default, PartialEq)]
enum Token {
    #[default]
    Text,
    TagName,
    BeforeAttribute,
    Attribute,
    BeforeValue,
    Unquoted,
    Quoted(u8),
}

/// Where a byte stands in the markdown around it.
#[derive(Clone, Copy)]
pub struct Surroundings {
    /// The length of the backtick run that opened a code span, or 0.
    pub code_span: usize,
    pub in_diagram: bool,
    /// Only indentation and list or quote marks precede it on its line.
    pub starts_line: bool,
}

impl Html {
    /// Whether only a `<` can matter.
    pub fn is_idle(&self) -> bool {
        self.token == Token::Text && self.name_start.is_none() && !self.tangled && !self.in_code_element()
    }

    /// Markdown's fences mean nothing there.
    pub fn in_code_element(&self) -> bool {
        self.code_element.is_some()
    }

    /// Reads the byte at `at`. If it redacts a URL that follows, it returns the URL's end. After an error nothing
    /// has changed, and the same byte can be read again.
    pub fn step(
        &mut self,
        byte: u8,
        at: usize,
        around: Surroundings,
        ahead: &mut Lookahead,
    ) -> Result<Option<usize>, CutShort> {
        let mut next = self.clone();
        next.read_name(byte, at, around, ahead)?;
        let url = next.url_after(byte, at, around, ahead)?.filter(|_| at >= self.sample_end);
        // A quote's mark at the start of a line is taken off before the HTML is read.
        if !(byte == b'>' && around.starts_line) {
            next.token = next.token.after(byte);
        }
        let mut redacted = None;
        if let Some(url) = url.filter(|url| next.leaks(url, ahead)) {
            if !ahead.text.slice(url.clone()).contains('`')
                && ahead.closes_code_span(url.end, around.code_span)?
            {
                next.sample_end = url.end;
            } else {
                // The bytes up to the URL are skipped with it.
                let skipped = &ahead.bytes_from(at)[1..=url.start - at];
                next.token = skipped.iter().fold(next.token, |token, byte| token.after(*byte));
                redacted = Some(url.end);
                ahead.report(url, REDACTED);
            }
        }
        *self = next;
        Ok(redacted)
    }

    fn read_name(
        &mut self,
        byte: u8,
        at: usize,
        around: Surroundings,
        ahead: &Lookahead,
    ) -> Result<(), CutShort> {
        match self.name_start {
            Some(start) if start == at && byte.is_ascii_alphabetic() => match self.token {
                Token::Text if !self.tangled => {
                    (self.token, self.loads, self.is_base) = (Token::TagName, false, false)
                }
                Token::Quoted(_) => self.tangled = true,
                _ => {}
            },
            Some(start) if start == at && byte != b'/' => self.name_start = None,
            Some(start) if at - start > MAX_NAME => self.name_start = None,
            Some(start) if start < at && !byte.is_ascii_alphanumeric() => {
                let name = ahead.text.slice(start..at).to_ascii_lowercase();
                let end_tag = ["/style", "/script"].into_iter().find(|end_tag| end_tag[1..] == name);
                if end_tag.is_some() && !ahead.closes_code_span(at, around.code_span)? {
                    self.code_element = self.code_element.or(end_tag);
                }
                self.code_element
                    .take_if(|end_tag| *end_tag == name && (byte == b'>' || byte.is_ascii_whitespace()));
                self.loads |= LOADING_ELEMENTS.contains(&&*name);
                self.is_base |= name == "base";
                self.name_start = None;
            }
            _ => {}
        }
        if byte == b'<' {
            self.name_start = Some(at + 1);
        }
        Ok(())
    }

    /// The absolute URL that this byte introduces, if a renderer would fetch it.
    fn url_after(
        &mut self,
        byte: u8,
        at: usize,
        around: Surroundings,
        ahead: &Lookahead,
    ) -> Result<Option<Range<usize>>, CutShort> {
        self.mixed_value.take_if(|(start, quote)| at >= *start && ends_value(*quote, byte));
        if byte == b'=' && (self.token != Token::Text || self.tangled) {
            let before = ahead.text.before(at, LOOK_BEHIND).trim_ascii_end();
            let name = last_name(before);
            let is_mixed = MIXED_ATTRIBUTES.contains(&&*name)
                || (name.starts_with("on") && name != "onclick")
                || (self.loads && LOADING_ATTRIBUTES.contains(&&*name))
                // The name may lie beyond so much space.
                || before.len() < MAX_NAME && ahead.text.before(at, LOOK_BEHIND).len() > LOOK_BEHIND / 2;
            if is_mixed || URL_ATTRIBUTES.contains(&&*name) || (self.loads && name == "href") {
                return self.attribute_value(at + 1, is_mixed, ahead);
            }
        }
        let is_quote = matches!(byte, b'"' | b'\'' | b'`');
        if !is_quote && !byte.is_ascii_whitespace() && !matches!(byte, b'(' | b'=' | b':' | b',' | b';') {
            return Ok(None);
        }
        let before = ahead.text.before(at, 2 * MAX_NAME);
        let mixed_value = self.mixed_value.filter(|(start, _)| at >= *start);
        let is_key =
            || DIAGRAM_KEYS.contains(&&*last_name(before.trim_end_matches([' ', '"', '\'', ':', '=', '('])));
        let is_fetched = (mixed_value.is_some() && byte != b':')
            || (self.in_code_element() && (is_quote || (byte == b'(' && !before.ends_with(']'))))
            || (around.in_diagram && is_key());
        if !is_fetched {
            return Ok(None);
        }
        let ends = |other: u8| match byte {
            _ if mixed_value.is_some_and(|(_, quote)| ends_value(quote, other)) => true,
            b'(' => other == b')',
            _ if is_quote => other == byte,
            _ => other.is_ascii_whitespace() || (other == b'>' && mixed_value.is_none()),
        };
        absolute_url(ahead, at + 1, is_quote || byte == b'(', ends)
    }

    /// The URL that the value after an `=` starts with.
    fn attribute_value(
        &mut self,
        from: usize,
        is_mixed: bool,
        ahead: &Lookahead,
    ) -> Result<Option<Range<usize>>, CutShort> {
        let opening = ahead.until(from, |byte| !byte.is_ascii_whitespace(), usize::MAX)?;
        let quote = ahead.byte(opening)?.filter(|byte| matches!(byte, b'"' | b'\''));
        let start = opening + usize::from(quote.is_some());
        // With one value inside another, either end could be the real one, so neither is trusted.
        if is_mixed && self.mixed_value.replace((start, quote)).is_some() && self.tangled {
            self.code_element = Some("");
        }
        absolute_url(ahead, start, true, |byte| {
            ends_value(quote, byte) || (is_mixed && byte.is_ascii_whitespace())
        })
    }

    fn leaks(&self, url: &Range<usize>, ahead: &mut Lookahead) -> bool {
        let written = ahead.text.slice(url.clone());
        let is_nested = |pair: &&[u8]| b"(=,;:".contains(&pair[0]) && b"hH/\\&".contains(&pair[1]);
        // A new base sends every relative URL, with whatever it carries, to its host.
        (self.is_base && (ahead.carries_data)(&format!("{written}?data")))
            || written.as_bytes().windows(2).filter(is_nested).nth(MAX_NESTED).is_some()
            || ahead.leaks(url)
    }
}

impl Token {
    fn after(self, byte: u8) -> Self {
        let is_space = byte.is_ascii_whitespace();
        match (self, byte) {
            (Self::Quoted(quote), _) if byte == quote => Self::BeforeAttribute,
            (Self::Text | Self::Quoted(_), _) => self,
            (_, b'>') => Self::Text,
            (Self::BeforeValue, b'"' | b'\'') => Self::Quoted(byte),
            (Self::BeforeValue | Self::Attribute, _) if is_space => self,
            (_, _) if is_space => Self::BeforeAttribute,
            (Self::BeforeValue | Self::Unquoted, _) => Self::Unquoted,
            (_, b'/') => Self::BeforeAttribute,
            (Self::Attribute, b'=') => Self::BeforeValue,
            (Self::TagName, _) => self,
            (Self::BeforeAttribute | Self::Attribute, _) => Self::Attribute,
        }
    }
}

fn ends_value(quote: Option<u8>, byte: u8) -> bool {
    quote.map_or(byte.is_ascii_whitespace() || byte == b'>', |quote| byte == quote)
}

/// The name that `text` ends in, in lower case and without a namespace such as `xlink:`.
fn last_name(text: &str) -> String {
    let name = text.rsplit(|c: char| !c.is_ascii_alphanumeric() && c != '-').next();
    name.unwrap_or_default().to_ascii_lowercase()
}

/// The text from `from` to the byte that `ends` it, if it starts like an absolute URL or with an escape that
/// could spell one. Anything else goes to the page's own host, and is not worth waiting for.
fn absolute_url(
    ahead: &Lookahead,
    from: usize,
    skips_space: bool,
    ends: impl Fn(u8) -> bool,
) -> Result<Option<Range<usize>>, CutShort> {
    let start = if skips_space { ahead.until(from, |byte| byte > b' ', usize::MAX)? } else { from };
    let (mut at, mut opening) = (start, Vec::new());
    while ![&b"http:"[..], b"https:", b"//"].contains(&&*opening) {
        match ahead.byte(at)?.filter(|byte| !ends(*byte)) {
            Some(b'&' | b'\\') => break,
            // Browsers drop these from a URL.
            Some(b'\t' | b'\n' | b'\r') => {}
            Some(byte) => opening.push(byte.to_ascii_lowercase()),
            None => return Ok(None),
        }
        if ![&b"http:"[..], b"https:", b"//"].iter().any(|scheme| scheme.starts_with(&opening)) {
            return Ok(None);
        }
        at += 1;
    }
    Ok(Some(start..ahead.until(at, ends, usize::MAX)?))
}
