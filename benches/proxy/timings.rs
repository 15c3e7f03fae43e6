//! CPU, latency and throughput under load. The proxies take turns, so that a noisy spell hits them alike.

use crate::{
    client::Call,
    proxies::{CORES, Proxy, Transport},
    replies::Reply,
    upstream::Upstream,
    workloads::Workload,
    wrk::Measured,
};

const ROUNDS: usize = 3;

/// For each contestant, its run in each round.
fn interleaved<T>(contestants: &[T], run: impl Fn(&T) -> Measured) -> Vec<Vec<Measured>> {
    let mut runs: Vec<Vec<_>> = contestants.iter().map(|_| Vec::new()).collect();
    for _ in 0..ROUNDS {
        runs.iter_mut().zip(contestants).for_each(|(runs, contestant)| runs.push(run(contestant)));
    }
    runs
}

/// The median, and the range in brackets.
fn spread(values: impl Iterator<Item = f64>, decimals: usize) -> String {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let [least, median, most] = [0, values.len() / 2, values.len() - 1].map(|at| values[at]);
    format!("{median:.decimals$} ({least:.decimals$} to {most:.decimals$})")
}

/// nginx first.
fn contestants(upstream: &Upstream) -> (Vec<&'static str>, Vec<Proxy>) {
    let ours = [Transport::Http2, Transport::Http1].map(|it| (it.name(), Proxy::promptgate(upstream, it)));
    let litellm =
        std::env::var("LITELLM").ok().map(|program| ("LiteLLM", Proxy::litellm(upstream, &program)));
    [("nginx", Proxy::nginx(upstream))].into_iter().chain(ours).chain(litellm).unzip()
}

/// A refusal or a withheld call would be cheaper than the work that is meant.
fn check_answer(workload: &Workload, proxy: &Proxy) {
    let call = Call::start(proxy.address, &workload.bodies[0]);
    let (status, rest) = (call.status, call.rest());
    let finish = if workload.reply == Reply::ToolCall { r#""tool_calls""# } else { r#""stop""# };
    assert!(
        status == 200 && rest.contains(&format!(r#""finish_reason":{finish}"#)),
        "{}: {status} {rest}",
        workload.id
    );
}

pub fn cpu(upstream: &Upstream, workloads: &[Workload]) {
    let (names, proxies) = contestants(upstream);
    let columns: String = names[1..].iter().map(|name| format!(" {name}, µs | Times nginx's |")).collect();
    println!("| CPU | nginx, µs |{columns}\n|---|--:|{}", "--:|--:|".repeat(names.len() - 1));
    for workload in workloads {
        proxies.iter().for_each(|proxy| check_answer(workload, proxy));
        let runs = interleaved(&proxies, |proxy| workload.run(proxy));
        let micros = |runs: &[Measured]| spread(runs.iter().map(|run| run.cpu_us), 0);
        let cells = runs[1..].iter().map(|own| {
            let ratios = own.iter().zip(&runs[0]).map(|(own, nginx)| own.cpu_us / nginx.cpu_us);
            format!(" {} | {} |", micros(own), spread(ratios, 1))
        });
        println!("| {} | {} |{}", workload.name, micros(&runs[0]), String::from_iter(cells));
    }
    println!("\npromptgate's peak memory: {:.0} MB.", proxies[1].megabytes("VmHWM"));
}

pub fn guard_api(upstream: &Upstream, workloads: &[Workload]) {
    let proxy = Proxy::promptgate(upstream, Transport::Http2);
    for (workload, runs) in workloads.iter().zip(interleaved(workloads, |workload| workload.run(&proxy))) {
        println!("- {}: {} µs of CPU.", workload.name, spread(runs.iter().map(|run| run.cpu_us), 0));
    }
}

pub fn latency(upstream: &Upstream, workloads: &[Workload]) {
    let (names, proxies) = contestants(upstream);
    println!(
        "| At half of promptgate's full load | Through | req/s | Added p50, ms | Added p99, ms |\n|---|---|--:|--:|--:|"
    );
    for workload in workloads {
        let rate = workload.run(&proxies[1]).rate / 2.0;
        let addresses: Vec<_> =
            [upstream.plain].into_iter().chain(proxies[..3].iter().map(|it| it.address)).collect();
        let runs = interleaved(&addresses, |address| workload.run_at(*address, None, Some(rate)));
        for (name, own) in names.iter().zip(&runs[1..]) {
            assert!(own.iter().all(|run| run.refused == 0.0), "{name} answered with errors");
            let added = |of: fn(&Measured) -> f64| {
                spread(own.iter().zip(&runs[0]).map(|(own, direct)| of(own) - of(direct)), 2)
            };
            println!(
                "| {} | {name} | {:.0} | {} | {} |",
                workload.name,
                own[0].rate,
                added(|it| it.p50_ms),
                added(|it| it.p99_ms)
            );
        }
    }
}

pub fn cores(upstream: &Upstream, workloads: &[Workload]) {
    let proxies = [1, CORES.len()].map(|cores| Proxy::promptgate_with(upstream, Transport::Http2, cores, ""));
    println!(
        "| Requests a second | One core | All {}, the last shared with the load |\n|---|--:|--:|",
        CORES.len()
    );
    for workload in workloads {
        let runs = interleaved(&proxies, |proxy| workload.run(proxy));
        let [one, all] = [0, 1].map(|at| spread(runs[at].iter().map(|run| run.rate), 0));
        println!("| {} | {one} | {all} |", workload.name);
    }
}
