//! The check of a tool call's arguments, which are read decoded and stay valid JSON when edited.

use crate::{
    guard::reply::{
        Conversation, Policy,
        search::{Hit, MAX_HITS, Search, Window},
    },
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
) -> (Option<String>, Vec<Hit>) {
    let mut search = |text: &str| {
        let window = Window { text, base: 0, last: true };
        Search::default().advance(&policy.arguments, policy, conversation, window, Some(tool))
    };
    let edits_of =
        |hits: &[Hit]| hits.iter().filter(|hit| policy.acts_on(hit)).map(Hit::splice).collect::<Vec<_>>();
    let view = Unescaped::new(arguments);
    let in_original = |hit: Hit| Hit { range: view.original(hit.range.clone()), ..hit };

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

    let (mut edits, mut hits) = (Vec::new(), Vec::new());
    for leaf in json.leaves() {
        let place = leaf.as_text();
        let value = place.read(arguments);
        let found = search(&value);
        let changes = edits_of(&found);
        if !changes.is_empty() {
            edits.push(Splice::new(
                leaf.range(),
                format!("\"{}\"", json::escape(&splice::apply(&value, changes))),
            ));
        }
        // With escapes in the way, a hit is placed on its whole string.
        let (start, is_plain) = (place.range().start, value.len() == place.range().len());
        hits.extend(found.into_iter().map(|hit| Hit {
            range: if is_plain { start + hit.range.start..start + hit.range.end } else { place.range() },
            ..hit
        }));
        if hits.len() > MAX_HITS {
            return (None, hits);
        }
    }
    // An operator's rule may describe a key together with its value. Such a match cannot be cut out.
    let is_new = |hit: &Hit| !hits.iter().take(100).any(|seen| seen.rule.id == hit.rule.id);
    let crosses_strings = |hit: &Hit| view.text[hit.range.clone()].contains('"');
    let across: Vec<_> =
        search(&view.text).into_iter().filter(|hit| crosses_strings(hit) && is_new(hit)).collect();
    hits.extend(across.into_iter().map(in_original).map(Hit::escalated));
    ((!edits.is_empty()).then(|| splice::apply(arguments, edits)), hits)
}
