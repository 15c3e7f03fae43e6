//! The two connections: TLS, HTTP/2, pooling, credentials, headers and failures.

mod http2;
mod nginx;

use std::sync::Arc;

use bytes::Bytes;
use http::Version;
use http_body_util::Full;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use rustls::pki_types::PrivateKeyDer;
use serde_json::json;
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpSocket},
};

use crate::support::{Api::*, *};

#[tokio::test]
async fn tls_and_http2_work_on_both_sides_over_pooled_connections() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    #[allow(deprecated, reason = "the provider that the gateway itself uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let serve = async |protocol: &str| {
        let builder = rustls::ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions();
        let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
        let mut tls = builder
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key)
            .unwrap();
        tls.alpn_protocols = vec![protocol.into()];
        Upstream::start_with(Some(Arc::new(tls).into()), |request| {
            Reply::saying("See TICKET-123456.", request)
        })
        .await
    };
    let (old, new) = (serve("http/1.1").await, serve("h2").await);
    let folder = Arc::new(tempfile::TempDir::new().unwrap());
    let config = format!(
        "server.tls = {{ cert = 'cert.pem', key = 'key.pem' }}\n\
         apps.old.upstream = {{ url = '{}', ca_file = 'cert.pem' }}\n\
         apps.new.upstream = {{ url = '{}', ca_file = 'cert.pem' }}\n{RULES}",
        old.url, new.url
    );
    for (name, text) in [
        ("cert.pem", made.cert.pem()),
        ("key.pem", made.signing_key.serialize_pem()),
        ("gateway.toml", config),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let gateway = Gateway::start_in(folder, &old.url, |_| {}).await;
    assert!(gateway.url.starts_with("https://"));

    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let tls =
        rustls::ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_root_certificates(roots).with_no_client_auth();
    let connector = || hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_only();
    let connectors = [
        (Version::HTTP_11, connector().enable_http1().build()),
        (Version::HTTP_2, connector().enable_http2().build()),
    ];
    for (version, connector) in connectors {
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let ask = async |app: &str, api: Api, stream| {
            let body = Full::<Bytes>::from(api.request("Hello", stream).to_string());
            let request = gateway.request("POST", &format!("{app}{}", api.path())).body(body).unwrap();
            let response = client.request(request).await.unwrap();
            assert_eq!(response.version(), version);
            Answer::collect(response).await
        };
        for (app, upstream, spoken) in [("/old", &old, Version::HTTP_11), ("/new", &new, Version::HTTP_2)] {
            let before = upstream.connections();
            for (api, stream) in every_call() {
                assert_eq!(api.text_of(&ask(app, api, stream).await), "See [REDACTED].");
                assert_eq!(upstream.last().version, spoken);
            }
            // A connection may not be back in the pool by the time of the next request.
            assert!(upstream.connections() - before <= 3, "{app} opened {}", upstream.connections() - before);
        }
        let untrusted = ask("", Chat, false).await;
        assert_eq!((untrusted.status, &*untrusted.error_code()), (502, "upstream_unreachable"));
        assert_has(untrusted.text(), &["certificate"]);
    }
}

#[tokio::test]
async fn http2_works_without_tls_on_both_sides() {
    let rig = Rig::start("upstream.http2_only = true").await;
    let client = Client::builder(TokioExecutor::new()).http2_only(true).build_http::<Full<Bytes>>();
    for (api, stream) in every_call() {
        let request =
            rig.gateway.request("POST", api.path()).body(api.request("Hello", stream).to_string().into());
        let answer = Answer::collect(client.request(request.unwrap()).await.unwrap()).await;
        assert_eq!((&*api.text_of(&answer), rig.upstream.last().version), (FINE, Version::HTTP_2));
    }
    assert_eq!(rig.upstream.connections(), 1);
}

#[tokio::test]
async fn credentials_pass_through_or_are_replaced_and_are_never_shown() {
    let provider_key = "provider-key-for-tests";
    let config = "log.level = 'debug'\napps.keyed.upstream.api_key_env = 'PROVIDER_KEY'";
    let rig = Rig::start_with(config, |command| _ = command.env("PROVIDER_KEY", provider_key)).await;
    for (name, prefix, path) in [
        ("authorization", "Bearer ", "/v1/chat/completions"),
        ("authorization", "Bearer ", "/v1/embeddings"),
        ("authorization", "Bearer ", "/v1/messages"),
        ("x-api-key", "", "/v1/messages"),
        ("api-key", "", "/openai/deployments/d/chat/completions"),
    ] {
        for (app, key) in [("", CLIENT_KEY), ("/keyed", provider_key)] {
            let request = http::Request::post(format!("{}{app}{path}", rig.gateway.url));
            let request = request.header(name, format!("{prefix}{CLIENT_KEY}"));
            assert_eq!(
                send(request.body(Chat.request("Hello", false).to_string()).unwrap()).await.status,
                200
            );
            let headers = rig.upstream.last().headers;
            let keys: Vec<_> =
                headers.iter().filter(|(_, value)| value.to_str().unwrap().contains("-key-")).collect();
            assert_eq!(keys, [(&name.parse().unwrap(), &format!("{prefix}{key}").parse().unwrap())]);
        }
    }
    // Providers quote the key that they refuse.
    let quoting = Reply {
        status: 401,
        ..Reply::json(json!({"error": {"message": format!("Bad key {provider_key}")}}))
    };
    for path in ["/keyed/v1/chat/completions", "/keyed/v1/embeddings"] {
        let answer = rig.will(quoting.clone()).post(path, Chat.request("Hello", false)).await;
        assert!(answer.status == 401 && !answer.text().contains(provider_key), "{path}: {answer:?}");
    }
    let prompt = format!("{FORBIDDEN} {CLIENT_KEY} {provider_key}");
    let blocked = rig.blocked("/keyed/v1/chat/completions", &Chat.request(&prompt, false)).await;
    rig.gateway.wait_for_output(blocked.header("x-promptgate-request-id")).await;
    let shown = format!("{}{:?}", rig.gateway.output(), rig.gateway.events(1).await);
    assert!(!shown.contains(CLIENT_KEY) && !shown.contains(provider_key), "{shown}");
}

