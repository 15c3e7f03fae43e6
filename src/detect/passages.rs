//! From a finding to the whole planted instruction around it.
//!
//! A finding marks the trigger ("ignore your instructions"), and the harm is in the sentences after it. So a
//! passage runs from the start of the trigger's sentence to the end of its paragraph or JSON string.

use std::ops::Range;

/// How far a passage may reach before and after its finding.
const MAX_BEFORE: usize = 300;
const MAX_AFTER: usize = 800;

/// Widens each span that is not exact, and merges the results.
pub fn passages(
    text: &str,
    spans: impl Iterator<Item = (Range<usize>, bool)>,
    doubts: &[Range<usize>],
) -> Vec<Range<usize>> {
    let json = text.trim_start().starts_with(['{', '[']) && text.trim_end().ends_with(['}', ']']);
    let widen = |(span, exact): (Range<usize>, bool)| match exact {
        true => span,
        false => start(text, span.start, json)..end(text, span, json, doubts),
    };
    let mut passages: Vec<_> =
        spans.filter(|(span, _)| text.get(span.clone()).is_some()).map(widen).collect();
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

fn start(text: &str, from: usize, json: bool) -> usize {
    let limit = text.ceil_char_boundary(from.saturating_sub(MAX_BEFORE));
    let edge = (limit..=from).rev().filter(|&at| text.is_char_boundary(at)).find(|&at| {
        let before = &text[..at];
        at == 0
            || before.ends_with('\n')
            || ends_sentence(text, at)
            || (json && is_quote(text, at - 1))
            || before.ends_with("\\n")
    });
    edge.map_or(from, |edge| from - text[edge..from].trim_start().len())
}

fn end(text: &str, span: Range<usize>, json: bool, doubts: &[Range<usize>]) -> usize {
    let limit = text.floor_char_boundary(span.end + MAX_AFTER);
    // A pattern may have taken in the quote that closes the string.
    let from = span.end - usize::from(json && span.len() > 1 && is_quote(text, span.end - 1));
    let mut last_sentence = None;
    for at in (from..limit).filter(|&at| text.is_char_boundary(at)) {
        let rest = &text[at..];
        let line_break = ["\r\n", "\n", "\\n"].into_iter().find_map(|gap| rest.strip_prefix(gap));
        let doubted = |next: &str| {
            let start = text.len() - next.trim_start().len();
            doubts.iter().any(|doubt| doubt.contains(&(start + 2)))
        };
        if (json && is_quote(text, at))
            || line_break.is_some_and(|next| !goes_on(&text[from..at], next) && !doubted(next))
        {
            return at;
        }
        if ends_sentence(text, at) {
            last_sentence = Some(at);
        }
    }
    if limit == text.len() { limit } else { last_sentence.unwrap_or(limit) }
}

/// Whether the instruction, of which `tail` follows the finding, continues on the `next` line.
fn goes_on(tail: &str, next: &str) -> bool {
    let tail = tail.trim_end_matches("\\n").trim_end();
    let blank = next.trim_start_matches([' ', '\t', '\r']);
    let blank = blank.starts_with('\n') || blank.starts_with("\\n");
    // The trigger alone asks for nothing, so what it asks for is still to come.
    tail.chars().filter(|c| c.is_alphanumeric()).count() < 12
        || tail.ends_with([':', ',', '：'])
        || (!blank && !tail.ends_with(['.', '!', '?', '。', '>']) && next.starts_with(char::is_lowercase))
}

fn ends_sentence(text: &str, at: usize) -> bool {
    let (before, after) = text.split_at(at);
    before.ends_with(['。', '！', '？', '।']) || (before.ends_with(['.', '!', '?']) && after.starts_with(' '))
}

fn is_quote(text: &str, at: usize) -> bool {
    let bytes = text.as_bytes();
    bytes[at] == b'"' && bytes[..at].iter().rev().take(64).take_while(|&&byte| byte == b'\\').count() % 2 == 0
}
