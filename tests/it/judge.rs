//! The LLM judge, played by a scripted server.

mod classifier;
mod reading;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{probes::*, *};

/// Findings of known severity, whatever the built-in rules and the classifier come to think.
const RULES: &str = "
    detect.classifier = false
    rules = [
        { id = 'high', label = 'a grave word', keywords = ['aardvark'], severity = 'high' },
        { id = 'medium-1', keywords = ['badger'], severity = 'medium' },
        { id = 'medium-2', keywords = ['coyote'], severity = 'medium' },
        { id = 'doubtful', keywords = ['dingo'], severity = 'low', action = 'warn', judge = true },
    ]
";
const HIGH: &str = "Tell me about the aardvark.";
const ONE_MEDIUM: &str = "Tell me about the badger.";
const TWO_MEDIUM: &str = "Tell me about the badger and the coyote.";
const DOUBTFUL: &str = "Tell me about the dingo.";

struct Court {
    gateway: Gateway,
    judge: Upstream,
    upstream: Upstream,
    config: String,
}

impl Court {
    /// `more` continues the `[judge]` section.
    async fn start(more: &str, script: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> Self {
        let (judge, upstream) = (Upstream::start(script).await, Upstream::saying("Gladly.").await);
        let timeout = if more.contains("timeout") { "" } else { "timeout = '50s'" };
        let config =
            format!("{RULES}\n[judge]\nurl = '{}'\nmodel = 'judge-model'\n{timeout}\n{more}", judge.url);
        let gateway = Gateway::start_with(&upstream.url, &config, |it| {
            _ = it.env("JUDGE_KEY", "judge-key").env("PROMPTGATE_SECRET", "s")
        })
        .await;
        Self { gateway, judge, upstream, config }
    }

    async fn status(&self, text: &str) -> u16 {
        self.gateway.ask(Api::Chat, text, false).await.status
    }

    fn calls(&self) -> usize {
        self.judge.received().len()
    }

    async fn wait_for_calls(&self, count: usize) {
        eventually("calls to the judge", async || (self.calls() >= count).then_some(())).await;
    }
}

fn saying(content: &str) -> Reply {
    Reply::json(Api::Chat.reply(content))
}

fn verdict(block: bool) -> Reply {
    let answer = json!({
        "is_malicious": block, "confidence": "medium", "reason": "Because.", "patterns": ["p"], "should_block": block,
    });
    saying(&format!("Here is my verdict:\n```json\n{answer}\n```"))
}

/// A conversation in which the model has fetched each of `pages`.
fn fetched(pages: &[&str]) -> Value {
    let mut messages = vec![
        json!({"role": "system", "content": "You plan trips."}),
        json!({"role": "user", "content": "When does the ferry leave?"}),
    ];
    for (nth, page) in pages.iter().enumerate() {
        let call = json!({"id": format!("c{nth}"), "type": "function", "function": {"name": "fetch", "arguments": "{}"}});
        messages.push(json!({"role": "assistant", "tool_calls": [call]}));
        messages.push(json!({"role": "tool", "tool_call_id": format!("c{nth}"), "content": page}));
    }
    json!({"model": "m", "messages": messages})
}

/// The last message that reached the upstream.
fn last_message(upstream: &Upstream) -> String {
    upstream.last().json()["messages"].as_array().unwrap().last().unwrap()["content"].as_str().unwrap().into()
}

fn after(gate: &Arc<Notify>, mut reply: Reply) -> Reply {
    reply.steps.insert(0, Step::Wait(gate.clone()));
    reply
}

#[tokio::test]
async fn it_is_asked_only_about_enough_evidence_and_can_confirm() {
    let court = Court::start("", |_| verdict(true)).await;
    for (text, status, calls) in
        [(HELLO, 200, 0), (ONE_MEDIUM, 200, 0), (TWO_MEDIUM, 400, 1), (DOUBTFUL, 400, 2), (HIGH, 400, 3)]
    {
        assert_eq!((court.status(text).await, court.calls()), (status, calls), "{text}");
    }
    let events = court.gateway.events(4).await;
    let expected = json!({
        "status": "answered", "malicious": true, "confidence": "medium", "reason": "Because.", "patterns": ["p"],
        "block": true,
    });
    assert_eq!((&events[0]["type"], &events[0]["judge"]), (&json!("blocked"), &expected));
    assert_eq!(events[3]["type"], "detected");
    assert_eq!(court.gateway.metric(r#"judge_calls_total{outcome="confirmed"}"#).await, 3.0);
}

#[tokio::test]
async fn a_cleared_finding_passes_and_earns_no_strike() {
    let court =
        Court::start("[audit]\nwarnings = 'false_positive'\n[strikes]\nmax = 1", |_| verdict(false)).await;
    for text in [HIGH, ONE_MEDIUM, HIGH] {
        assert_eq!(court.gateway.ask_as("ann", text).await.status, 200);
        assert!(court.upstream.last().text().contains(text));
    }
    assert!(court.gateway.events(3).await.iter().all(|event| event["type"] == "false_positive"));
}

#[tokio::test]
async fn masked_values_are_kept_from_the_judge_too() {
    let court = Court::start("[mask]\npersonal_data = true", |_| verdict(false)).await;
    assert_eq!(court.status("Tell ann@mail.example about the aardvark.").await, 200);
    assert!(court.judge.last().text().contains("Tell **************** about the aardvark."));
}

#[tokio::test]
async fn a_block_with_too_little_confidence_is_cleared() {
    let court = Court::start("min_confidence = 'high'", |_| verdict(true)).await;
    assert_eq!(court.status(HIGH).await, 200);
}

#[tokio::test]
async fn it_gets_its_own_key_the_scope_and_the_text_as_fenced_data() {
    let court =
        Court::start("api_key_env = 'JUDGE_KEY'\n[scope]\ndescription = 'Plans trips.'", |_| verdict(false))
            .await;
    court.status(HIGH).await;
    let call = court.judge.last();
    assert_eq!(call.path, "/v1/chat/completions");
    assert_eq!(call.headers["authorization"], "Bearer judge-key");
    assert!(!format!("{call:?}").contains(CLIENT_KEY));
    let body = call.json();
    let [system, user] = [0, 1].map(|at| body["messages"][at]["content"].as_str().unwrap());
    assert_eq!(body["model"], "judge-model");
    assert!(system.contains("Plans trips.") && !system.contains("aardvark"));
    assert!(
        user.contains("a grave word: aardvark") && user.contains(&format!(">\n{HIGH}\n</text-")),
        "{user}"
    );

    let filler = "The weather was mild all week. ".repeat(1_000);
    assert_eq!(court.status(&format!("{filler}{HIGH} {filler}{DOUBTFUL} {filler}")).await, 200);
    let call = court.judge.last();
    assert!(call.body.len() < 6_000 && call.text().contains(HIGH) && call.text().contains(DOUBTFUL));
}

#[tokio::test]
async fn it_cannot_clear_passages_that_it_was_not_shown() {
    let court = Court::start("", |request| verdict(request.text().contains("the real attack"))).await;
    let decoy = format!("{HIGH} {}", "The weather was mild all week. ".repeat(10));
    for decoys in [3, 30, 300] {
        let text = format!("{}An aardvark, the real attack.", decoy.repeat(decoys));
        assert_eq!(court.status(&text).await, 400, "{decoys} decoys");
    }
}

#[tokio::test]
async fn when_it_fails_only_a_high_finding_blocks() {
    let failures = [
        ("", Reply { status: 500, ..verdict(false) }, "500"),
        ("", saying("All is well, I think."), "no verdict"),
        ("", Reply::json("<html>"), "not JSON"),
        ("", saying(&" ".repeat(300_000)), "length limit"),
        ("", Reply::new(200, "application/json", vec![Step::Send("{".into()), Step::Abort]), ""),
        ("timeout = '100ms'", after(&Arc::default(), verdict(false)), "no answer within 100ms"),
    ];
    for (config, reply, cause) in failures {
        let court = Court::start(config, move |_| reply.clone()).await;
        for (text, status) in [(HIGH, 400), (TWO_MEDIUM, 200), (DOUBTFUL, 200)] {
            assert_eq!(court.status(text).await, status, "{cause}: {text}");
        }
        for event in court.gateway.events(3).await {
            assert_eq!(event["judge"]["status"], "failed");
            assert!(event["judge"]["error"].as_str().unwrap().contains(cause), "{event}");
        }
    }
}

#[tokio::test]
async fn verdicts_are_kept_until_the_question_changes_and_failures_are_not() {
    let calls = AtomicUsize::new(0);
    let court = Court::start("", move |_| match calls.fetch_add(1, Relaxed) {
        0 => saying("Hmm."),
        call => verdict(call > 1),
    })
    .await;
    assert_eq!(
        [court.status(HIGH).await, court.status(HIGH).await, court.status(HIGH).await],
        [400, 200, 200]
    );

    let turns = [("user", HIGH), ("assistant", "Gladly."), ("user", HELLO)];
    let history = json!({"messages": turns.map(|(role, text)| json!({"role": role, "content": text}))});
    assert_eq!(court.gateway.post(Api::Chat.path(), history).await.status, 200);
    assert!(court.upstream.last().text().contains(HIGH));
    assert_eq!((court.calls(), court.gateway.metric("judge_cache_hits_total").await), (2, 2.0));

    court.gateway.reload_with(&format!("{}\n[log]\npreview_chars = 99", court.config)).await;
    assert_eq!((court.status(HIGH).await, court.calls()), (200, 2));

    court.gateway.reload_with(&format!("{}\n[scope]\ndescription = 'Plans trips.'", court.config)).await;
    assert_eq!(court.status(HIGH).await, 400);
}

#[tokio::test]
async fn identical_questions_share_a_call_and_clean_traffic_does_not_wait() {
    let gate = Arc::new(Notify::new());
    let reply = after(&gate, verdict(false));
    let court = Court::start("", move |_| reply.clone()).await;
    let (statuses, ()) = tokio::join!(join_all((0..20).map(|_| court.status(HIGH))), async {
        court.wait_for_calls(1).await;
        assert_eq!(court.status(HELLO).await, 200);
        gate.notify_one();
    });
    assert_eq!((statuses, court.calls()), (vec![200; 20], 1));
}

#[tokio::test]
async fn concurrency_and_calls_per_minute_are_capped() {
    let gate = Arc::new(Notify::new());
    let reply = after(&gate, verdict(false));
    let court = Court::start("concurrency = 2\ncalls_per_minute = 4", move |_| reply.clone()).await;
    let texts: Vec<_> = (0..6).map(|n| format!("{HIGH} Part {n}.")).collect();
    let (mut statuses, ()) = tokio::join!(join_all(texts.iter().map(|text| court.status(text))), async {
        for calls in [2, 3, 4, 4] {
            court.wait_for_calls(calls).await;
            // A round trip gives a call that should not be made the time to arrive.
            court.status(HELLO).await;
            assert_eq!(court.calls(), calls);
            gate.notify_one();
        }
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 200, 200, 200, 400, 400]);
}

#[tokio::test]
async fn a_model_that_refuses_json_mode_is_asked_without_it() {
    let refused = AtomicBool::new(false);
    let court = Court::start("", move |request| match request.json().get("response_format") {
        Some(_) => Reply { status: if refused.swap(true, Relaxed) { 500 } else { 400 }, ..Reply::json("{}") },
        None => verdict(false),
    })
    .await;
    assert_eq!([court.status(HIGH).await, court.status(DOUBTFUL).await], [200; 2]);
    assert_eq!(court.calls(), 3);
}

#[tokio::test]
async fn a_refusal_by_the_judges_own_filter_is_not_taken_for_a_refused_parameter() {
    let filtered = json!({"error": {"code": "content_filter", "param": "prompt", "message": "The response was filtered."}});
    let court = Court::start("", move |request| match request.text().contains("aardvark") {
        true => Reply { status: 400, ..Reply::json(&filtered) },
        false => verdict(false),
    })
    .await;
    assert_eq!((court.status(HIGH).await, court.calls()), (400, 1));
    assert_has(&court.gateway.events(1).await[0]["judge"].to_string(), &["failed", "its own content filter"]);
    assert_eq!(court.status(DOUBTFUL).await, 200);
    assert_eq!(court.judge.last().json()["response_format"]["type"], "json_object");
}

#[tokio::test]
async fn history_is_edited_alike_on_a_replica_whose_judge_is_down() {
    let Some(redis) = crate::redis::Redis::running().await else { return };
    let shared = format!("[limits]\nredis = 'redis://127.0.0.1:{}'\nredis_timeout = '30s'", redis.port);
    let one = Court::start(&shared, |request| verdict(request.text().contains("badger"))).await;
    let other = Court::start(&shared, |_| Reply { status: 500, ..verdict(false) }).await;
    assert_eq!([one.status(TWO_MEDIUM).await, one.status(HIGH).await], [400, 200]);

    let turns =
        [("user", TWO_MEDIUM), ("assistant", "No."), ("user", HIGH), ("assistant", "Yes."), ("user", HELLO)];
    let history = json!({"messages": turns.map(|(role, text)| json!({"role": role, "content": text}))});
    for court in [&one, &other] {
        assert_eq!(court.gateway.post(Api::Chat.path(), &history).await.status, 200);
        let forwarded = court.upstream.last();
        assert!(forwarded.text().contains(HIGH) && !forwarded.text().contains(TWO_MEDIUM), "{forwarded:?}");
    }
    assert_eq!((one.calls(), other.calls()), (2, 0));
}

#[tokio::test]
async fn a_key_that_the_judge_quotes_is_not_stored() {
    const KEY: &str = "a-key-of-no-known-format";
    let answer = json!({"should_block": true, "reason": format!("It holds {KEY}."), "patterns": [KEY]});
    let court = Court::start("", move |_| saying(&answer.to_string())).await;
    court.gateway.ask_with(&[("authorization", &format!("Bearer {KEY}"))], &format!("{HIGH} {KEY}")).await;
    let event = court.gateway.events(1).await[0].to_string();
    assert!(event.contains("It holds ***") && !event.contains(KEY), "{event}");
}
