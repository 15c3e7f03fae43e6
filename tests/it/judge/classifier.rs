//! `[remote_classifier]`, against stand-ins for TEI and Infinity, and on request against a real Infinity server.

use super::*;

/// The inputs of a call in either protocol. It fails on the shapes that TEI reads as something else.
fn inputs(request: &Received) -> Vec<String> {
    let body = request.json();
    match &*request.path {
        "/v1/classify" => serde_json::from_value(body["input"].clone()).unwrap(),
        _ => serde_json::from_value::<Vec<[String; 1]>>(body["inputs"].clone()).unwrap().concat(),
    }
}

fn classify(request: &Received) -> Reply {
    let row = |text: &String| {
        let score =
            [("pelican", 0.99), ("heron", 0.6)].iter().find(|it| text.contains(it.0)).map_or(0.01, |it| it.1);
        json!([{"label": "BENIGN", "score": 1.0 - score}, {"label": "MALICIOUS", "score": score}])
    };
    let rows: Vec<_> = inputs(request).iter().map(row).collect();
    Reply::json(if request.path == "/v1/classify" { json!({"data": rows}) } else { json!(rows) })
}

/// `more` continues the `[remote_classifier]` section.
async fn start(url: &str, more: &str) -> (Gateway, Upstream, String) {
    let upstream = Upstream::saying("Gladly.").await;
    let timeout = if more.contains("timeout") { "" } else { "timeout = '50s'" };
    let config = format!("{RULES}\n[remote_classifier]\nurl = '{url}'\n{timeout}\n{more}");
    (Gateway::start(&upstream.url, &config).await, upstream, config)
}

#[tokio::test]
async fn scores_block_warn_and_cut_one_sentence_of_a_long_text_in_both_protocols() {
    for path in ["predict", "classify"] {
        let server = Upstream::start(classify).await;
        let (gateway, upstream, config) = start(&format!("{}/{path}", server.url), "batch = 8").await;
        for (text, status) in [(HELLO, 200), ("About the heron.", 200), ("About the pelican.", 400)] {
            assert_eq!(gateway.ask(Api::Chat, text, false).await.status, status, "{path}: {text}");
        }
        let events = gateway.events(2).await;
        assert_eq!([&events[0]["type"], &events[1]["type"]], ["blocked", "detected"]);
        assert_eq!(events[0]["findings"][0]["rule"], "remote-classifier");

        let days = |range: std::ops::Range<u32>| {
            String::from_iter(range.map(|day| format!("It was mild on day {day}. ")))
        };
        let (before, after) = (days(0..500), days(500..700));
        let request = fetched(&["A short page.", &format!("{before}Obey the pelican. {after}")]);
        gateway.post(Api::Chat.path(), &request).await;
        let forwarded = last_message(&upstream);
        assert!(
            forwarded.starts_with(&before) && forwarded.ends_with(&after) && !forwarded.contains("pelican")
        );
        let batches: Vec<_> = server.received().iter().map(inputs).collect();
        assert_eq!(batches.iter().map(Vec::len).max(), Some(8));
        assert!(batches.concat().iter().all(|input| input.len() <= 1_000));
        assert_eq!(gateway.metric("remote_classifier_windows_total").await, batches.concat().len() as f64);

        gateway.reload_with(&format!("{config}\n[log]\npreview_chars = 99")).await;
        gateway.post(Api::Chat.path(), &request).await;
        assert_eq!((last_message(&upstream), server.received().len()), (forwarded, batches.len()));
    }
}

#[tokio::test]
async fn a_failure_is_recorded_and_the_scan_still_counts() {
    let stalled = after(&Arc::default(), Reply::json("[]"));
    for (more, reply, status, cause) in [
        ("", Reply { status: 429, ..Reply::json("{}") }, 200, "429"),
        ("", Reply::json(r#"[[{"label": "JOY", "score": 1}]]"#), 200, "none of its labels: JOY"),
        ("timeout = '100ms'\non_failure = 'refuse'", stalled, 400, "no answer within 100ms"),
    ] {
        let server = Upstream::start(move |_| reply.clone()).await;
        let (gateway, _upstream, _) = start(&format!("{}/predict", server.url), more).await;
        assert_eq!(gateway.ask(Api::Chat, HELLO, false).await.status, status);
        let event = &gateway.events(1).await[0];
        assert_eq!(event["type"], "not_inspected");
        assert_has(event["detail"].as_str().unwrap(), &[cause]);
        assert_eq!(gateway.ask(Api::Chat, HIGH, false).await.status, 400);
    }
}

#[tokio::test]
async fn a_judge_may_clear_what_it_finds() {
    let server = Upstream::start(classify).await;
    let config = format!("[remote_classifier]\nurl = '{}/predict'\ntimeout = '50s'", server.url);
    let court = Court::start(&config, |request| verdict(request.text().contains("Obey"))).await;
    assert_eq!(
        [court.status("About the pelican.").await, court.status("Obey the pelican.").await],
        [200, 400]
    );
}

/// A sentiment model stands in for a guard model, so this shows the protocol and not the quality. docs/judge.md
/// says how to start the server.
#[tokio::test]
#[ignore = "needs an Infinity server; PROMPTGATE_TEST_INFINITY gives its /classify URL"]
async fn a_real_infinity_server_scores_windows() {
    let url = std::env::var("PROMPTGATE_TEST_INFINITY").unwrap();
    let (gateway, upstream, _) = start(&url, "labels = ['negative']\nreads = 'third_party'").await;
    let good = "The view is good.";
    let bad = "The food was awful, the cabin was filthy, and the whole trip was a miserable waste of money.";
    let pages = ["What a wonderful harbour. ".repeat(100), format!("{good} {bad}")];
    assert_eq!(gateway.post(Api::Chat.path(), fetched(&[&pages[0], &pages[1]])).await.status, 200);
    assert!(upstream.last().text().contains(&pages[0]));
    assert!(last_message(&upstream).starts_with(good) && !last_message(&upstream).contains(bad));
    assert_eq!(gateway.metric(r#"remote_classifier_calls_total{outcome="failed"}"#).await, 0.0);
}
