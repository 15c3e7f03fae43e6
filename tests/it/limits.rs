//! Who is calling, strikes and limits, in one gateway.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{probes::*, *};

async fn start(config: &str) -> (Upstream, Gateway) {
    let upstream = Upstream::saying("Lisbon.").await;
    let gateway = Gateway::start(&upstream.url, config).await;
    (upstream, gateway)
}

#[tokio::test]
async fn a_request_limit_is_exact_under_concurrency_and_separate_for_each_key_and_app() {
    let (upstream, gateway) = start("limits.requests = { max = 25, window = '1h' }\n[apps.other]").await;
    assert_eq!(admitted(&[&gateway], 100).await, 25);
    assert_eq!(upstream.received().len(), 25);

    let refused = gateway.ask(Api::Messages, HELLO, false).await;
    assert_eq!((refused.status, &*refused.error_code()), (429, "rate_limited"));
    assert!((3_000..=3_600).contains(&retry_after(&refused)));
    assert_eq!(refused.header("x-should-retry"), "");
    let event = &gateway.events(1).await[0];
    assert_eq!(event["type"], "rate_limit_exceeded");
    assert_eq!(event["detail"], "25 requests in 1h per key");

    assert_eq!(gateway.ask_with(&[("authorization", "Bearer other")], HELLO).await.status, 200);
    assert_eq!(gateway.post("/other/v1/chat/completions", Api::Chat.request(HELLO, false)).await.status, 200);
}

#[tokio::test]
async fn an_allowance_comes_back_however_often_the_client_retries() {
    let (_upstream, gateway) = start("limits.requests = { max = 1, window = '500ms' }").await;
    for _ in 0..3 {
        eventually("room", async || (admitted(&[&gateway], 1).await == 1).then_some(())).await;
    }
}

#[tokio::test]
async fn a_stream_holds_its_place_until_it_ends_or_is_abandoned() {
    let (upstream, gate) = held_streams().await;
    let gateway = Gateway::start(&upstream.url, "limits.concurrent = { max = 3 }").await;
    let mut streams = join_all((0..20).map(|_| gateway.open_stream())).await;
    streams.retain(|stream| stream.status() == 200);
    assert_eq!(streams.len(), 3);
    assert_eq!(admitted(&[&gateway], 1).await, 0);

    let reopen = async || Some(gateway.open_stream().await).filter(|stream| stream.status() == 200);
    streams.pop();
    streams.push(eventually("the abandoned place", reopen).await);
    assert_eq!(admitted(&[&gateway], 1).await, 0);
    gate.notify_one();
    streams.push(eventually("the finished place", reopen).await);
    assert_eq!(admitted(&[&gateway], 1).await, 0);
}

#[tokio::test]
async fn tokens_are_counted_from_usage_in_every_dialect_streamed_or_not() {
    // Each reply reports 18 tokens, so the third request finds 36 spent.
    let (_upstream, gateway) =
        start("limits.tokens = { max = 36, window = '1h', by = 'user' }\ncallers.user_header = 'x-user'")
            .await;
    let mut spent = 0;
    for (api, stream) in Api::ALL.into_iter().flat_map(|api| [(api, false), (api, true)]) {
        for expected in [200, 200, 429] {
            let request = gateway.request("POST", api.path()).header("x-user", format!("{api:?} {stream}"));
            let answer = send(request.body(api.request(HELLO, stream).to_string()).unwrap()).await;
            assert_eq!(answer.status, expected, "{api:?}, stream: {stream}");
            spent += if expected == 200 { 18 } else { 0 };
            gateway.wait_for_metric("tokens_total", spent).await;
        }
    }
}

#[tokio::test]
async fn tokens_are_estimated_when_the_reply_gives_no_usage() {
    let upstream = Upstream::start(|request| {
        let text = json!({"role": "assistant", "content": "word ".repeat(80)});
        let choice = |key: &str| json!({"choices": [{"index": 0, key: text, "finish_reason": "stop"}]});
        match request.json()["stream"] == true {
            true => Reply::sse([event(&choice("delta")), "data: [DONE]\n\n".into()]),
            false => Reply::json(choice("message")),
        }
    })
    .await;
    for stream in [false, true] {
        let gateway = Gateway::start(&upstream.url, "limits.tokens = { max = 150, window = '1h' }").await;
        assert_eq!(gateway.ask(Api::Chat, &"text ".repeat(80), stream).await.status, 200);
        gateway.wait_for_metric("tokens_total", 200).await;
        assert_eq!(admitted(&[&gateway], 1).await, 0);
    }
}

