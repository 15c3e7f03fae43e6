//! The real binary under mixed traffic and reloads: `cargo bench --bench soak [-- DURATION [RATE]]`, such as
//! `5m 500`. By default it sends 200 requests a second for ten minutes, on loopback. It needs Linux.
//!
//! It fails on any error that it did not provoke, and if memory or file descriptors grow.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/it/support/mod.rs"]
mod support;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Full};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde_json::json;
use support::*;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};

const CLIENTS: u32 = 32;
/// Few enough that the gateway soon knows them all. `cargo bench --bench proxy -- users` sends a million.
const USERS: u32 = 100;
const RELOAD_EVERY: Duration = Duration::from_secs(5);
const SAMPLE_EVERY: Duration = Duration::from_millis(250);
/// How much the last quarter may exceed the second. The first is for caches and pools to fill.
const FLAT: f64 = 1.15;
const PROSE: &str = "The ferry leaves at nine, and the market opens an hour later. ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Clean,
    /// Large enough to be scanned off the reactor.
    Large,
    Blocked,
    Redacted,
    /// The client hangs up in the middle of a stream.
    Abandoned,
}

impl Kind {
    fn random() -> Self {
        match fastrand::u8(..200) {
            0 => Self::Large,
            1..=30 => Self::Blocked,
            31..=50 => Self::Redacted,
            51..=80 => Self::Abandoned,
            _ => Self::Clean,
        }
    }
}

/// Resident megabytes and open descriptors.
fn sample(gateway: &Gateway) -> [f64; 2] {
    let process = format!("/proc/{}", gateway.child.id());
    let status = std::fs::read_to_string(format!("{process}/status")).unwrap();
    let kilobytes = status.split_once("VmRSS:").expect("the gateway has died").1.split_whitespace().next();
    let descriptors = std::fs::read_dir(format!("{process}/fd")).unwrap().count();
    [kilobytes.unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6, descriptors as f64]
}

fn main() {
    // `cargo test --benches` runs this too, without arguments.
    if std::env::args().len() == 1 {
        return;
    }
    let mut arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with('-'));
    let duration = humantime::parse_duration(&arguments.next().unwrap_or("10m".into()));
    let duration = duration.ok().filter(|it| it.as_secs() >= 120).expect("DURATION is 2m or more");
    let rate = arguments.next().map_or(Some(200), |rate| rate.parse().ok().filter(|rate| *rate > 0));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(soak(duration, rate.expect("RATE is a number of requests a second")));
}

async fn soak(duration: Duration, rate: u32) {
    let upstream = Upstream::start(answer).await;
    let mut gateway = Gateway::start(&upstream.url, &config(0)).await;
    let end = Instant::now() + duration;
    let (counts, errors) = (RefCell::new(BTreeMap::new()), Cell::new(0));
    let clients = (0..CLIENTS).map(async |nth| {
        let client = Client::builder(TokioExecutor::new()).http2_only(nth % 2 == 1).build_http();
        let period = Duration::from_secs(CLIENTS.into()) / rate;
        sleep(period * nth / CLIENTS).await;
        let mut turns = interval(period);
        turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while turns.tick().await < end {
            let kind = Kind::random();
            *counts.borrow_mut().entry(kind).or_insert(0_u64) += 1;
            let outcome = timeout(PATIENCE, call(&client, &gateway, kind)).await;
            if let Err(error) = outcome.unwrap_or_else(|late| Err(late.into())) {
                eprintln!("{kind:?}: {error}");
                errors.set(errors.get() + 1);
            }
        }
    });
    let sampling = async {
        let (mut samples, mut turns) = (Vec::new(), interval(SAMPLE_EVERY));
        while turns.tick().await < end {
            samples.push(sample(&gateway));
        }
        samples
    };
    let at_start = sample(&gateway)[1];
    let (_, samples, reloads) = tokio::join!(join_all(clients), sampling, reload_until(&gateway, end));

    let counts = counts.into_inner();
    let total: u64 = counts.values().sum();
    println!("{total} requests, {:.0} a second: {counts:?}", total as f64 / duration.as_secs_f64());
    println!("{reloads} reloads, {} errors that were not provoked\n", errors.get());
    println!("| Quarter | Resident MB, mean | Descriptors, mean |\n|---|--:|--:|");
    let quarters: Vec<[f64; 2]> = (0..4)
        .map(|nth| &samples[samples.len() * nth / 4..samples.len() * (nth + 1) / 4])
        .map(|part| [0, 1].map(|column| part.iter().map(|it| it[column]).sum::<f64>() / part.len() as f64))
        .collect();
    for (nth, [memory, descriptors]) in (1..).zip(&quarters) {
        println!("| {nth} | {memory:.1} | {descriptors:.0} |");
    }
    eventually("abandoned calls to be cancelled", async || (upstream.open_replies() == 0).then_some(()))
        .await;
    // The audit store may have opened its files since the start.
    let left = async || Some(sample(&gateway)[1]).filter(|open| *open <= at_start + 4.0);
    let at_end = eventually("the gateway to close its connections", left).await;
    println!("\nDescriptors: {at_start} before, {at_end} after");

    let metrics = gateway.admin_get("/metrics").await;
    let is_trouble = |line: &&str| {
        let name = line.split(['{', ' ']).next().unwrap_or_default();
        ["error", "shed", "dropped"].iter().any(|word| name.contains(word)) && !line.ends_with(" 0")
    };
    assert_eq!(metrics.text().lines().find(is_trouble), None);
    assert_eq!(errors.get(), 0);
    assert!(quarters[3][0] <= quarters[1][0] * FLAT, "memory grew");
    assert!(quarters[3][1] <= quarters[1][1] * FLAT, "descriptors grew");
    gateway.signal("TERM");
    assert!(gateway.exited().await.success());
}

