//! The gateway's figures. Every label value comes from the code or the config, never from a client.

use std::time::Duration;

use http::StatusCode;
use opentelemetry::metrics::Meter;

use super::{
    distinct,
    instruments::{Family, Instrument, Timings},
};
use crate::event::{Event, EventKind};

/// Declares each instrument once, for the struct, its constructor and the list that is reported.
macro_rules! instruments {
    ($($name:ident: $kind:ty = $make:ident($($argument:expr),+);)+) => {
        /// Everything that is counted, for `/metrics` and for OTLP.
        pub struct Metrics {
            $($name: $kind),+
        }

        impl Metrics {
            fn empty() -> Self {
                Self { $($name: <$kind>::$make(stringify!($name), $($argument),+)),+ }
            }

            fn instruments(&self) -> impl Iterator<Item = &dyn Instrument> {
                [$(&self.$name as &dyn Instrument),+].into_iter()
            }
        }
    };
}

instruments! {
    build_info: Family<1> = gauge(["version"], "Always 1; the label gives the version.");
    requests: Family<3> = counter(["app", "route", "status"], "Requests answered.");
    added_latency: Timings = new("Time that the gateway added to a request.");
    hold_back: Timings = new("Time that streamed text was held back.");
    events: Family<3> = counter(["app", "type", "direction"], "Requests that were not clean.");
    decisions: Family<4> = counter(
        ["app", "rule", "action", "blocked"],
        "Events that a rule took part in, by the action that the policy called for."
    );
    not_inspected: Family<2> = counter(["app", "direction"], "Requests and replies that could not be read.");
    tokens: Family<2> = counter(["app", "type"], "Tokens used.");
    upstream_errors: Family<1> = counter(["kind"], "Failed exchanges with the upstream.");
    shed: Family<1> = counter(["reason"], "Requests and connections turned away for lack of room.");
    judge_calls: Family<1> = counter(["outcome"], "Questions to the judge that the cache could not answer.");
    judge_cache_hits: Family<0> = counter([], "Questions answered by an earlier or a shared call.");
    judge_duration: Timings = new("Time spent waiting for the judge.");
    judge_tokens: Family<1> = counter(["type"], "Tokens that the judge reported using.");
    remote_classifier_calls: Family<1> = counter(["outcome"], "Batches sent to the remote classifier.");
    remote_classifier_windows: Family<0> = counter([], "Inputs in those batches.");
    remote_classifier_cache_hits: Family<0> = counter([], "Texts whose scores were stored.");
    remote_classifier_duration: Timings = new("Time spent waiting for a batch to be scored.");
    redis_up: Family<0> = gauge([], "Whether limits and strikes are being shared through Redis.");
    redis_errors: Family<0> = counter([], "Redis commands and connections that failed or timed out.");
    redis_fallbacks: Family<0> = counter([], "Requests decided by local counters because Redis was away.");
    events_dropped: Family<0> = counter([], "Events that never reached the audit store.");
    audit_errors: Family<0> = counter([], "Failed operations on the audit store.");
    audit_reopens: Family<0> = counter([], "Times that the SQLite file was found deleted or replaced.");
    alerts: Family<1> = counter(["outcome"], "Webhook alerts.");
    otlp_errors: Family<0> = counter([], "Failed attempts to reach the OpenTelemetry collector.");
    reloads: Family<1> = counter(["outcome"], "Attempts to reload the config.");
}

impl Metrics {
    pub fn new() -> Self {
        let metrics = Self::empty();
        metrics.build_info.set([env!("CARGO_PKG_VERSION")], 1);
        // Prometheus sees no increase in a series that first appears as 1.
        metrics.events_dropped.add([], 0);
        metrics.audit_errors.add([], 0);
        metrics.audit_reopens.add([], 0);
        metrics.judge_cache_hits.add([], 0);
        ["confirmed", "cleared", "failed"]
            .into_iter()
            .for_each(|outcome| metrics.judge_calls.add([outcome], 0));
        ["ok", "failed"].into_iter().for_each(|outcome| metrics.reloads.add([outcome], 0));
        metrics
    }

