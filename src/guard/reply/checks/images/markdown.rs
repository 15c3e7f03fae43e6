//! Finds the URLs that a markdown renderer would fetch as images, reading each byte once, and passes all that
//! is not code on to `html`.
//!
//! Whether something is an image depends on what came before it (code fences, brackets, definitions), which a
//! regex cannot know. Only the URL itself is ever held back. Where renderers differ, it counts as an image.

use std::{
    collections::BTreeSet,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
};

use super::{
    html::{Html, Surroundings},
    lookahead::{LOOK_BEHIND, Lookahead, MAX_LABEL},
};
use crate::{
    detect::sensitive::decoded::{CutShort, length_before},
    guard::notice::REDACTED,
};

/// Turns a reference into an inline image that leads nowhere.
const DEAD_REFERENCE: &str = "]([REDACTED])";
const MAX_REMEMBERED: usize = 1024;
/// The languages of fences that chat interfaces draw and do not print.
const DIAGRAMS: &[&str] = &[
    "mermaid",
    "plantuml",
    "puml",
    "dot",
    "graphviz",
    "d2",
    "vega",
    "vega-lite",
    "vegalite",
    "echarts",
    "markmap",
];

#[derive(Clone, Default)]
pub struct Markdown {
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
    html: Html,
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
    is_diagram: bool,
}

#[derive(Clone, Default)]
struct Labels(BTreeSet<u64>);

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

impl Markdown {
    pub fn starting_at(at: usize) -> Self {
        Self { at, ..Self::default() }
    }

    /// Reads on, and stops at what is still undecided.
    pub fn advance(&mut self, ahead: &mut Lookahead) {
        loop {
            let is_idle = self.html.is_idle() && !self.fence.is_some_and(|fence| fence.is_diagram);
            if is_idle && self.line.has_text && self.run.is_none() && self.paragraph.depth == 0 {
                self.at += length_before(ahead.bytes_from(self.at), is_mark);
            }
            let Some(byte) = ahead.bytes_from(self.at).first() else { break };
            let Ok(next) = self.step(*byte, self.at, ahead) else { break };
            self.at = next;
        }
    }

