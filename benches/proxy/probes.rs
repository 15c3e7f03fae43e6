//! Measurements that need no load generator: start-up, memory, token delay and large prompts.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use crate::{
    common::{Prose, request},
    proxies::Proxy,
    upstream::{PACE, SENT},
};

const OPEN_STREAMS: usize = 5_000;

/// Sends a request and waits for its status, which must be 200.
pub fn call(address: SocketAddr, reply: &str, body: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let head = format!(
        "POST /v1/chat/completions HTTP/1.1\r\nhost: bench\r\nx-reply: {reply}\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    socket.write_all([&head, body].concat().as_bytes()).unwrap();
    let mut status = [0; 12];
    socket.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    socket
}

pub fn footprint(upstream: SocketAddr, body: &str) {
    let mut starts: Vec<_> = (0..9).map(|_| Proxy::promptgate(upstream).ready_after).collect();
    starts.sort();
    let gateway = Proxy::promptgate(upstream);
    std::thread::sleep(Duration::from_secs(1));
    println!(
        "- First answer {:.0?} after starting (median of 9); {:.0} MB idle.",
        starts[4],
        gateway.megabytes("VmRSS")
    );
    let streams: Vec<_> = (0..OPEN_STREAMS).map(|_| call(gateway.address, "open", body)).collect();
    std::thread::sleep(Duration::from_secs(1));
    println!("- {} open streams, 100 events into each: {:.0} MB.", streams.len(), gateway.megabytes("VmRSS"));
}

pub fn pacing(upstream: SocketAddr, body: &str) {
    let delays = token_delays(&Proxy::promptgate(upstream), body);
    let held = delays.iter().filter(|delay| **delay > PACE / 2).count();
    println!(
        "- A token every {PACE:?}: delayed by {}; {held} of {} waited for a later one.",
        spread(&delays),
        delays.len()
    );
}

pub fn large_prompts(upstream: SocketAddr, streamed: &str, prose: &mut Prose) {
    let text = prose.take(100_000);
    let body = |copies: usize| {
        request(&[], &format!("Ticket {}. {}", fastrand::u32(..), text.repeat(copies)), false)
    };
    for copies in [1, 10, 100] {
        let gateway = Proxy::promptgate(upstream);
        let idle = gateway.megabytes("VmHWM");
        let time = |body: String| {
            let started = Instant::now();
            call(gateway.address, "whole", &body);
            started.elapsed()
        };
        let mut times: Vec<_> = (0..5).map(|_| time(body(copies))).collect();
        times.sort();
        let more = gateway.megabytes("VmHWM") - idle;
        println!(
            "- {} KB of new text: {:.1?} (median of 5), and {more:.0} MB more at the peak.",
            copies * 100,
            times[2]
        );
    }

    let (gateway, done) = (Proxy::promptgate(upstream), AtomicBool::new(false));
    let delays = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..100)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .for_each(|_| drop(call(gateway.address, "whole", &body(100))))
        });
        let delays = token_delays(&gateway, streamed);
        done.store(true, Ordering::Relaxed);
        delays
    });
    println!(
        "- A paced stream beside one 10 MB prompt after another, on the same core: delayed by {}.",
        spread(&delays)
    );
}

/// How long each event of a paced stream took from the upstream to the client, sorted.
fn token_delays(gateway: &Proxy, body: &str) -> Vec<Duration> {
    let mut arrivals = Vec::new();
    for line in BufReader::new(call(gateway.address, "paced", body)).lines().map(Result::unwrap) {
        if line.starts_with("data: [DONE]") {
            break;
        }
        arrivals.extend(line.starts_with("data:").then(Instant::now));
    }
    let mut delays: Vec<_> =
        arrivals.iter().zip(&*SENT.lock().unwrap()).map(|(arrived, sent)| *arrived - *sent).collect();
    delays.sort();
    delays
}

fn spread(sorted: &[Duration]) -> String {
    let at = |percent: usize| sorted[(sorted.len() - 1) * percent / 100];
    format!("{:.2?} at the median, {:.1?} at p99 and {:.1?} at most", at(50), at(99), at(100))
}
