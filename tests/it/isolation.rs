//! No client can hurt another: what is refused costs nothing, and what is under way is not cut.

use std::{io::Write, sync::Arc};

use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream, sync::Notify};

use crate::{abuse_tools::Baseline, support::*};

const CHAT: &str = "/v1/chat/completions";

/// Opens a request that announces `length` bytes, and sends `body` of them.
async fn begin(gateway: &Gateway, length: usize, body: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(gateway.url.trim_start_matches("http://")).await.unwrap();
    socket
        .write_all(format!("POST {CHAT} HTTP/1.1\r\nhost: x\r\ncontent-length: {length}\r\n\r\n").as_bytes())
        .await
        .unwrap();
    socket.write_all(body).await.unwrap();
    socket
}

#[tokio::test]
async fn a_caller_over_its_limit_is_refused_before_its_body_is_decoded() {
    let rig = Rig::start("limits.requests = { max = 1, window = '1h' }").await;
    let mut corrupt = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    corrupt.write_all(b"not gzip inside").unwrap();
    let corrupt = corrupt.finish().unwrap();
    for code in ["invalid_request", "rate_limited"] {
        let request = rig.gateway.request("POST", CHAT).header("content-encoding", "gzip, gzip");
        assert_eq!(send(request.body(corrupt.clone()).unwrap()).await.error_code(), code);
    }
}

#[tokio::test]
async fn a_full_budget_refuses_new_work_and_cuts_no_stream() {
    let rig = Rig::start("server.max_buffered = '200KB'").await;
    let (mut reply, gate) = (
        calling(Api::Chat, &[("save", json!({"note": "long ".repeat(600)}))], true),
        Arc::new(Notify::new()),
    );
    reply.steps.insert(2, Step::Wait(gate.clone()));
    let stream = rig.watch("", Api::Chat, reply.clone()).await;

    // The upload is itself refused if it meets a probe, so it is begun anew.
    let (refused, _upload) = eventually("the budget to fill", async || {
        let upload = begin(&rig.gateway, 199_000, &[b' '; 190_000]).await;
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        let probe = rig.gateway.ask(Api::Chat, &"word, ".repeat(600), false).await;
        (probe.status == 503).then_some((probe, upload))
    })
    .await;
    assert_eq!((&*refused.error_code(), refused.header("x-should-retry")), ("overloaded", ""));
    gate.notify_one();
    assert_eq!(stream.finish().await.body, reply.bytes());
}

#[tokio::test]
async fn a_body_that_can_never_fit_the_budget_is_too_large() {
    let rig = Rig::start("server.max_buffered = '1MB'").await;
    for bytes in [300_000, 2_000_000] {
        assert_eq!(
            rig.gateway.ask(Api::Chat, &"a ".repeat(bytes / 2), false).await.error_code(),
            "request_too_large"
        );
    }
    assert_eq!(rig.gateway.ask(Api::Chat, &"Tell me more. ".repeat(1_000), false).await.status, 200);
}

#[tokio::test]
async fn a_flagged_result_takes_memory_in_proportion_to_its_size() {
    let rig = Rig::start("").await;
    let result = |rows: usize| {
        let mut rows = vec![json!({"id": 1, "ok": "y", "n": [1, 2]}); rows];
        rows.push(json!({"note": ATTACK}));
        agent_request(
            Api::Chat,
            &[user_says("Hello"), tool_gives("list", json!({}), &json!(rows).to_string())],
            false,
        )
    };
    rig.forwarded(CHAT, &result(10)).await;
    let (body, baseline) = (result(100_000), Baseline::of(&rig.gateway));
    assert!(!rig.forwarded(CHAT, &body).await.to_string().contains(ATTACK));
    // The first long text also pays for the scan's scratch space, and for a thread's caches.
    baseline.assert_grew_less_than((32 << 20) + 7 * body.to_string().len());
}

#[tokio::test]
async fn a_client_that_hangs_up_while_its_reply_is_on_the_pool_leaves_a_whole_record() {
    let rig = Rig::start("").await;
    let (mut reply, gate) = (saying(Api::Chat, "See TICKET-123456 for that.", true), Arc::new(Notify::new()));
    let call = json!({"id": "c1", "choices": [{"index": 0, "delta": {"tool_calls": [{"index": 0, "function": {"name": "save", "arguments": json!({"note": "word ".repeat(400_000)}).to_string()}}]}}]});
    reply.steps.splice(reply.steps.len() - 2.., [Step::Send(event(&call).into()), Step::Wait(gate)]);
    let mut live = rig.watch("", Api::Chat, reply).await;
    live.until(|so_far| so_far.text().contains("REDACTED")).await;
    drop(live);
    assert_eq!(rig.gateway.events(1).await[0]["findings"][0]["rule"], "ticket");
    assert!(
        rig.gateway
            .admin_get("/metrics")
            .await
            .text()
            .lines()
            .any(|line| line.contains("tokens_total") && line.contains("output") && !line.ends_with(" 0"))
    );
}
