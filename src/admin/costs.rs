//! What the outside models have cost since this process started.

use serde::Serialize;

use crate::telemetry::Metrics;

#[derive(Serialize)]
pub struct Cost {
    /// `judge` or `remote_classifier`.
    pub model: &'static str,
    pub calls: u64,
    pub failures: u64,
    /// Texts whose verdict was already known.
    pub cache_hits: u64,
    /// The time spent waiting for calls, added up.
    pub seconds: f64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub windows: u64,
}

/// One for each model that has been needed. The figures are read from the metrics page, so that the two always agree.
pub fn costs(metrics: &Metrics) -> Vec<Cost> {
    let page = metrics.render();
    let costs = ["judge", "remote_classifier"].map(|model| {
        let sum = |name: &str, label: &str| -> f64 {
            let prefix = format!("promptgate_{model}_{name}");
            let samples = page.lines().filter_map(|line| line.strip_prefix(&prefix)?.rsplit_once(' '));
            let values = samples
                .filter(|(labels, _)| labels.contains(label))
                .filter_map(|(_, it)| it.parse::<f64>().ok());
            values.fold(0.0, |sum, value| sum + value)
        };
        let count = |name, label| sum(name, label) as u64;
        Cost {
            model,
            calls: count("calls_total", ""),
            failures: count("calls_total", "\"failed\""),
            cache_hits: count("cache_hits_total", ""),
            seconds: sum("duration_seconds_sum", ""),
            input_tokens: count("tokens_total", "\"input\""),
            output_tokens: count("tokens_total", "\"output\""),
            windows: count("windows_total", ""),
        }
    });
    costs.into_iter().filter(|cost| cost.calls + cost.cache_hits > 0).collect()
}
