//! An upstream that refuses, resets, stalls, closes idle connections or sends garbage.

use std::{sync::Arc, time::Duration};

use promptgate::{Config, Server};
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpSocket, sync::Notify};

use crate::{abuse_tools::*, support::*};

/// What the upstream does once it has sent its bytes.
#[derive(Clone, Copy, Debug)]
enum Then {
    Close,
    Reset,
    Stall,
}

/// Plays one fault for each request, in order.
async fn faulty(faults: Vec<(Vec<u8>, Then)>) -> BareUpstream {
    BareUpstream::start(move |mut socket, nth| {
        let (bytes, then) = faults[nth].clone();
        async move {
            let _ = socket.write_all(&bytes).await;
            match then {
                Then::Close => {}
                Then::Reset => socket.set_zero_linger().unwrap(),
                Then::Stall => drop(read_to_close(socket).await),
            }
        }
    })
    .await
}

fn whole_reply() -> String {
    let body = Api::Chat.reply("Hi").to_string();
    format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

#[tokio::test]
async fn a_refused_connection_is_a_502_until_the_upstream_is_back() {
    // Bound and not listening, so that no other test can take the port.
    let port = TcpSocket::new_v4().unwrap();
    port.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let gateway = Gateway::start(&format!("http://{}/v1", port.local_addr().unwrap()), "").await;
    let baseline = Baseline::of(&gateway);
    for api in Api::ALL {
        let answer = gateway.ask(api, "Hello", true).await;
        assert_eq!((answer.status, answer.error_code()), (502, "upstream_unreachable".into()));
    }
    baseline.sockets_closed().await;

    let listener = port.listen(1).unwrap();
    let answering = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        read_request(&mut socket).await.unwrap();
        socket.write_all(whole_reply().as_bytes()).await.unwrap();
    };
    tokio::join!(answering, serves_again(&gateway));
}

#[tokio::test]
async fn each_broken_response_gets_its_error_and_is_never_sent_twice() {
    let ok = |rest: &str| format!("HTTP/1.1 200 OK\r\n{rest}").into_bytes();
    let chunked = |rest: &str| ok(&format!("transfer-encoding: chunked\r\n\r\n{rest}"));
    let cases = [
        (Vec::new(), Then::Close, "upstream_error"),
        (Vec::new(), Then::Reset, "upstream_error"),
        (b"\x00\xff\xfe no HTTP at all\r\n\r\n".into(), Then::Stall, "upstream_error"),
        (b"HTTP/1.1 2000 OK\r\n\r\n".into(), Then::Stall, "upstream_error"),
        (b"HTTP/1.1 101 Switching Protocols\r\nupgrade: x\r\n\r\n".into(), Then::Stall, "upstream_error"),
        (ok("content-le"), Then::Close, "upstream_error"),
        (ok(&format!("x-long: {}", "a".repeat(2 * MB))), Then::Stall, "upstream_error"),
        (ok(&"x-many: a\r\n".repeat(100_000)), Then::Stall, "upstream_error"),
        (ok("content-length: 2\r\ncontent-length: 3\r\n\r\n{} "), Then::Stall, "upstream_error"),
        (ok("content-length: -2\r\n\r\n{}"), Then::Stall, "upstream_error"),
        (ok("content-length: 100\r\n\r\n{}"), Then::Close, "upstream_error"),
        (ok("content-length: 100\r\n\r\n{}"), Then::Reset, "upstream_error"),
        (chunked("2\r\n{}\r\n"), Then::Close, "upstream_error"),
        (chunked("zz\r\n{}\r\n"), Then::Stall, "upstream_error"),
        (chunked("2\r\n{}toolong\r\n0\r\n\r\n"), Then::Stall, "upstream_error"),
        (chunked("fffffffffffffffff\r\n{}"), Then::Stall, "upstream_error"),
        (chunked(&format!("2;{}", "a".repeat(2 * MB))), Then::Stall, "upstream_error"),
        (
            chunked(&format!("2\r\n{{}}\r\n0\r\n{}", "x-many: a\r\n".repeat(200_000))),
            Then::Stall,
            "upstream_error",
        ),
        (ok("\r\n<html>Welcome</html>"), Then::Close, "upstream_unreadable"),
        (ok("content-encoding: gzip\r\n\r\nthis is not gzip at all"), Then::Close, "upstream_unreadable"),
    ];
    let upstream = faulty(cases.iter().map(|(bytes, then, _)| (bytes.clone(), *then)).collect()).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    for (nth, (_, _, code)) in cases.into_iter().enumerate() {
        let answer = gateway.ask(Api::Chat, "Hello", false).await;
        assert_eq!((answer.status, answer.error_code()), (502, code.into()), "case {nth}: {answer:?}");
        assert_eq!(upstream.requests(), nth + 1);
    }
    baseline.sockets_closed().await;
    baseline.assert_grew_less_than(48 * MB);
}

