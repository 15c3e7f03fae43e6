//! Calling as somebody in particular, reading metrics, and finding optional programs.

use std::{path::PathBuf, sync::Arc};

use futures_util::future::join_all;
use http::Response;
use hyper::body::Incoming;
use serde_json::json;
use tokio::sync::Notify;

use super::{Answer, Api, Gateway, Reply, Step, Upstream, eventually, open, skip, with};

pub const HELLO: &str = "What is the capital of Portugal?";

impl Gateway {
    /// A chat turn from an end user.
    pub async fn ask_as(&self, user: &str, text: &str) -> Answer {
        self.post(Api::Chat.path(), with(Api::Chat.request(text, false), json!({"user": user}))).await
    }

    /// A chat turn whose `headers` replace the usual ones.
    pub async fn ask_with(&self, headers: &[(&'static str, &str)], text: &str) -> Answer {
        let body = Api::Chat.request(text, false).to_string();
        let mut request = self.request("POST", Api::Chat.path()).body(body).unwrap();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        super::send(request).await
    }

    /// Starts a stream and leaves it open.
    pub async fn open_stream(&self) -> Response<Incoming> {
        let body = Api::Chat.request(HELLO, true).to_string();
        open(self.request("POST", Api::Chat.path()).body(body).unwrap()).await
    }

    /// The sum of the series that start with `promptgate_` and then `prefix`.
    pub async fn metric(&self, prefix: &str) -> f64 {
        let (page, prefix) = (self.admin_get("/metrics").await, format!("promptgate_{prefix}"));
        let lines = page.text().lines().filter(|line| line.starts_with(&prefix));
        lines.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
    }

    pub async fn wait_for_metric(&self, prefix: &str, value: u32) {
        let reached = async || (self.metric(prefix).await == f64::from(value)).then_some(());
        eventually(&format!("{prefix} to be {value}"), reached).await;
    }

    /// Replaces the config, and waits until it has been read.
    pub async fn reload_with(&self, config: &str) {
        let (reloads, folder) = (r#"reloads_total{outcome="ok"}"#, self.folder.path());
        let before = self.metric(reloads).await;
        std::fs::write(folder.join("next.toml"), config).unwrap();
        std::fs::rename(folder.join("next.toml"), folder.join("gateway.toml")).unwrap();
        eventually("a reload", async || (self.metric(reloads).await > before).then_some(())).await;
    }
}

/// An upstream whose streams stay open until the gate is notified.
pub async fn held_streams() -> (Upstream, Arc<Notify>) {
    let gate = Arc::new(Notify::new());
    let waiting = gate.clone();
    let upstream = Upstream::start(move |request| {
        let mut reply = Reply::saying("Lisbon is the capital.", request);
        if reply.steps.len() > 1 {
            reply.steps.insert(1, Step::Wait(waiting.clone()));
        }
        reply
    });
    (upstream.await, gate)
}

/// Sends `count` requests at once, spread over the gateways, and returns how many were not rate-limited.
pub async fn admitted(gateways: &[&Gateway], count: usize) -> usize {
    let asked = gateways.iter().cycle().take(count).map(|gateway| gateway.ask(Api::Chat, HELLO, false));
    let answers = join_all(asked).await;
    assert!(answers.iter().all(|answer| answer.status == 200 || answer.error_code() == "rate_limited"));
    answers.iter().filter(|answer| answer.status == 200).count()
}

pub fn retry_after(answer: &Answer) -> u64 {
    answer.header("retry-after").parse().unwrap_or_else(|_| panic!("no Retry-After in {answer:?}"))
}

/// A program on the `PATH`. Without it a test is skipped, unless `PROMPTGATE_TEST_ALL` is set.
pub fn program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.is_file());
    if found.is_none() {
        assert!(std::env::var_os("PROMPTGATE_TEST_ALL").is_none(), "PROMPTGATE_TEST_ALL needs {name}");
        skip(&format!("{name} is not installed"));
    }
    found
}
