//! What the operator sees outside the dashboard: logs, metrics, traces and alerts.

mod alerts;
mod collector;
mod endpoint;
mod instruments;
mod logs;
mod metrics;
mod otel;
mod trace;

pub use self::{
    alerts::Alerts,
    logs::{flush_logs, init_logs, init_logs_to, log_event},
    metrics::Metrics,
    otel::Otel,
    trace::{Call, Phase, PhaseSpan, Trace},
};
use crate::{
    event::{Event, EventFinding},
    text::preview,
};

/// The most characters shown of a name that a client chose, such as a user id or a model.
const NAME_CHARS: usize = 256;

fn name(text: &str) -> String {
    preview(text, NAME_CHARS)
}

/// One field of an event's findings, in order and without repeats.
fn distinct<'a>(event: &'a Event, field: impl Fn(&'a EventFinding) -> &'a str) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    event.decision.findings.iter().map(field).filter(|value| seen.insert(*value)).collect()
}

/// The cleaned start of an event's text, unless there is none or none is wanted.
fn text_preview(event: &Event, chars: usize) -> Option<String> {
    event.decision.text.as_deref().filter(|_| chars > 0).map(|text| preview(text, chars))
}

/// The score to three places; widening it as it is would give 0.8999999761581421.
fn score(event: &Event) -> f64 {
    (f64::from(event.decision.score) * 1000.0).round() / 1000.0
}

/// A blocked prompt whose text, user and model are all `hostile`.
#[cfg(test)]
fn sample_event(hostile: &str) -> Event {
    let finding = serde_json::json!({
        "rule": "override", "category": "injection", "label": "instruction override", "severity": "high",
        "role": "user", "matched": hostile, "start": 0, "end": 1,
    });
    let event = serde_json::json!({
        "time": "2026-01-01T00:00:00Z", "request_id": "r1", "app": "default", "route": "/v1/chat/completions",
        "model": hostile, "user": hostile, "key_id": "k1", "address": "192.0.2.1", "type": "blocked",
        "direction": "request", "blocked": true, "action": "block", "score": 0.9, "risk": "high",
        "findings": [finding, finding], "text": hostile, "truncated": false,
    });
    serde_json::from_value(event).unwrap()
}
