//! Counters and histograms that are recorded once and read by both Prometheus and OTLP.

use std::{
    fmt::{self, Write},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, Meter},
};

pub(super) trait Instrument {
    /// Writes the Prometheus text format.
    fn render(&self, page: &mut String) -> fmt::Result;
    /// Reports to an OpenTelemetry meter from now on.
    fn export(&self, meter: &Meter);
}

/// A counter or gauge with `N` labels. Only the first use of a set of labels allocates or waits.
pub(super) struct Family<const N: usize> {
    name: &'static str,
    help: &'static str,
    labels: [&'static str; N],
    gauge: bool,
    /// Sorted by label values.
    series: Arc<ArcSwap<Vec<Arc<Series<N>>>>>,
}

struct Series<const N: usize> {
    labels: [String; N],
    value: AtomicU64,
}

impl<const N: usize> Family<N> {
    pub fn counter(name: &'static str, labels: [&'static str; N], help: &'static str) -> Self {
        Self { name, help, labels, gauge: false, series: Arc::default() }
    }

    pub fn gauge(name: &'static str, labels: [&'static str; N], help: &'static str) -> Self {
        Self { gauge: true, ..Self::counter(name, labels, help) }
    }

    pub fn add(&self, labels: [&str; N], amount: u64) {
        self.with(labels, |value| _ = value.fetch_add(amount, Relaxed));
    }

    pub fn set(&self, labels: [&str; N], to: u64) {
        self.with(labels, |value| value.store(to, Relaxed));
    }

    fn with(&self, labels: [&str; N], change: impl FnOnce(&AtomicU64)) {
        let search = |all: &[Arc<Series<N>>]| {
            all.binary_search_by(|series| series.labels.iter().map(String::as_str).cmp(labels))
        };
        loop {
            let all = self.series.load();
            match search(&all) {
                Ok(at) => return change(&all[at].value),
                Err(at) => {
                    let mut grown = Vec::clone(&all);
                    grown.insert(at, Arc::new(Series { labels: labels.map(Into::into), value: 0.into() }));
                    self.series.compare_and_swap(&all, Arc::new(grown));
                }
            }
        }
    }
}

impl<const N: usize> Instrument for Family<N> {
    fn render(&self, page: &mut String) -> fmt::Result {
        let all = self.series.load();
        if all.is_empty() {
            return Ok(());
        }
        let (suffix, kind) = if self.gauge { ("", "gauge") } else { ("_total", "counter") };
        let name = format!("promptgate_{}{suffix}", self.name);
        writeln!(page, "# HELP {name} {}\n# TYPE {name} {kind}", self.help)?;
        for series in all.iter() {
            page.push_str(&name);
            for (at, (label, value)) in self.labels.iter().zip(&series.labels).enumerate() {
                let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
                write!(page, "{}{label}=\"{value}\"", if at == 0 { '{' } else { ',' })?;
            }
            writeln!(page, "{} {}", if N > 0 { "}" } else { "" }, series.value.load(Relaxed))?;
        }
        Ok(())
    }

    fn export(&self, meter: &Meter) {
        let (all, labels) = (self.series.clone(), self.labels);
        let observe = move |observer: &dyn AsyncInstrument<u64>| {
            for series in all.load().iter() {
                let pairs = labels.iter().zip(&series.labels);
                let attributes: Vec<_> =
                    pairs.map(|(label, value)| KeyValue::new(*label, value.clone())).collect();
                observer.observe(series.value.load(Relaxed), &attributes);
            }
        };
        let name = format!("promptgate.{}", self.name);
        if self.gauge {
            meter.u64_observable_gauge(name).with_description(self.help).with_callback(observe).build();
        } else {
            meter.u64_observable_counter(name).with_description(self.help).with_callback(observe).build();
        }
    }
}

/// Upper bounds in seconds, from a cached scan to a slow judge.
const BOUNDS: [f64; 18] = [
    0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0, 30.0,
];

/// A histogram of durations.
pub(super) struct Timings {
    name: &'static str,
    help: &'static str,
    buckets: [AtomicU64; BOUNDS.len() + 1],
    micros: AtomicU64,
    /// OpenTelemetry cannot read a histogram afterwards, as it can a counter.
    exported: OnceLock<opentelemetry::metrics::Histogram<f64>>,
}

impl Timings {
    pub fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, help, buckets: Default::default(), micros: 0.into(), exported: OnceLock::new() }
    }

    pub fn record(&self, duration: Duration) {
        let seconds = duration.as_secs_f64();
        self.buckets[BOUNDS.partition_point(|bound| *bound < seconds)].fetch_add(1, Relaxed);
        self.micros.fetch_add((seconds * 1e6).round() as u64, Relaxed);
        if let Some(histogram) = self.exported.get() {
            histogram.record(seconds, &[]);
        }
    }
}

impl Instrument for Timings {
    fn render(&self, page: &mut String) -> fmt::Result {
        let name = format!("promptgate_{}_seconds", self.name);
        writeln!(page, "# HELP {name} {}\n# TYPE {name} histogram", self.help)?;
        let mut count = 0;
        for (at, bucket) in self.buckets.iter().enumerate() {
            count += bucket.load(Relaxed);
            let bound = BOUNDS.get(at).map_or("+Inf".into(), f64::to_string);
            writeln!(page, "{name}_bucket{{le=\"{bound}\"}} {count}")?;
        }
        writeln!(page, "{name}_sum {}\n{name}_count {count}", self.micros.load(Relaxed) as f64 / 1e6)
    }

    fn export(&self, meter: &Meter) {
        let histogram = meter.f64_histogram(format!("promptgate.{}", self.name)).with_description(self.help);
        self.exported.get_or_init(|| histogram.with_unit("s").with_boundaries(BOUNDS.into()).build());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(instrument: &dyn Instrument) -> String {
        let mut page = String::new();
        instrument.render(&mut page).unwrap();
        page
    }

    #[test]
    fn no_count_is_lost_while_series_are_being_added() {
        let family = Family::counter("things", ["n"], "Things.");
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..200).for_each(|n| family.add([&n.to_string()], 1)));
            }
        });
        assert_eq!(page(&family).lines().filter(|line| line.ends_with("} 4")).count(), 200);
    }

    #[test]
    fn label_values_are_escaped() {
        let family = Family::counter("things", ["a", "b"], "Things.");
        family.add(["x\"\n\\", "y"], 2);
        assert_eq!(page(&family).lines().last(), Some(r#"promptgate_things_total{a="x\"\n\\",b="y"} 2"#));
    }

    #[test]
    fn buckets_are_cumulative_and_include_their_bound() {
        let timings = Timings::new("wait", "Waits.");
        [1, 2, 60_000].into_iter().for_each(|millis| timings.record(Duration::from_millis(millis)));
        let page = page(&timings);
        for line in ["\"0.0005\"} 0", "\"0.001\"} 1", "\"30\"} 2", "\"+Inf\"} 3", "_sum 60.003", "_count 3"] {
            assert!(page.contains(&format!("{line}\n")), "{line} in {page}");
        }
    }
}
