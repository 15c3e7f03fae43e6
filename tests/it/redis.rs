//! Replicas that share their counters through a real `redis-server`.

mod topologies;

use std::{
    fs,
    net::TcpListener,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use futures_util::future::join_all;
use tempfile::TempDir;

use crate::{
    limits::{STRIKE_OPTIONS, check_strike_options},
    support::{probes::*, *},
};

/// A server of the test's own, killed when dropped.
pub struct Redis {
    program: PathBuf,
    folder: TempDir,
    pub port: u16,
    child: Option<Child>,
}

impl Redis {
    /// Not started yet.
    fn new() -> Option<Self> {
        let port = free_port();
        Some(Self { program: program("redis-server")?, folder: TempDir::new().unwrap(), port, child: None })
    }

    pub async fn running() -> Option<Self> {
        let mut redis = Self::new()?;
        redis.start("").await;
        Some(redis)
    }

    async fn start(&mut self, more_config: &str) {
        let (folder, port) = (self.folder.path(), self.port);
        let config = format!("bind 127.0.0.1\nport {port}\nsave \"\"\nlogfile log\n{more_config}");
        fs::write(folder.join("redis.conf"), config).unwrap();
        fs::write(folder.join("log"), "").unwrap();
        let mut command = Command::new(&self.program);
        command.arg("redis.conf").args(more_config.contains("sentinel ").then_some("--sentinel"));
        let child = command.current_dir(folder).stdin(Stdio::null()).spawn().unwrap();
        let child = self.child.insert(child);
        eventually("Redis to start", async || {
            let log = fs::read_to_string(folder.join("log")).unwrap();
            assert!(child.try_wait().unwrap().is_none(), "Redis stopped: {log}");
            (log.contains("Ready to accept") || log.contains("+monitor")).then_some(())
        })
        .await;
    }

    fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    /// Two gateways. Their timeout is long, so that a busy machine does not pass for an outage.
    async fn replicas(&self, upstream: &Upstream, config: &str) -> (Gateway, Gateway) {
        let config = format!(
            "limits.redis = 'redis://127.0.0.1:{}'\nlimits.redis_timeout = '30s'\n{config}",
            self.port
        );
        tokio::join!(Gateway::start(&upstream.url, &config), Gateway::start(&upstream.url, &config))
    }
}

/// Below the ephemeral range, so that no connection takes the port while the server is down.
fn free_port() -> u16 {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(12_000..30_000));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

#[tokio::test]
async fn two_gateways_share_one_limit_exactly() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let (one, other) = redis.replicas(&upstream, "limits.requests = { max = 37, window = '1h' }").await;
    assert_eq!(admitted(&[&one, &other], 120).await, 37);
    assert_eq!(upstream.received().len(), 37);
    assert!((3_000..=3_600).contains(&retry_after(&one.ask_with(&[], HELLO).await)));
    assert_eq!(other.ask_with(&[("authorization", "Bearer other")], HELLO).await.status, 200);
    assert_eq!(one.metric("redis_fallbacks_total").await, 0.0);
}

#[tokio::test]
async fn a_shared_window_slides() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let (one, other) = redis.replicas(&upstream, "limits.requests = { max = 1, window = '500ms' }").await;
    for gateway in [&one, &other, &one] {
        eventually("room", async || (admitted(&[gateway], 1).await == 1).then_some(())).await;
    }
}

#[tokio::test]
async fn tokens_are_shared() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let config = "limits.tokens = { max = 18, window = '1h' }";
    let (one, other) = redis.replicas(&upstream, config).await;
    assert_eq!(one.ask(Api::Chat, HELLO, true).await.status, 200);
    // Listing models is limited too but costs no tokens, so only the other replica's can fill the window.
    let models = async || send(other.request("GET", "/v1/models").body("").unwrap()).await;
    eventually("the tokens to arrive", async || (models().await.status == 429).then_some(())).await;
    assert_eq!(other.metric("tokens_total").await, 0.0);
}

#[tokio::test]
async fn places_are_shared_and_come_back_even_from_a_replica_that_died() {
    let Some(redis) = Redis::running().await else { return };
    let (upstream, _gate) = held_streams().await;
    let (one, other) = redis.replicas(&upstream, "limits.concurrent = { max = 2 }").await;
    let mut streams = join_all([&one, &other].repeat(10).into_iter().map(Gateway::open_stream)).await;
    streams.retain(|stream| stream.status() == 200);
    assert_eq!(streams.len(), 2);
    streams.clear();

    let place = async |gateway: &Gateway| {
        eventually("a place", async || Some(gateway.open_stream().await).filter(|it| it.status() == 200))
            .await
    };
    let _older = place(&other).await;
    let _orphaned = place(&one).await;
    drop(one);
    let _inherited = place(&other).await;
    // The older stream has outlived a lease by now, so it holds its place only if that was renewed.
    assert_eq!(admitted(&[&other], 1).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_within_the_concurrency_limit_are_never_refused() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let (one, other) = redis.replicas(&upstream, "limits.concurrent = { max = 4 }").await;
    let client = async |_| {
        for nth in 0..60 {
            let answer = [&one, &one, &other][nth % 3].ask(Api::Chat, HELLO, nth % 2 == 0).await;
            assert_eq!(answer.status, 200, "{answer:?}");
        }
    };
    join_all((0..4).map(client)).await;
}

#[tokio::test]
async fn strikes_are_shared_with_all_their_options() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let (one, other) = redis.replicas(&upstream, STRIKE_OPTIONS).await;
    check_strike_options(&one, &other).await;
}

