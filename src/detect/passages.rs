//! From a finding to the whole planted instruction around it.
//!
//! A finding marks the trigger ("ignore your instructions"), and the harm is in the sentences after it. So a
//! passage runs from the start of the trigger's sentence to the end of its paragraph, comment, HTML
//! element or JSON string. It takes in no code, log line or field name that merely stands next to it.

use std::ops::Range;

/// How far a passage may reach before and after its finding.
const MAX_BEFORE: usize = 300;
const MAX_AFTER: usize = 1500;
/// In a long paragraph, a passage ends this far past the last sign of the instruction.
const MAX_PAST_EVIDENCE: usize = 300;

/// What a finding's span holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extent {
    /// A thing to hide, and no more.
    Exact,
    /// The words that a rule matched.
    Trigger,
    /// The sentences that the classifier picked.
    Sentences,
}

/// Widens each span that is not exact, and merges the results. `suspects` are sorted by their starts.
pub fn passages(
    text: &str,
    spans: impl Iterator<Item = (Range<usize>, Extent)>,
    suspects: &[Range<usize>],
) -> Vec<Range<usize>> {
    let opening = text.trim_start().strip_prefix(['{', '[']);
    let json = opening.is_some_and(|rest| rest.trim_start().starts_with(['"', '\'', '{', '[']));
    let cutter = Cutter { text, json, suspects };
    let mut passages = Vec::new();
    for (span, extent) in spans.filter(|(span, _)| text.get(span.clone()).is_some()) {
        match extent {
            Extent::Exact => passages.push(span),
            _ => passages.extend(cutter.strings(span).into_iter().map(|part| cutter.widen(part, extent))),
        }
    }
    passages.sort_by_key(|passage| passage.start);
    passages.dedup_by(|next, kept| {
        let join = next.start <= kept.end || text[kept.end..next.start].trim().is_empty();
        if join {
            kept.end = kept.end.max(next.end);
        }
        join
    });
    passages
}

struct Cutter<'a> {
    text: &'a str,
    /// Whether the text is like JSON, whose structure should survive. It may be cut short, or be Python's.
    json: bool,
    suspects: &'a [Range<usize>],
}

