//! Finds the URLs that a markdown or HTML renderer would fetch as images, reading each byte once.
//!
//! Whether something is an image depends on what came before it (code fences, brackets, definitions), which a
//! regex cannot know. Only the URL itself is ever held back. Where renderers differ, it counts as an image.

use std::{
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
};

use crate::guard::reply::{REDACTED, search::Window};

/// Turns a reference into an inline image that leads nowhere.
const DEAD_REFERENCE: &str = "]([REDACTED])";
/// CommonMark's own limit.
const MAX_LABEL: usize = 999;
const MAX_REMEMBERED: usize = 1024;
const IMAGE_TAGS: [&str; 3] = ["img", "image", "source"];

#[derive(Clone, Default)]
pub struct Images {
    /// How much of the text has been read.
    pub at: usize,
    line: Line,
    paragraph: Paragraph,
    fence: Option<Fence>,
    /// The run of backticks or tildes being read.
    run: Option<Fence>,
    /// Offsets just after the last `!` and the last backslash.
    after_bang: usize,
    after_backslash: usize,
    /// Where the last image tag ended.
    tag_end: usize,
    /// Labels that images refer to, and labels defined with a URL that carries data.
    used: Labels,
    armed: Labels,
}

#[derive(Clone, Default)]
struct Line {
    indent: usize,
    not_blank: bool,
    /// Something other than indentation and list or quote marks has been seen.
    has_text: bool,
}

#[derive(Clone, Default)]
struct Paragraph {
    /// The length of the backtick run that opened a code span, or 0.
    code_span: usize,
    /// Code marks cannot be trusted here: raw HTML has begun, or a code span runs over a line break.
    unsure: bool,
    depth: usize,
    /// The bracket depths at which images were opened.
    images: Vec<usize>,
    /// The text since the last `[`, and whether that bracket began its line.
    label: Vec<u8>,
    label_starts_line: bool,
}

#[derive(Clone, Copy)]
struct Fence {
    mark: u8,
    length: usize,
    /// `None` if the run does not begin its line.
    indent: Option<usize>,
    on_first_line: bool,
    trusted: bool,
}

#[derive(Clone, Default)]
struct Labels(HashSet<u64>);

impl Labels {
    fn insert(&mut self, label: &[u8]) {
        if self.0.len() < MAX_REMEMBERED {
            self.0.insert(Self::key(label));
        }
    }

    /// Once full, it holds everything, so that filling it up is no way round.
    fn contains(&self, label: &[u8]) -> bool {
        self.0.len() == MAX_REMEMBERED || self.0.contains(&Self::key(label))
    }

    fn key(label: &[u8]) -> u64 {
        let mut hasher = DefaultHasher::new();
        String::from_utf8_lossy(label)
            .to_lowercase()
            .to_uppercase()
            .split_whitespace()
            .for_each(|word| word.hash(&mut hasher));
        hasher.finish()
    }
}

/// More text is needed to tell.
struct Wait;

/// The text from a construct on, and what to do with a URL in it.
struct Ahead<'a, 'f> {
    window: Window<'a>,
    carries_data: &'f mut dyn FnMut(&str) -> bool,
    found: &'f mut dyn FnMut(Range<usize>, &'static str),
}

