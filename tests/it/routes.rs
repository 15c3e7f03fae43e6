//! What happens on each route, however its path is spelled.

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::support::{Api::*, *};

#[tokio::test]
async fn routes_without_a_prompt_pass_and_those_that_hide_one_are_refused() {
    let rig = Rig::start("apps.open.unread.routes = ['*']\napps.some.unread.routes = ['/v1/batches']").await;
    let call = async |app: &str, route: &str| {
        let (method, path) = route.split_once(' ').unwrap();
        let request = rig.will(Reply::json("TICKET-123456")).request(method, &format!("{app}{path}"));
        send(request.body(if method == "POST" { FORBIDDEN } else { "" }).unwrap()).await
    };
    for route in [
        "GET /v1/models",
        "GET /v1/models/org%2Fname:8b?verbose=1",
        "POST /v1/embeddings",
        "POST /v1/moderations",
        "POST /v1/oauth/token",
        "POST /v1/audio/transcriptions",
        "POST /v1/images/generations",
        "POST /v1/files",
        "POST /v1/uploads",
        "POST /v1/uploads/u1/parts",
        "POST /openai/deployments/d/embeddings?api-version=2024-10-21",
    ] {
        let (answer, received) = (call("", route).await, rig.upstream.last());
        assert_eq!(
            (answer.text(), format!("{} {}", received.method, received.path)),
            ("TICKET-123456", route.into())
        );
        assert_eq!(received.body == FORBIDDEN, received.method == "POST");
    }

    let hidden = [
        "POST /v1/batches",
        "POST /v1/messages/batches",
        "GET /v1/files/f1/content",
        "GET /v1/chat/completions",
        "GET /v1/chat/completions/c1/messages",
        "PUT /v1/chat/completions",
        "POST /v1/assistants",
        "POST /v1/threads/runs",
        "POST /v1/conversations",
        "POST /v1/realtime/client_secrets",
        "POST /v1/complete",
        "POST /v1/next_year",
        "POST /api/generate",
        "POST /invocations",
        "POST /completion",
    ];
    for route in hidden {
        let calls = rig.upstream.received().len();
        let refused = call("", route).await;
        assert_eq!((refused.status, &*refused.error_code()), (403, "not_inspected"), "{route}");
        assert_has(refused.text(), &["[unread] routes"]);
        assert_eq!(rig.upstream.received().len(), calls);
        let passed = call("/open", route).await;
        assert_eq!((passed.status, passed.header("x-promptgate-action")), (200, "not_inspected"), "{route}");
        assert_eq!(rig.upstream.last().path, route.split_once(' ').unwrap().1);
    }
    assert_eq!(rig.gateway.events(2 * hidden.len()).await.len(), 2 * hidden.len());
    assert_eq!(
        (call("/some", "GET /v1/batches/b1").await.status, call("/some", hidden[1]).await.status),
        (200, 403)
    );
}

#[tokio::test]
async fn no_spelling_of_a_path_avoids_the_guard_even_when_all_else_passes() {
    let rig = Rig::start("unread = { routes = ['*'], upgrades = 'pass' }").await;
    let body = Chat.request(FORBIDDEN, false);
    for path in [
        "/v1/chat/completions/",
        "/v1//chat///completions",
        "/V1/Chat/Completions",
        "/chat/completions",
        "/v1/./models/../chat/%63ompletions",
        "/v1/embeddings/%2E%2e/chat/completions?x=/v1/models",
        "/../v1/chat/completions",
        "/api/v1/chat/completions",
        "/openai/v1/chat/completions",
        "/v1beta/openai/chat/completions",
        "/openai/deployments/d/chat/completions?api-version=1",
        "/default/v1/chat/completions",
    ] {
        rig.blocked(path, &body).await;
    }
    for path in [
        "/v1/chat%2fcompletions",
        "/v1/chat/completions;x",
        "/v1/chat/completions%00",
        "/v1/chat/completions%20",
        "/v1/chat%5Ccompletions",
        "/nosuch/v1/chat/completions",
    ] {
        assert!(matches!(rig.gateway.post(path, &body).await.status, 400 | 404), "{path}");
    }
    let upgrading = rig
        .gateway
        .request("POST", Chat.path())
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    assert_eq!(send(upgrading.body(body.to_string()).unwrap()).await.error_code(), "prompt_rejected");
    assert!(rig.upstream.received().is_empty());
}

