//! Where OpenTelemetry's signals go, by the standard `OTEL_*` variables.
//!
//! A platform often sets them for every process, so no value may stop the gateway. As the standard asks, a bad
//! one gets a warning and its default. Where there is no safe default, that signal is not exported.

use std::{net::IpAddr, path::PathBuf, sync::Arc, time::Duration};

use http::Uri;
use opentelemetry_otlp::{
    ExporterBuildError, MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig,
};
use opentelemetry_sdk::trace::{BatchConfigBuilder, BatchSpanProcessor};

use super::{Metrics, collector::Collector};

const DEFAULT_TIMEOUT_MILLIS: u32 = 10_000;
/// The SDK allocates the whole queue of spans at once.
const MAX_QUEUE: usize = 100_000;

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

struct Signal {
    /// As it is written in variable names.
    name: &'static str,
    http_path: &'static str,
    grpc_path: &'static str,
}

const TRACES: Signal = Signal {
    name: "TRACES",
    http_path: "/v1/traces",
    grpc_path: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
};
const METRICS: Signal = Signal {
    name: "METRICS",
    http_path: "/v1/metrics",
    grpc_path: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/// The exporter of traces, if they are to be exported and can be.
pub(super) fn span_processor(metrics: &Arc<Metrics>) -> Option<BatchSpanProcessor> {
    let exporter = exporter(&TRACES, SpanExporter::builder().with_http(), |it| it.build(), metrics)?;
    let mut config = BatchConfigBuilder::default();
    let queue = variable("OTEL_BSP_MAX_QUEUE_SIZE").and_then(|size| size.parse::<usize>().ok());
    if queue.is_some_and(|size| size > MAX_QUEUE) {
        tracing::warn!("OTEL_BSP_MAX_QUEUE_SIZE is too large; using {MAX_QUEUE}");
        config = config.with_max_queue_size(MAX_QUEUE);
    }
    Some(BatchSpanProcessor::builder(exporter).with_batch_config(config.build()).build())
}

/// The exporter of metrics, if they are to be exported and can be.
pub(super) fn metric_exporter(metrics: &Arc<Metrics>) -> Option<MetricExporter> {
    exporter(&METRICS, MetricExporter::builder().with_http(), |it| it.build(), metrics)
}

fn exporter<B: WithExportConfig + WithHttpConfig, E>(
    signal: &Signal,
    builder: B,
    build: impl FnOnce(B) -> Result<E, ExporterBuildError>,
    metrics: &Arc<Metrics>,
) -> Option<E> {
    let name = signal.name.to_lowercase();
    let target = Target::read(signal, variable, |warning| tracing::warn!("OpenTelemetry {name}: {warning}"))?;
    let is_grpc = target.transport == Transport::Grpc;
    let collector =
        Collector::new(&target.url, is_grpc, target.ca_file.as_deref(), target.timeout, metrics.clone());
    // gRPC is the same message in a frame, which `Collector` adds.
    let protocol =
        if target.transport == Transport::Json { Protocol::HttpJson } else { Protocol::HttpBinary };
    let builder =
        builder.with_protocol(protocol).with_endpoint(target.url.to_string()).with_timeout(target.timeout);
    collector
        .and_then(|collector| build(builder.with_http_client(collector)).map_err(|cause| cause.to_string()))
        .inspect_err(|cause| tracing::warn!(cause, "OpenTelemetry {name} are not exported"))
        .ok()
}

#[derive(Clone, Copy, PartialEq)]
enum Transport {
    Protobuf,
    Json,
    Grpc,
}

/// Where one signal goes.
struct Target {
    url: Uri,
    transport: Transport,
    ca_file: Option<PathBuf>,
    timeout: Duration,
}

impl Target {
    /// `None` unless an endpoint is set or the `otlp` exporter is asked for.
    fn read(
        signal: &Signal,
        variable: impl Fn(&str) -> Option<String>,
        mut warn: impl FnMut(String),
    ) -> Option<Self> {
        let named = |name: String| variable(&name).map(|value| (name, value));
        let own = |key: &str| named(format!("OTEL_EXPORTER_OTLP_{}_{key}", signal.name));
        let setting = |key: &str| own(key).or_else(|| named(format!("OTEL_EXPORTER_OTLP_{key}")));
        if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            return None;
        }
        match named(format!("OTEL_{}_EXPORTER", signal.name)) {
            Some((_, list)) if list.split(',').any(|it| it.trim().eq_ignore_ascii_case("otlp")) => {}
            Some((name, list)) if !list.eq_ignore_ascii_case("none") => {
                warn(format!("not exported, since {name} does not name `otlp`, the only exporter"));
                return None;
            }
            None if setting("ENDPOINT").is_some() => {}
            _ => return None,
        }
        let transport =
            setting("PROTOCOL").map_or(Transport::Protobuf, |(name, value)| match &*value.to_lowercase() {
                "http/protobuf" => Transport::Protobuf,
                "http/json" => Transport::Json,
                "grpc" => Transport::Grpc,
                _ => {
                    warn(format!("{name} is not grpc, http/protobuf or http/json; using http/protobuf"));
                    Transport::Protobuf
                }
            });
        let millis =
            setting("TIMEOUT").map_or(DEFAULT_TIMEOUT_MILLIS, |(name, value)| match value.parse::<u64>() {
                // The standard reads 0 as no limit.
                Ok(millis) => millis.try_into().ok().filter(|millis| *millis > 0).unwrap_or(u32::MAX),
                Err(_) => {
                    warn(format!("{name} is not a number of milliseconds; using {DEFAULT_TIMEOUT_MILLIS}"));
                    DEFAULT_TIMEOUT_MILLIS
                }
            });
        let (default, path) = match transport {
            Transport::Grpc => ("http://localhost:4317", signal.grpc_path),
            _ => ("http://localhost:4318", signal.http_path),
        };
        let (name, endpoint) = setting("ENDPOINT").unwrap_or_else(|| (String::new(), default.into()));
        let url = match own("ENDPOINT") {
            Some(_) if transport != Transport::Grpc => endpoint,
            _ => format!("{}{path}", endpoint.trim_end_matches('/')),
        };
        let insecure = setting("INSECURE").map(|(_, value)| value.eq_ignore_ascii_case("true"));
        let Some(url) = with_scheme(&url, insecure) else {
            // The value is not repeated: it may hold a password.
            warn(format!("not exported, since {name} is not an http or https URL"));
            return None;
        };
        let ca_file = setting("CERTIFICATE").map(|(_, path)| path.into());
        Some(Self { url, transport, ca_file, timeout: Duration::from_millis(millis.into()) })
    }
}

