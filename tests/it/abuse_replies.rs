//! Replies that never end, and replies built to be expensive.

use serde_json::json;

use crate::{abuse_tools::*, support::*};

#[tokio::test]
async fn whatever_must_be_held_and_never_ends_is_cut_off() {
    let call = |function| chunk(json!({"tool_calls": [{"index": 0, "function": function}]}));
    let line = format!("{STREAM_HEAD}data: {{\"choices\":[{{\"delta\":{{\"content\":\"");
    let held_tail = STREAM_HEAD.to_owned() + &chunk(json!({"content": "sk-proj-held"}));
    for (opening, piece) in [
        (line, "held ".to_owned()),
        (STREAM_HEAD.into(), "data: held\n".into()),
        (STREAM_HEAD.to_owned() + &call(json!({"name": "write"})), call(json!({"arguments": "held "}))),
        (held_tail, "\n".into()),
        ("HTTP/1.1 200 OK\r\n\r\n{\"choices\":[{\"text\":\"".into(), "held ".into()),
    ] {
        let (upstream, _) = BareUpstream::endless(&opening, &piece).await;
        let gateway = Gateway::start(&upstream.url, "server.max_body = '1MB'").await;
        let baseline = Baseline::of(&gateway);
        let answer = gateway.ask(Api::Chat, "Hello", true).await;
        assert_eq!(answer.error_code(), "response_too_large", "{piece:?}");
        assert!(!answer.text().contains("held held") && !answer.text().contains("sk-proj"), "{piece:?}");
        baseline.sockets_closed().await;
        baseline.assert_grew_less_than(96 * MB);
    }
}

#[tokio::test]
async fn a_stream_with_too_many_choices_or_calls_is_refused() {
    let call =
        |nth| chunk(json!({"tool_calls": [{"index": nth, "function": {"name": "read", "arguments": "{}"}}]}));
    let choice = |nth| event(&json!({"choices": [{"index": nth, "delta": {"content": "Hi"}}]}));
    let upstream = Upstream::start(move |request| {
        let count = request.json()["n"].as_u64().unwrap();
        let events =
            (0..count).map(|nth| if request.path.ends_with("calls") { call(nth) } else { choice(nth) });
        Reply::sse([events.collect::<String>() + "data: [DONE]\n\n"])
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    for (count, code) in [(1_024, ""), (1_025, "response_too_large")] {
        for kind in ["calls", "choices"] {
            let answer = gateway.post(&format!("{CHAT}?{kind}"), json!({"stream": true, "n": count})).await;
            assert_eq!((answer.status, answer.error_code()), (200, code.into()), "{count} {kind}");
        }
    }
}

#[tokio::test]
async fn a_compressed_reply_cannot_fill_memory() {
    let zstd = |text: &str| zstd::encode_all(text.as_bytes(), 1).unwrap();
    let bomb = [zstd("data: "), zstd(&" ".repeat(MB)).repeat(1_000)].concat();
    let blank_lines = format!("data: {{}}\n\n{}data: [DONE]\n\n", "\n".repeat(MB));
    let tiny_events = zstd(&blank_lines);
    let upstream = Upstream::start(move |request| {
        let mut reply =
            Reply::sse([if request.path.ends_with("bomb") { &bomb } else { &tiny_events }.clone()]);
        reply.headers.push(("content-encoding", "zstd".into()));
        reply
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "server.max_body = '2MB'").await;
    let baseline = Baseline::of(&gateway);
    for stream in [false, true] {
        assert_eq!(
            gateway.post(&format!("{CHAT}?bomb"), hello(stream)).await.error_code(),
            "response_too_large"
        );
    }
    assert!(gateway.post(CHAT, hello(true)).await.text() == blank_lines);
    baseline.assert_grew_less_than(96 * MB);
}

#[tokio::test]
async fn a_secret_is_caught_after_text_that_keeps_the_hold_back_busy() {
    let key = fake_key(7);
    let leak = format!("\n\n{key}\n");
    let upstream = Upstream::start(move |request| {
        let filler = request.json()["filler"].as_str().unwrap().to_owned();
        let mut tokens = vec![filler.repeat(512 / filler.len()); 96];
        tokens.push(leak.clone());
        Reply::sse(Api::Chat.events(&tokens))
    })
    .await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    for filler in [
        "![](",
        "![](http://a.b/",
        "![",
        "`![a]]]]]]]",
        "<img src=",
        "[a]:",
        "sk-",
        "eyJaaaaaaaaaaaa.",
        "a://a:",
        "-----BEGIN ",
    ] {
        let answer = gateway.post(CHAT, json!({"stream": true, "filler": filler})).await;
        let text = Api::Chat.text_of(&answer);
        assert!(
            text.ends_with("\n\n[REDACTED]\n") && !text.contains(&key[8..]),
            "{filler}: {}",
            answer.error_code()
        );
    }
    baseline.assert_grew_less_than(96 * MB);
}

/// Each size is one at which quadratic work would outlast the test's patience or its bound on memory.
#[tokio::test]
async fn replies_with_very_many_parts_are_checked_in_full() {
    let key = fake_key(8);
    let upstream = Upstream::start(|request| Reply::json(request.json()["reply"].as_str().unwrap())).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);

    let erasures = r#""token_ids":[],"#.repeat(3_000);
    let texts = r#""text":"a","#.repeat(40_000);
    let images = "![](http://images.example/abc123) ".repeat(2_000);
    let url = format!("http://images.example{}", "/abc123".repeat(40_000));
    for (api, system, reply, count) in [
        (
            Api::Chat,
            String::new(),
            format!(r#"{{"choices":[{{{erasures}"more":{}}}]}}"#, json!(vec![&key; 3_000])),
            3_000,
        ),
        (
            Api::Responses,
            String::new(),
            format!(r#"{{"output":[{{"content":[{{{texts}"text":"{key}"}}]}}]}}"#),
            1,
        ),
        (Api::Chat, "abc12 ".repeat(200_000), Api::Chat.reply(&(images + &key)).to_string(), 1),
        (Api::Chat, url.clone(), Api::Chat.reply(&format!("![]({url}) {key}")).to_string(), 1),
    ] {
        let answer = gateway.post(api.path(), json!({"instructions": system, "reply": reply})).await;
        assert_eq!((answer.status, answer.text().matches("[REDACTED]").count()), (200, count));
        assert!(!answer.text().contains(&key));
    }
    baseline.assert_grew_less_than(128 * MB);
}