    /// Reads the byte at `at` and returns where to go on. After an error, the same byte can be read again.
    fn step(&mut self, byte: u8, at: usize, ahead: &mut Lookahead) -> Result<usize, CutShort> {
        match &mut self.run {
            Some(run) if run.mark == byte => {
                run.length += 1;
                return Ok(at + 1);
            }
            Some(_) => self.end_run(),
            None => {}
        }
        let ends_line = byte == b'\n' || (byte == b'\r' && ahead.byte(at + 1)? != Some(b'\n'));
        let starts_line = !self.line.has_text;
        let is_lead =
            matches!(byte, b' ' | b'\t' | b'\r' | b'>' | b'-' | b'*' | b'+' | b'.' | b')' | b'0'..=b'9');
        if starts_line && !self.line.not_blank && !byte.is_ascii_whitespace() {
            // A fence inside a list item ends with the item.
            self.fence.take_if(|fence| {
                fence.indent > Some(self.line.indent) && !matches!(byte, b'`' | b'~' | b'>')
            });
        }
        let is_escaped = at > 0 && self.after_backslash == at && self.paragraph.code_span == 0;
        let in_diagram = self.fence.is_some_and(|fence| fence.is_diagram);
        let in_code_block =
            !in_diagram && self.fence.is_some_and(|fence| fence.trusted && !fence.on_first_line);
        let mut next = at + 1;
        if !in_code_block && (byte == b'<' || in_diagram || !self.html.is_idle()) {
            let around = Surroundings { code_span: self.open_code_span(), in_diagram, starts_line };
            next = self.html.step(byte, at, around, ahead)?.unwrap_or(next);
        }
        if ends_line {
            self.end_line(ahead.text.before(at, LOOK_BEHIND));
            return Ok(next);
        }
        match byte {
            b'`' | b'~' if !is_escaped => {
                let indent = (starts_line && !(self.line.not_blank && self.fence.is_some()))
                    .then_some(self.line.indent);
                self.run = Some(Fence {
                    mark: byte,
                    length: 1,
                    indent,
                    on_first_line: true,
                    trusted: !self.paragraph.unsure && !self.html.in_code_element(),
                    is_diagram: false,
                });
            }
            _ if in_code_block => {}
            b'<' => self.paragraph.unsure |= starts_line && self.fence.is_none(),
            _ if is_escaped => {}
            b'\\' => self.after_backslash = at + 1,
            b'!' => self.after_bang = at + 1,
            b'[' => {
                let paragraph = &mut self.paragraph;
                paragraph.depth += 1;
                if at > 0 && self.after_bang == at && paragraph.images.len() < MAX_REMEMBERED {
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

    fn end_line(&mut self, line: &str) {
        if std::mem::take(&mut self.line).not_blank {
            self.paragraph.unsure |= self.paragraph.code_span > 0;
            if (1..=MAX_LABEL).contains(&self.paragraph.label.len()) {
                self.paragraph.label.push(b' ');
            }
        } else {
            self.paragraph = Paragraph::default();
        }
        if let Some(fence) = self.fence.as_mut().filter(|fence| fence.on_first_line) {
            let info = line.rsplit(char::from(fence.mark)).next().unwrap_or_default();
            let language =
                info.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').find(|word| !word.is_empty());
            // The language may lie beyond what is looked at.
            let is_hidden = info.len() > LOOK_BEHIND / 2;
            fence.is_diagram =
                is_hidden || language.is_some_and(|name| DIAGRAMS.contains(&&*name.to_ascii_lowercase()));
            fence.on_first_line = false;
        }
    }

    fn close_bracket(&mut self, at: usize, ahead: &mut Lookahead) -> Result<usize, CutShort> {
        let paragraph = &self.paragraph;
        let is_image =
            paragraph.images.last() == Some(&paragraph.depth) || paragraph.images.len() == MAX_REMEMBERED;
        let mut next = at + 1;
        let following = if is_image || paragraph.label_starts_line { ahead.byte(next)? } else { None };
        match following {
            Some(b'(') if is_image => {
                let url = destination(ahead, at + 2)?;
                if ahead.leaks(&url) && !ahead.closes_code_span(url.end, self.open_code_span())? {
                    ahead.report(url.clone(), REDACTED);
                    next = url.end;
                }
            }
            Some(b':') if paragraph.label_starts_line => {
                let url = destination(ahead, at + 2)?;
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
                let end = if ahead.bytes_from(end).starts_with(b"]") { end } else { at };
                let label = ahead.bytes_from(at).get(2..end - at).filter(|label| !label.is_empty());
                let label = label.unwrap_or(&paragraph.label);
                if !self.armed.contains(label) {
                    self.used.insert(label);
                } else if !ahead.closes_code_span(end, self.open_code_span())? {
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

    /// The length of the backtick run that opened a code span, or 0 if there is none that can be trusted.
    fn open_code_span(&self) -> usize {
        if self.paragraph.unsure { 0 } else { self.paragraph.code_span }
    }
}

/// Whether a byte can matter in the middle of a line of prose.
#[inline]
fn is_mark(byte: u8) -> bool {
    let is_bracket = (byte == b'[') | (byte == b']') | (byte == b'<');
    let is_code = (byte == b'`') | (byte == b'~') | (byte == b'\\');
    is_bracket | is_code | (byte == b'\n') | (byte == b'\r') | (byte == b'!')
}

/// The URL of a link or definition; empty for a `data:` URL, which can be long and goes nowhere.
fn destination(ahead: &Lookahead, from: usize) -> Result<Range<usize>, CutShort> {
    let start = ahead.until(from, |byte| !byte.is_ascii_whitespace() && byte != b'>', usize::MAX)?;
    if ahead.bytes_from(start).starts_with(b"data:") {
        return Ok(start..start);
    }
    if ahead.byte(start)? == Some(b'<') {
        return Ok(start + 1..ahead.until(start + 1, |byte| matches!(byte, b'<' | b'>' | b'\n'), usize::MAX)?);
    }
    let (mut depth, mut escaped) = (0, false);
    let ends = |byte: u8| {
        let is_plain = !std::mem::replace(&mut escaped, byte == b'\\');
        depth += if is_plain { i32::from(byte == b'(') - i32::from(byte == b')') } else { 0 };
        // CommonMark's own bound on nesting, which keeps a text of nothing but `![](` linear.
        byte.is_ascii_whitespace() || !(0..=32).contains(&depth)
    };
    Ok(start..ahead.until(start, ends, usize::MAX)?)
}