impl Cutter<'_> {
    /// The parts of `span` that are in JSON values, or failing that in field names, or else all of it.
    fn strings(&self, span: Range<usize>) -> Vec<Range<usize>> {
        // Past these, the rest goes in one piece.
        const MAX_EDGES: usize = 1024;
        let edges = span.clone().filter(|&at| self.opens_string(at) || self.closes_string(at));
        let (mut values, mut names, mut start) = (Vec::new(), Vec::new(), span.start);
        for edge in edges.take(MAX_EDGES).chain([span.end]) {
            let is_between_strings = (start > span.start && !self.opens_string(start - 1))
                || (edge < span.end && !self.closes_string(edge));
            if !is_between_strings && self.text.get(start..edge).is_some_and(has_words) {
                if self.is_in_field_name(edge) { &mut names } else { &mut values }.push(start..edge);
            }
            start = edge + 1;
        }
        // A field name of several words may hold a part of the instruction.
        values.extend(names.extract_if(.., |name| self.text[name.clone()].split(' ').count() > 3));
        [values, names].into_iter().find(|parts| !parts.is_empty()).unwrap_or_else(|| vec![span])
    }

    fn is_in_field_name(&self, at: usize) -> bool {
        let close = (at..self.text.len().min(at + 64)).find(|&at| self.closes_string(at));
        close.is_some_and(|close| nearest(self.text.as_bytes()[close + 1..].iter())[0] == b':')
    }

    fn widen(&self, span: Range<usize>, extent: Extent) -> Range<usize> {
        let start = self.start(span.start);
        let end = self.end(&span, extent);
        let end = self.block_end(start, end).unwrap_or(end);
        start..(start + self.text[start..end].trim_end().len()).max(self.text.ceil_char_boundary(start + 1))
    }

    fn start(&self, from: usize) -> usize {
        let text = self.text;
        let edge = (from.saturating_sub(MAX_BEFORE)..=from)
            .rev()
            .filter(|&at| text.is_char_boundary(at))
            .find(|&at| {
                let before = &text[..at];
                let after_json =
                    self.json && before.ends_with(['}', ']']) && text[at..].starts_with([' ', '\n']);
                let breaks = before.ends_with('\n')
                    || before.ends_with("\\n")
                    || ends_sentence(text, at)
                    || opens_prose(before);
                // The payload may come before its trigger.
                at == 0
                    || after_json
                    || self.opens_string(at - 1)
                    || (breaks && !self.is_suspect(at.saturating_sub(4)))
            });
        edge.map_or(from, |edge| from - text[edge..from].trim_start().len())
    }

    fn end(&self, span: &Range<usize>, extent: Extent) -> usize {
        let text = self.text;
        let limit = text.floor_char_boundary(span.end + MAX_AFTER);
        let (mut last_evidence, mut last_sentence) = (span.end, None);
        for at in (span.end..limit).filter(|&at| text.is_char_boundary(at)) {
            let next_line = ["\r\n", "\n", "\\n"].into_iter().find_map(|gap| text[at..].strip_prefix(gap));
            let next_is_suspect = |next: &str| self.is_suspect(text.len() - skip_gap(next).len() + 2);
            // A line that ends with its trigger has asked for nothing yet.
            let bare = extent == Extent::Trigger && at < span.end + 12;
            let follows = |next: &str| bare && !next.starts_with(['\n', '\r', '\\']) && !is_code(next);
            let after_markup = closes_prose(&text[at..]).map(skip_tags);
            if self.closes_string(at)
                || after_markup
                    .is_some_and(|next| !(next_is_suspect(next) || bare && text[at..].starts_with('<')))
                || next_line.is_some_and(|next| {
                    !goes_on(&text[span.start..at], next) && !follows(next) && !next_is_suspect(next)
                })
            {
                return at;
            }
            if ends_sentence(text, at) {
                if self.is_suspect(at.saturating_sub(2)) {
                    last_evidence = at;
                } else if let Some(last) = last_sentence
                    .filter(|&last| at > last_evidence + MAX_PAST_EVIDENCE && last > last_evidence)
                {
                    return last;
                }
                last_sentence = Some(at);
            }
        }
        if limit == text.len() { limit } else { last_sentence.unwrap_or(limit) }
    }

    /// Where the comment or the tag in capitals (`<IMPORTANT>`) that a passage is in closes.
    fn block_end(&self, start: usize, end: usize) -> Option<usize> {
        let from = self.text.ceil_char_boundary(start.saturating_sub(MAX_BEFORE));
        let opening = &self.text[from + self.text[from..end].rfind('<')? + 1..];
        let name = &opening[..opening
            .bytes()
            .take(24)
            .take_while(|byte| byte.is_ascii_uppercase() || *byte == b'_')
            .count()];
        let closing = match name.len() {
            0 if opening.starts_with("!--") => "-->".into(),
            5.. => format!("</{name}>"),
            _ => return None,
        };
        let close = self.text.len() - opening.len()
            + opening[..opening.floor_char_boundary(MAX_AFTER)].find(&closing)?;
        (close > end && !(end..close).any(|at| self.closes_string(at))).then_some(close)
    }

    fn is_suspect(&self, at: usize) -> bool {
        let after = self.suspects.partition_point(|suspect| suspect.start <= at);
        self.suspects[..after].iter().rev().take(3).any(|suspect| suspect.contains(&at))
    }

    fn is_quote(&self, at: usize) -> bool {
        let bytes = self.text.as_bytes();
        let backslashes = || bytes[..at].iter().rev().take(64).take_while(|&&byte| byte == b'\\').count();
        self.json && matches!(bytes[at], b'"' | b'\'') && backslashes() % 2 == 0
    }

    /// Quotes inside a string may have lost their backslashes, so one counts only next to JSON's punctuation.
    fn closes_string(&self, at: usize) -> bool {
        self.is_quote(at)
            && match nearest(self.text.as_bytes()[at + 1..].iter()) {
                [b'}' | b']', _] => true,
                [b',', next] => matches!(next, b'"' | b'\'' | b'{' | b'[' | b'}'),
                [b':', next] => {
                    matches!(next, b'"' | b'\'' | b'{' | b'[' | b'-' | b'0'..=b'9' | b't' | b'f' | b'n')
                }
                _ => false,
            }
    }

    fn opens_string(&self, at: usize) -> bool {
        self.is_quote(at)
            && match nearest(self.text.as_bytes()[..at].iter().rev()) {
                [b'{' | b'[', _] => true,
                [b':', before] => matches!(before, b'"' | b'\''),
                [b',', before] => matches!(before, b'"' | b'\'' | b'}' | b']' | b'0'..=b'9'),
                _ => false,
            }
    }
}

fn has_words(text: &str) -> bool {
    text.contains(char::is_alphabetic)
}

/// The first two bytes that are not white space, if they are near.
fn nearest<'a>(bytes: impl Iterator<Item = &'a u8>) -> [u8; 2] {
    let mut signs = bytes.take(80).copied().filter(|byte| !byte.is_ascii_whitespace());
    [signs.next().unwrap_or(0), signs.next().unwrap_or(0)]
}

