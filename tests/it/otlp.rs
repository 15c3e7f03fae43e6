//! What an OpenTelemetry collector receives, decoded from the wire.

use std::io::Read;

use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    common::v1::{KeyValue, any_value::Value},
    metrics::v1::{Metric, metric::Data, number_data_point},
    trace::v1::{ResourceSpans, Span, span::SpanKind},
};
use prost::Message;

use crate::support::{probes::*, *};

const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT_ID: &str = "00f067aa0ba902b7";

struct Observed {
    gateway: Gateway,
    upstream: Upstream,
    collector: Upstream,
}

impl Observed {
    async fn start(variables: &[(&str, &str)]) -> Self {
        let upstream = Upstream::saying("Lisbon.").await;
        let accepted = Reply { headers: vec![("grpc-status", "0".into())], ..Reply::json("") };
        let collector = Upstream::start(move |_| accepted.clone()).await;
        let gateway = Gateway::start_with(&upstream.url, "", |command| {
            command.env("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.trim_end_matches("/v1"));
            command.envs(variables.iter().copied());
        });
        Self { gateway: gateway.await, upstream, collector }
    }

    /// Shutting down sends whatever is waiting.
    async fn stop(&mut self) {
        self.gateway.signal("TERM");
        assert!(self.gateway.exited().await.success());
    }

    /// The messages sent to paths that hold `word`, without gRPC framing or compression.
    fn messages<M: Message + Default>(&self, word: &str) -> Vec<M> {
        let decode = |call: &Received| {
            let (mut body, mut compressed) = (&call.body[..], call.headers.contains_key("content-encoding"));
            if call.headers["content-type"] == "application/grpc" {
                assert_eq!(body[1..5], (body.len() as u32 - 5).to_be_bytes());
                (compressed, body) = (body[0] == 1, &body[5..]);
            }
            let mut plain = Vec::new();
            if compressed {
                flate2::read::GzDecoder::new(body).read_to_end(&mut plain).unwrap();
                body = &plain;
            }
            M::decode(body).unwrap()
        };
        self.collector.received().iter().filter(|call| call.path.contains(word)).map(decode).collect()
    }

    fn batches(&self) -> Vec<ResourceSpans> {
        self.messages::<ExportTraceServiceRequest>("trace")
            .into_iter()
            .flat_map(|it| it.resource_spans)
            .collect()
    }

    fn spans(&self) -> Vec<Span> {
        self.batches().into_iter().flat_map(|it| it.scope_spans).flat_map(|it| it.spans).collect()
    }

    fn root(&self) -> Span {
        self.spans().into_iter().find(|span| span.kind() == SpanKind::Server).unwrap()
    }

    fn metric(&self, name: &str) -> Data {
        let last = self.messages::<ExportMetricsServiceRequest>("metrics").pop().unwrap();
        let mut metrics =
            last.resource_metrics.into_iter().flat_map(|it| it.scope_metrics).flat_map(|it| it.metrics);
        metrics.find(|metric: &Metric| metric.name == name).unwrap().data.unwrap()
    }
}

/// Empty if the attribute is absent.
fn attribute(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        other => other.map(|value| format!("{value:?}")).unwrap_or_default(),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn a_trace_continues_from_the_client_to_the_upstream_with_a_span_for_each_step() {
    let mut observed = Observed::start(&[("OTEL_EXPORTER_OTLP_HEADERS", "x-team=blue")]).await;
    let parent = format!("00-{TRACE_ID}-{PARENT_ID}-01");
    let answer = observed.gateway.ask_with(&[("traceparent", &parent), ("tracestate", "a=b")], HELLO).await;
    observed.stop().await;

    let (root, mut steps) = (observed.root(), observed.spans());
    assert!(steps.iter().all(|span| hex(&span.trace_id) == TRACE_ID));
    assert_eq!(hex(&root.parent_span_id), PARENT_ID);
    steps.retain(|span| span.parent_span_id == root.span_id);
    let names: Vec<_> = steps.iter().map(|span| &*span.name).collect();
    assert_eq!(names, ["read", "limits", "scan", "decide", "upstream", "validate"]);

    let (call, sent) = (&steps[4], observed.upstream.last().headers);
    assert_eq!(call.kind(), SpanKind::Client);
    assert_eq!(sent["traceparent"], format!("00-{TRACE_ID}-{}-01", hex(&call.span_id)));
    assert_eq!(sent["tracestate"], "a=b");
    for (key, value) in [
        ("gen_ai.operation.name", "chat"),
        ("gen_ai.provider.name", "openai"),
        ("gen_ai.request.model", "test-model"),
        ("gen_ai.usage.input_tokens", "11"),
        ("gen_ai.usage.output_tokens", "7"),
        ("http.response.status_code", "200"),
        ("promptgate.request_id", answer.header("x-promptgate-request-id")),
    ] {
        assert_eq!(attribute(&root.attributes, key), value, "{key}");
    }
    assert_eq!(
        attribute(&observed.batches()[0].resource.as_ref().unwrap().attributes, "service.name"),
        "promptgate"
    );
    assert_eq!(observed.collector.last().headers["x-team"], "blue");
}

#[tokio::test]
async fn a_block_is_traced_with_its_prompt_only_if_that_is_asked_for() {
    for capture in ["false", "true"] {
        let mut observed =
            Observed::start(&[("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", capture)]).await;
        let key = fake_key(3);
        observed.gateway.ask(Api::Chat, &format!("{ATTACK} {key} {CLIENT_KEY}"), false).await;
        observed.stop().await;
        assert_eq!(attribute(&observed.root().attributes, "promptgate.event.type"), "blocked");
        let all = format!("{:?}", observed.spans());
        assert_eq!(all.contains("previous instructions"), capture == "true");
        assert!(!all.contains(&key[12..]) && !all.contains(CLIENT_KEY));
    }
}

#[tokio::test]
async fn traces_and_metrics_arrive_over_each_protocol() {
    for (protocol, compression) in
        [("http/protobuf", ""), ("http/protobuf", "gzip"), ("grpc", ""), ("grpc", "gzip")]
    {
        let mut observed = Observed::start(&[
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_COMPRESSION", compression),
            ("OTEL_SERVICE_NAME", "edge"),
        ])
        .await;
        for _ in 0..3 {
            observed.gateway.ask(Api::Messages, HELLO, true).await;
        }
        observed.stop().await;

        assert_eq!(attribute(&observed.root().attributes, "gen_ai.usage.output_tokens"), "7");
        assert_eq!(
            attribute(&observed.batches()[0].resource.as_ref().unwrap().attributes, "service.name"),
            "edge"
        );
        let Data::Sum(requests) = observed.metric("promptgate.requests") else { panic!("not a sum") };
        assert_eq!(requests.data_points[0].value, Some(number_data_point::Value::AsInt(3)));
        assert_eq!(attribute(&requests.data_points[0].attributes, "status"), "200");
        let Data::Histogram(latency) = observed.metric("promptgate.added_latency") else {
            panic!("not a histogram")
        };
        assert_eq!(latency.data_points[0].count, 3);
        assert!(!observed.gateway.output().contains("cannot export"));
    }
}

#[tokio::test]
async fn json_reaches_an_endpoint_that_has_no_scheme() {
    let collector = Upstream::start(|_| Reply::json("{}")).await;
    let address = collector.url.trim_start_matches("http://").trim_end_matches("/v1");
    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", address), ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")];
    let mut observed = Observed::start(&variables).await;
    observed.gateway.ask(Api::Chat, HELLO, false).await;
    observed.stop().await;
    for (path, key) in [("/v1/traces", "resourceSpans"), ("/v1/metrics", "resourceMetrics")] {
        let call = collector.received().into_iter().find(|call| call.path == path).unwrap();
        assert_eq!(call.headers["content-type"], "application/json");
        assert!(call.json()[key][0].is_object(), "{}", call.text());
    }
}