#[tokio::test]
async fn a_stream_that_breaks_ends_in_an_error_event_and_leaks_nothing_held() {
    let key = fake_key(3);
    let mut cases = Vec::new();
    for api in Api::ALL {
        let events = api.events(&["The key is ", &key[..20], "never sent"]);
        let sent = events.iter().take_while(|event| !event.contains("never sent"));
        let opening = sent.fold(STREAM_HEAD.to_owned(), |all, event| all + event);
        for (rest, then, code) in [
            ("", Then::Close, "upstream_error"),
            ("data: {\"cho", Then::Close, "upstream_error"),
            ("data: {oops}\n\n", Then::Stall, "upstream_unreadable"),
            ("\0\0\0\n\n", Then::Stall, "upstream_unreadable"),
        ] {
            cases.push((api, (opening.clone() + rest).into_bytes(), then, code));
        }
    }
    let upstream = faulty(cases.iter().map(|(_, bytes, then, _)| (bytes.clone(), *then)).collect()).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    for (api, _, _, code) in cases {
        let answer = gateway.ask(api, "Hello", true).await;
        assert_eq!(
            (answer.error_code(), api.text_of(&answer)),
            (code.into(), "The key is ".into()),
            "{api:?}"
        );
    }
    baseline.sockets_closed().await;
}

#[tokio::test]
async fn a_stall_at_any_point_times_out_and_frees_the_connection() {
    let in_stream = STREAM_HEAD.to_owned() + &chunk(json!({"content": "Well, "}));
    let stalls =
        ["", "HTTP/1.1 200 OK\r\ncontent-", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n{", &in_stream];
    let upstream = faulty(stalls.map(|bytes| (bytes.into(), Then::Stall)).into()).await;
    let gateway = Gateway::start(&upstream.url, "upstream.timeout = '2s'").await;
    let baseline = Baseline::of(&gateway);
    let answers = futures_util::future::join_all(stalls.map(|_| gateway.ask(Api::Chat, "Hello", true))).await;
    assert!(answers.iter().all(|answer| answer.error_code() == "upstream_timeout"), "{answers:?}");
    assert_eq!(
        answers.iter().filter(|answer| answer.status == 504).count(),
        3,
        "the stream has begun with 200"
    );
    baseline.sockets_closed().await;
}

#[tokio::test]
async fn a_tls_handshake_that_stalls_times_out() {
    // Connections wait in its backlog, unanswered.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/v1", listener.local_addr().unwrap());
    let gateway = Gateway::start(&url, "upstream.connect_timeout = '300ms'").await;
    let baseline = Baseline::of(&gateway);
    let answer = gateway.ask(Api::Chat, "Hello", false).await;
    assert_eq!((answer.status, answer.error_code()), (504, "upstream_timeout".into()));
    baseline.sockets_closed().await;
}

#[tokio::test]
async fn an_idle_connection_that_the_upstream_ends_or_spoils_is_not_used_again() {
    let (idle, ended) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
    let signals = (idle.clone(), ended.clone());
    let upstream = BareUpstream::start(move |mut socket, nth| {
        let (idle, ended) = signals.clone();
        async move {
            socket.write_all(whole_reply().as_bytes()).await.unwrap();
            idle.notified().await;
            match nth % 3 {
                0 => drop(socket),
                1 => socket.set_zero_linger().map(|()| drop(socket)).unwrap(),
                _ => {
                    let _ =
                        socket.write_all(b"HTTP/1.1 408 Request Timeout\r\ncontent-length: 0\r\n\r\n").await;
                    tokio::spawn(read_to_close(socket));
                }
            }
            ended.notify_one();
        }
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    for nth in 1..=7 {
        let answer = gateway.ask(Api::Chat, "Hello", false).await;
        assert_eq!((answer.status, upstream.requests()), (200, nth), "{answer:?}");
        idle.notify_one();
        ended.notified().await;
        // A close that crosses the next request on the wire cannot be told from a failure, so let it land.
        gateway.admin_get("/healthz").await;
    }
}

/// Lets minutes pass at once. No bytes may be in flight, or timers would fire before they arrive.
async fn let_pass(minutes: u64) {
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(60 * minutes)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_reasoning_stream_survives_minutes_of_silence_under_the_default_timeouts() {
    let gate = Arc::new(Notify::new());
    let waits = gate.clone();
    let upstream = BareUpstream::start(move |mut socket, _| {
        let gate = waits.clone();
        async move {
            let thought = STREAM_HEAD.to_owned() + &chunk(json!({"reasoning_content": "Let me see. "}));
            for part in [thought, Api::Chat.events(&["It is 42."]).concat()] {
                gate.notified().await;
                socket.write_all(part.as_bytes()).await.unwrap();
            }
        }
    })
    .await;
    let listeners = "server.listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'";
    let config = Config::parse(&format!("{listeners}\naudit.url = 'off'\nupstream.url = '{}'", upstream.url));
    let server = Server::bind(config.unwrap()).await.unwrap();
    let url = format!("http://{}", server.address());

    let clients = async {
        let mut socket = dial(&url, raw_hello(CHAT, true)).await;
        eventually("the call", async || (upstream.requests() == 1).then_some(())).await;
        for expected in ["Let me see.", "It is 42."] {
            let_pass(9).await;
            gate.notify_one();
            read_until(&mut socket, expected).await;
        }

        let client = Http2::connect(&url, 65_535).await;
        gate.notify_one();
        let response = client.post(CHAT, hello(true)).await;
        let_pass(9).await;
        gate.notify_one();
        assert_eq!(Api::Chat.text_of(&Answer::collect(response).await), "It is 42.");

        // The clock does reach the gateway's timers: a longer silence ends the stream.
        gate.notify_one();
        let mut socket = dial(&url, raw_hello(CHAT, true)).await;
        read_until(&mut socket, "Let me see.").await;
        let_pass(11).await;
        assert!(read_to_close(socket).await.contains("upstream_timeout"));
    };
    server.run(clients).await;
}