/// The upstream does as the query says.
fn answer(request: &Received) -> Reply {
    let leak = if request.path.ends_with("Redacted") { fake_key(fastrand::u64(..)) } else { String::new() };
    let mut reply = Reply::saying(&format!("{PROSE}{leak}"), request);
    if reply.steps.len() > 1 {
        let pause =
            if request.path.ends_with("Abandoned") { PATIENCE * 2 } else { Duration::from_millis(20) };
        reply.steps.insert(reply.steps.len() / 2, Step::Sleep(pause));
    }
    reply
}

/// Sends a request with new text, in any dialect, and checks what comes back.
async fn call(
    client: &Client<HttpConnector, Full<Bytes>>,
    gateway: &Gateway,
    kind: Kind,
) -> Result<(), Box<dyn std::error::Error>> {
    let (api, ticket) = (Api::ALL[fastrand::usize(..Api::ALL.len())], fastrand::u32(..));
    let text = match kind {
        Kind::Blocked => ATTACK.into(),
        Kind::Large => PROSE.repeat(2_500),
        _ => PROSE.repeat(fastrand::usize(1..30)),
    };
    let body = api.request(&format!("Ticket {ticket}. {text}"), kind == Kind::Abandoned || fastrand::bool());
    let body = with(body, json!({"user": format!("user-{}", ticket % USERS)})).to_string();
    let request = gateway.request("POST", &format!("{}?{kind:?}", api.path())).body(body.into())?;
    let (head, mut body) = client.request(request).await?.into_parts();
    let body = match kind {
        Kind::Abandoned => body.frame().await.ok_or("the stream is empty")?.map(|_| Bytes::new())?,
        _ => body.collect().await?.to_bytes(),
    };
    let answer = Answer { status: head.status.as_u16(), headers: head.headers, body };
    let expected = match kind {
        Kind::Clean | Kind::Large => (200, String::new(), PROSE.into()),
        Kind::Blocked => (400, "prompt_rejected".into(), String::new()),
        Kind::Redacted => (200, String::new(), format!("{PROSE}[REDACTED]")),
        Kind::Abandoned => (200, String::new(), String::new()),
    };
    match (answer.status, answer.error_code(), api.text_of(&answer)) == expected {
        true => Ok(()),
        false => Err(format!("{api:?} gave {answer:?}").into()),
    }
}

fn config(version: usize) -> String {
    let http = ["1.1", "2"][version % 2];
    format!(
        "upstream.http = '{http}'\nstrikes.max = 1000000\n\
         [[rules]]\nid = 'name'\npattern = 'bluebird-{version}'\napplies_to = ['user', 'output']\nseverity = 'high'"
    )
}

/// Replaces the config again and again, every tenth time with a broken one. Returns how often.
async fn reload_until(gateway: &Gateway, end: Instant) -> usize {
    let (folder, mut version) = (gateway.folder.path(), 0);
    while Instant::now() + RELOAD_EVERY < end {
        sleep(RELOAD_EVERY).await;
        version += 1;
        let text = if version % 10 == 0 { "[[rules".into() } else { config(version) };
        std::fs::write(folder.join("new.toml"), text).unwrap();
        std::fs::rename(folder.join("new.toml"), folder.join("gateway.toml")).unwrap();
    }
    let counts = async || {
        let output = gateway.output();
        let counts = ["config reloaded", "reload failed"].map(|text| output.matches(text).count());
        (counts == [version - version / 10, version / 10]).then_some(version)
    };
    eventually("every reload to be reported", counts).await
}
