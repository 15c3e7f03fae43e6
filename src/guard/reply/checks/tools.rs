//! The check of a tool call's arguments, which are read decoded and stay valid JSON when edited.

use super::matched::{MAX_MATCHES, Match};
use crate::{
    detect::sensitive::{PERSONAL_DATA, SECRETS},
    guard::reply::{conversation::Conversation, policy::Policy},
    wire::{
        json::{self, Json, Unescaped},
        splice::{self, Splice},
    },
};

/// The edited arguments, if they change, and the hits with their offsets in `arguments`.
pub fn check(
    policy: &Policy,
    conversation: &mut Conversation,
    tool: &str,
    arguments: &str,
) -> (Option<String>, Vec<Match>) {
    let mut search = |text: &str| policy.arguments.check_whole(conversation, text, Some(tool));
    let edits_of =
        |hits: &[Match]| hits.iter().filter(|hit| policy.acts_on(hit)).map(Match::splice).collect::<Vec<_>>();
    let view = Unescaped::new(arguments);
    let in_original = |hit: Match| Match { range: view.original(hit.range.clone()), ..hit };

    let Some(json) = Json::embedded(arguments) else {
        // Free text for a custom tool, or JSON that the model broke.
        let is_jsonish = arguments.trim_start().starts_with('{');
        let hits = if is_jsonish {
            search(&view.text).into_iter().map(in_original).collect()
        } else {
            search(arguments)
        };
        let mut edits = edits_of(&hits);
        edits.iter_mut().filter(|_| is_jsonish).for_each(|edit| edit.with = json::escape(&edit.with));
        return ((!edits.is_empty()).then(|| splice::apply(arguments, edits)), hits);
    };

    // A key can be what makes its value a secret, and an operator's rule may describe the two together.
    let crosses_strings = |hit: &Match| view.text[hit.range.clone()].contains('"');
    let (across, in_context): (Vec<_>, Vec<_>) = search(&view.text).into_iter().partition(crosses_strings);
    let is_sensitive =
        |hit: &Match| [SECRETS.category, PERSONAL_DATA.category].contains(&&*hit.rule.category);
    if across.len() + in_context.len() > MAX_MATCHES {
        return (None, across.into_iter().chain(in_context).map(in_original).collect());
    }
    let mut in_context = in_context.into_iter().filter(is_sensitive).map(in_original).peekable();

    let (mut edits, mut hits) = (Vec::new(), Vec::new());
    for leaf in json.leaves() {
        let span = leaf.as_text();
        let value = span.read(arguments);
        let mut found = search(&value);
        while let Some(hit) = in_context.next_if(|hit| hit.range.start < span.range().end) {
            // A key labels only what its value starts with.
            if hit.range.start == span.range().start && hit.range.end <= span.range().end {
                let length = json::unescape(&arguments[hit.range.clone()]).len();
                let is_new =
                    found.first().is_none_or(|first| first.range.start > 0 || first.range.end < length);
                found.extend(
                    (is_new && value.is_char_boundary(length)).then_some(Match { range: 0..length, ..hit }),
                );
            }
        }
        let changes = edits_of(&found);
        if !changes.is_empty() {
            edits.push(Splice::new(
                leaf.range(),
                format!("\"{}\"", json::escape(&splice::apply(&value, changes))),
            ));
        }
        // With escapes in the way, a hit is placed on its whole string.
        let (start, is_plain) = (span.range().start, value.len() == span.range().len());
        hits.extend(found.into_iter().map(|hit| Match {
            range: if is_plain { start + hit.range.start..start + hit.range.end } else { span.range() },
            ..hit
        }));
        if hits.len() > MAX_MATCHES {
            return (None, hits);
        }
    }
    // A match that spans strings cannot be cut out.
    let is_new = |hit: &Match| !hits.iter().take(100).any(|seen| seen.rule.id == hit.rule.id);
    let across: Vec<_> = across.into_iter().filter(|hit| is_new(hit)).collect();
    hits.extend(across.into_iter().map(in_original).map(Match::escalated));
    ((!edits.is_empty()).then(|| splice::apply(arguments, edits)), hits)
}
