//! The cost of each step, in process: `cargo bench --features criterion --bench steps`.

mod common;

use std::hint::black_box;

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use criterion::{Criterion, Throughput};
use promptgate::{Config, Role, Scanner, internals};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut measure = |name: &str, bytes: usize, step: &dyn Fn() -> usize| {
        let mut group = criterion.benchmark_group("steps");
        group
            .throughput(Throughput::BytesDecimal(bytes as u64))
            .bench_function(name, |it| it.iter(|| black_box(step())));
    };
    let mut prose = common::Prose::load();

    let request = common::request(&prose.history(100), "Thanks", false);
    measure("parse 100 messages", request.len(), &|| internals::parse_request(&request));

    let text = prose.take(100_000);
    measure("normalise", text.len(), &|| internals::normalise(&text));
    let (folded, count_literals) = (text.to_lowercase().replace('\n', " "), internals::literal_counter());
    measure("find literals", folded.len(), &|| count_literals(folded.as_bytes()));
    for kind in [AhoCorasickKind::DFA, AhoCorasickKind::ContiguousNFA] {
        let automaton = AhoCorasick::builder().kind(Some(kind)).build(internals::rule_literals()).unwrap();
        let count = || automaton.find_overlapping_iter(&folded).count();
        measure(&format!("find literals with aho-corasick's {kind:?}"), folded.len(), &count);
    }
    for (name, config) in
        [("normalise and rules", "detect.classifier = false"), ("normalise, rules and classifier", "")]
    {
        let scanner = Scanner::new(&Config::parse(config).unwrap()).unwrap();
        measure(name, text.len(), &|| scanner.scan(&text, Role::User).findings.len());
    }

    let (policy, events) = (internals::Policy::new("", &prose.take(2_000)), prose.events(200));
    let burst = events.concat();
    measure("validate 200 events at once", burst.len(), &|| policy.chat_stream([burst.as_bytes()]).len());
    measure("validate 200 events one by one", burst.len(), &|| {
        policy.chat_stream(events.iter().map(String::as_bytes)).len()
    });
    criterion.final_summary();
}
