//! Where OpenTelemetry's signals go, by the standard `OTEL_*` variables.

use std::{path::PathBuf, sync::Arc, time::Duration};

use http::Uri;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};

use super::{Metrics, collector::Collector};

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

pub(super) struct Signal {
    /// As it is written in variable names.
    name: &'static str,
    http_path: &'static str,
    grpc_path: &'static str,
}

pub(super) const TRACES: Signal = Signal {
    name: "TRACES",
    http_path: "/v1/traces",
    grpc_path: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
};
pub(super) const METRICS: Signal = Signal {
    name: "METRICS",
    http_path: "/v1/metrics",
    grpc_path: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/// Where one signal goes.
pub(super) struct Target {
    url: Uri,
    grpc: bool,
    ca_file: Option<PathBuf>,
    timeout: Duration,
}

impl Target {
    /// `None` unless an endpoint is set or the `otlp` exporter is asked for.
    pub fn read(signal: &Signal, variable: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, String> {
        let own = |key: &str| variable(&format!("OTEL_EXPORTER_OTLP_{}_{key}", signal.name));
        let setting = |key: &str| own(key).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{key}")));

        let wanted = match variable(&format!("OTEL_{}_EXPORTER", signal.name)) {
            Some(names) => names.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")),
            None => setting("ENDPOINT").is_some(),
        };
        if !wanted || variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            return Ok(None);
        }
        let grpc = match setting("PROTOCOL").map(|protocol| protocol.to_lowercase()).as_deref() {
            None | Some("http/protobuf") => false,
            Some("grpc") => true,
            Some(other) => {
                return Err(format!(
                    "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc, not `{other}`"
                ));
            }
        };
        let (default, path) = match grpc {
            true => ("http://localhost:4317", signal.grpc_path),
            false => ("http://localhost:4318", signal.http_path),
        };
        let url = own("ENDPOINT").filter(|_| !grpc).unwrap_or_else(|| {
            format!("{}{path}", setting("ENDPOINT").as_deref().unwrap_or(default).trim_end_matches('/'))
        });
        let url = url.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let millis = setting("TIMEOUT").map_or(Ok(10_000), |millis| millis.parse::<u32>());
        let millis = millis.map_err(|_| "OTEL_EXPORTER_OTLP_TIMEOUT must be a number of milliseconds")?;
        Ok(Some(Self {
            url: url
                .ok_or("OTEL_EXPORTER_OTLP_ENDPOINT must be a URL that starts with http:// or https://")?,
            grpc,
            ca_file: setting("CERTIFICATE").map(Into::into),
            // The standard reads 0 as no limit.
            timeout: Duration::from_millis(if millis == 0 { u32::MAX } else { millis }.into()),
        }))
    }

    pub fn configure<B: WithExportConfig + WithHttpConfig>(
        self,
        builder: B,
        metrics: &Arc<Metrics>,
    ) -> Result<B, String> {
        let collector =
            Collector::new(&self.url, self.grpc, self.ca_file.as_deref(), self.timeout, metrics.clone())?;
        Ok(builder
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(self.url.to_string())
            .with_timeout(self.timeout)
            .with_http_client(collector))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn traces_url(variables: &str) -> Result<Option<String>, String> {
        let variable = |name: &str| {
            let name = name.replace("OTEL_EXPORTER_OTLP_", "");
            variables
                .split(' ')
                .find_map(|pair| Some(pair.strip_prefix(&name)?.strip_prefix('=')?.to_owned()))
        };
        Ok(Target::read(&TRACES, variable)?.map(|target| target.url.to_string()))
    }

    #[test]
    fn the_standard_variables_choose_the_target() {
        for (variables, expected) in [
            ("", None),
            ("OTEL_SERVICE_NAME=x METRICS_ENDPOINT=http://c", None),
            ("ENDPOINT=http://c OTEL_SDK_DISABLED=TRUE", None),
            ("ENDPOINT=http://c OTEL_TRACES_EXPORTER=none", None),
            ("OTEL_TRACES_EXPORTER=otlp", Some("http://localhost:4318/v1/traces")),
            ("ENDPOINT=https://c/otlp/", Some("https://c/otlp/v1/traces")),
            ("ENDPOINT=http://c TRACES_ENDPOINT=http://d/in", Some("http://d/in")),
            (
                "TRACES_ENDPOINT=http://c:4317 PROTOCOL=grpc",
                Some("http://c:4317/opentelemetry.proto.collector.trace.v1.TraceService/Export"),
            ),
        ] {
            assert_eq!(traces_url(variables).unwrap().as_deref(), expected, "{variables}");
        }
    }

    #[test]
    fn a_bad_variable_is_named() {
        for (variables, expected) in [
            ("ENDPOINT=c:4317", "_ENDPOINT"),
            ("ENDPOINT=http://c PROTOCOL=http/json", "_PROTOCOL"),
            ("ENDPOINT=http://c TIMEOUT=5s", "_TIMEOUT"),
        ] {
            assert!(traces_url(variables).unwrap_err().contains(expected), "{variables}");
        }
    }
}
