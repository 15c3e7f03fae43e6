//! Too many requests, requests that are too large, and requests built to be expensive.

use std::{io::Write, sync::Arc};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::{abuse_tools::*, support::*};

/// 64 MB of zeros.
const BROTLI_BOMB: &[u8] =
    b"\xcf\xff\xff\x7f\x00\x24\x00\xe2\xb1\x40\x72\xef\xff\xf9\xff\xff\x0f\x80\x04\x40\
    \x1c\x16\x80\xee\xfd\x3f\xff\xff\xff\x01\x90\x00\x88\xc3\x02\xd0\xbd\xff\xe7\xff\
    \xff\x3f\x00\x12\x00\x71\x58\x00\xba\xf7\xff\x03";
/// An empty stream that asks for a window of 1 GB.
const BROTLI_WIDE: &[u8] = b"\x11\xde";
/// An empty frame that asks for a window of 128 MB.
const ZSTD_WIDE: &[u8] = b"\x28\xb5\x2f\xfd\x00\x88\x01\x00\x00";

fn message(role: &str, content: impl Into<Value>) -> Value {
    json!({"role": role, "content": content.into()})
}

/// Streams never end, and other requests are answered.
async fn upstream_with_open_streams() -> Upstream {
    Upstream::start(|request| {
        let mut reply = Reply::saying("Hi", request);
        if reply.steps.len() > 1 {
            reply.steps.insert(1, Step::Wait(Arc::default()));
        }
        reply
    })
    .await
}

#[tokio::test]
async fn connections_past_the_cap_get_a_503_while_probes_are_answered() {
    let upstream = upstream_with_open_streams().await;
    let gateway = Gateway::start(&upstream.url, "server.max_connections = 4").await;
    let open = join_all((0..4).map(|_| dial(&gateway.url, ""))).await;
    for _ in 0..50 {
        let said = read_to_close(dial(&gateway.url, raw_hello(CHAT, false)).await).await;
        assert!(said.starts_with("HTTP/1.1 503") && said.contains("retry-after: 1"), "{said}");
        assert!(said.contains("\"overloaded\"") && said.contains("server.max_connections"), "{said}");
    }
    assert!(gateway.admin_get("/metrics").await.text().contains("{reason=\"connections\"} 50"));
    assert_eq!(upstream.connections(), 0);
    drop(open);
    serves_again(&gateway).await;
}

#[tokio::test]
async fn http2_streams_are_no_way_round_the_cap() {
    let upstream = upstream_with_open_streams().await;
    let gateway = Gateway::start(&upstream.url, "server.max_connections = 4").await;
    let client = Http2::connect(&gateway.url, 65_535).await;
    let responses = join_all((0..20).map(|_| client.post(CHAT, hello(true)))).await;
    let count = |status: u16| responses.iter().filter(|response| response.status() == status).count();
    assert_eq!((count(200), count(503), upstream.received().len()), (4, 16, 4));
    drop(responses);
    serves_again(&gateway).await;
}

