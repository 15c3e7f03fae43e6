//! SIGTERM in the middle of traffic.

use std::sync::Arc;

use http_body_util::BodyExt;
use tokio::{net::TcpStream, sync::Notify};

use crate::{abuse_tools::*, support::*};

/// Its streams say `opening`, and go on only when the gate lets them.
async fn gated_upstream(opening: String) -> (Upstream, Arc<Notify>) {
    let gate = Arc::new(Notify::new());
    let waits = gate.clone();
    let upstream = Upstream::start(move |request| {
        if request.json()["stream"] != true {
            return Reply::saying("Hi", request);
        }
        let mut reply = Reply::sse(Api::Chat.events(&[&opening, "The end."]));
        reply.steps.insert(2, Step::Wait(waits.clone()));
        reply
    });
    (upstream.await, gate)
}

async fn readiness_fails(gateway: &Gateway) {
    eventually("readiness to fail", async || {
        (gateway.admin_get("/readyz").await.status == 503).then_some(())
    })
    .await;
}

#[tokio::test]
async fn open_streams_finish_and_idle_connections_do_not_delay_the_exit() {
    let (upstream, gate) = gated_upstream("Once. ".into()).await;
    let config = "[server]\ndrain_timeout = '1h'\nheader_timeout = '1h'";
    let mut gateway = Gateway::start(&upstream.url, config).await;
    let silent = dial(&gateway.url, "").await;
    let mut idle = dial(&gateway.url, "GET /v1/unknown HTTP/1.1\r\nhost: gateway\r\n\r\n").await;
    read_until(&mut idle, "not_inspected").await;
    let client = Http2::connect(&gateway.url, 65_535).await;
    let http1 = open(gateway.request("POST", CHAT).body(hello(true)).unwrap()).await;
    let http2 = client.post(CHAT, hello(true)).await;
    assert_eq!(gateway.admin_get("/readyz").await.status, 200);

    gateway.signal("TERM");
    readiness_fails(&gateway).await;
    assert_eq!(gateway.admin_get("/healthz").await.status, 200);
    tokio::join!(read_to_close(silent), read_to_close(idle));
    assert!(TcpStream::connect(authority(&gateway.url)).await.is_err(), "new connections are refused");

    gate.notify_one();
    gate.notify_one();
    for response in [http1, http2] {
        assert_eq!(Api::Chat.text_of(&Answer::collect(response).await), "Once. The end.");
    }
    assert!(gateway.exited().await.success());
}

#[tokio::test]
async fn requests_are_still_taken_during_the_drain_delay() {
    let upstream = Upstream::saying("Hi").await;
    let mut gateway = Gateway::start(&upstream.url, "server.drain_delay = '1h'").await;
    gateway.signal("TERM");
    readiness_fails(&gateway).await;
    assert_eq!(gateway.ask(Api::Chat, "Hello", false).await.status, 200);
    gateway.signal("INT");
    assert_eq!(gateway.exited().await.code(), Some(130));
}

#[tokio::test]
async fn streams_are_cut_at_the_deadline_and_every_event_and_trace_is_written() {
    let (upstream, _gate) = gated_upstream(format!("The key is {}. ", fake_key(4))).await;
    let collector = Upstream::start(|_| Reply::new(200, "application/x-protobuf", Vec::new())).await;
    let mut gateway = Gateway::start_with(&upstream.url, "server.drain_timeout = '500ms'", |command| {
        command.env("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", format!("{}/traces", collector.url));
        // Only the shutdown can send the spans.
        command.env("OTEL_BSP_SCHEDULE_DELAY", "3600000");
    })
    .await;
    let client = Http2::connect(&gateway.url, 65_535).await;
    let http1 = open(gateway.request("POST", CHAT).body(hello(true)).unwrap()).await;
    let (mut ids, mut streams) = (Vec::new(), Vec::new());
    for response in [http1, client.post(CHAT, hello(true)).await] {
        ids.push(response.headers()["x-promptgate-request-id"].to_str().unwrap().to_owned());
        let (mut body, mut seen) = (response.into_body(), String::new());
        while !seen.contains("[REDACTED]") {
            let data = in_time("the redaction", body.frame()).await.unwrap().unwrap().into_data().unwrap();
            seen += &String::from_utf8_lossy(&data);
        }
        streams.push(body);
    }
    for _ in 0..10 {
        ids.push(gateway.ask(Api::Chat, ATTACK, false).await.header("x-promptgate-request-id").into());
    }
    assert!(collector.received().is_empty());

    gateway.signal("TERM");
    assert!(gateway.exited().await.success());
    for body in streams {
        assert!(body.collect().await.is_err(), "a cut stream must not look complete");
    }
    let traces: String =
        collector.received().iter().map(|it| String::from_utf8_lossy(&it.body).into_owned()).collect();
    let restarted = Gateway::start_in(gateway.folder.clone(), &upstream.url, |_| {}).await;
    let events = restarted.events(ids.len()).await;
    for id in ids {
        assert!(events.iter().any(|event| event["request_id"] == id), "{id} has no event");
        assert!(traces.contains(&id), "{id} has no trace");
        gateway.wait_for_output(&id).await;
    }
}
