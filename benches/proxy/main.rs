//! The release binary against nginx: `cargo bench --bench proxy [-- SECTION...]`, where a section is `cpu`,
//! `latency`, `footprint`, `pacing` or `large`.
//!
//! It needs Linux, two cores, `taskset`, `wrk` and `nginx`. The proxy has core 0 to itself; wrk, the canned
//! upstream and this program share core 1. All traffic stays on loopback.

#[path = "../common/mod.rs"]
mod common;
mod probes;
mod proxies;
mod upstream;
mod wrk;

use common::{Prose, request};
use proxies::Proxy;
use wrk::{Load, Measured};

/// Each proxy runs this often in turn, and its median run is reported.
const ROUNDS: usize = 3;
/// Different texts for each workload. A counter at `MARK` makes each request new besides.
const TEXTS: usize = 20;
const MARK: &str = "@COUNTER@";

fn main() {
    let sections: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let wants = |section: &str| sections.is_empty() || sections.iter().any(|wanted| wanted == section);
    proxies::pin_this_program();
    rlimit::increase_nofile_limit(1 << 20).unwrap();
    let mut prose = Prose::load();
    let upstream = upstream::start(&mut prose);

    let history = prose.history(100);
    let mut load = |history: &[_], bytes, reply: &'static str| {
        let body = |_| request(history, &format!("Ticket {MARK}. {}", prose.take(bytes)), reply == "burst");
        Load { bodies: (0..TEXTS).map(body).collect(), reply }
    };
    let workloads = [
        ("1 KB prompt, 1 KB reply", load(&[], 1_000, "whole")),
        ("100 KB of history already seen, plus a new 1 KB turn", load(&history, 1_000, "whole")),
        ("100 KB of new user text", load(&[], 100_000, "whole")),
        ("1 KB prompt, reply streamed as 200 events in one burst", load(&[], 1_000, "burst")),
    ];
    let proxies = [Proxy::nginx(upstream), Proxy::promptgate(upstream)];

    if wants("cpu") {
        println!(
            "| Workload | nginx, µs CPU | promptgate, µs CPU | Ratio | nginx, req/s | promptgate, req/s | promptgate, peak MB |"
        );
        println!("|---|--:|--:|--:|--:|--:|--:|");
        for (name, load) in &workloads {
            let [nginx, ours] =
                median_runs(&proxies, |proxy| load.run(proxy.address, Some(proxy), None), |run| run.cpu_us);
            let (ratio, peak) = (ours.cpu_us / nginx.cpu_us, proxies[1].megabytes("VmHWM"));
            println!(
                "| {name} | {:.0} | {:.0} | {ratio:.2} | {:.0} | {:.0} | {peak:.0} |",
                nginx.cpu_us, ours.cpu_us, nginx.rate, ours.rate
            );
        }
    }
    if wants("latency") {
        println!(
            "\n| At half of promptgate's full load | req/s | nginx adds p50, p99 (ms) | promptgate adds p50, p99 (ms) |\n|---|--:|--:|--:|"
        );
        for (name, load) in &workloads {
            let rate = Some(load.run(proxies[1].address, None, None).rate / 2.0);
            let direct = load.run(upstream, None, rate);
            let [nginx, ours] =
                median_runs(&proxies, |proxy| load.run(proxy.address, None, rate), |run| run.p99_ms);
            let added = |run: &Measured| {
                format!("{:.2}, {:.2}", run.p50_ms - direct.p50_ms, run.p99_ms - direct.p99_ms)
            };
            println!("| {name} | {:.0} | {} | {} |", ours.rate, added(&nginx), added(&ours));
        }
    }
    println!();
    let streamed = request(&[], &prose.take(1_000), true);
    if wants("footprint") {
        probes::footprint(upstream, &streamed);
    }
    if wants("pacing") {
        probes::pacing(upstream, &streamed);
    }
    if wants("large") {
        probes::large_prompts(upstream, &streamed, &mut prose);
    }
}

fn median_runs(
    proxies: &[Proxy; 2],
    run: impl Fn(&Proxy) -> Measured,
    by: impl Fn(&Measured) -> f64,
) -> [Measured; 2] {
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        runs.iter_mut().zip(proxies).for_each(|(runs, proxy)| runs.push(run(proxy)));
    }
    runs.map(|mut runs| {
        runs.sort_by(|a, b| by(a).total_cmp(&by(b)));
        runs.swap_remove(ROUNDS / 2)
    })
}