#[tokio::test]
async fn azure_paths_are_guarded_and_keep_their_version() {
    let rig = Rig::start("").await;
    for (api, path) in [
        (Chat, "/openai/deployments/My-GPT/chat/completions?api-version=2024-10-21"),
        (Completions, "/openai/deployments/davinci/completions?api-version=2024-10-21"),
        (Responses, "/openai/responses?api-version=2025-04-01-preview"),
    ] {
        let answer = rig.will(saying(api, "TICKET-123456", true)).post(path, api.request("Hi", true)).await;
        assert_eq!((&*api.text_of(&answer), &*rig.upstream.last().path), ("[REDACTED]", path));
        rig.blocked(path, &api.request(FORBIDDEN, false)).await;
    }
}

#[tokio::test]
async fn a_prompt_of_token_ids_is_never_called_clean() {
    let rig = Rig::start("apps.strict.unread.token_ids = 'refuse'").await;
    for prompt in [json!([1, 2]), json!([[1], [2]])] {
        let passed = rig.gateway.post("/v1/completions", json!({"prompt": prompt})).await;
        assert_eq!((passed.status, passed.header("x-promptgate-action")), (200, "not_inspected"));
        assert_eq!(rig.gateway.post("/strict/v1/completions", json!({"prompt": prompt})).await.status, 403);
    }
}

/// A gateway whose upstream is a bare socket.
async fn bare(config: &str) -> (Gateway, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (Gateway::start(&format!("http://{}/v1", listener.local_addr().unwrap()), config).await, listener)
}

async fn connect(gateway: &Gateway, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(gateway.url.trim_start_matches("http://")).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

async fn read_to(socket: &mut TcpStream, end: &str) -> String {
    let mut seen = String::new();
    while !seen.ends_with(end) {
        let byte = tokio::time::timeout(PATIENCE, socket.read_u8()).await;
        seen.push(byte.ok().and_then(Result::ok).unwrap_or_else(|| panic!("no {end:?} in {seen:?}")).into());
    }
    seen
}

async fn accept(listener: &TcpListener) -> TcpStream {
    tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap().0
}

#[tokio::test]
async fn uploads_and_downloads_flow_through_unbuffered_and_past_the_size_limit() {
    let (gateway, listener) = bare("server.max_body = '1KB'").await;
    let rest = "x".repeat(5_000) + "last";
    let length = "first".len() + rest.len();
    let head = format!("POST /v1/audio/speech HTTP/1.1\r\nhost: x\r\ncontent-length: {length}\r\n\r\nfirst");
    let mut client = connect(&gateway, &head).await;
    let mut upstream = accept(&listener).await;
    read_to(&mut upstream, "first").await;
    client.write_all(rest.as_bytes()).await.unwrap();
    assert_eq!(read_to(&mut upstream, "last").await, rest);

    upstream
        .write_all(format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\nfirst").as_bytes())
        .await
        .unwrap();
    read_to(&mut client, "first").await;
    upstream.write_all(rest.as_bytes()).await.unwrap();
    assert_eq!(read_to(&mut client, "last").await, rest);
}

#[tokio::test]
async fn an_upgrade_is_refused_unless_the_policy_lets_it_pass() {
    let (gateway, listener) = bare("apps.live.unread.upgrades = 'pass'").await;
    let switch = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
    for path in ["/v1/responses", "/v1/realtime?model=m"] {
        let mut refused = connect(&gateway, &format!("GET {path} HTTP/1.1\r\nhost: x\r\n{switch}")).await;
        assert_has(&read_to(&mut refused, "}}").await, &["426", "not_inspected", "[unread] upgrades"]);

        let mut client = connect(&gateway, &format!("GET /live{path} HTTP/1.1\r\nhost: x\r\n{switch}")).await;
        let mut upstream = accept(&listener).await;
        assert_has(
            &read_to(&mut upstream, "\r\n\r\n").await,
            &[&format!("GET {path} "), "upgrade: websocket"],
        );
        upstream
            .write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{switch}hello").as_bytes())
            .await
            .unwrap();
        assert_has(&read_to(&mut client, "hello").await, &["101", "not_inspected"]);
        client.write_all(b"and you").await.unwrap();
        read_to(&mut upstream, "and you").await;
    }
}
