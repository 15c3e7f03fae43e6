//! OpenTelemetry export, set up by the standard `OTEL_*` variables.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use opentelemetry::{KeyValue, metrics::MeterProvider, trace::TracerProvider};
use opentelemetry_sdk::{Resource, metrics::SdkMeterProvider, trace::SdkTracerProvider};
use tokio::sync::oneshot;
use tracing::Dispatch;
use tracing_subscriber::prelude::*;

use super::{
    Metrics, Trace,
    endpoint::{metric_exporter, span_processor, variable},
};

const NAME: &str = "promptgate";
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);

/// The exporters. The default has none.
#[derive(Default)]
pub struct Otel {
    traces: Option<(SdkTracerProvider, Dispatch)>,
    meters: Option<SdkMeterProvider>,
    capture_prompts: bool,
}

impl Otel {
    /// Must be called inside the runtime. The SDK reads the variables for sampling, batching and headers.
    pub fn from_env(metrics: &Arc<Metrics>) -> Self {
        let capture = variable("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT").unwrap_or_default();
        let capture_prompts = matches!(&*capture.to_lowercase(), "true" | "span_only" | "span_and_event");
        let mut otel = Self { capture_prompts, ..Self::default() };

        if let Some(processor) = span_processor(metrics) {
            let builder = SdkTracerProvider::builder().with_resource(resource());
            let provider = builder.with_span_processor(processor).build();
            let bridge = tracing_opentelemetry::layer().with_tracer(provider.tracer(NAME));
            let bridge = bridge
                .with_location(false)
                .with_threads(false)
                .with_target(false)
                .with_tracked_inactivity(false);
            let only_spans =
                tracing_subscriber::filter::filter_fn(|it| it.is_span() && it.target().starts_with(NAME));
            otel.traces =
                Some((provider, Dispatch::new(tracing_subscriber::registry().with(bridge).with(only_spans))));
        }
        if let Some(exporter) = metric_exporter(metrics) {
            let builder = SdkMeterProvider::builder().with_resource(resource());
            let provider = builder.with_periodic_exporter(exporter).build();
            metrics.export(&provider.meter(NAME));
            otel.meters = Some(provider);
        }
        otel
    }

    /// Starts a request's trace, under the one in its headers if there is one.
    pub fn trace(&self, headers: &HeaderMap, route: &'static str) -> Trace {
        Trace::start(self.traces.as_ref().map(|(_, bridge)| bridge), headers, route, self.capture_prompts)
    }

    /// Sends what is still waiting, and gives up after a few seconds.
    pub async fn shutdown(&self) {
        // Not `spawn_blocking`: the runtime would wait for those threads when it stops.
        fn on_a_thread<T>(work: impl FnOnce() -> T + Send + 'static) -> oneshot::Receiver<()> {
            let (done, finished) = oneshot::channel();
            std::thread::spawn(move || {
                work();
                done.send(())
            });
            finished
        }
        let traces = self.traces.clone().map(|(provider, _)| on_a_thread(move || provider.shutdown()));
        let meters = self.meters.clone().map(|provider| on_a_thread(move || provider.shutdown()));
        let both = futures_util::future::join_all(traces.into_iter().chain(meters));
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, both).await.is_err() {
            tracing::warn!("the OpenTelemetry collector did not take the last traces and metrics in time");
        }
    }
}

fn resource() -> Resource {
    let detected = Resource::builder().build();
    let named = detected
        .get(&"service.name".into())
        .is_some_and(|name| !name.as_str().starts_with("unknown_service"));
    let mut builder = Resource::builder();
    if !named {
        builder = builder.with_service_name(NAME);
    }
    if detected.get(&"service.version".into()).is_none() {
        builder = builder.with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    }
    builder.build()
}
