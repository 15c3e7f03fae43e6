//! Compressed bodies are read, in both directions and under a size cap.

use std::io::Read;

use flate2::{Compression, read};

use crate::support::*;

const CODINGS: [&str; 6] = ["gzip", "deflate", "raw deflate", "br", "zstd", "gzip, zstd"];

/// The `Content-Encoding` and the encoded bytes.
fn encode(coding: &'static str, bytes: &[u8]) -> (&'static str, Vec<u8>) {
    let mut out = Vec::new();
    match coding {
        "gzip" => _ = read::GzEncoder::new(bytes, Compression::fast()).read_to_end(&mut out).unwrap(),
        "deflate" => _ = read::ZlibEncoder::new(bytes, Compression::fast()).read_to_end(&mut out).unwrap(),
        "raw deflate" => {
            _ = read::DeflateEncoder::new(bytes, Compression::fast()).read_to_end(&mut out).unwrap()
        }
        "zstd" => out = zstd::encode_all(bytes, 1).unwrap(),
        // Stored meta-blocks (RFC 7932, section 9.2), which need no encoder. One window bit comes first.
        "br" => {
            for (nth, block) in bytes.chunks(1 << 16).enumerate() {
                let header = ((block.len() as u32 - 1) << 3 | 1 << 19) << u32::from(nth == 0);
                out.extend([&header.to_le_bytes()[..3], block].concat());
            }
            out.push(0b11);
        }
        _ => out = encode("zstd", &encode("gzip", bytes).1).1,
    }
    (coding.trim_start_matches("raw "), out)
}

async fn post(rig: &Rig, (coding, body): (&str, Vec<u8>)) -> Answer {
    send(rig.gateway.request("POST", Api::Chat.path()).header("content-encoding", coding).body(body).unwrap())
        .await
}

#[tokio::test]
async fn compressed_requests_are_scanned() {
    let rig = Rig::start("harden.enabled = false\nserver.max_body = '100KB'").await;
    let body = |text: &str| Api::Chat.request(text, false).to_string().into_bytes();
    for coding in CODINGS {
        assert_eq!(post(&rig, encode(coding, &body("Hello"))).await.status, 200, "{coding}");
        let received = rig.upstream.last();
        assert_eq!((&*received.body, received.headers.get("content-encoding")), (&*body("Hello"), None));

        let (name, mut cut_short) = encode(coding, &body("Hello"));
        cut_short.truncate(cut_short.len() / 2);
        for (sent, status, code) in [
            (encode(coding, &body(FORBIDDEN)), 400, "prompt_rejected"),
            (encode(coding, &body(&"a ".repeat(100_000))), 413, "request_too_large"),
            ((name, cut_short), 400, "invalid_request"),
            ((name, body("Hello")), 400, "invalid_request"),
            (("lzma", body("Hello")), 415, "unsupported_encoding"),
        ] {
            let answer = post(&rig, sent).await;
            assert_eq!((answer.status, &*answer.error_code()), (status, code), "{coding}");
        }
    }
    assert_eq!(rig.upstream.received().len(), CODINGS.len());
}

#[tokio::test]
async fn compressed_replies_are_validated() {
    let rig = Rig::start("server.max_body = '100KB'").await;
    let mut random = fastrand::Rng::with_seed(4);
    for coding in CODINGS {
        let compressed = |reply: Reply| {
            let (name, bytes) = encode(coding, &reply.bytes());
            Reply { steps: vec![Step::Send(bytes.into())], ..reply }.header("content-encoding", name)
        };
        for (api, stream) in every_call() {
            let reply = compressed(saying(api, "See TICKET-123456, é.", stream)).cut(6, &mut random);
            let answer = rig.relay("", api, stream, reply).await;
            assert_eq!(
                (&*api.text_of(&answer), answer.header("content-encoding")),
                ("See [REDACTED], é.", ""),
                "{coding}"
            );
            assert_eq!(answer.error_code(), "");
        }
        let bomb = compressed(saying(Api::Chat, &"a ".repeat(100_000), false));
        assert_eq!(
            rig.relay("", Api::Chat, false, bomb).await.error_code(),
            "response_too_large",
            "{coding}"
        );
    }
}