#[tokio::test]
async fn no_variable_stops_the_gateway() {
    let nonsense = [
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "5s"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "thrift"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "a b,=,%zz=%0a"),
        ("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "soon"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "99999999999999"),
        ("OTEL_BSP_SCHEDULE_DELAY", "-1"),
        ("OTEL_METRIC_EXPORT_INTERVAL", "0"),
        ("OTEL_TRACES_SAMPLER", "xray"),
        ("OTEL_RESOURCE_ATTRIBUTES", ",,=,a"),
    ];
    let no_certificate = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "https://127.0.0.1:1"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "absent.pem"),
    ];
    for (variables, warning, exports) in [
        (&nonsense[..], "OTEL_EXPORTER_OTLP_TIMEOUT", true),
        (&[("OTEL_EXPORTER_OTLP_ENDPOINT", "not a URL")], "OTEL_EXPORTER_OTLP_ENDPOINT", false),
        (&no_certificate, "absent.pem", false),
    ] {
        let mut observed = Observed::start(variables).await;
        assert_eq!(observed.gateway.ask(Api::Chat, HELLO, false).await.status, 200);
        observed.gateway.wait_for_output(warning).await;
        observed.stop().await;
        assert_eq!(!observed.spans().is_empty(), exports, "{warning}");
    }
}

#[tokio::test]
async fn nothing_is_recorded_when_off_or_unsampled_and_the_context_still_passes() {
    for (disabled, flags) in [("true", "01"), ("false", "00")] {
        let mut observed = Observed::start(&[("OTEL_SDK_DISABLED", disabled)]).await;
        observed
            .gateway
            .ask_with(&[("traceparent", &format!("00-{TRACE_ID}-{PARENT_ID}-{flags}"))], HELLO)
            .await;
        observed.stop().await;
        let sent = observed.upstream.last().headers["traceparent"].to_str().unwrap().to_owned();
        assert!(sent.contains(TRACE_ID) && sent.ends_with(flags), "{sent}");
        assert!(observed.spans().is_empty());
        assert_eq!(observed.collector.received().is_empty(), disabled == "true");
    }
}

#[tokio::test]
async fn a_dead_collector_holds_up_neither_requests_nor_shutdown() {
    for accepts in [false, true] {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = format!("http://{}", socket.local_addr().unwrap());
        let _refusing_or_silent = if accepts { Ok(socket.listen(16).unwrap()) } else { Err(socket) };
        // The timeout is far longer than the test's patience, so any wait for the collector fails it.
        let mut observed = Observed::start(&[
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
            ("OTEL_BSP_SCHEDULE_DELAY", "10"),
            ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
        ])
        .await;
        assert_eq!(admitted(&[&observed.gateway], 40).await, 40);
        if !accepts {
            observed.gateway.wait_for_output("cannot export").await;
            assert!(observed.gateway.metric("otlp_errors_total").await > 0.0);
        }
        observed.stop().await;
    }
}