/// The standard lets a gRPC endpoint be a bare host and port, which means TLS unless it is declared insecure. The
/// same is done for HTTP. A collector on this machine hardly ever has a certificate, so there the default is plain.
fn with_scheme(url: &str, insecure: Option<bool>) -> Option<Uri> {
    let parse = |url: &str| {
        let is_usable =
            |url: &Uri| matches!(url.scheme_str(), Some("http" | "https")) && url.host() > Some("");
        url.parse::<Uri>().ok().filter(is_usable)
    };
    let bare = url.strip_prefix("dns:///").unwrap_or(url);
    if bare.contains("://") {
        return parse(bare);
    }
    let plain = parse(&format!("http://{bare}"))?;
    let host = plain.host()?.trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    if insecure.unwrap_or(is_local) { Some(plain) } else { parse(&format!("https://{bare}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where traces go, and the warnings.
    fn read(variables: &str) -> (Option<String>, String) {
        let variable = |name: &str| {
            let name = name.replace("OTEL_EXPORTER_OTLP_", "");
            variables
                .split(' ')
                .find_map(|pair| Some(pair.strip_prefix(&name)?.strip_prefix('=')?.to_owned()))
        };
        let mut warnings = String::new();
        let target = Target::read(&TRACES, variable, |warning| warnings += &warning);
        (target.map(|target| target.url.to_string()), warnings)
    }

    #[test]
    fn the_standard_variables_choose_the_target() {
        let grpc = |base: &str| format!("{base}{}", TRACES.grpc_path);
        for (variables, expected) in [
            ("", None),
            ("OTEL_SERVICE_NAME=x METRICS_ENDPOINT=http://c", None),
            ("ENDPOINT=http://c OTEL_SDK_DISABLED=TRUE", None),
            ("ENDPOINT=http://c OTEL_TRACES_EXPORTER=none", None),
            ("OTEL_TRACES_EXPORTER=otlp", Some("http://localhost:4318/v1/traces")),
            ("ENDPOINT=https://c/otlp/ PROTOCOL=http/json", Some("https://c/otlp/v1/traces")),
            ("ENDPOINT=http://c TRACES_ENDPOINT=http://d/in", Some("http://d/in")),
            ("TRACES_ENDPOINT=http://c:4317 PROTOCOL=grpc", Some(&*grpc("http://c:4317"))),
            ("ENDPOINT=c:4317 PROTOCOL=grpc", Some(&*grpc("https://c:4317"))),
            ("ENDPOINT=dns:///c:4317 PROTOCOL=grpc INSECURE=true", Some(&*grpc("http://c:4317"))),
            ("ENDPOINT=[::1]:4318", Some("http://[::1]:4318/v1/traces")),
            ("ENDPOINT=localhost:4318 INSECURE=false", Some("https://localhost:4318/v1/traces")),
        ] {
            assert_eq!(read(variables), (expected.map(String::from), String::new()), "{variables}");
        }
    }

    #[test]
    fn a_bad_variable_is_named_in_a_warning() {
        for (variables, exports, named) in [
            ("TRACES_ENDPOINT=unix:///run/otel.sock", false, "OTLP_TRACES_ENDPOINT"),
            ("ENDPOINT=http://c OTEL_TRACES_EXPORTER=zipkin", false, "OTEL_TRACES_EXPORTER"),
            ("ENDPOINT=http://c PROTOCOL=thrift", true, "OTLP_PROTOCOL"),
            ("ENDPOINT=http://c TIMEOUT=5s", true, "OTLP_TIMEOUT"),
        ] {
            let (url, warnings) = read(variables);
            assert!(url.is_some() == exports && warnings.contains(named), "{variables}: {warnings}");
        }
    }
}