    /// The Prometheus text format, version 0.0.4.
    pub fn render(&self) -> String {
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = self.instruments().try_for_each(|instrument| instrument.render(&mut page));
        page
    }

    pub(super) fn export(&self, meter: &Meter) {
        self.instruments().for_each(|instrument| instrument.export(meter));
    }

    pub fn request(&self, app: &str, route: &'static str, status: u16, added_latency: Duration) {
        let status = StatusCode::from_u16(status);
        self.requests.add([app, route, status.as_ref().map_or("other", StatusCode::as_str)], 1);
        self.added_latency.record(added_latency);
    }

    pub fn event(&self, event: &Event) {
        let (app, decision) = (&*event.app, &event.decision);
        self.events.add([app, decision.kind.as_str(), decision.direction.as_str()], 1);
        if decision.kind == EventKind::NotInspected {
            self.not_inspected.add([app, decision.direction.as_str()], 1);
        }
        let blocked = if decision.blocked { "true" } else { "false" };
        for rule in distinct(event, |finding| &finding.rule) {
            self.decisions.add([app, rule, decision.action.as_str(), blocked], 1);
        }
    }

    pub fn held(&self, duration: Duration) {
        self.hold_back.record(duration);
    }

    pub fn upstream_error(&self, kind: &'static str) {
        self.upstream_errors.add([kind], 1);
    }

    pub fn tokens(&self, app: &str, input: u64, output: u64) {
        self.tokens.add([app, "input"], input);
        self.tokens.add([app, "output"], output);
    }

    pub fn events_dropped(&self, count: u64) {
        self.events_dropped.add([], count);
    }

    pub fn audit_error(&self) {
        self.audit_errors.add([], 1);
    }

    pub fn audit_reopened(&self) {
        self.audit_reopens.add([], 1);
    }

    pub fn reload(&self, ok: bool) {
        self.reloads.add([if ok { "ok" } else { "failed" }], 1);
    }

    pub fn shed(&self, reason: &'static str) {
        self.shed.add([reason], 1);
    }

    pub fn judge(&self, outcome: &'static str, waited: Duration) {
        self.judge_calls.add([outcome], 1);
        self.judge_duration.record(waited);
    }

    pub fn judge_cached(&self) {
        self.judge_cache_hits.add([], 1);
    }

    pub fn judge_tokens(&self, input: u64, output: u64) {
        self.judge_tokens.add(["input"], input);
        self.judge_tokens.add(["output"], output);
    }

    pub fn remote_classifier(&self, ok: bool, windows: u64, waited: Duration) {
        self.remote_classifier_calls.add([if ok { "ok" } else { "failed" }], 1);
        self.remote_classifier_windows.add([], windows);
        self.remote_classifier_duration.record(waited);
    }

    pub fn remote_classifier_cached(&self, texts: u64) {
        self.remote_classifier_cache_hits.add([], texts);
    }

    /// The first call makes the Redis series appear.
    pub fn redis_up(&self, up: bool) {
        self.redis_up.set([], up.into());
        self.redis_errors.add([], 0);
        self.redis_fallbacks.add([], 0);
    }

    pub fn redis_error(&self) {
        self.redis_errors.add([], 1);
    }

    pub fn redis_fallback(&self) {
        self.redis_fallbacks.add([], 1);
    }

    pub(super) fn alert(&self, outcome: &'static str) {
        self.alerts.add([outcome], 1);
    }

    pub(super) fn otlp_error(&self) {
        self.otlp_errors.add([], 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_counts_once_for_each_rule_and_lends_no_label_of_the_clients() {
        let metrics = Metrics::new();
        metrics.event(&super::super::sample_event("chosen-by-client"));
        let page = metrics.render();
        let line =
            r#"promptgate_decisions_total{app="default",rule="override",action="block",blocked="true"} 1"#;
        assert!(page.lines().any(|found| found == line), "{page}");
        assert!(!page.contains("chosen-by-client") && !page.contains("redis"));
    }
}
