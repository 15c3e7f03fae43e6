//! Load from wrk.

use std::{net::SocketAddr, process::Command, sync::atomic::Ordering::Relaxed};

use crate::{
    proxies::Proxy,
    replies::{PACED_EVENTS, Reply},
    workloads::{MARK, Workload},
};

const SECONDS: u32 = 2;
const CONNECTIONS: usize = 32;
/// Paced streams last a second each, and mostly wait.
const PACED_CONNECTIONS: usize = 200;

pub struct Measured {
    pub requests: f64,
    pub rate: f64,
    /// For each request, or for each event of a paced stream.
    pub cpu_us: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    /// Answers with an error status.
    pub refused: f64,
}

impl Workload {
    /// As fast as the proxy answers. Any error ends the benchmark.
    pub fn run(&self, proxy: &Proxy) -> Measured {
        let measured = self.run_at(proxy.address, Some(proxy), None);
        assert_eq!(measured.refused, 0.0, "{}: answers with an error status", self.name);
        measured
    }

    /// As fast as `address` answers, or else at about `rate` requests a second.
    pub fn run_at(&self, address: SocketAddr, charged: Option<&Proxy>, rate: Option<f64>) -> Measured {
        let at_full_load = if self.reply == Reply::Paced { PACED_CONNECTIONS } else { CONNECTIONS };
        // wrk has no rate setting, so each connection pauses between its requests, for a random time.
        let connections = rate.map_or(at_full_load, |rate| (rate / 100.0).clamp(4.0, 200.0) as usize);
        let longest_pause = rate.map(|rate| (2_000.0 * connections as f64 / rate - 1.0).round());
        let delay = longest_pause.map(|ms| format!("function delay() return math.random(0, {ms}) end"));
        let parts =
            |body: &String| String::from_iter(body.split(MARK).map(|part| format!("[====[{part}]====],")));
        let bodies: String = self.bodies.iter().map(|body| format!("{{{}}},", parts(body))).collect();
        let script = format!(
            r#"local bodies, count = {{{bodies}}}, {first}
               local headers = {{["Content-Type"] = "application/json", ["Authorization"] = "Bearer bench"}}
               function request()
                 count = count + 1
                 return wrk.format("POST", nil, headers, table.concat(bodies[count % #bodies + 1], tostring(count)))
               end
               {delay}
               function done(summary, latency)
                 local errors = summary.errors
                 local broken = errors.connect + errors.read + errors.write + errors.timeout
                 print("result", summary.requests, summary.duration, broken, errors.status, latency:percentile(50), latency:percentile(99))
               end"#,
            first = fastrand::u64(1 << 40..1 << 41),
            delay = delay.unwrap_or_default(),
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, script).unwrap();

        let cpu = || charged.map(Proxy::cpu).unwrap_or_default();
        let (cpu_before, events_before) = (cpu(), PACED_EVENTS.load(Relaxed));
        let mut wrk = Command::new("wrk");
        wrk.args([
            "-t1",
            "--timeout",
            "30",
            "-d",
            &SECONDS.to_string(),
            "-c",
            &connections.to_string(),
            "-s",
        ])
        .arg(file.path());
        let output = wrk.arg(format!("http://{address}{}", self.path())).output().expect("wrk is installed");
        let (spent, events) = (cpu() - cpu_before, PACED_EVENTS.load(Relaxed) - events_before);
        let output = String::from_utf8_lossy(&output.stdout);
        let figures = output.split_once("result").expect("wrk ran to its end").1.split_whitespace();
        let [requests, micros, broken, refused, p50, p99] =
            figures.map(|it| it.parse::<f64>().unwrap()).collect::<Vec<_>>()[..]
        else {
            panic!("{output}")
        };
        assert_eq!(broken, 0.0, "{output}");
        if self.reply == Reply::Paced {
            // The upstream plays out the streams that wrk left, which must not count in the next run.
            std::thread::sleep(std::time::Duration::from_millis(1_200));
        }
        Measured {
            requests,
            rate: requests / micros * 1e6,
            cpu_us: spent.as_micros() as f64
                / if self.reply == Reply::Paced { events as f64 } else { requests },
            p50_ms: p50 / 1e3,
            p99_ms: p99 / 1e3,
            refused,
        }
    }
}
