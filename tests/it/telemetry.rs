//! Logs, Prometheus metrics and webhooks.

use std::{
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{probes::*, *};

/// Sends a clean, a streamed, a blocked, an unreadable and a failing request, with `mark` wherever a client chooses.
async fn mixed_traffic(mark: &str) -> Gateway {
    let upstream = Upstream::start(|request| match request.text().contains("break") {
        true => Reply::new(200, "application/json", vec![Step::Send("{".into()), Step::Abort]),
        false => Reply::saying("Lisbon.", request),
    })
    .await;
    let config = r#"rules = [{ id = "own", keywords = ["aardvark"], action = "block" }]"#;
    let gateway = Gateway::start(&upstream.url, config).await;
    for (text, stream, status) in
        [(HELLO, false, 200), (HELLO, true, 200), ("aardvark", false, 400), ("break", false, 502)]
    {
        let body = with(Api::Chat.request(text, stream), json!({"model": mark, "user": mark}));
        assert_eq!(gateway.post(&format!("/v1/chat/completions?{mark}"), body).await.status, status);
    }
    assert_eq!(gateway.post(&format!("/v1/{mark}"), "{}").await.status, 403);
    assert_eq!(gateway.post(&format!("/{mark}/v1/chat/completions"), "{}").await.status, 404);
    gateway.wait_for_metric("requests_total", 6).await;
    gateway
}

#[tokio::test]
async fn metrics_count_what_happened_under_labels_that_no_client_chose() {
    let gateway = mixed_traffic("chosen").await;
    for (series, value) in [
        ("added_latency_seconds_count", 6),
        (r#"decisions_total{app="default",rule="own",action="block",blocked="true"}"#, 1),
        (r#"not_inspected_total{app="default",direction="request"}"#, 1),
        (r#"tokens_total{app="default",type="output"}"#, 14),
        ("upstream_errors_total", 1),
    ] {
        gateway.wait_for_metric(series, value).await;
    }
    let page = send(http::Request::get(format!("{}/metrics", gateway.admin_url)).body("").unwrap()).await;
    assert!(page.header("content-type").starts_with("text/plain"));
    assert!(page.text().contains("promptgate_events_dropped_total 0\n"));
    assert!(!page.text().contains("chosen"), "{}", page.text());
}

#[tokio::test]
async fn the_time_that_text_is_held_back_is_measured() {
    let gate = Arc::new(Notify::new());
    let mut reply = Reply::sse(Api::Chat.events(&["Keys start with sk-proj-", " and go on."]));
    reply.steps.insert(2, Step::Wait(gate.clone()));
    let upstream = Upstream::start(move |_| reply.clone()).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let mut stream = gateway.open_stream().await;
    let mut seen = String::new();
    while !seen.contains("Keys") {
        let frame = tokio::time::timeout(PATIENCE, stream.frame()).await.unwrap().unwrap().unwrap();
        seen += std::str::from_utf8(frame.data_ref().unwrap()).unwrap();
    }
    gate.notify_one();
    Answer::collect(stream).await;
    assert!(gateway.metric("hold_back_seconds_sum").await > 0.0);
}

#[tokio::test]
async fn promtool_accepts_the_metrics_page() {
    let Some(promtool) = program("promtool") else { return };
    let page = mixed_traffic("any").await.admin_get("/metrics").await;
    let checked = run(Command::new(promtool).args(["check", "metrics"]), &page.body);
    assert!(checked.status.success(), "{checked:?}");
}

#[tokio::test]
async fn an_event_is_one_log_record_with_a_clean_preview() {
    let upstream = Upstream::saying("Lisbon.").await;
    let mut gateway = Gateway::start(&upstream.url, "log = { format = 'json', preview_chars = 130 }").await;
    let key = fake_key(1);
    gateway.ask_as("clean-user", HELLO).await;
    let blocked =
        gateway.ask_as("ann\n\u{1b}[2J", &format!("{ATTACK}\n{key} {}", "and so on ".repeat(50))).await;
    gateway.signal("TERM");
    gateway.exited().await;
    gateway.wait_for_output("\"preview\"").await;

    let output = gateway.output();
    let records = output.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let records: Vec<_> = records.filter(|record| record["request_id"].is_string()).collect();
    let [record] = &records[..] else { panic!("{output}") };
    assert_eq!(record["request_id"], blocked.header("x-promptgate-request-id"));
    assert_eq!((&record["message"], &record["user"]), (&json!("blocked"), &json!("ann \u{fffd}[2J")));
    assert!(record["labels"].is_string());
    let preview = record["preview"].as_str().unwrap();
    assert!(preview.starts_with(ATTACK) && preview.chars().count() == 130, "{preview}");
    assert!(!output.contains(&key[12..]) && !output.contains(CLIENT_KEY));
}

async fn delivered(hook: &Upstream, count: usize) -> Vec<Received> {
    eventually("alerts", async || Some(hook.received()).filter(|all| all.len() >= count)).await
}

#[tokio::test]
async fn alerts_go_out_for_chosen_events_in_each_format() {
    let upstream = Upstream::saying("Lisbon.").await;
    let (generic, slack) = (Upstream::saying("ok").await, Upstream::saying("ok").await);
    let config = format!(
        "strikes.max = 1
         alerts = [
            {{ url = '{}/hook?token=1' }},
            {{ url_env = 'SLACK', format = 'slack', events = ['rate_limit_exceeded'] }},
         ]",
        generic.url
    );
    let gateway =
        Gateway::start_with(&upstream.url, &config, |command| _ = command.env("SLACK", &slack.url)).await;
    let key = fake_key(2);
    for (text, status) in [(HELLO, 200), (&format!("{ATTACK} {key}"), 400), (HELLO, 429)] {
        assert_eq!(gateway.ask_as("<!channel>", text).await.status, status);
    }
    gateway.wait_for_metric(r#"alerts_total{outcome="sent"}"#, 2).await;

    let [call] = &generic.received()[..] else { panic!("one generic alert") };
    let alert = call.json();
    assert_eq!(call.path, "/v1/hook?token=1");
    assert_eq!(
        [&alert["version"], &alert["type"], &alert["user"]],
        [&json!(1), &json!("blocked"), &json!("<!channel>")]
    );
    assert!(alert["preview"].as_str().unwrap().starts_with(ATTACK) && !call.text().contains(&key[12..]));

    let [call] = &slack.received()[..] else { panic!("one Slack alert") };
    assert_eq!(call.json()["text"], "promptgate: rate limit exceeded in app default");
    assert!(call.text().contains("&lt;!channel&gt;") && !call.text().contains('<'));
}

#[tokio::test]
async fn alerts_are_rate_limited_through_a_reload() {
    let (upstream, hook) = (Upstream::saying("Lisbon.").await, Upstream::saying("ok").await);
    let config = format!("alerts = [{{ url = '{}', per_minute = 2 }}]", hook.url);
    let gateway = Gateway::start(&upstream.url, &config).await;
    attack(&gateway, 5).await;
    gateway.reload_with(&format!("{config}\nlog.preview_chars = 10")).await;
    attack(&gateway, 1).await;
    gateway.wait_for_metric(r#"alerts_total{outcome="suppressed"}"#, 4).await;
    assert_eq!(delivered(&hook, 2).await.len(), 2);
}

async fn attack(gateway: &Gateway, count: usize) {
    let answers = futures_util::future::join_all((0..count).map(|_| gateway.ask_with(&[], ATTACK))).await;
    assert!(answers.iter().all(|answer| answer.status == 400));
}

#[tokio::test]
async fn a_failing_webhook_is_retried_or_reported_without_its_url() {
    let upstream = Upstream::saying("Lisbon.").await;
    let tried = AtomicBool::new(false);
    let hook = Upstream::start(move |request| {
        let status = match request.path.contains("secret") {
            true => 404,
            false if tried.swap(true, Relaxed) => 200,
            false => 503,
        };
        Reply { status, ..Reply::json("{}") }
    })
    .await;
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let urls = [
        hook.url.clone(),
        format!("{}/secret", hook.url),
        format!("http://{}", silent.local_addr().unwrap()),
    ];
    let gateway =
        Gateway::start(&upstream.url, &urls.map(|url| format!("[[alerts]]\nurl = '{url}'\n")).concat()).await;
    attack(&gateway, 1).await;
    gateway.wait_for_metric(r#"alerts_total{outcome="sent"}"#, 1).await;
    gateway.wait_for_output("it answered 404").await;
    assert_eq!(hook.received().len(), 3);
    assert!(!gateway.output().contains("secret"));
}