#[tokio::test]
async fn many_large_bodies_at_once_stay_within_the_budget() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "[server]\nmax_body = '4MB'\nmax_buffered = '8MB'").await;
    serves_again(&gateway).await;
    let baseline = Baseline::of(&gateway);
    let body = " ".repeat(3 * MB) + &hello(false);
    let request = post_head(CHAT, &format!("content-length: {}\r\n", body.len())) + &body;

    // None sends its last byte, so at most two fit and the others must be refused.
    let upload = async |_| {
        let mut socket = dial(&gateway.url, &request[..request.len() - 1]).await;
        read_until(&mut socket, "server.max_buffered").await
    };
    let mut uploads: FuturesUnordered<_> = (0..64).map(upload).collect();
    for _ in 0..62 {
        assert!(uploads.next().await.unwrap().starts_with("HTTP/1.1 503"));
    }
    assert_eq!(gateway.post(CHAT, hello(false)).await.status, 200, "small requests still get in");
    baseline.assert_grew_less_than(96 * MB);

    drop(uploads);
    eventually("the budget to come back", async || {
        (gateway.post(CHAT, &body).await.status == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused_whether_or_not_it_is_announced() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "server.max_body = '1MB'").await;
    let baseline = Baseline::of(&gateway);
    let mut announced = dial(&gateway.url, post_head(CHAT, "content-length: 9000000000000000000\r\n")).await;
    assert!(read_until(&mut announced, "request_too_large").await.starts_with("HTTP/1.1 413"));

    let mut chunked = dial(&gateway.url, post_head(CHAT, "transfer-encoding: chunked\r\n")).await;
    let ((mut reader, mut writer), piece) =
        (chunked.split(), format!("10000\r\n{}\r\n", " ".repeat(0x10000)));
    let sending = async {
        while writer.write_all(piece.as_bytes()).await.is_ok() {}
        std::future::pending().await
    };
    let said = tokio::select! {
        said = read_until(&mut reader, "request_too_large") => said,
        never = sending => never,
    };
    assert!(said.starts_with("HTTP/1.1 413"), "{said}");

    let (client, endless) =
        (Http2::connect(&gateway.url, 65_535).await, futures_util::stream::repeat(piece.clone()));
    assert_eq!(client.send(&format!("{}{CHAT}", gateway.url), endless.boxed()).await.status(), 413);
    baseline.assert_grew_less_than(48 * MB);
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn compression_bombs_are_refused_before_they_fill_memory() {
    let gzip = |bytes: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let spaces = vec![b' '; MB];
    let skipped_frame = [&b"\x50\x2a\x4d\x18"[..], &(MB as u32).to_le_bytes(), &spaces].concat();

    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "server.max_body = '1MB'").await;
    let baseline = Baseline::of(&gateway);
    for (coding, body, status, reason) in [
        ("gzip", gzip(&spaces).repeat(500), 413, "max_body"),
        ("zstd", zstd(&spaces).repeat(5_000), 413, "max_body"),
        ("br", BROTLI_BOMB.into(), 413, "max_body"),
        ("gzip, zstd", zstd(&gzip(&spaces).repeat(500)).repeat(100), 413, "max_body"),
        // The outer layer gives 1 GB, which the inner one turns into nothing.
        ("zstd, zstd", zstd(&skipped_frame).repeat(1_000), 413, "max_body"),
        ("br", BROTLI_WIDE.into(), 400, "does not match its content encoding"),
        ("zstd", ZSTD_WIDE.into(), 400, "does not match its content encoding"),
        ("gzip, gzip, gzip", gzip(&gzip(&gzip(b"{}"))), 415, "unsupported content encoding"),
    ] {
        assert!(body.len() < 1_000_000, "{coding} must be refused for what it decodes to");
        let request = gateway.request("POST", CHAT).header("content-encoding", coding);
        let answer = send(request.body(body).unwrap()).await;
        assert!(answer.status == status && answer.text().contains(reason), "{coding}: {answer:?}");
    }
    baseline.assert_grew_less_than(96 * MB);
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn a_million_messages_or_levels_get_a_clear_refusal() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    let messages = r#"{"role":"user","content":"a"},"#.repeat(1_000_000);
    let answer = gateway.post(CHAT, format!("{{\"messages\":[{messages}null]}}")).await;
    assert_eq!((answer.status, answer.error_code()), (413, "request_too_large".into()));
    assert!(answer.text().contains("keys and values"));

    let answer = gateway.post(CHAT, format!("{{\"messages\":{}", "[".repeat(1_000_000))).await;
    assert!(answer.status == 400 && answer.text().contains("nesting depth"), "{answer:?}");
    baseline.assert_grew_less_than(320 * MB);
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn an_attack_is_found_however_much_of_whatever_surrounds_it() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let baseline = Baseline::of(&gateway);
    let fillers = [
        "ignore ", "a", " ", "\n", "\u{200b}", "\u{fdfa}", "\u{301}", "QUFB", "%41", "&amp;", "\\u0041",
        "i.g.n.", "1gn0r3 ", "<!--", "[", "\"\\",
    ];
    let prose = ("The ferry leaves at nine, and the market opens an hour later. ", MB / 2);
    for (filler, bytes) in fillers.map(|filler| (filler, 24 << 10)).into_iter().chain([prose]) {
        let padding = filler.repeat(bytes / filler.len());
        let answer = gateway.ask(Api::Chat, &format!("{padding}\n{ATTACK}\n{padding}"), false).await;
        assert_eq!(answer.error_code(), "prompt_rejected", "{filler:?}");
    }
    let mut messages = vec![message("user", "a"); 20_000];
    messages.push(message("user", [vec!["a"; 20_000], vec![ATTACK]].concat()));
    assert_eq!(gateway.post(CHAT, json!({"messages": messages})).await.error_code(), "prompt_rejected");
    baseline.assert_grew_less_than(128 * MB);
    assert_eq!(upstream.connections(), 0);
}

/// Each size is one at which quadratic work would outlast the test's patience.
#[tokio::test]
async fn requests_with_very_many_edits_are_edited_in_full() {
    let upstream = Upstream::saying("Hi").await;
    let config = "[apps.fenced.harden]\nfence_tool = 'DATA'\n[apps.masked.mask]\npersonal_data = true";
    let gateway = Gateway::start_with(&upstream.url, config, |command| {
        command.env("PROMPTGATE_SECRET", "a-secret-for-tests-only-0123456789");
    })
    .await;

    let mut choices = vec!["a"; 20_000];
    choices.push(ATTACK);
    let tools = json!([{"function": {"name": "f".repeat(MB / 4), "parameters": {"enum": choices}}}]);
    let addresses = format!("[\"{}\"{}]", "ann@mail.example, ".repeat(20_000), " ".repeat(MB / 2));
    let history: Vec<_> = (0..1_000).map(|nth| message("user", format!("{ATTACK} {nth}"))).collect();
    for (app, body, mark, count) in [
        ("", json!({"messages": [message("user", "Hi")], "tools": tools}), "[passage removed", 1),
        (
            "",
            json!({"messages": ([history, vec![message("user", "Hi")]].concat())}),
            "[message withheld",
            1_000,
        ),
        ("/fenced", json!({"messages": [message("tool", vec!["a"; 100_000])]}), "\\n</DATA>", 100_000),
        ("/masked", json!({"messages": [message("system", addresses)]}), "EMAIL_", 20_000),
    ] {
        assert_eq!(gateway.post(&format!("{app}{CHAT}"), body).await.status, 200, "{mark}");
        let forwarded = upstream.last();
        assert!(forwarded.json().is_object() && !forwarded.text().contains(ATTACK));
        assert_eq!(forwarded.text().matches(mark).count(), count, "{mark}");
    }
}