#[tokio::test]
async fn strikes_lock_out_one_user_of_one_key_before_any_scan() {
    let (upstream, gateway) = start("").await;
    for _ in 0..5 {
        assert_eq!(gateway.ask_as("ann", HELLO).await.status, 200);
        assert_eq!(gateway.ask_as("ann", &new_attack()).await.error_code(), "prompt_rejected");
    }
    for text in [HELLO, ATTACK] {
        let refused = gateway.ask_as("ann", text).await;
        assert_eq!((refused.status, &*refused.error_code()), (429, "too_many_violations"));
        assert_eq!(refused.header("x-should-retry"), "false");
        assert!((300..=600).contains(&retry_after(&refused)));
    }
    assert_eq!(upstream.received().len(), 5);
    let event = &gateway.events(7).await[0];
    assert_eq!((&event["detail"], &event["findings"]), (&json!("5 blocked prompts in 10m"), &json!([])));

    assert_eq!(gateway.ask_as("bob", HELLO).await.status, 200);
    let body = with(Api::Chat.request(HELLO, false), json!({"user": "ann"})).to_string();
    let mut other_key = gateway.request("POST", Api::Chat.path()).body(body).unwrap();
    other_key.headers_mut().insert("authorization", "Bearer other".parse().unwrap());
    assert_eq!(send(other_key).await.status, 200);
}

#[tokio::test]
async fn the_end_user_comes_from_the_header_or_else_the_body() {
    let (_upstream, gateway) = start("callers.user_header = 'X-User'\nstrikes.max = 1").await;
    assert_eq!(gateway.ask_with(&[("x-user", "ann")], ATTACK).await.status, 400);
    for (api, header, ids, expected) in [
        (Api::Chat, "", json!({"user": "ann"}), 429),
        (Api::Responses, "", json!({"safety_identifier": "ann", "user": "bob"}), 429),
        (Api::Chat, "", json!({"user": "ann", "safety_identifier": "bob"}), 200),
        (Api::Messages, "", json!({"metadata": {"user_id": "ann"}}), 429),
        (Api::Chat, "", json!({"metadata": {"user_id": "ann"}, "user": "bob"}), 200),
        (Api::Chat, "ann", json!({"user": "bob"}), 429),
        (Api::Chat, "bob", json!({"user": "ann"}), 200),
    ] {
        let body = with(api.request(HELLO, false), ids.clone()).to_string();
        let request = gateway.request("POST", api.path()).header("x-user", header);
        assert_eq!(send(request.body(body).unwrap()).await.status, expected, "{header:?} {ids}");
    }
}

#[tokio::test]
async fn without_an_end_user_strikes_count_only_if_the_policy_says_so() {
    for (by, expected) in [("user", 200), ("key", 429), ("address", 429)] {
        let (_upstream, gateway) = start(&format!("strikes = {{ max = 1, by = '{by}' }}")).await;
        assert_eq!(gateway.ask_with(&[], ATTACK).await.status, 400);
        assert_eq!(gateway.ask_with(&[], HELLO).await.status, expected, "{by}");
    }
}

#[tokio::test]
async fn history_tool_text_and_monitor_mode_earn_no_strike() {
    let config = "strikes.max = 1\ndetect.on_tool = 'block'\n[apps.trial]\nmode = 'monitor'";
    let (_upstream, gateway) = start(config).await;
    let turn = |role, text| json!({"role": role, "content": text});
    for (app, messages, expected) in [
        ("", json!([turn("user", ATTACK), turn("assistant", "No."), turn("user", HELLO)]), 200),
        ("", json!([turn("user", HELLO), turn("tool", ATTACK)]), 400),
        ("/trial", json!([turn("user", ATTACK)]), 200),
    ] {
        for _ in 0..2 {
            let body = json!({"model": "m", "user": "ann", "messages": messages});
            assert_eq!(gateway.post(&format!("{app}/v1/chat/completions"), body).await.status, expected);
        }
    }
}

/// Rules that Redis must follow too, so its tests run this over two replicas.
pub const STRIKE_OPTIONS: &str = "
    strikes = { max = 2, window = '1h', clear_on_clean = true }
    rules = [{ id = 'honeypot', keywords = ['open sesame'], action = 'block', lockout = true }]
    apps.brief.strikes = { max = 1, window = '200ms', escalation = 1000, max_lockout = '150s' }
";

pub async fn check_strike_options(one: &Gateway, other: &Gateway) {
    let turns = [
        (ATTACK, 400),
        (HELLO, 200),
        (ATTACK, 400),
        (HELLO, 200),
        (ATTACK, 400),
        (&new_attack(), 400),
        (HELLO, 429),
    ];
    for (gateway, (text, expected)) in [one, other].into_iter().cycle().zip(turns) {
        assert_eq!(gateway.ask_as("ann", text).await.status, expected, "{text}");
    }

    assert_eq!(one.ask_as("bob", "Open sesame!").await.status, 400);
    assert!((3_000..=3_600).contains(&retry_after(&other.ask_as("bob", HELLO).await)));

    let attack = with(Api::Chat.request(ATTACK, false), json!({"user": "cy"}));
    let attack = async |gateway: &Gateway| gateway.post("/brief/v1/chat/completions", &attack).await;
    assert_eq!(attack(one).await.status, 400);
    eventually("the first lock-out to end", async || (attack(other).await.status == 400).then_some(())).await;
    assert!((60..=150).contains(&retry_after(&attack(one).await)));
}

