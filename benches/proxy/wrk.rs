//! Load from wrk.

use std::{net::SocketAddr, process::Command};

use crate::{MARK, proxies::Proxy};

const SECONDS: &str = "4s";
const CONNECTIONS: usize = 32;

/// Request bodies to send in turn, and the reply that they ask the upstream for.
pub struct Load {
    pub bodies: Vec<String>,
    pub reply: &'static str,
}

pub struct Measured {
    pub rate: f64,
    pub cpu_us: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

impl Load {
    /// As fast as `address` answers, or else at about `rate` requests a second.
    pub fn run(&self, address: SocketAddr, charged: Option<&Proxy>, rate: Option<f64>) -> Measured {
        // wrk has no rate setting, so each connection pauses between its requests, for a random time.
        let connections = rate.map_or(CONNECTIONS, |rate| (rate / 100.0).clamp(4.0, 200.0) as usize);
        let delay = rate.map_or(String::new(), |rate| {
            format!(
                "function delay() return math.random(0, {}) end",
                (2_000.0 * connections as f64 / rate - 1.0).round()
            )
        });
        let halves = self.bodies.iter().map(|body| body.split_once(MARK).unwrap());
        let bodies: String =
            halves.map(|(before, after)| format!("{{[====[{before}]====], [====[{after}]====]}},")).collect();
        let script = format!(
            r#"local bodies, count = {{{bodies}}}, {first}
               local headers = {{["Content-Type"] = "application/json", ["Authorization"] = "Bearer bench", ["X-Reply"] = "{reply}"}}
               function request()
                 count = count + 1
                 local body = bodies[count % #bodies + 1]
                 return wrk.format("POST", nil, headers, body[1] .. count .. body[2])
               end
               {delay}
               function done(summary, latency)
                 local errors = summary.errors
                 local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
                 print("result", summary.requests, summary.duration, failed, latency:percentile(50), latency:percentile(99))
               end"#,
            first = fastrand::u64(1 << 40..1 << 41),
            reply = self.reply,
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, script).unwrap();

        let cpu = || charged.map(Proxy::cpu).unwrap_or_default();
        let before = cpu();
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-d", SECONDS, "-c", &connections.to_string(), "-s"]).arg(file.path());
        let output =
            wrk.arg(format!("http://{address}/v1/chat/completions")).output().expect("wrk is installed");
        let spent = cpu() - before;
        let output = String::from_utf8_lossy(&output.stdout);
        let figures = output.split_once("result").expect("wrk ran to its end").1.split_whitespace();
        let [requests, micros, failed, p50, p99] =
            figures.map(|it| it.parse::<f64>().unwrap()).collect::<Vec<_>>()[..]
        else {
            panic!("{output}")
        };
        assert_eq!(failed, 0.0, "{output}");
        Measured {
            rate: requests / micros * 1e6,
            cpu_us: spent.as_micros() as f64 / requests,
            p50_ms: p50 / 1e3,
            p99_ms: p99 / 1e3,
        }
    }
}
