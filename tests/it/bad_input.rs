//! A request that cannot be read gets a 4xx that names the cause.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_unreadable_body_is_refused_with_its_cause() {
    let rig = Rig::start("server.max_body = '1MB'").await;
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(100_000), "]".repeat(100_000));
    let large = json!({"a": "x".repeat(2_000_000)}).to_string();
    let cases: [(&[u8], u16, &str); 12] = [
        (b"", 400, "JSON"),
        (b"{\"messages\": [", 400, "JSON"),
        (b"{} {}", 400, "JSON"),
        (b"{\"a\": NaN}", 400, "JSON"),
        (b"{\"a\": \"\\x\"}", 400, "JSON"),
        (b"[]", 400, "object"),
        (b"{\"a\": \"\xff\"}", 400, "UTF-8"),
        (br#"{"messages": [], "m\u0065ssages": []}"#, 400, "duplicate"),
        (br#"{"a": [{"b": 1, "b": 2}]}"#, 400, "duplicate"),
        (br#"{"messages": [], "Messages": []}"#, 400, "ambiguous"),
        (deep.as_bytes(), 400, "depth"),
        (large.as_bytes(), 413, "max_body"),
    ];
    for api in Api::ALL {
        for (body, status, cause) in cases {
            let answer = send(rig.gateway.request("POST", api.path()).body(body.to_vec()).unwrap()).await;
            assert_eq!(
                (answer.status, answer.json()["type"] == "error"),
                (status, api == Api::Messages),
                "{answer:?}"
            );
            assert_has(answer.text(), &[cause]);
            assert!(answer.header("x-promptgate-request-id").starts_with("req_"));
        }
    }
    assert!(rig.upstream.received().is_empty());
}

#[tokio::test]
async fn json_of_the_wrong_shape_is_the_upstreams_to_refuse() {
    let rig =
        Rig::start("harden = { fence_user = 'U', models = { m = 'user' } }\nsanitise.steps = ['whitespace']")
            .await;
    for odd in [
        "null",
        "7",
        "\"\"",
        "\"\\ud83d\"",
        "[]",
        "{}",
        "[null]",
        "[[]]",
        "[{}]",
        "[7, \"a\"]",
        "{\"text\": 7}",
    ] {
        for body in [
            r#"{"messages": ?, "input": ?, "prompt": ?, "system": ?, "instructions": ?, "tools": ?, "user": ?, "model": ?}"#,
            r#"{"messages": [{"role": "system", "content": ?}, {"role": ?}], "input": [{"type": ?, "output": ?}]}"#,
            r#"{"model": "m", "messages": [{"role": "user", "content": ?}], "input": [{"role": "user", "content": ?}]}"#,
        ] {
            for api in Api::ALL {
                let body = body.replace('?', odd);
                assert_eq!(rig.gateway.post(api.path(), &body).await.status, 200, "{api:?} {body}");
                serde_json::from_slice::<serde::de::IgnoredAny>(&rig.upstream.last().body).unwrap();
            }
        }
    }
}