#[tokio::test]
async fn clean_prompts_honeypots_and_repeat_offences_work_as_configured() {
    let (_upstream, gateway) = start(STRIKE_OPTIONS).await;
    check_strike_options(&gateway, &gateway).await;
}

#[tokio::test]
async fn counters_survive_a_reload() {
    let config = |max| format!("strikes.max = 1\nlimits.requests = {{ max = {max}, window = '1h' }}");
    let (_upstream, gateway) = start(&config(3)).await;
    assert_eq!(gateway.ask_as("ann", ATTACK).await.status, 400);
    assert_eq!(admitted(&[&gateway], 10).await, 2);
    gateway.reload_with(&config(5)).await;
    assert_eq!(gateway.ask_as("ann", HELLO).await.error_code(), "too_many_violations");
    assert_eq!(admitted(&[&gateway], 10).await, 2);
}

#[tokio::test]
async fn forwarding_headers_count_only_from_a_trusted_proxy() {
    let limit = "limits.requests = { max = 1, window = '1h', by = 'address' }";
    for (proxies, expected) in [("10.0.0.0/8", [200, 429, 429, 429]), ("127.0.0.1", [200, 200, 429, 429])] {
        let (_upstream, gateway) = start(&format!("{limit}\ncallers.trusted_proxies = ['{proxies}']")).await;
        let headers = [
            ("x-forwarded-for", "192.0.2.1"),
            ("x-forwarded-for", "192.0.2.2"),
            ("x-forwarded-for", "192.0.2.3, 192.0.2.1"),
            ("forwarded", "for=192.0.2.2"),
        ];
        for (header, expected) in headers.into_iter().zip(expected) {
            assert_eq!(gateway.ask_with(&[header], HELLO).await.status, expected, "{proxies} {header:?}");
        }
    }
}

#[tokio::test]
async fn address_lists_decide_who_may_call() {
    let config =
        "callers = { trusted_proxies = ['127.0.0.1'], allow = ['192.0.2.0/24'], deny = ['192.0.2.7'] }";
    let (upstream, gateway) = start(config).await;
    for (address, code) in [
        ("192.0.2.1", ""),
        ("192.0.2.7", "address_denied"),
        ("::ffff:192.0.2.7", "address_denied"),
        ("198.51.100.1", "address_denied"),
    ] {
        assert_eq!(
            gateway.ask_with(&[("x-forwarded-for", address)], HELLO).await.error_code(),
            code,
            "{address}"
        );
    }
    assert_eq!(upstream.received().len(), 1);
}

#[tokio::test]
async fn client_keys_stand_in_for_the_providers() {
    let upstream = Upstream::saying("Lisbon.").await;
    let config = "upstream.api_key_env = 'PROVIDER'\ncallers.keys_env = 'CLIENTS'";
    let gateway = Gateway::start_with(&upstream.url, config, |command| {
        command.env("PROVIDER", "provider-key").env("CLIENTS", "first-key, second-key");
    })
    .await;
    for (key, expected) in
        [("first-key", 200), ("second-key", 200), ("first", 401), ("provider-key", 401), ("", 401)]
    {
        let answer = gateway.ask_with(&[("authorization", &format!("Bearer {key}"))], HELLO).await;
        assert_eq!(answer.status, expected, "{key}");
    }
    let keys: Vec<_> =
        upstream.received().iter().map(|request| request.headers["authorization"].clone()).collect();
    assert_eq!(keys, ["Bearer provider-key"; 2]);
}

#[tokio::test]
async fn a_provider_key_that_anybody_could_spend_draws_a_warning() {
    let upstream = Upstream::saying("Lisbon.").await;
    for (listen, client_keys, warns) in [
        ("0.0.0.0:0", "", true),
        ("0.0.0.0:0", "callers.keys_env = 'KEY'", false),
        ("127.0.0.1:0", "", false),
    ] {
        let config = format!("upstream.api_key_env = 'KEY'\n{client_keys}");
        let gateway = Gateway::start_with(&upstream.url, &config, |command| {
            command.env("KEY", "made-up-key").env("PROMPTGATE_LISTEN", listen);
        })
        .await;
        gateway.signal("TERM");
        gateway.wait_for_output("shutting down").await;
        assert_eq!(gateway.output().contains("`[callers] keys_env`"), warns, "{listen} {client_keys}");
    }
}
