//! Places for the hardening text.

use std::ops::Range;

use crate::wire::{json::Value, splice::Splice};

/// Stands between the hardening text and the text that it is put in front of, as JSON.
const SEPARATOR: &str = r"\n\n";

/// A place for the hardening text, with the JSON that must go around it there.
#[derive(Debug)]
pub struct Site {
    range: Range<usize>,
    before: String,
    after: &'static str,
}

impl Site {
    /// The edit that adds `escaped`, which is the hardening text as it is written inside a JSON string.
    pub fn fill(&self, escaped: &str) -> Splice {
        Splice::new(self.range.clone(), [&self.before, escaped, self.after].concat())
    }

    fn new(range: Range<usize>, before: impl Into<String>, after: &'static str) -> Self {
        Self { range, before: before.into(), after }
    }

    /// Just inside the opening quote or bracket of `value`.
    fn inside(value: Value, before: impl Into<String>, after: &'static str) -> Self {
        Self::new(value.range().start + 1..value.range().start + 1, before, after)
    }

    /// A new first item of `list`: an object that starts with `opening` and ends with the text.
    pub fn first_item(list: Value, opening: &str) -> Self {
        Self::inside(list, opening, if list.items().next().is_some() { "\"}," } else { "\"}" })
    }

    /// The start of `object[key]`, which keeps its string or array form.
    pub fn start_of(object: Value, key: &str, part_type: &str) -> Option<Self> {
        match object.member(key) {
            Some(value) if value.string().is_some() => Some(Self::inside(value, "", SEPARATOR)),
            Some(value) if value.is_array() => Some(Self::first_item(value, &text_part(part_type))),
            Some(value) if value.is_null() => Some(Self::new(value.range(), "\"", "\"")),
            // The upstream will refuse it.
            Some(_) => None,
            None => {
                let after = if object.entries().next().is_some() { "\"," } else { "\"" };
                Some(Self::inside(object, format!("\"{key}\":\""), after))
            }
        }
    }

    /// A new last text part of `list`, which must have an item already.
    pub fn last_part(list: Value, part_type: &str) -> Self {
        let end = list.range().end - 1;
        Self::new(end..end, format!(",{}", text_part(part_type)), "\"}")
    }

    /// The start of the first user message in `root[key]`.
    pub fn first_user_message(root: Value, key: &str, part_type: &str) -> Option<Self> {
        let messages = root.get(key)?;
        if messages.string().is_some() {
            return Self::start_of(root, key, part_type);
        }
        // Tool results must come first in their message.
        let opens_with_result = |message: Value| {
            let first = message.get("content").and_then(|parts| parts.items().next());
            first.is_some_and(|part| part.word("type") == "tool_result")
        };
        let first = messages
            .items()
            .find(|message| message.word("role") == "user" && !opens_with_result(*message))?;
        Self::start_of(first, "content", part_type)
    }
}

fn text_part(part_type: &str) -> String {
    format!(r#"{{"type":"{part_type}","text":""#)
}
