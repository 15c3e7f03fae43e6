//! Who may spend the provider's key, who a caller is, and what a failed call costs.

use serde_json::json;

use crate::support::*;

const CHAT: &str = "/v1/chat/completions";
const PROVIDER_KEY: &str = "house/key+0123456789";

async fn holding_the_key(config: &str) -> Rig {
    Rig::start_with(&format!("upstream.api_key_env = 'KEY'\nlog.level = 'debug'\n{config}"), |command| {
        command.env("KEY", PROVIDER_KEY).env("CLIENTS", CLIENT_KEY);
    })
    .await
}

async fn post_with(gateway: &Gateway, path: &str, headers: &[(&str, &str)], text: &str) -> Answer {
    let request = http::Request::post(format!("{}{path}", gateway.url));
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    send(request.body(with(Api::of(path).request(text, false), json!({"user": "ann"})).to_string()).unwrap())
        .await
}

#[tokio::test]
async fn a_web_page_cannot_spend_the_gateways_key_unless_it_is_listed() {
    let rig =
        holding_the_key("callers.origins = ['https://app.example']\napps.keyed.callers.keys_env = 'CLIENTS'")
            .await;
    let (stranger, key) = (("origin", "https://evil.example"), ("x-api-key", CLIENT_KEY));
    for (app, headers, code) in [
        ("", vec![stranger], "origin_denied"),
        ("", vec![("origin", "null")], "origin_denied"),
        ("", vec![("sec-fetch-site", "same-origin")], "origin_denied"),
        ("", vec![("origin", "https://app.example"), ("sec-fetch-site", "cross-site")], ""),
        ("", vec![("host", "gateway.internal"), ("sec-fetch-mode", "cors")], ""),
        ("/keyed", vec![stranger, key], ""),
    ] {
        assert_eq!(
            post_with(&rig.gateway, &format!("{app}{CHAT}"), &headers, "Hello").await.error_code(),
            code,
            "{headers:?}"
        );
    }
}

#[tokio::test]
async fn the_providers_key_reaches_no_client_and_no_log() {
    let rig = holding_the_key("").await;
    let error =
        json!({"error": {"message": format!("bad key {PROVIDER_KEY} in /v1?key=house%2Fkey%2B0123456789")}});
    let (start, end) = (error.to_string()[..36].to_owned(), error.to_string()[36..].to_owned());
    let pieces = vec![
        Step::Send(start.into()),
        Step::Sleep(std::time::Duration::from_millis(20)),
        Step::Send(end.into()),
    ];
    for (path, reply) in [
        (CHAT, Reply { status: 401, ..Reply::json(&error) }),
        (CHAT, Reply::json(&error).header("www-authenticate", PROVIDER_KEY)),
        (CHAT, Reply::sse([event(&error)])),
        (CHAT, Reply { status: 401, ..Reply::sse([event(&error)]) }),
        ("/v1/embeddings", Reply::new(200, "application/json", pieces)),
    ] {
        let answer = rig.will(reply).post(path, Api::Chat.request("Hello", false)).await;
        assert!(
            answer.text().contains("bad key") && !format!("{answer:?}").contains("0123456789"),
            "{answer:?}"
        );
    }
    assert!(!rig.gateway.output().contains("0123456789"));

    let upstream =
        Upstream::start(|request| Reply { status: 404, ..Reply::json(json!({"error": request.path})) }).await;
    let gateway =
        Gateway::start(&format!("{}?api-version=2026-01-01&key=query-key-0123456789", upstream.url), "")
            .await;
    let answer = gateway.ask(Api::Chat, "Hello", false).await;
    assert!(answer.text().contains("2026-01-01") && !answer.text().contains("0123456789"), "{answer:?}");
}

#[tokio::test]
async fn a_second_key_header_is_no_new_identity() {
    let rig = Rig::start("strikes.max = 2\napps.rated.limits.requests = { max = 2, window = '1h' }").await;
    for (real, extra) in [("x-api-key", "authorization"), ("authorization", "api-key")] {
        for (app, expected) in [
            ("", ["prompt_rejected", "prompt_rejected", "too_many_violations"]),
            ("/rated", ["", "", "rate_limited"]),
        ] {
            for (nth, code) in expected.into_iter().enumerate() {
                let headers =
                    [(real, &*format!("real-key-in-{real}")), (extra, &*format!("made-up-{real}-{nth}"))];
                let text = if app.is_empty() { new_attack() } else { "Hello".into() };
                assert_eq!(
                    post_with(&rig.gateway, &format!("{app}{CHAT}"), &headers, &text).await.error_code(),
                    code,
                    "{headers:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_call_that_failed_spends_no_tokens() {
    let rig = Rig::start("limits.tokens = { max = 100, window = '1h' }").await;
    let (long, error) = ("Tell me more. ".repeat(100), json!({"error": {"message": "busy"}}));
    for (path, reply) in [
        ("/v1/embeddings", Reply { status: 429, ..Reply::json(&error) }),
        (CHAT, Reply { status: 500, ..Reply::json(&error) }),
        (CHAT, Reply::json(&error)),
        (CHAT, Reply::sse([event(&error)])),
        ("/v1/embeddings", Reply::json(json!({"data": []}))),
    ] {
        assert_ne!(
            rig.will(reply).post(path, Api::Chat.request(&long, false)).await.error_code(),
            "rate_limited",
            "{path}"
        );
    }
    eventually("the last call to be charged", async || {
        (rig.gateway.ask(Api::Chat, "Hi", false).await.error_code() == "rate_limited").then_some(())
    })
    .await;
}

#[tokio::test]
async fn only_a_refusal_that_would_be_repeated_turns_retries_off() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let gateway = Gateway::start(&format!("http://{closed}/v1"), "").await;
    for (text, code, header) in [("Hello", "upstream_unreachable", ""), (ATTACK, "prompt_rejected", "false")]
    {
        let answer = gateway.ask(Api::Chat, text, false).await;
        assert_eq!((&*answer.error_code(), answer.header("x-should-retry")), (code, header));
    }
}

#[tokio::test]
async fn an_upgrade_header_on_an_ordinary_request_is_dropped() {
    let rig = Rig::start("").await;
    for (method, path, protocol) in [("GET", "/v1/models", "TLS/1.2"), ("POST", CHAT, "websocket")] {
        let request =
            rig.gateway.request(method, path).header("connection", "upgrade").header("upgrade", protocol);
        assert_eq!(
            send(request.body(Api::Chat.request("Hello", false).to_string()).unwrap()).await.status,
            200
        );
        assert!(!rig.upstream.last().headers.contains_key("upgrade"));
    }
}