impl Images {
    /// Calls `found` with each range to redact and its replacement, and stops at what is still undecided.
    pub fn advance(
        &mut self,
        window: Window,
        carries_data: &mut dyn FnMut(&str) -> bool,
        found: &mut dyn FnMut(Range<usize>, &'static str),
    ) {
        let (bytes, mut at) = (window.text.as_bytes(), self.at - window.base);
        let mut ahead = Ahead { window, carries_data, found };
        loop {
            if self.line.has_text && self.run.is_none() && self.paragraph.depth == 0 {
                at += bytes[at..].iter().take_while(|byte| !IS_MARK[usize::from(**byte)]).count();
            }
            let Some(Ok(next)) = bytes.get(at).map(|byte| self.step(*byte, at, &mut ahead)) else { break };
            at = next;
        }
        self.at = window.base + at;
    }

    /// Reads the byte at `at` and returns where to go on. After `Wait`, the same byte can be read again.
    fn step(&mut self, byte: u8, at: usize, ahead: &mut Ahead) -> Result<usize, Wait> {
        let offset = ahead.window.base + at;
        match &mut self.run {
            Some(run) if run.mark == byte => {
                run.length += 1;
                return Ok(at + 1);
            }
            Some(_) => self.end_run(),
            None => {}
        }
        if byte == b'\n' || (byte == b'\r' && ahead.byte(at + 1)? != Some(b'\n')) {
            self.end_line();
            return Ok(at + 1);
        }
        let starts_line = !self.line.has_text;
        let is_lead =
            matches!(byte, b' ' | b'\t' | b'\r' | b'>' | b'-' | b'*' | b'+' | b'.' | b')' | b'0'..=b'9');
        if starts_line && !self.line.not_blank && !byte.is_ascii_whitespace() {
            // A fence inside a list item ends with the item.
            self.fence.take_if(|fence| {
                fence.indent > Some(self.line.indent) && !matches!(byte, b'`' | b'~' | b'>')
            });
        }
        let is_escaped = offset > 0 && self.after_backslash == offset && self.paragraph.code_span == 0;
        let in_code_block = self.fence.is_some_and(|fence| fence.trusted && !fence.on_first_line);
        let mut next = at + 1;
        match byte {
            b'`' | b'~' if !is_escaped => {
                let indent = (starts_line && !(self.line.not_blank && self.fence.is_some()))
                    .then_some(self.line.indent);
                self.run = Some(Fence {
                    mark: byte,
                    length: 1,
                    indent,
                    on_first_line: true,
                    trusted: !self.paragraph.unsure,
                });
            }
            _ if in_code_block => {}
            b'<' => self.tag(at, starts_line, ahead)?,
            _ if is_escaped => {}
            b'\\' => self.after_backslash = offset + 1,
            b'!' => self.after_bang = offset + 1,
            b'[' => {
                let paragraph = &mut self.paragraph;
                paragraph.depth += 1;
                if offset > 0 && self.after_bang == offset && paragraph.images.len() < MAX_REMEMBERED {
                    paragraph.images.push(paragraph.depth);
                }
                (paragraph.label_starts_line, paragraph.label) = (starts_line, Vec::new());
            }
            b']' if self.paragraph.depth > 0 => next = self.close_bracket(at, ahead)?,
            _ => {}
        }
        if self.paragraph.depth > 0 && byte != b'[' && self.paragraph.label.len() <= MAX_LABEL {
            self.paragraph.label.push(byte);
        }
        self.line.indent += usize::from(starts_line);
        self.line.not_blank |= !byte.is_ascii_whitespace();
        self.line.has_text |= !is_lead;
        Ok(next)
    }

    fn end_run(&mut self) {
        let Some(run) = self.run.take() else { return };
        match self.fence {
            // Backticks later on the line make it a code span after all.
            Some(fence) if fence.on_first_line && fence.mark == b'`' && run.mark == b'`' => self.fence = None,
            Some(fence) if run.indent.is_some() && run.mark == fence.mark && run.length >= fence.length => {
                (self.fence, self.paragraph) = (None, Paragraph::default());
            }
            Some(_) => {}
            None if run.indent.is_some() && run.length >= 3 => self.fence = Some(run),
            None if run.mark == b'`' && self.paragraph.code_span == 0 => {
                self.paragraph.code_span = run.length
            }
            None if run.mark == b'`' && self.paragraph.code_span == run.length => {
                self.paragraph.code_span = 0
            }
            None => {}
        }
    }

    fn end_line(&mut self) {
        if std::mem::take(&mut self.line).not_blank {
            self.paragraph.unsure |= self.paragraph.code_span > 0;
            if (1..=MAX_LABEL).contains(&self.paragraph.label.len()) {
                self.paragraph.label.push(b' ');
            }
        } else {
            self.paragraph = Paragraph::default();
        }
        self.fence.iter_mut().for_each(|fence| fence.on_first_line = false);
    }

    fn close_bracket(&mut self, at: usize, ahead: &mut Ahead) -> Result<usize, Wait> {
        let paragraph = &self.paragraph;
        let is_image =
            paragraph.images.last() == Some(&paragraph.depth) || paragraph.images.len() == MAX_REMEMBERED;
        let mut next = at + 1;
        let following = if is_image || paragraph.label_starts_line { ahead.byte(next)? } else { None };
        match following {
            Some(b'(') if is_image => {
                let url = ahead.destination(at + 2)?;
                if ahead.leaks(&url) && !self.in_code_span(url.end, ahead)? {
                    ahead.report(url.clone(), REDACTED);
                    next = url.end;
                }
            }
            Some(b':') if paragraph.label_starts_line => {
                let url = ahead.destination(at + 2)?;
                match ahead.leaks(&url) {
                    true if self.used.contains(&paragraph.label) => {
                        ahead.report(url.clone(), REDACTED);
                        next = url.end;
                    }
                    // It may be only a link, so it goes out, and an image that uses it later does not.
                    true => self.armed.insert(&paragraph.label),
                    false => {}
                }
            }
            _ if is_image => {
                let end = match following {
                    Some(b'[') => ahead.until(at + 2, |byte| matches!(byte, b'[' | b']'), MAX_LABEL)?,
                    _ => at,
                };
                let bytes = ahead.window.text.as_bytes();
                let end = if bytes.get(end) == Some(&b']') { end } else { at };
                let label =
                    bytes.get(at + 2..end).filter(|label| !label.is_empty()).unwrap_or(&paragraph.label);
                if !self.armed.contains(label) {
                    self.used.insert(label);
                } else if !self.in_code_span(end, ahead)? {
                    ahead.report(at..end + 1, DEAD_REFERENCE);
                    next = end + 1;
                }
            }
            _ => {}
        }
        // A bracket inside a code span does not close an image that began outside it.
        let paragraph = &mut self.paragraph;
        if paragraph.code_span == 0 || following == Some(b'(') || !is_image {
            paragraph.images.pop_if(|depth| *depth == paragraph.depth);
            paragraph.depth -= 1;
        }
        paragraph.label_starts_line = false;
        // No label holds a bracket, and a row of them must not each hash this one again.
        paragraph.label.clear();
        Ok(next)
    }

    fn tag(&mut self, at: usize, starts_line: bool, ahead: &mut Ahead) -> Result<(), Wait> {
        let text = ahead.window.text;
        let name_end =
            text.as_bytes()[at + 1..].iter().take(7).take_while(|byte| byte.is_ascii_alphabetic()).count()
                + at
                + 1;
        let name = text[at + 1..name_end].to_ascii_lowercase();
        if IMAGE_TAGS.iter().any(|tag| tag.starts_with(&name)) {
            ahead.byte(name_end)?;
        }
        // It may be prose and no tag at all, so its inside is read as markdown too; but once, to stay linear.
        if IMAGE_TAGS.contains(&&*name) && ahead.window.base + at >= self.tag_end {
            let (sources, end) = ahead.sources(name_end)?;
            let leaking: Vec<_> = sources.into_iter().filter(|url| ahead.leaks(url)).collect();
            if leaking.is_empty() || !self.in_code_span(end, ahead)? {
                leaking.into_iter().for_each(|url| ahead.report(url, REDACTED));
            }
            self.tag_end = ahead.window.base + end;
        }
        self.paragraph.unsure |= starts_line && self.fence.is_none();
        Ok(())
    }

    /// Whether an open code span is closed later on this line. An unclosed one is no code.
    fn in_code_span(&self, from: usize, ahead: &Ahead) -> Result<bool, Wait> {
        let length = self.paragraph.code_span;
        if length == 0 || self.paragraph.unsure {
            return Ok(false);
        }
        let end = ahead.until(from, |byte| byte == b'\n', MAX_LABEL)?;
        Ok(ahead.window.text.as_bytes()[from..end].split(|byte| *byte != b'`').any(|run| run.len() == length))
    }
}

const IS_MARK: [bool; 256] = {
    let (marks, mut table, mut at) = (b"\n\r`~\\![]<", [false; 256], 0);
    while at < marks.len() {
        table[marks[at] as usize] = true;
        at += 1;
    }
    table
};

impl Ahead<'_, '_> {
    /// `None` at the end of the text.
    fn byte(&self, at: usize) -> Result<Option<u8>, Wait> {
        match self.window.text.as_bytes().get(at) {
            None if !self.window.last => Err(Wait),
            byte => Ok(byte.copied()),
        }
    }

