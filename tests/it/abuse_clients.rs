//! Clients that say nothing, drip their request or leave their response unread.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use http_body_util::BodyExt;
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream, sync::Notify};

use crate::{abuse_tools::*, support::*};

/// The HTTP/2 preface and an empty settings frame.
const HTTP2_OPENING: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const HTTP2_PING: &str = "\0\0\x08\x06\0\0\0\0\0pingping";

/// Sends `piece` again and again until the gateway closes the connection, and returns what it said.
async fn drip(mut socket: TcpStream, piece: &str) -> String {
    let (reader, mut writer) = socket.split();
    let dripping = async {
        loop {
            tokio::time::sleep(Duration::from_millis(200)).await;
            let _ = writer.write_all(piece.as_bytes()).await;
        }
    };
    tokio::select! {
        said = read_to_close(reader) => said,
        never = dripping => never,
    }
}

#[tokio::test]
async fn connections_that_never_finish_a_request_are_closed() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "server.header_timeout = '1s'").await;
    let baseline = Baseline::of(&gateway);
    let habits = [
        ("", ""),
        ("POST /v1/chat/completions HTTP/1.1\r\nx-slow: ", "a"),
        ("GET /v1/unknown HTTP/1.1\r\nhost: gateway\r\n\r\n", ""),
        (&HTTP2_OPENING[..10], ""),
        (HTTP2_OPENING, ""),
        (HTTP2_OPENING, HTTP2_PING),
    ];
    let clients = habits.iter().cycle().take(300);
    join_all(clients.map(async |(opening, piece)| drip(dial(&gateway.url, opening).await, piece).await))
        .await;
    baseline.sockets_closed().await;
    baseline.assert_grew_less_than(48 * MB);
    assert_eq!(upstream.connections(), 0);
    serves_again(&gateway).await;
}

#[tokio::test]
async fn a_tls_handshake_that_never_ends_is_closed() {
    let (upstream, folder) = (Upstream::saying("Hi").await, tempfile::TempDir::new().unwrap());
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    for (name, text) in [
        ("cert.pem", identity.cert.pem()),
        ("key.pem", identity.signing_key.serialize_pem()),
        (
            "gateway.toml",
            "[server]\nheader_timeout = '1s'\ntls = { cert = 'cert.pem', key = 'key.pem' }".into(),
        ),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let gateway = Gateway::start_in(folder.into(), &upstream.url, |_| {}).await;
    let baseline = Baseline::of(&gateway);
    // The second announces a handshake record of 4 KB.
    let clients = [("", ""), ("\x16\x03\x01\x10\0", "\x01")];
    join_all(clients.map(async |(opening, piece)| drip(dial(&gateway.url, opening).await, piece).await))
        .await;
    baseline.sockets_closed().await;
}

#[tokio::test]
async fn a_dripped_body_times_out_and_reaches_no_upstream() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "server.body_timeout = '500ms'").await;
    let framings = [("content-length: 100000\r\n", " "), ("transfer-encoding: chunked\r\n", "1\r\n \r\n")];
    let http1 = framings.map(async |(header, piece)| {
        let said = drip(dial(&gateway.url, post_head(CHAT, header)).await, piece).await;
        assert!(said.starts_with("HTTP/1.1 408") && said.contains("request_timeout"), "{said}");
    });
    let http2 = async { Http2::connect(&gateway.url, 65_535).await.drip(CHAT).await.status() };
    assert_eq!(tokio::join!(join_all(http1), http2).1, 408);
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn a_relayed_upload_that_stops_times_out() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "server.body_timeout = '500ms'").await;
    let baseline = Baseline::of(&gateway);
    let request = post_head("/v1/files", "content-length: 100000\r\n") + "the start";
    let said = read_to_close(dial(&gateway.url, request).await).await;
    assert!(said.starts_with("HTTP/1.1 408"), "{said}");
    baseline.sockets_closed().await;
    assert!(upstream.received().is_empty());
}

