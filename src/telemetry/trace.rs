//! One request's spans.
//!
//! They are `tracing` spans at the `trace` level, which no log prints, so they cost one comparison unless
//! somebody listens. With an OTLP endpoint they go to a subscriber of their own, which holds only the
//! OpenTelemetry bridge. Export then needs nothing of the process's global subscriber, which may be a host
//! program's.

use http::HeaderMap;
use opentelemetry::{
    Array, Context, Key, Value,
    propagation::TextMapPropagator,
    trace::{Status, TraceContextExt},
};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::{Dispatch, Span, dispatcher, trace_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::{distinct, name, score};
use crate::event::Event;

/// A server span, which ends when this is dropped.
pub struct Trace {
    root: PhaseSpan,
    /// Whether it is exported and sampled, so that attributes are worth making.
    is_recording: bool,
    capture_prompts: bool,
}

/// A step of a request. Their names are what operators search for, so they stay as they are.
#[derive(Clone, Copy)]
pub enum Phase {
    Read,
    Admit,
    Scan,
    Classify,
    Judge,
    Decide,
    Forward,
    Respond,
}

/// A span that ends when it is dropped.
pub struct PhaseSpan(Span);

/// What the GenAI conventions say of a call.
pub struct Call<'a> {
    pub provider: &'static str,
    pub operation: Option<&'static str>,
    pub model: Option<&'a str>,
    pub is_stream: bool,
}

impl Trace {
    /// The most bytes of a captured prompt, since spans wait in memory for the collector.
    pub const MAX_PROMPT: usize = 16_000;

    pub(super) fn start(
        bridge: Option<&Dispatch>,
        headers: &HeaderMap,
        route: &'static str,
        capture_prompts: bool,
    ) -> Self {
        let root = || trace_span!(parent: None, "request", otel.name = route, otel.kind = "server", http.route = route);
        let Some(bridge) = bridge else {
            return Self { root: PhaseSpan(root()), is_recording: false, capture_prompts };
        };
        let root = dispatcher::with_default(bridge, root);
        // It fails only for a span that has already started.
        let _ = root.set_parent(
            TraceContextPropagator::new().extract_with_context(&Context::new(), &HeaderExtractor(headers)),
        );
        let is_recording = root.context().span().is_recording();
        Self { root: PhaseSpan(root), is_recording, capture_prompts }
    }

    pub fn phase(&self, phase: Phase) -> PhaseSpan {
        let parent = &self.root.0;
        let start = || match phase {
            Phase::Read => trace_span!(parent: parent, "read"),
            Phase::Admit => trace_span!(parent: parent, "limits"),
            Phase::Scan => trace_span!(parent: parent, "scan"),
            Phase::Classify => trace_span!(parent: parent, "classify"),
            Phase::Judge => trace_span!(parent: parent, "judge"),
            Phase::Decide => trace_span!(parent: parent, "decide"),
            Phase::Forward => trace_span!(parent: parent, "upstream", otel.kind = "client"),
            Phase::Respond => trace_span!(parent: parent, "validate"),
        };
        PhaseSpan(
            parent.with_subscriber(|(_, own)| dispatcher::with_default(own, start)).unwrap_or(Span::none()),
        )
    }

    pub fn request(&self, request_id: &str, app: &str, call: Call) {
        if !self.is_recording {
            return;
        }
        self.set("promptgate.request_id", name(request_id));
        self.set("promptgate.app", app.to_owned());
        self.set("gen_ai.provider.name", call.provider);
        call.operation.into_iter().for_each(|operation| self.set("gen_ai.operation.name", operation));
        call.model.into_iter().for_each(|model| self.set("gen_ai.request.model", name(model)));
        if call.is_stream {
            self.set("gen_ai.request.stream", true);
        }
    }

    /// Records the prompt, but only if the operator asked for prompts to be captured.
    pub fn prompt(&self, text: impl FnOnce() -> String) {
        if !self.is_recording || !self.capture_prompts {
            return;
        }
        let text = text();
        let content = &text[..text.floor_char_boundary(Self::MAX_PROMPT)];
        let messages = serde_json::json!([{"role": "user", "parts": [{"type": "text", "content": content}]}]);
        self.set("gen_ai.input.messages", messages.to_string());
    }

    pub fn usage(&self, input: u64, output: u64) {
        for (key, count) in [("gen_ai.usage.input_tokens", input), ("gen_ai.usage.output_tokens", output)] {
            self.set(key, count.try_into().unwrap_or(i64::MAX));
        }
    }

    /// Records a decision, without any of its text.
    pub fn event(&self, event: &Event) {
        if !self.is_recording {
            return;
        }
        let decision = &event.decision;
        let rules = distinct(event, |finding| &finding.rule).into_iter().map(|rule| rule.to_owned().into());
        self.set("promptgate.event.type", decision.kind.as_str());
        self.set("promptgate.direction", decision.direction.as_str());
        self.set("promptgate.action", decision.action.as_str());
        self.set("promptgate.blocked", decision.blocked);
        self.set("promptgate.score", score(event));
        self.set("promptgate.rules", Value::Array(Array::String(rules.collect())));
    }

    /// The status that the client got. A refusal is the gateway at work, so only 5xx is an error.
    pub fn status(&self, status: u16) {
        self.set("http.response.status_code", i64::from(status));
        if self.is_recording && status >= 500 {
            self.set("error.type", status.to_string());
            self.root.0.set_status(Status::error(""));
        }
    }

    fn set(&self, key: impl Into<Key>, value: impl Into<Value>) {
        if self.is_recording {
            self.root.0.set_attribute(key, value);
        }
    }
}

impl PhaseSpan {
    /// Makes this span the parent of an outgoing request.
    pub fn inject(&self, headers: &mut HeaderMap) {
        let Some(context) =
            (!self.0.is_none()).then(|| self.0.context()).filter(|it| it.span().span_context().is_valid())
        else {
            return;
        };
        headers.remove("tracestate");
        TraceContextPropagator::new().inject_context(&context, &mut HeaderInjector(headers));
        if headers.get("tracestate").is_some_and(|state| state.is_empty()) {
            headers.remove("tracestate");
        }
    }
}

impl Drop for PhaseSpan {
    /// A closing span tells its parent through the thread's default subscriber, which must then be its own.
    fn drop(&mut self) {
        if let Some(own) = self.0.with_subscriber(|(_, own)| own.clone()) {
            dispatcher::with_default(&own, || self.0 = Span::none());
        }
    }
}
