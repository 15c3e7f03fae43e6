//! Where each dialect takes the hardening text.

use std::ops::Range;

use crate::wire::{Dialect, json::Value, splice::Splice};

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
    fn first_item(list: Value, opening: &str) -> Self {
        Self::inside(list, opening, if list.items().next().is_some() { "\"}," } else { "\"}" })
    }

    /// The start of `object[key]`, which keeps its string or array form.
    fn start_of(object: Value, key: &str, part_type: &str) -> Option<Self> {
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
}

fn text_part(part_type: &str) -> String {
    format!(r#"{{"type":"{part_type}","text":""#)
}

pub(super) fn system_site(dialect: Dialect, root: Value) -> Option<Site> {
    match dialect {
        Dialect::Completions => None,
        // Instructions could take the place of the stored prompt's own.
        Dialect::Responses
            if root.get("instructions").is_none() && root.get("prompt").is_some_and(Value::is_object) =>
        {
            user_site(dialect, root)
        }
        // An input item would be stored, and pile up along a chain of responses.
        Dialect::Responses => Site::start_of(root, "instructions", "input_text"),
        Dialect::Messages => match root.get("system").filter(|blocks| blocks.items().next().is_some()) {
            // Appended, since some clients' first block must stay first.
            Some(blocks) => {
                let end = blocks.range().end - 1;
                Some(Site::new(end..end, format!(",{}", text_part("text")), "\"}"))
            }
            None => Site::start_of(root, "system", "text"),
        },
        Dialect::Chat => {
            let messages = root.get("messages")?;
            // Some templates refuse a second system message, so an existing first one is joined.
            match messages.items().next()? {
                first if matches!(&*first.word("role"), "system" | "developer") => {
                    Site::start_of(first, "content", "text")
                }
                _ => Some(Site::first_item(messages, r#"{"role":"system","content":""#)),
            }
        }
    }
}

pub(super) fn user_site(dialect: Dialect, root: Value) -> Option<Site> {
    let (key, part_type) = match dialect {
        Dialect::Completions => return None,
        Dialect::Responses => ("input", "input_text"),
        Dialect::Chat | Dialect::Messages => ("messages", "text"),
    };
    let messages = root.get(key)?;
    if messages.string().is_some() {
        return Site::start_of(root, key, part_type);
    }
    // Tool results must come first in their message.
    let opens_with_result = |message: Value| {
        message
            .get("content")
            .and_then(|parts| parts.items().next())
            .is_some_and(|it| it.word("type") == "tool_result")
    };
    let first =
        messages.items().find(|message| message.word("role") == "user" && !opens_with_result(*message))?;
    Site::start_of(first, "content", part_type)
}

#[cfg(test)]
mod tests {
    use crate::wire::{Dialect::*, request::read, splice::apply};

    #[test]
    fn the_text_joins_the_system_text_in_its_own_form() {
        let cases = [
            (
                Chat,
                r#"{"messages":[{"role":"user"}]}"#,
                r#"{"messages":[{"role":"system","content":"H"},{"role":"user"}]}"#,
            ),
            (
                Chat,
                r#"{"messages":[{"role":"developer","content":"\u0041"}]}"#,
                r#"{"messages":[{"role":"developer","content":"H\n\n\u0041"}]}"#,
            ),
            (
                Chat,
                r#"{"messages":[{"role":"system","content":[]}]}"#,
                r#"{"messages":[{"role":"system","content":[{"type":"text","text":"H"}]}]}"#,
            ),
            (Responses, r#"{ }"#, r#"{"instructions":"H" }"#),
            (Responses, r#"{"instructions":null}"#, r#"{"instructions":"H"}"#),
            (Responses, r#"{"prompt":{"id":"p"},"input":"a"}"#, r#"{"prompt":{"id":"p"},"input":"H\n\na"}"#),
            (Messages, r#"{"n":1.0}"#, r#"{"system":"H","n":1.0}"#),
            (
                Messages,
                r#"{"system":[{"text":"a"}]}"#,
                r#"{"system":[{"text":"a"},{"type":"text","text":"H"}]}"#,
            ),
        ];
        for (dialect, body, expected) in cases {
            let site = read(dialect, body).unwrap().system_site.unwrap();
            assert_eq!(apply(body, vec![site.fill("H")]), expected);
        }
        assert!(read(Completions, r#"{"prompt":"a"}"#).unwrap().system_site.is_none());
    }
}