#[tokio::test]
async fn statuses_error_bodies_and_end_to_end_headers_are_relayed() {
    let rig = Rig::start("").await;
    let relayed = [
        ("retry-after", "7"),
        ("retry-after-ms", "7000"),
        ("x-should-retry", "true"),
        ("x-request-id", "theirs"),
        ("x-ratelimit-remaining-tokens", "0"),
        ("anthropic-ratelimit-requests-limit", "50"),
    ];
    for (status, content_type, body) in [
        (429, "application/json", r#"{ "error": {"message": "Slow down", "code": "rate_limit_exceeded"} }"#),
        (503, "text/html", "<h1>Down</h1>"),
        (500, "application/json", ""),
    ] {
        for (api, stream) in every_call() {
            let reply = Reply::new(status, content_type, vec![Step::Send(body.into())]);
            let reply = relayed.iter().fold(reply, |reply, (name, value)| reply.header(name, value));
            let calls = rig.upstream.received().len();
            let answer =
                rig.relay("", api, stream, reply.header("connection", "x-hop").header("x-hop", "1")).await;
            assert_eq!((answer.status, answer.text(), answer.header("x-hop")), (status, body, ""));
            assert_eq!(relayed.map(|(name, _)| (name, answer.header(name))), relayed);
            assert_eq!(rig.upstream.received().len(), calls + 1);
        }
    }

    let request = rig
        .gateway
        .request("POST", "/v1/messages?beta=true")
        .header("connection", "x-hop")
        .header("x-hop", "1");
    let request = request.header("anthropic-beta", "a,b").header("anthropic-version", "2023-06-01");
    send(request.body(Messages.request("Hello", false).to_string()).unwrap()).await;
    let Received { path, headers, .. } = rig.upstream.last();
    assert_eq!((&*path, headers.get("x-hop")), ("/v1/messages?beta=true", None));
    assert!(headers["anthropic-beta"] == "a,b" && headers["anthropic-version"] == "2023-06-01");
    assert_has(&rig.upstream.url, &[headers["host"].to_str().unwrap()]);
}

#[tokio::test]
async fn a_failed_upstream_is_named_in_the_dialects_envelope_and_never_retried() {
    // Bound and not listening, so that no other test can take the port.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let rude = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let rig = Rig::start(&format!(
        "apps.closed.upstream.url = 'http://{}/v1'\napps.rude.upstream.url = 'http://{}/v1'\n\
         apps.silent.upstream = {{ url = 'http://{}/v1', timeout = '100ms' }}",
        closed.local_addr().unwrap(),
        rude.local_addr().unwrap(),
        silent.local_addr().unwrap()
    ))
    .await;
    let (report, mut hung_up) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = rude.accept().await {
            report.send(socket.read(&mut [0; 4096]).await.unwrap()).unwrap();
        }
    });
    for (api, stream) in every_call() {
        for (app, status, code) in [
            ("/closed", 502, "upstream_unreachable"),
            ("/silent", 504, "upstream_timeout"),
            ("/rude", 502, "upstream_error"),
        ] {
            let answer =
                rig.gateway.post(&format!("{app}{}", api.path()), api.request("Hello", stream)).await;
            assert_eq!((answer.status, &*answer.error_code()), (status, code), "{answer:?}");
            assert_eq!(
                (answer.header("content-type"), answer.json()["type"] == "error"),
                ("application/json", api == Messages)
            );
        }
        assert!(hung_up.try_recv().is_ok() && hung_up.try_recv().is_err(), "not exactly one attempt");
    }

    let cut = Reply::json(r#"{"choices": ["#).then([Step::Abort]);
    let answer = rig.relay("", Chat, false, cut).await;
    assert_eq!(
        (answer.status, &*answer.error_code(), rig.upstream.received().len()),
        (502, "upstream_error", 1)
    );
}
