//! Requests whose framing or headers try to confuse the gateway about where they end or where they go.

use futures_util::StreamExt;

use crate::{abuse_tools::*, support::*};

#[tokio::test]
async fn a_request_with_doubtful_framing_is_refused_and_its_connection_closed() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let (long, many) = (format!("x-long: {}", "a".repeat(MB / 2)), ["x-many: a"; 1_000].join("\r\n"));
    for (headers, body, status) in [
        ("content-length: 2\r\ncontent-length: 3", "{} ", 400),
        ("content-length: 2, 3", "{} ", 400),
        ("content-length: +2", "{}", 400),
        ("content-length: 99999999999999999999999", "{}", 400),
        ("content-length : 2", "{}", 400),
        ("content-length: 2\r\n folded", "{}", 400),
        ("transfer-encoding: chunked, identity", "2\r\n{}\r\n0\r\n\r\n", 400),
        ("transfer-encoding: xchunked\r\ncontent-length: 2", "{}", 400),
        ("transfer-encoding: chunked", "zz\r\n{}\r\n0\r\n\r\n", 400),
        ("transfer-encoding: chunked", "1\r\n{}\r\n0\r\n\r\n", 400),
        ("transfer-encoding: chunked", "2;a\nb\r\n{}\r\n0\r\n\r\n", 400),
        ("transfer-encoding: gzip, chunked", "2\r\n{}\r\n0\r\n\r\n", 501),
        (&long, "", 431),
        (&many, "", 431),
    ] {
        let closing = if status == 501 { "connection: close\r\n" } else { "" };
        let request = format!("POST {CHAT} HTTP/1.1\r\nhost: gateway\r\n{closing}{headers}\r\n\r\n{body}");
        let said = read_to_close(dial(&gateway.url, request + &raw_hello(CHAT, false)).await).await;
        assert!(said.starts_with(&format!("HTTP/1.1 {status}")), "{headers:.60}: {said}");
        assert_eq!(said.matches("HTTP/1.1 ").count(), 1, "{headers:.60}: {said}");
    }
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn chunking_beats_a_length_and_nothing_after_such_a_request_is_served() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "harden.enabled = false").await;
    let (length, chunked) = ("content-length: 4\r\n", "transfer-encoding: chunked\r\n");
    let mut calls = 0;
    for path in [CHAT, "/v1/embeddings"] {
        for headers in [[length, chunked].concat(), [chunked, length].concat()] {
            let request = format!(
                "POST {path} HTTP/1.1\r\nhost: gateway\r\n{headers}\r\n7\r\n{{\"n\":1}}\r\n0\r\n\r\n"
            );
            let said = read_to_close(dial(&gateway.url, request + &raw_hello(CHAT, false)).await).await;
            calls += 1;
            assert_eq!((said.matches("HTTP/1.1 ").count(), upstream.received().len()), (1, calls), "{said}");
            let forwarded = upstream.last();
            assert_eq!(forwarded.text(), "{\"n\":1}");
            let has = |name| forwarded.headers.contains_key(name);
            assert!(has("content-length") != has("transfer-encoding"), "{forwarded:?}");
        }
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_the_gateway_in_both_directions() {
    const HOPS: [(&str, &str); 9] = [
        ("connection", "x-first"),
        ("connection", "X-Second , via, x-promptgate-request-id"),
        ("x-first", "1"),
        ("x-second", "2"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("proxy-authorization", "Basic YTpi"),
        ("proxy-authenticate", "Basic"),
        ("te", "trailers"),
    ];
    let upstream = Upstream::start(|request| {
        let mut reply = Reply::saying("Hi", request);
        reply
            .headers
            .extend(HOPS.into_iter().chain([("x-kept", "yes")]).map(|(name, value)| (name, value.into())));
        reply
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    for (path, stream) in [(CHAT, false), (CHAT, true), ("/v1/embeddings", false)] {
        let request = gateway.request("POST", path).header("x-kept", "yes");
        let request = HOPS.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let (answer, forwarded) = (send(request.body(hello(stream)).unwrap()).await, upstream.last());
        for headers in [&forwarded.headers, &answer.headers] {
            assert!(HOPS.iter().all(|(name, _)| !headers.contains_key(*name)), "{headers:?}");
            assert_eq!(headers["x-kept"], "yes");
        }
        // A peer cannot have the gateway's own headers removed.
        assert!(
            forwarded.headers.contains_key("via") && answer.headers.contains_key("x-promptgate-request-id")
        );
    }
}

#[tokio::test]
async fn nothing_in_a_request_changes_which_host_is_called() {
    let (upstream, decoy) = (Upstream::saying("Hi").await, Upstream::saying("Wrong").await);
    let gateway = Gateway::start(&upstream.url, "unread.routes = ['*']").await;
    let other = authority(&decoy.url);
    let headers = format!(
        "host: {other}\r\nx-forwarded-host: {other}\r\nforwarded: host=\"{other}\"\r\nx-original-url: http://{other}/\r\n\
         connection: close\r\ncontent-length: 2"
    );
    for (start, status) in [
        (format!("POST {CHAT}"), 200),
        (format!("POST http://{other}{CHAT}"), 200),
        (format!("POST {CHAT}?@{other}"), 200),
        (format!("POST //{other}/x"), 200),
        (format!("POST /@{other}/x"), 200),
        (format!("POST /v1/../../..//{other}/x"), 200),
        (format!("POST /v1/http://{other}/x"), 200),
        (format!("POST /openai/deployments/@{other}/chat/completions"), 200),
        (format!("POST /%2f%2f{other}/x"), 400),
        (format!("POST /v1/x%0d%0ahost:{other}"), 400),
        (format!("CONNECT {other}"), 400),
    ] {
        let said =
            read_to_close(dial(&gateway.url, format!("{start} HTTP/1.1\r\n{headers}\r\n\r\n{{}}")).await)
                .await;
        assert!(said.starts_with(&format!("HTTP/1.1 {status}")), "{start}: {said}");
    }
    let (client, body) =
        (Http2::connect(&gateway.url, 65_535).await, futures_util::stream::iter([hello(false)]));
    assert_eq!(client.send(&format!("http://{other}{CHAT}"), body.boxed()).await.status(), 200);

    assert_eq!((decoy.connections(), upstream.received().len()), (0, 9));
    for Received { headers, path, .. } in upstream.received() {
        assert_eq!(headers.get_all("host").iter().collect::<Vec<_>>(), [authority(&upstream.url)]);
        assert!(!headers.contains_key("x-forwarded-host") && !path.starts_with("//"), "{path} {headers:?}");
    }
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let decoy = Upstream::saying("Wrong").await;
    let location = format!("{}/chat/completions", decoy.url);
    let upstream = Upstream::start(move |_| Reply {
        status: 307,
        headers: vec![("location", location.clone())],
        steps: vec![],
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let answer = gateway.ask(Api::Chat, "Hello", false).await;
    assert_eq!((answer.status, answer.header("location"), decoy.connections()), (502, "", 0));
}

#[tokio::test]
async fn a_gateway_pointed_at_itself_reports_a_loop() {
    let upstream = Upstream::saying("Hi").await;
    let config = |url: &str| format!("upstream.url = '{url}'");
    // Its own port is known only once it runs, so the file names the upstream and is then replaced whole.
    let gateway = Gateway::start_with(&upstream.url, &config(&upstream.url), |command| {
        command.env_remove("PROMPTGATE_UPSTREAM");
    })
    .await;
    let second = Gateway::start(&format!("{}/v1", gateway.url), "").await;
    assert_eq!(second.ask(Api::Chat, "Hello", false).await.status, 200, "a chain of two is no loop");

    for (reloads, next) in [(1, &gateway.url), (2, &second.url)] {
        let folder = gateway.folder.path();
        std::fs::write(folder.join("new.toml"), config(&format!("{next}/v1"))).unwrap();
        std::fs::rename(folder.join("new.toml"), folder.join("gateway.toml")).unwrap();
        let has_reloaded =
            async || (gateway.output().matches("config reloaded").count() >= reloads).then_some(());
        eventually("the reload", has_reloaded).await;
        for (path, stream) in [(CHAT, false), (CHAT, true), ("/v1/embeddings", false)] {
            let answer = gateway.post(path, hello(stream)).await;
            assert_eq!((answer.status, answer.error_code()), (508, "loop_detected".into()), "{answer:?}");
        }
    }
}
