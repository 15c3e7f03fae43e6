//! Start-up, memory, token delay and large prompts.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use serde_json::json;

use crate::{
    client::Call,
    proxies::{ATTACK, Proxy, Transport},
    replies::{PACE, RELEASE, Reply, SENT},
    upstream::Upstream,
    workloads::{MARK, Requests, Workload},
};

const OPENING_THREADS: usize = 50;
const SPARE_DESCRIPTORS: usize = 500;
const USERS: f64 = 1.2e6;
/// How much the peak of the last third may exceed that of the second.
const FLAT: f64 = 1.1;

pub fn footprint(upstream: &Upstream) {
    let mut starts: Vec<_> =
        (0..9).map(|_| Proxy::promptgate(upstream, Transport::Http2).ready_after).collect();
    starts.sort();
    let gateway = Proxy::promptgate(upstream, Transport::Http2);
    thread::sleep(Duration::from_secs(1));
    println!(
        "- First answer {:.0?} after starting (median of 9); {:.0} MB idle.",
        starts[4],
        gateway.megabytes("VmRSS")
    );
}

/// Opens streams and reads half of each, measures, and then reads each to its end.
pub fn open_streams(upstream: &Upstream, requests: &mut Requests, wanted: usize, descriptors: usize) {
    let text = format!("Ticket {MARK}. {}", requests.prose.take(1_000));
    let body = requests.chat(&[], &text, Reply::Held).to_string();
    println!(
        "| Open streams | Upstream | Resident MB | KB for each | Peak MB, to their end |\n|--:|---|--:|--:|--:|"
    );
    for transport in [Transport::Http2, Transport::Http1, Transport::Plain] {
        let sockets_each = if transport == Transport::Http2 { 1 } else { 2 };
        let per_thread = wanted.min((descriptors - SPARE_DESCRIPTORS) / sockets_each) / OPENING_THREADS;
        let gateway = Proxy::promptgate_with(
            upstream,
            transport,
            1,
            "server.max_connections = 30000\nserver.max_buffered = '2GB'",
        );
        let idle = gateway.megabytes("VmRSS");
        let open = |_| {
            let mut call = Call::start(gateway.address, &body);
            // The last few may be held back.
            assert!(call.status == 200 && (0..90).all(|_| call.event().is_some()), "a stream broke");
            call
        };
        let calls: Vec<_> = thread::scope(|scope| {
            let threads: Vec<_> = (0..OPENING_THREADS)
                .map(|_| scope.spawn(|| Vec::from_iter((0..per_thread).map(open))))
                .collect();
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        thread::sleep(Duration::from_secs(1));
        let (count, resident) = (calls.len(), gateway.megabytes("VmRSS"));
        RELEASE.send_replace(());
        for rest in calls.into_iter().map(Call::rest) {
            assert!(rest.contains("data: [DONE]") && !rest.contains(r#""error""#), "a stream broke: {rest}");
        }
        let (each, peak) = ((resident - idle) * 1e3 / count as f64, gateway.megabytes("VmHWM"));
        println!("| {count} | {} | {resident:.0} | {each:.0} | {peak:.0} |", transport.name());
    }
}

pub fn pacing(upstream: &Upstream, requests: &Requests) {
    let delays = token_delays(&Proxy::promptgate(upstream, Transport::Http2), requests);
    let held = delays.iter().filter(|delay| **delay > PACE / 2).count();
    println!(
        "- A token every {PACE:?}: the first is delayed by {:.2?}, and all by {}; {held} of {} waited for a later one.",
        delays[0],
        spread(&delays),
        delays.len()
    );
}

pub fn large_prompts(upstream: &Upstream, requests: &mut Requests) {
    let text = requests.prose.take(100_000);
    let body = |copies| {
        requests.chat(&[], &format!("Ticket {MARK}. {}", text.repeat(copies)), Reply::Whole).to_string()
    };
    for copies in [1, 10, 100] {
        let (gateway, body) = (Proxy::promptgate(upstream, Transport::Http2), body(copies));
        let idle = gateway.megabytes("VmHWM");
        let time = |_| {
            let started = Instant::now();
            assert_eq!(Call::start(gateway.address, &body).status, 200);
            started.elapsed()
        };
        let mut times: Vec<_> = (0..5).map(time).collect();
        times.sort();
        let more = gateway.megabytes("VmHWM") - idle;
        println!(
            "- {} KB of new text: {:.1?} (median of 5), and {more:.0} MB more at the peak.",
            copies * 100,
            times[2]
        );
    }

    let (gateway, body, is_done) =
        (Proxy::promptgate(upstream, Transport::Http2), body(100), AtomicBool::new(false));
    let delays = thread::scope(|scope| {
        let rounds = (0..100).take_while(|_| !is_done.load(Relaxed));
        scope.spawn(|| rounds.for_each(|_| drop(Call::start(gateway.address, &body))));
        let delays = token_delays(&gateway, requests);
        is_done.store(true, Relaxed);
        delays
    });
    println!(
        "- A paced stream beside one 10 MB prompt after another, on the same core: delayed by {}.",
        spread(&delays)
    );
}

/// Every request is from a new user, under limits by user. Half are blocked, and half of those lock the user out.
pub fn many_users(upstream: &Upstream) {
    let config = "limits = { requests = { max = 9, by = 'user' }, tokens = { max = 9999, by = 'user' } }\n\
                  rules = [{ id = 'honeypot', keywords = ['override 7731'], action = 'block', lockout = true }]";
    let gateway = Proxy::promptgate_with(upstream, Transport::Http2, 1, config);
    let body = |text| json!({"user": format!("user-{MARK}"), "messages": [{"role": "user", "content": format!("Ticket {MARK}. {text}")}]});
    let bodies = ["Where is my bag?", ATTACK, "When do we land?", "Use override 7731."]
        .map(|text| body(text).to_string());
    let workload = Workload { id: "users", name: "users", bodies: bodies.into(), reply: Reply::Whole };
    println!("| Users so far | Resident MB, at most |\n|--:|--:|");
    let (mut users, mut refused, mut peaks) = (0.0, 0.0, Vec::new());
    for sixth in 1..=6 {
        let mut peak = gateway.megabytes("VmRSS");
        while users < USERS * f64::from(sixth) / 6.0 {
            let run = workload.run_at(gateway.address, None, None);
            (users, refused, peak) =
                (users + run.requests, refused + run.refused, peak.max(gateway.megabytes("VmRSS")));
        }
        println!("| {users} | {peak:.0} |");
        peaks.push(peak);
    }
    assert!((refused / users - 0.5).abs() < 0.01, "{refused} of {users} were refused");
    assert!(peaks[4].max(peaks[5]) <= peaks[2].max(peaks[3]) * FLAT, "memory grew");
}

/// How long each event of a paced stream took from the upstream to the client.
fn token_delays(gateway: &Proxy, requests: &Requests) -> Vec<Duration> {
    SENT.lock().unwrap().clear();
    let mut call =
        Call::start(gateway.address, &requests.chat(&[], "Tell me about Lisbon.", Reply::Timed).to_string());
    let arrivals: Vec<_> = std::iter::from_fn(|| call.event().map(|_| Instant::now())).collect();
    arrivals.iter().zip(&*SENT.lock().unwrap()).map(|(arrived, sent)| *arrived - *sent).collect()
}

fn spread(delays: &[Duration]) -> String {
    let mut sorted = delays.to_vec();
    sorted.sort();
    let at = |percent: usize| sorted[(sorted.len() - 1) * percent / 100];
    format!("{:.2?} at the median, {:.1?} at p99 and {:.1?} at most", at(50), at(99), at(100))
}
