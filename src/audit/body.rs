//! An event as the JSON that is stored, in either format.

use crate::event::{Decision, Event, FlaggedSpan, Origin};

/// The gravest span's text is also the event's own, and is stored once.
pub fn write(event: &Event) -> serde_json::Result<String> {
    let mut event = event.clone();
    let Decision { spans, text, .. } = &mut event.decision;
    if let Some(gravest) = spans.first_mut().filter(|span| span.text == *text) {
        gravest.text = None;
    }
    serde_json::to_string(&event)
}

pub fn read(body: &str) -> serde_json::Result<Event> {
    let mut event: Event = serde_json::from_str(body)?;
    let decision = &mut event.decision;
    match decision.spans.first_mut() {
        Some(gravest) => gravest.text = gravest.text.take().or_else(|| decision.text.clone()),
        None if decision.calls.is_empty() => upgrade(decision),
        None => {}
    }
    Ok(event)
}

/// Format 1 kept one text, and the findings of all. A finding with no place in a text that is whole shows that
/// there was another.
fn upgrade(decision: &mut Decision) {
    let Some(role) = decision.role else { return };
    let is_whole = decision.text.is_some() && !decision.truncated;
    let (own, others): (Vec<_>, Vec<_>) = decision.findings.iter().cloned().partition(|finding| {
        finding.role == role && (finding.highlight.is_some() || finding.start == finding.end || !is_whole)
    });
    decision.spans_omitted = usize::from(!others.is_empty());
    decision.spans.push(FlaggedSpan {
        kind: decision.kind,
        direction: decision.direction,
        action: decision.action,
        role,
        origin: Origin::of_role(role),
        tool: decision.tool.clone(),
        definition: false,
        resent: false,
        score: decision.score,
        findings: own,
        judge: decision.judge.clone(),
        text: decision.text.clone(),
        bytes: decision.text.as_ref().map_or(0, String::len),
        truncated: decision.truncated,
        removed: Vec::new(),
        instead: None,
    });
}