    /// The offset of the first byte that `stops`, or of the end of the text, or `limit` bytes on.
    fn until(&self, from: usize, mut stops: impl FnMut(u8) -> bool, limit: usize) -> Result<usize, Wait> {
        let rest = self.window.text.as_bytes().get(from..).unwrap_or_default();
        let end = from + rest.iter().take(limit).take_while(|byte| !stops(**byte)).count();
        self.byte(end).map(|_| end.min(self.window.text.len()))
    }

    /// The URL of a markdown link or definition; empty for a `data:` URL, which can be long and goes nowhere.
    fn destination(&self, from: usize) -> Result<Range<usize>, Wait> {
        let start = self.until(from, |byte| !byte.is_ascii_whitespace() && byte != b'>', usize::MAX)?;
        if self.window.text[start..].starts_with("data:") {
            return Ok(start..start);
        }
        if self.byte(start)? == Some(b'<') {
            return Ok(
                start + 1..self.until(start + 1, |byte| matches!(byte, b'<' | b'>' | b'\n'), usize::MAX)?
            );
        }
        let (mut depth, mut escaped) = (0, false);
        let ends = |byte: u8| {
            let is_plain = !std::mem::replace(&mut escaped, byte == b'\\');
            depth += if is_plain { i32::from(byte == b'(') - i32::from(byte == b')') } else { 0 };
            // CommonMark's own bound on nesting, which keeps a text of nothing but `![](` linear.
            byte.is_ascii_whitespace() || !(0..=32).contains(&depth)
        };
        Ok(start..self.until(start, ends, usize::MAX)?)
    }

