//! The release binary against nginx: `cargo bench --bench proxy [-- NAME...]`. docs/performance.md lists the names.
//!
//! It needs Linux, two cores, `taskset`, `wrk` and `nginx`. The proxy has the first core to itself; wrk, the
//! canned upstream and this program share the last. All traffic stays on loopback.

mod client;
#[path = "../common/mod.rs"]
mod common;
mod probes;
mod proxies;
mod replies;
mod timings;
mod upstream;
mod wire;
mod workloads;
mod wrk;

use common::Prose;
use replies::Replies;
use workloads::Requests;

const WORKLOADS: [&str; 6] = ["small", "history", "new", "burst", "agent", "paced"];
const SECTIONS: [&str; 8] = ["cpu", "scan", "latency", "cores", "footprint", "streams", "pacing", "large"];
/// These take minutes, so they run only when named.
const LONG_SECTIONS: [&str; 2] = ["scale", "users"];

fn main() {
    // `cargo test --benches` runs this too, without arguments.
    if std::env::args().len() == 1 {
        return;
    }
    let names: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let known = [&WORKLOADS[..], &SECTIONS, &LONG_SECTIONS].concat();
    assert!(names.iter().all(|name| known.contains(&&**name)), "the names are: {known:?}");
    let is_named = |name: &&str| names.iter().any(|named| named == name);
    let named_workloads: Vec<_> = WORKLOADS.into_iter().filter(is_named).collect();
    let mut sections: Vec<_> = SECTIONS.into_iter().chain(LONG_SECTIONS).filter(is_named).collect();
    if sections.is_empty() {
        sections.extend(if names.is_empty() { &SECTIONS[..] } else { &["cpu"] });
    }

    proxies::pin_this_program();
    let descriptors = rlimit::increase_nofile_limit(1 << 20).unwrap() as usize;
    let mut prose = Prose::load();
    let upstream = &upstream::start(Replies::new(&mut prose));
    let requests = &mut Requests::new(prose);
    let workloads = |requests: &mut Requests, usual: &[&'static str]| {
        let ids = if named_workloads.is_empty() { usual } else { &named_workloads };
        ids.iter().map(|id| requests.workload(id)).collect::<Vec<_>>()
    };
    for section in sections {
        match section {
            "cpu" => timings::cpu(upstream, &workloads(requests, &WORKLOADS)),
            "scan" => timings::guard_api(upstream, &[requests.scans(), requests.workload("small")]),
            "latency" => timings::latency(upstream, &workloads(requests, &["small"])),
            "cores" => timings::cores(upstream, &workloads(requests, &["small", "new"])),
            "footprint" => probes::footprint(upstream),
            "streams" => probes::open_streams(upstream, requests, 5_000, descriptors),
            "scale" => probes::open_streams(upstream, requests, 20_000, descriptors),
            "pacing" => probes::pacing(upstream, requests),
            "large" => probes::large_prompts(upstream, requests),
            _ => probes::many_users(upstream),
        }
        println!();
    }
}
