//! The parts of a span read as one text, and edits of that text carried back to the parts.

use std::{borrow::Cow, ops::Range};

use crate::{
    guard::notice,
    wire::{
        json::{Json, Value},
        splice::{self, Splice},
    },
};

/// In bytes, with its quotes.
const LONGEST_NAME: usize = 28;

/// The parts with a line break between them. Findings' offsets refer to this text.
pub fn joined<'a>(parts: &'a [Cow<str>]) -> Cow<'a, str> {
    match parts {
        [only] => Cow::Borrowed(only),
        _ => parts.join("\n").into(),
    }
}

/// Puts `notice` in place of each range of the joined text, in every part that the range touches: a part
/// must not end up empty, which some APIs refuse.
pub fn replace(parts: &mut [Cow<str>], ranges: &[(Range<usize>, &str)]) {
    let mut ranges = ranges.to_vec();
    ranges.sort_by_key(|(range, _)| (range.start, usize::MAX - range.end));
    // Overlaps are joined, or each part could meet every range.
    ranges.dedup_by(|(next, _), (kept, _)| {
        let overlaps = next.start < kept.end;
        kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
        overlaps
    });
    let (mut start, mut rest) = (0, &ranges[..]);
    for part in parts {
        let end = start + part.len();
        rest = &rest[rest.iter().take_while(|(range, _)| range.end <= start).count()..];
        let touching =
            rest.iter().take_while(|(range, _)| range.start < end).filter(|(range, _)| range.end > start);
        let splices: Vec<_> = touching
            .map(|(range, notice)| {
                Splice::new(range.start.saturating_sub(start)..range.end.min(end) - start, *notice)
            })
            .collect();
        if !splices.is_empty() {
            *part = edit(part, splices).into();
        }
        start = end + 1;
    }
}

/// Leaves nothing of each part but `notice`, as JSON where the part was JSON.
pub fn withhold(parts: &mut [Cow<str>], notice: &'static str) {
    for part in parts {
        let is_json = notice != notice::HISTORY && Json::embedded_at(part, &[]).is_some();
        *part = if is_json { format!(r#"{{"notice":"{notice}"}}"#).into() } else { notice.into() };
    }
}

/// The parts with spaces in place of each range of the joined text, so that every offset stays true.
pub fn blanked<'a>(parts: &'a [Cow<str>], ranges: &[Range<usize>]) -> Vec<Cow<'a, str>> {
    let mut ranges = ranges.to_vec();
    ranges.sort_by_key(|range| range.start);
    let (mut start, mut rest) = (0, &ranges[..]);
    let blank = |part: &'a Cow<str>| {
        let (end, mut text) = (start + part.len(), String::new());
        rest = &rest[rest.iter().take_while(|range| range.end <= start).count()..];
        for range in rest.iter().take_while(|range| range.start < end) {
            let [from, to] = [range.start, range.end].map(|at| at.clamp(start + text.len(), end) - start);
            text.push_str(&part[text.len()..from]);
            text.push_str(&" ".repeat(to - from));
        }
        start = end + 1;
        match text.len() {
            0 => Cow::Borrowed(&**part),
            done => (text + &part[done..]).into(),
        }
    };
    parts.iter().map(blank).collect()
}

/// Applies `splices`, whose new text needs no escaping. If `text` is JSON, it still is afterwards.
pub fn edit(text: &str, mut splices: Vec<Splice>) -> String {
    splices.sort_by_key(|splice| splice.range.start);
    let ranges: Vec<_> = splices.iter().map(|splice| splice.range.clone()).collect();
    let Some(json) = Json::embedded_at(text, &ranges) else { return splice::apply(text, splices) };
    // A field's name is kept unless it is long enough to be a sentence.
    let is_name = |leaf: &Value| {
        leaf.raw().len() <= LONGEST_NAME && leaf.is_key() && leaf.raw().matches(' ').count() < 3
    };
    let is_prose = |leaf: &Value| leaf.string().is_some() && !is_name(leaf);
    let (mut leaves, mut confined) = (json.leaves().peekable(), Vec::new());
    for Splice { range, with } in splices {
        while leaves.next_if(|leaf| leaf.as_text().range().end <= range.start).is_some() {}
        let touched = leaves.clone().take_while(|leaf| leaf.as_text().range().start < range.end);
        // Numbers and names that a range merely runs across are kept. A secret can be a name; a passage is not.
        let has_prose = touched.clone().any(|leaf| is_prose(&leaf));
        let is_passage = with.starts_with(notice::PASSAGE_MARK);
        let edited = touched.filter(|leaf| !(has_prose || is_passage) || is_prose(leaf));
        for (nth, leaf) in edited.enumerate() {
            let with = if nth == 0 { with.as_str() } else { "" };
            confined.push(match leaf.string().map(|string| string.range()) {
                Some(string) => {
                    let [start, end] = [range.start.max(string.start), range.end.min(string.end)]
                        .map(|at| escape_start(text, string.start, at));
                    Splice::new(start..end, with)
                }
                None => Splice::new(leaf.range(), format!("\"{with}\"")),
            });
        }
    }
    splice::apply(text, confined)
}

/// `at`, moved back to the start of the escape that it is inside, if any.
fn escape_start(text: &str, string_start: usize, at: usize) -> usize {
    let bytes = text.as_bytes();
    let opens_escape = |slash: usize| {
        let run = bytes[string_start..=slash].iter().rev().take_while(|byte| **byte == b'\\').count();
        run % 2 == 1 && at < slash + if bytes[slash + 1] == b'u' { 6 } else { 2 }
    };
    (at.saturating_sub(5).max(string_start)..at).rev().find(|slash| opens_escape(*slash)).unwrap_or(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_stays_json_whatever_range_is_cut() {
        let text = r#"{"id": 12, "note": "a\n\"b\\ \u00e9 c", "odd key": ["d", true], "e": 3.5}"#;
        for start in 0..text.len() {
            for end in start + 1..=text.len() {
                let edited = edit(text, vec![Splice::new(start..end, "[gone]")]);
                assert!(serde_json::from_str::<serde_json::Value>(&edited).is_ok(), "{edited}");
            }
        }
        assert_eq!(
            edit(r#"{"a": "keep bad", "n": 1, "b": "worse ok"}"#, vec![Splice::new(12..38, "X")]),
            r#"{"a": "keep X", "n": 1, "b": "ok"}"#
        );
    }

    #[test]
    fn a_passage_across_parts_leaves_none_empty() {
        let mut parts = ["keep bad", "bad", "bad keep"].map(Cow::from);
        replace(&mut parts, &[(5..16, "X")]);
        assert_eq!(parts, ["keep X", "X", "X keep"]);
    }
}