#[tokio::test]
async fn an_unread_stream_holds_the_upstream_back_and_is_then_cancelled() {
    let piece = chunk(json!({"content": "and so on, ".repeat(1_000)}));
    let (upstream, sent) = BareUpstream::endless(STREAM_HEAD, &piece).await;
    let config = "[server]\nwrite_timeout = '1s'\nheader_timeout = '3s'";
    let gateway = Gateway::start(&upstream.url, config).await;
    let baseline = Baseline::of(&gateway);

    let mut http1 = dial(&gateway.url, raw_hello(CHAT, true)).await;
    read_until(&mut http1, "and so on").await;
    let mut unread = Vec::new();
    for window in [0, 65_535] {
        let client = Http2::connect(&gateway.url, window).await;
        unread.push((client.post(CHAT, hello(true)).await, client));
    }
    baseline.sockets_closed().await;
    for (response, _client) in unread {
        assert_eq!(response.status(), 200);
        assert!(in_time("the reset", response.into_body().collect()).await.is_err());
    }
    // The kernel's socket buffers take most of this.
    assert!(sent.load(Relaxed) < 3 * 48 * MB);
    baseline.assert_grew_less_than(48 * MB);
}

#[tokio::test]
async fn an_unread_http2_stream_is_reset_and_its_neighbour_goes_on() {
    let gate = Arc::new(Notify::new());
    let waits = gate.clone();
    let upstream = Upstream::start(move |request| {
        let is_patient = request.path.ends_with("patient");
        let mut reply = Reply::sse(Api::Chat.events(&["Hi. ".repeat(if is_patient { 1 } else { 100_000 })]));
        reply.steps.insert(2, Step::Wait(if is_patient { waits.clone() } else { Arc::default() }));
        reply
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "server.write_timeout = '1s'").await;
    let client = Http2::connect(&gateway.url, 65_535).await;
    let patient = client.post(&format!("{CHAT}?patient"), hello(true)).await;
    let unread = client.post(CHAT, hello(true)).await;

    eventually("one call to be cancelled", async || (upstream.open_replies() == 1).then_some(())).await;
    assert!(unread.into_body().collect().await.is_err());
    gate.notify_one();
    assert_eq!(Api::Chat.text_of(&Answer::collect(patient).await), "Hi. ");
}

#[tokio::test]
async fn an_unread_whole_reply_gives_its_memory_back() {
    let text = "word ".repeat(MB / 8);
    let upstream = Upstream::saying(&text).await;
    let config = "[server]\nmax_body = '1MB'\nmax_buffered = '1MB'\nwrite_timeout = '2s'";
    let gateway = Gateway::start(&upstream.url, config).await;
    let closed = Http2::connect(&gateway.url, 0).await;
    let unread = closed.post(CHAT, hello(false)).await;
    assert_eq!(unread.status(), 200);

    // Two such replies do not fit in the budget.
    let reader = Http2::connect(&gateway.url, 65_535).await;
    let answer = eventually("room for another reply", async || {
        Some(Answer::collect(reader.post(CHAT, hello(false)).await).await).filter(|it| it.status != 503)
    })
    .await;
    assert!(Api::Chat.text_of(&answer) == text);
    assert!(unread.into_body().collect().await.is_err());
}

#[tokio::test]
async fn abandoned_streams_leave_nothing_behind() {
    let upstream = Upstream::start(|_| {
        let opening = Step::Send(chunk(json!({"content": "Well, "})).into());
        Reply::new(200, "text/event-stream", vec![opening, Step::Wait(Arc::default())])
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    let client = Http2::connect(&gateway.url, 65_535).await;
    for _ in 0..100 {
        read_until(&mut dial(&gateway.url, raw_hello(CHAT, true)).await, "Well,").await;
        assert_eq!(client.post(CHAT, hello(true)).await.status(), 200);
    }
    eventually("every call to be cancelled", async || (upstream.open_replies() == 0).then_some(())).await;
    drop(client);
    baseline.sockets_closed().await;
    baseline.assert_grew_less_than(48 * MB);
}
