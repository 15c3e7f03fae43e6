//! What events have in common when they have one cause: a passage, a rule or a tool.

use std::{collections::BTreeSet, ops::Range};

use super::filter::{fold, key};
use crate::{
    config::choice,
    event::{CLASSIFIER_RULE, CallOutcome, Decision, EventFinding, FlaggedSpan, short_hash},
};

/// A longer sentence is unlikely to come again word for word.
pub const MAX_SENTENCE_BYTES: usize = 400;
const MAX_RULES: usize = 20;

choice! {
    /// What events are grouped by. A cause is written as this word, a colon and a value.
    pub enum GroupBy {
        Passage = "passage",
        Rule = "rule",
        Tool = "tool",
    }
}

/// An event's causes: its passage, each rule that matched, and the tool whose text or call it was.
pub(super) fn causes(decision: &Decision) -> BTreeSet<String> {
    let passage = passage(decision).map(|text| short_hash(fold(&text).as_bytes()));
    let rules = decision.findings.iter().map(|finding| format!("{}:{}", GroupBy::Rule, finding.rule));
    let mut causes = BTreeSet::new();
    for rule in rules {
        if causes.len() < MAX_RULES {
            causes.insert(key(&rule));
        }
    }
    causes.extend(passage.map(|hash| format!("{}:{hash}", GroupBy::Passage)));
    causes.extend(decision.tool.iter().map(|tool| key(&format!("{}:{tool}", GroupBy::Tool))));
    causes
}

/// The words that made an event, without the text around them, which differs from one request to the next.
/// Every span that called for the event's action counts, so that no group hides a second cause.
pub(super) fn passage(decision: &Decision) -> Option<String> {
    let deciding = decision.spans.iter().filter(|span| span.action >= decision.action);
    let mut parts: BTreeSet<_> = deciding.flat_map(quotes).collect();
    for call in decision.calls.iter().filter(|call| call.outcome > CallOutcome::Allow) {
        let values: Vec<_> = call.destinations.iter().map(|destination| &*destination.value).collect();
        parts.insert(format!("{}({})", call.tool, values.join(", ")));
    }
    (!parts.is_empty()).then(|| Vec::from_iter(parts).join(" … "))
}

/// The sentences that rules matched. What the classifier marks depends on the text around it, so that counts
/// only where it is the sole evidence.
fn quotes(span: &FlaggedSpan) -> Vec<String> {
    let has_rule = span.findings.iter().any(|finding| finding.rule != CLASSIFIER_RULE);
    let quote = |finding: &EventFinding| {
        let sentence = span
            .text
            .as_deref()
            .zip(finding.highlight)
            .and_then(|(text, (start, end))| Some(&text[sentence_around(text, start..end)?]));
        let words = sentence.unwrap_or(&finding.matched).split_whitespace().collect::<Vec<_>>().join(" ");
        if words.is_empty() { format!("[{}]", finding.rule) } else { words }
    };
    span.findings.iter().filter(|finding| !has_rule || finding.rule != CLASSIFIER_RULE).map(quote).collect()
}

/// Widens a span to the sentences that it touches, unless they are long.
pub fn sentence_around(text: &str, span: Range<usize>) -> Option<Range<usize>> {
    text.get(span.clone())?;
    let ends = text.char_indices().filter_map(|(at, c)| {
        let end = at + c.len_utf8();
        let spaced = text[end..].starts_with(char::is_whitespace);
        ("\n。！？".contains(c) || (".!?".contains(c) && spaced)).then_some(end)
    });
    let start = ends.clone().take_while(|end| *end <= span.start).last().unwrap_or(0);
    let end = ends.clone().find(|end| *end >= span.end).unwrap_or(text.len());
    Some(if end - start > MAX_SENTENCE_BYTES { span } else { start..end })
}
