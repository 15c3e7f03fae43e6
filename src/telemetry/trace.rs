//! One request's spans.

use http::HeaderMap;
use opentelemetry::{
    Array, Context, KeyValue, Value,
    propagation::TextMapPropagator,
    trace::{Span as _, SpanKind, Status, TraceContextExt, Tracer},
};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::{
    propagation::TraceContextPropagator,
    trace::{SdkTracer, Span},
};

use super::{distinct, name, score};
use crate::event::Event;

/// A server span, with a child for each step. They end when this is dropped. The default records nothing.
#[derive(Default)]
pub struct Trace(Option<Box<Spans>>);

struct Spans {
    // Declared first, so that it ends before its parent.
    step: Option<Span>,
    root: Span,
    tracer: SdkTracer,
    route: &'static str,
    capture_prompts: bool,
}

impl Trace {
    /// The most bytes of a captured prompt, since spans wait in memory for the collector.
    pub const MAX_PROMPT: usize = 16_000;

    pub(super) fn start(
        tracer: &SdkTracer,
        headers: &HeaderMap,
        route: &'static str,
        capture_prompts: bool,
    ) -> Self {
        let parent =
            TraceContextPropagator::new().extract_with_context(&Context::new(), &HeaderExtractor(headers));
        let root = tracer
            .span_builder(route)
            .with_kind(SpanKind::Server)
            .with_attributes([KeyValue::new("http.route", route)])
            .start_with_context(tracer, &parent);
        Self(Some(Box::new(Spans { step: None, root, tracer: tracer.clone(), route, capture_prompts })))
    }

    /// Ends the step under way and starts the next.
    pub fn step(&mut self, name: &'static str) {
        let Some(spans) = self.recording() else { return };
        spans.step = None;
        let kind = if name == "upstream" { SpanKind::Client } else { SpanKind::Internal };
        let builder = spans.tracer.span_builder(name).with_kind(kind);
        spans.step = Some(builder.start_with_context(&spans.tracer, &under(&spans.root)));
    }

    /// Makes the step under way the parent of an outgoing request.
    pub fn inject(&self, headers: &mut HeaderMap) {
        let Some(spans) = &self.0 else { return };
        headers.remove("tracestate");
        let context = under(spans.step.as_ref().unwrap_or(&spans.root));
        TraceContextPropagator::new().inject_context(&context, &mut HeaderInjector(headers));
        if headers.get("tracestate").is_some_and(|state| state.is_empty()) {
            headers.remove("tracestate");
        }
    }

    pub fn request(&mut self, request_id: &str, app: &str, provider: &'static str, model: Option<&str>) {
        let Some(Spans { root, route, .. }) = self.recording() else { return };
        root.set_attributes([
            KeyValue::new("promptgate.request_id", name(request_id)),
            KeyValue::new("promptgate.app", app.to_owned()),
            KeyValue::new("gen_ai.provider.name", provider),
        ]);
        root.set_attributes(
            operation(route).map(|operation| KeyValue::new("gen_ai.operation.name", operation)),
        );
        root.set_attributes(model.map(|model| KeyValue::new("gen_ai.request.model", name(model))));
    }

    /// Records the prompt, but only if the operator asked for prompts to be captured.
    pub fn prompt(&mut self, text: impl FnOnce() -> String) {
        let Some(spans) = self.recording().filter(|spans| spans.capture_prompts) else { return };
        let text = text();
        let content = &text[..text.floor_char_boundary(Self::MAX_PROMPT)];
        let messages = serde_json::json!([{"role": "user", "parts": [{"type": "text", "content": content}]}]);
        spans.root.set_attribute(KeyValue::new("gen_ai.input.messages", messages.to_string()));
    }

    pub fn usage(&mut self, input: u64, output: u64) {
        let Some(spans) = self.recording() else { return };
        let counts = [("gen_ai.usage.input_tokens", input), ("gen_ai.usage.output_tokens", output)];
        spans.root.set_attributes(
            counts.map(|(key, count)| KeyValue::new(key, count.try_into().unwrap_or(i64::MAX))),
        );
    }

    /// Records a decision, without any of its text.
    pub fn event(&mut self, event: &Event) {
        let Some(spans) = self.recording() else { return };
        let decision = &event.decision;
        let rules = distinct(event, |finding| &finding.rule).into_iter().map(|rule| rule.to_owned().into());
        spans.root.set_attributes([
            KeyValue::new("promptgate.event.type", decision.kind.as_str()),
            KeyValue::new("promptgate.direction", decision.direction.as_str()),
            KeyValue::new("promptgate.action", decision.action.as_str()),
            KeyValue::new("promptgate.blocked", decision.blocked),
            KeyValue::new("promptgate.score", score(event)),
            KeyValue::new("promptgate.rules", Value::Array(Array::String(rules.collect()))),
        ]);
    }

    /// The status that the client got. A refusal is the gateway at work, so only 5xx is an error.
    pub fn status(&mut self, status: u16) {
        let Some(spans) = self.recording() else { return };
        spans.root.set_attribute(KeyValue::new("http.response.status_code", i64::from(status)));
        if status >= 500 {
            spans.root.set_attribute(KeyValue::new("error.type", status.to_string()));
            spans.root.set_status(Status::error(""));
        }
    }

    fn recording(&mut self) -> Option<&mut Spans> {
        self.0.as_deref_mut().filter(|spans| spans.root.is_recording())
    }
}

fn under(span: &Span) -> Context {
    Context::new().with_remote_span_context(span.span_context().clone())
}

/// The GenAI conventions' name for what a route does.
fn operation(route: &str) -> Option<&'static str> {
    let names = [
        ("chat", "chat"),
        ("messages", "chat"),
        ("responses", "chat"),
        ("completions", "text_completion"),
        ("embeddings", "embeddings"),
    ];
    names.into_iter().find(|(word, _)| route.contains(word)).map(|(_, operation)| operation)
}
