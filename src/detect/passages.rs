//! From a finding to the whole planted instruction around it.
//!
//! A finding marks the trigger ("ignore your instructions"), and the harm is in the sentences after it. So a
//! passage runs from the start of the trigger's sentence to the end of its paragraph, tag or JSON string.

use std::ops::Range;

/// How far a passage may reach before and after its finding.
const MAX_BEFORE: usize = 300;
const MAX_AFTER: usize = 1500;
/// In a long paragraph, a passage ends this far past the last sign of the instruction.
const MAX_UNDOUBTED: usize = 300;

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

/// Widens each span that is not exact, and merges the results. `doubts` are sorted by their starts.
pub fn passages(
    text: &str,
    spans: impl Iterator<Item = (Range<usize>, Extent)>,
    doubts: &[Range<usize>],
) -> Vec<Range<usize>> {
    let opening = text.trim_start().strip_prefix(['{', '[']);
    let json = opening.is_some_and(|rest| rest.trim_start().starts_with(['"', '\'', '{', '[']));
    let cutter = Cutter { text, json, doubts };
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
    doubts: &'a [Range<usize>],
}

impl Cutter<'_> {
    /// The parts of `span` that are in JSON strings, or all of it.
    fn strings(&self, span: Range<usize>) -> Vec<Range<usize>> {
        // Past these, the rest goes in one piece.
        const MAX_EDGES: usize = 32;
        let edges = span.clone().filter(|&at| self.opens_string(at) || self.closes_string(at));
        let (mut parts, mut start) = (Vec::new(), span.start);
        for edge in edges.take(MAX_EDGES).chain([span.end]) {
            parts.extend(Some(start..edge).filter(|part| self.text.get(part.clone()).is_some_and(has_words)));
            start = edge + 1;
        }
        if parts.is_empty() { vec![span] } else { parts }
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
                let breaks = before.ends_with('\n') || before.ends_with("\\n") || ends_sentence(text, at);
                // The payload may come before its trigger.
                at == 0
                    || after_json
                    || self.opens_string(at - 1)
                    || (breaks && !self.is_doubted(at.saturating_sub(4)))
            });
        edge.map_or(from, |edge| from - text[edge..from].trim_start().len())
    }

    fn end(&self, span: &Range<usize>, extent: Extent) -> usize {
        let text = self.text;
        let limit = text.floor_char_boundary(span.end + MAX_AFTER);
        let (mut last_sign, mut last_sentence) = (span.end, None);
        for at in (span.end..limit).filter(|&at| text.is_char_boundary(at)) {
            let next_line = ["\r\n", "\n", "\\n"].into_iter().find_map(|gap| text[at..].strip_prefix(gap));
            let next_is_doubted = |next: &str| self.is_doubted(text.len() - skip_gap(next).len() + 2);
            // A line that ends with its trigger has asked for nothing yet.
            let bare = extent == Extent::Trigger && at < span.end + 12;
            let follows = |next: &str| bare && !next.starts_with(['\n', '\r', '\\']);
            if self.closes_string(at)
                || next_line.is_some_and(|next| {
                    !goes_on(&text[span.start..at], next) && !follows(next) && !next_is_doubted(next)
                })
            {
                return at;
            }
            if ends_sentence(text, at) {
                if self.is_doubted(at.saturating_sub(2)) {
                    last_sign = at;
                } else if let Some(last) =
                    last_sentence.filter(|&last| at > last_sign + MAX_UNDOUBTED && last > last_sign)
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

    fn is_doubted(&self, at: usize) -> bool {
        let after = self.doubts.partition_point(|doubt| doubt.start <= at);
        self.doubts[..after].iter().rev().take(3).any(|doubt| doubt.contains(&at))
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
    // A few words are the trigger alone, so what it asks for is still to come.
    (so_far.split_whitespace().count() <= 5 && so_far.len() < 45)
        || so_far.ends_with([':', ',', '：'])
        || (!so_far.ends_with(['.', '!', '?', '。', '>']) && next.starts_with(char::is_lowercase))
}

fn ends_sentence(text: &str, at: usize) -> bool {
    let (before, after) = text.split_at(at);
    before.ends_with(['。', '！', '？', '।']) || (before.ends_with(['.', '!', '?']) && after.starts_with(' '))
}