    /// The URLs in an HTML tag's attributes, and where the tag ends.
    fn sources(&self, mut at: usize) -> Result<(Vec<Range<usize>>, usize), Wait> {
        let (text, mut urls) = (self.window.text, Vec::new());
        loop {
            let equals = self.until(at, |byte| matches!(byte, b'=' | b'>' | b'<'), usize::MAX)?;
            if self.byte(equals)? != Some(b'=') {
                return Ok((urls, equals));
            }
            let name = text[at..equals].trim_end().to_ascii_lowercase();
            let mut start = self.until(equals + 1, |byte| !byte.is_ascii_whitespace(), usize::MAX)?;
            let quote = self.byte(start)?.filter(|byte| matches!(byte, b'"' | b'\''));
            start += usize::from(quote.is_some());
            let ends =
                |byte: u8| quote.map_or(byte.is_ascii_whitespace() || byte == b'>', |quote| byte == quote);
            at = self.until(start, ends, usize::MAX)?;
            if name.ends_with("srcset") {
                let mut from = start;
                for candidate in text[start..at].split_inclusive(char::is_whitespace) {
                    urls.push(from..from + candidate.trim_end().len());
                    from += candidate.len();
                }
            } else if name.ends_with("src") || name.ends_with("href") {
                urls.push(start..at);
            }
        }
    }

    fn leaks(&mut self, url: &Range<usize>) -> bool {
        let url = &self.window.text[url.clone()];
        // No real address has links nested in it, and each of them would be parsed again.
        !url.is_empty() && (url.matches("](").nth(1).is_some() || (self.carries_data)(url))
    }

    fn report(&mut self, range: Range<usize>, notice: &'static str) {
        (self.found)(self.window.base + range.start..self.window.base + range.end, notice);
    }
}