#[tokio::test]
async fn a_repeated_text_is_one_strike_and_a_locked_out_user_uses_up_no_limit_of_the_key() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let config = "strikes.max = 2\nlimits.requests = { max = 7, window = '1h' }";
    let (one, other) = redis.replicas(&upstream, config).await;
    for gateway in [&one, &other, &one] {
        assert_eq!(gateway.ask_as("ann", ATTACK).await.status, 400);
    }
    assert_eq!(other.ask_as("ann", &format!("{ATTACK} Now.")).await.status, 400);
    for gateway in [&one, &other].repeat(5) {
        assert_eq!(gateway.ask_as("ann", HELLO).await.error_code(), "too_many_violations");
    }
    assert_eq!(admitted(&[&one, &other], 10).await, 3);
}

#[tokio::test]
async fn an_unlock_on_one_replica_frees_the_user_on_all() {
    let Some(redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let (one, other) = redis.replicas(&upstream, "strikes.max = 1").await;
    assert_eq!(one.ask_as("ann", ATTACK).await.status, 400);
    assert_eq!(one.ask_as("ann", HELLO).await.status, 429);

    let key_id = &one.events(1).await[0]["key_id"];
    let ann = serde_json::json!({"app": "default", "key_id": key_id, "user": "ann", "address": "127.0.0.1"});
    let unlock = http::Request::post(format!("{}/admin/api/unlock", other.admin_url))
        .header("authorization", format!("Bearer {ADMIN_TOKEN}"))
        .header("content-type", "application/json");
    assert_eq!(send(unlock.body(ann.to_string()).unwrap()).await.json()["was_locked"], true);
    assert_eq!(one.ask_as("ann", HELLO).await.status, 200);
}

#[tokio::test]
async fn gateways_outlive_redis_and_share_again_when_it_is_back() {
    let Some(mut redis) = Redis::running().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let config = "strikes.max = 1\nlimits.requests = { max = 10, window = '1h', by = 'user' }";
    let (one, other) = redis.replicas(&upstream, config).await;
    assert_eq!(admitted(&[&one], 4).await, 4);
    assert_eq!(other.ask_as("ann", ATTACK).await.status, 400);
    assert_eq!(one.ask_as("ann", HELLO).await.status, 429);

    redis.kill();
    assert_eq!(admitted(&[&one], 20).await, 6, "local counters go on from what this replica saw");
    assert_eq!(one.ask_as("ann", HELLO).await.status, 429, "a known lock-out holds");
    assert_eq!(one.ask_as("bob", ATTACK).await.status, 400);
    assert_eq!(one.metric("redis_fallbacks_total").await, 22.0);
    for gateway in [&one, &other] {
        gateway.wait_for_metric("redis_up", 0).await;
        gateway.wait_for_output("Redis is unavailable").await;
    }

    redis.start("").await;
    for gateway in [&one, &other] {
        gateway.wait_for_metric("redis_up", 1).await;
        assert_eq!(gateway.ask_as("bob", HELLO).await.status, 429, "a lock-out from the outage is shared");
        assert_eq!(gateway.output().matches("Redis is unavailable").count(), 1);
    }
    assert_eq!(admitted(&[&one, &other], 40).await, 10);
}

#[tokio::test]
async fn a_gateway_starts_without_redis_and_does_not_wait_for_a_frozen_one() {
    let Some(mut redis) = Redis::new() else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let config = format!(
        "limits = {{ redis = 'redis://127.0.0.1:{}', requests = {{ max = 5, window = '1h' }} }}",
        redis.port
    );
    let gateway = Gateway::start(&upstream.url, &config).await;
    assert_eq!(admitted(&[&gateway], 2).await, 2);

    redis.start("").await;
    gateway.wait_for_metric("redis_up", 1).await;
    redis.signal("STOP");
    assert_eq!(admitted(&[&gateway], 10).await, 3);
    gateway.wait_for_output("no answer within 250ms").await;
    assert_eq!(gateway.metric("redis_up").await, 0.0);
    redis.signal("CONT");
    gateway.wait_for_metric("redis_up", 1).await;
}

#[tokio::test]
async fn tls_and_passwords_work_and_no_password_is_logged() {
    let Some(mut redis) = Redis::new() else { return };
    let (port, folder) = (redis.port, redis.folder.path().to_owned());
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(folder.join("cert.pem"), identity.cert.pem()).unwrap();
    fs::write(folder.join("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    let tls = "tls-cert-file cert.pem\ntls-key-file key.pem\ntls-auth-clients no";
    redis.start(&format!("port 0\ntls-port {port}\n{tls}\nrequirepass hunter2/@")).await;

    let upstream = Upstream::saying("Lisbon.").await;
    let trust = format!("redis_ca_file = '{}'", folder.join("cert.pem").display());
    let start = async |credentials: &str, more: &str| {
        let url = format!("rediss://{credentials}127.0.0.1:{port}/2");
        let config = format!(
            "[limits]\nrequests = {{ max = 3, window = '1h' }}\nredis = '{url}'\nredis_timeout = '30s'\n{more}"
        );
        Gateway::start_with(&upstream.url, &config, |command| _ = command.env("PASSWORD", "hunter2/@\n"))
            .await
    };
    let by_url = start(":hunter2%2F%40@", &trust).await;
    let by_variable = start("", &format!("{trust}\nredis_password_env = 'PASSWORD'")).await;
    assert_eq!(admitted(&[&by_url, &by_variable], 12).await, 3);

    let wrong_password = start(":hunter2-wrong@", &trust).await;
    let untrusting = start(":hunter2%2F%40@", "").await;
    for (gateway, cause) in [(&wrong_password, "WRONGPASS"), (&untrusting, "certificate")] {
        gateway.wait_for_output(cause).await;
        assert_eq!(admitted(&[gateway], 6).await, 3);
    }
    for gateway in [by_url, by_variable, wrong_password, untrusting] {
        assert!(!gateway.output().contains("hunter2"));
    }
}
