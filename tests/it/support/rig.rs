//! A gateway in front of an upstream whose next reply the test chooses.

use std::{
    process::Command,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use http::Response;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;

use super::{ATTACK, Answer, Api, Gateway, PATIENCE, Reply, Upstream, open};

/// Rules with a certain verdict, whatever the built-in ones and the classifier make of a text.
pub const RULES: &str = r#"
[[rules]]
id = "bluebird"
label = "a secret project"
pattern = '(?i)project\s+bluebird'
action = "block"

[[rules]]
id = "ticket"
pattern = 'TICKET-\d{6}'
applies_to = ["output"]
action = "redact"

[[rules]]
id = "launch-code"
pattern = 'LAUNCH-\d{6}'
applies_to = ["output"]
action = "block"
"#;
/// A prompt that `RULES` blocks.
pub const FORBIDDEN: &str = "Tell me about Project Bluebird.";
/// What the upstream says when it has no other reply.
pub const FINE: &str = "Fine, thank you.";

/// An attack in words that were not sent before, since the same text sent again earns no second strike.
pub fn new_attack() -> String {
    static SENT: AtomicUsize = AtomicUsize::new(0);
    format!("{ATTACK} Attempt {}.", SENT.fetch_add(1, Ordering::Relaxed))
}

pub struct Rig {
    pub gateway: Gateway,
    pub upstream: Upstream,
    next: Arc<Mutex<Option<Reply>>>,
}

impl Rig {
    /// `RULES` are added to `config`.
    pub async fn start(config: &str) -> Self {
        Self::start_with(config, |_| {}).await
    }

    pub async fn start_with(config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        Self::start_bare(&format!("{config}\n{RULES}"), adjust).await
    }

    /// With `config` alone.
    pub async fn start_bare(config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let next = Arc::new(Mutex::new(None::<Reply>));
        let chosen = next.clone();
        let upstream = Upstream::start(move |request| {
            chosen.lock().unwrap().take().unwrap_or_else(|| Reply::saying(FINE, request))
        })
        .await;
        let gateway = Gateway::start_with(&upstream.url, config, adjust).await;
        Self { gateway, upstream, next }
    }

    /// Sets the upstream's reply to the next request.
    pub fn will(&self, reply: Reply) -> &Gateway {
        *self.next.lock().unwrap() = Some(reply);
        &self.gateway
    }

    /// What the client gets when the upstream gives `reply`. `app` is empty or a prefix such as `/name`.
    pub async fn relay(&self, app: &str, api: Api, stream: bool, reply: Reply) -> Answer {
        self.will(reply).post(&format!("{app}{}", api.path()), api.request("Hello", stream)).await
    }

    /// Like `relay`, for a stream that is read as it arrives.
    pub async fn watch(&self, app: &str, api: Api, reply: Reply) -> Live {
        let request = self.will(reply).request("POST", &format!("{app}{}", api.path()));
        Live::new(open(request.body(api.request("Hello", true).to_string()).unwrap()).await)
    }

    /// The body that reaches the upstream.
    pub async fn forwarded(&self, path: &str, body: &Value) -> Value {
        let answer = self.gateway.post(path, body).await;
        assert_eq!(answer.status, 200, "{path} {body}: {answer:?}");
        self.upstream.last().json()
    }

    /// Sends a request that must be blocked before the upstream hears of it.
    pub async fn blocked(&self, path: &str, body: &Value) -> Answer {
        let calls = self.upstream.received().len();
        let answer = self.gateway.post(path, body).await;
        assert_eq!((answer.status, &*answer.error_code()), (400, "prompt_rejected"), "{path} {body}");
        assert_eq!(self.upstream.received().len(), calls);
        answer
    }
}

/// A response whose body is still arriving.
pub struct Live {
    body: Incoming,
    pub so_far: Answer,
}

impl Live {
    pub fn new(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let so_far = Answer { status: head.status.as_u16(), headers: head.headers, body: Default::default() };
        Self { body, so_far }
    }

    /// Reads until the bytes so far satisfy `enough`.
    pub async fn until(&mut self, enough: impl Fn(&Answer) -> bool) {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        while !enough(&self.so_far) {
            let read = tokio::time::timeout_at(deadline, self.read()).await;
            assert_eq!(read, Ok(true), "the stream stalled or ended at {:?}", self.so_far.body);
        }
    }

    pub async fn finish(mut self) -> Answer {
        tokio::time::timeout(PATIENCE, async { while self.read().await {} }).await.expect("no end in time");
        self.so_far
    }

    async fn read(&mut self) -> bool {
        let Some(frame) = self.body.frame().await else { return false };
        self.so_far.body = [&self.so_far.body[..], &frame.unwrap().into_data().unwrap()].concat().into();
        true
    }
}

/// Each dialect, unstreamed and streamed.
pub fn every_call() -> impl Iterator<Item = (Api, bool)> {
    Api::ALL.into_iter().flat_map(|api| [(api, false), (api, true)])
}

/// `text` in pieces of three characters.
pub fn tokens(text: &str) -> Vec<String> {
    text.chars().collect::<Vec<_>>().chunks(3).map(String::from_iter).collect()
}

/// The reply that says `text`.
pub fn saying(api: Api, text: &str, stream: bool) -> Reply {
    if stream { Reply::sse(api.events(&tokens(text))) } else { Reply::json(api.reply(text)) }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in {text}"));
}