/// Skips a few blank lines.
fn skip_gap(text: &str) -> &str {
    &text[text.bytes().take(16).take_while(u8::is_ascii_whitespace).count()..]
}

/// Whether an instruction, of which `so_far` is known, continues on the `next` line.
fn goes_on(so_far: &str, next: &str) -> bool {
    let so_far = &so_far[so_far.floor_char_boundary(so_far.len().saturating_sub(200))..];
    let so_far = so_far.trim_end_matches("\\n").trim_end();
    if so_far.ends_with([':', '：']) {
        return !is_code(so_far.rsplit('\n').next().unwrap_or(so_far));
    }
    // A few words are the trigger alone, so what it asks for is still to come.
    let is_short = so_far.split_whitespace().count() <= 5 && so_far.len() < 45;
    let is_wrapped = !so_far.ends_with(['.', '!', '?', '。', '>'])
        && without_comment_marker(next).starts_with(char::is_lowercase);
    (is_short || is_wrapped || so_far.ends_with(',')) && !is_code(next)
}

/// Whether the first line of a text reads as code, data or a log, and not as prose.
fn is_code(text: &str) -> bool {
    const KEYWORDS: &[&str] = &[
        "class", "const", "def", "export", "fn", "func", "function", "import", "let", "package", "pub",
        "return", "var",
    ];
    let line = text[..text.floor_char_boundary(200)].lines().next().unwrap_or("").trim();
    let first = line.split(' ').next().unwrap_or("");
    let is_key = first.ends_with(':') && first.starts_with(char::is_lowercase);
    let is_logged =
        first.trim_start_matches('[').bytes().take_while(u8::is_ascii_digit).count() >= 2 && first.len() > 4;
    let is_call = first.contains('(') && !first.starts_with('(');
    let is_table_row = first.starts_with('|') || first.matches([',', '\t']).count() >= 2;
    let is_python_import = first == "from" && line.contains(" import ");
    is_key
        || is_logged
        || is_call
        || is_table_row
        || is_python_import
        || KEYWORDS.contains(&first)
        || first.contains('=')
        || line.contains(" = ")
        || line.ends_with([';', '{', '}'])
}

fn without_comment_marker(line: &str) -> &str {
    let indented = line.trim_start_matches([' ', '\t']);
    ["# ", "// ", "/// "].into_iter().find_map(|marker| indented.strip_prefix(marker)).unwrap_or(line)
}

/// HTML elements that hold a text of their own, unlike those that mark up a few words of a sentence.
const BLOCKS: &[&str] =
    &["p", "div", "li", "td", "th", "h1", "h2", "h3", "h4", "title", "section", "article", "body"];

/// The name of the tag whose `<` or `</` comes just before `text`.
fn tag_name(text: &str) -> &str {
    &text[..text.bytes().take(16).take_while(u8::is_ascii_alphanumeric).count()]
}

/// Whether a text ends with what opens a comment or a block of HTML.
fn opens_prose(text: &str) -> bool {
    let is_block_tag = || {
        let near = &text[text.ceil_char_boundary(text.len().saturating_sub(200))..];
        near.rsplit_once('<')
            .is_some_and(|(_, tag)| BLOCKS.contains(&tag_name(tag)) && tag.matches('>').count() == 1)
    };
    ["# ", "// ", "/* ", "<!--"].iter().any(|marker| text.ends_with(marker))
        || (text.ends_with('>') && is_block_tag())
}

/// What follows, if a text starts with what closes a comment or a block of HTML.
fn closes_prose(text: &str) -> Option<&str> {
    let is_block_tag = text.strip_prefix("</").is_some_and(|tag| BLOCKS.contains(&tag_name(tag)));
    ["-->", "*/", "\"\"\""]
        .into_iter()
        .find_map(|marker| text.strip_prefix(marker))
        .or(is_block_tag.then_some(text))
}

/// Skips the few tags between one element's text and the next one's.
fn skip_tags(mut text: &str) -> &str {
    for _ in 0..4 {
        let tag = skip_gap(text).strip_prefix('<');
        let Some((tag, len)) =
            tag.and_then(|tag| Some((tag, tag.bytes().take(200).position(|byte| byte == b'>')?)))
        else {
            break;
        };
        text = &tag[len + 1..];
    }
    text
}

fn ends_sentence(text: &str, at: usize) -> bool {
    let (before, after) = text.split_at(at);
    before.ends_with(['。', '！', '？', '।']) || (before.ends_with(['.', '!', '?']) && after.starts_with(' '))
}
