//! TLS on both listeners, outgoing proxies, and base URLs as people type them.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use http::Request;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::support::*;

/// A folder with `gateway.toml`, and `cert.pem` and `key.pem` for `localhost`.
fn folder_with(config: &str) -> Arc<TempDir> {
    let (folder, made) =
        (TempDir::new().unwrap(), rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    fs::write(folder.path().join("cert.pem"), made.cert.pem()).unwrap();
    fs::write(folder.path().join("key.pem"), made.signing_key.serialize_pem()).unwrap();
    fs::write(folder.path().join("gateway.toml"), config).unwrap();
    Arc::new(folder)
}

fn certificate(folder: &Path) -> CertificateDer<'static> {
    CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()
}

#[expect(deprecated, reason = "the provider that the gateway itself uses")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn address_of(url: &str) -> String {
    url.split('/').nth(2).unwrap().into()
}

/// Sends a request over TLS that trusts only the folder's certificate and offers only one protocol.
async fn send_securely(folder: &Path, protocol: &str, request: Request<String>) -> Answer {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate(folder)).unwrap();
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![protocol.into()];
    let socket = TcpStream::connect(request.uri().authority().unwrap().as_str()).await.unwrap();
    let stream =
        TlsConnector::from(Arc::new(tls)).connect("localhost".try_into().unwrap(), socket).await.unwrap();
    assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol.as_bytes()));
    let response = if protocol == "h2" {
        let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request).await
    } else {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request).await
    };
    Answer::collect(response.unwrap()).await
}

/// Puts TLS in front of an upstream, and gives the new base URL.
async fn secured(upstream: &Upstream, folder: &Path) -> String {
    let key = PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap();
    let tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate(folder)], key);
    let (tls, target) = (TlsAcceptor::from(Arc::new(tls.unwrap())), address_of(&upstream.url));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://localhost:{}/v1", listener.local_addr().unwrap().port());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (accepting, target) = (tls.accept(socket), target.clone());
            tokio::spawn(async move {
                copy_bidirectional(&mut accepting.await?, &mut TcpStream::connect(target).await?).await
            });
        }
    });
    url
}

/// A `CONNECT` proxy that leads only to `target`. It gives its address and the request heads that it gets.
async fn connect_proxy(target: String) -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, heads) = (listener.local_addr().unwrap().to_string(), Arc::new(Mutex::new(Vec::new())));
    let seen = heads.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (mut client, mut head) = (BufReader::new(socket), String::new());
            while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await.unwrap() > 0 {}
            seen.lock().unwrap().push(head);
            let mut server = TcpStream::connect(&target).await.unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
    (address, heads)
}

#[tokio::test(flavor = "multi_thread")]
async fn both_listeners_serve_tls_and_health_needs_no_telling() {
    let upstream = Upstream::saying("Hello.").await;
    let tls = "tls = { cert = 'cert.pem', key = 'key.pem' }";
    let folder = folder_with(&format!("server.{tls}\nadmin.{tls}"));
    let gateway = Gateway::start_in(folder.clone(), &upstream.url, |_| {}).await;
    assert!(gateway.url.starts_with("https://") && gateway.admin_url.starts_with("https://"));
    for protocol in ["h2", "http/1.1"] {
        let request =
            gateway.request("POST", Api::Chat.path()).body(Api::Chat.request("Hi", true).to_string());
        assert_eq!(
            Api::Chat.text_of(&send_securely(folder.path(), protocol, request.unwrap()).await),
            "Hello."
        );
        let request = Request::get(format!("{}/readyz", gateway.admin_url)).body(String::new());
        assert_eq!(send_securely(folder.path(), protocol, request.unwrap()).await.status, 200);
    }

    let (proxy, heads) = connect_proxy(address_of(&gateway.admin_url)).await;
    let mut health = promptgate(folder.path());
    health.args(["health", "--admin-listen", &address_of(&gateway.admin_url)]).env("HTTPS_PROXY", proxy);
    assert!(run(&mut health, b"").status.success() && heads.lock().unwrap().is_empty());
}

#[tokio::test]
async fn idle_and_stalled_connections_to_the_admin_port_do_not_fail_a_health_check() {
    let gateway = Gateway::start("http://127.0.0.1:1/v1", "").await;
    let stalled_upload = format!(
        "POST /admin/api/scan HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {ADMIN_TOKEN}\r\n\
         content-type: application/json\r\ncontent-length: 9\r\n\r\n{{"
    );
    for opening in ["", "GET /healthz HTT", &stalled_upload] {
        let mut open = Vec::new();
        for _ in 0..300 {
            open.push(crate::abuse_tools::dial(&gateway.admin_url, opening).await);
        }
        assert_eq!(gateway.admin_get("/healthz").await.status, 200, "{opening}");
        let descriptors = fs::read_dir(format!("/proc/{}/fd", gateway.child.id())).map_or(0, Iterator::count);
        assert!(descriptors < 300, "{descriptors} are open");
    }
}

#[test]
fn a_key_of_another_certificate_is_refused() {
    let (folder, other) =
        (folder_with("admin.tls = { cert = 'cert.pem', key = 'key.pem' }"), folder_with(""));
    fs::copy(other.path().join("key.pem"), folder.path().join("key.pem")).unwrap();
    let output = run(promptgate(folder.path()).arg("check"), b"");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("gateway.toml:1: cannot use key.pem"),
        "{output:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn https_proxy_is_used_unless_no_proxy_names_the_upstream() {
    let (upstream, folder) = (Upstream::saying("Hello.").await, folder_with("upstream.ca_file = 'cert.pem'"));
    let url = secured(&upstream, folder.path()).await;
    for (variable, exempt, is_used) in [
        ("HTTPS_PROXY", "", true),
        ("https_proxy", "a.test", true),
        ("HTTPS_PROXY", "a.test, localhost", false),
        ("HTTPS_PROXY", "*", false),
        ("HTTPS_PROXY", &address_of(&url), false),
        ("HTTPS_PROXY", "localhost:1", true),
    ] {
        let (proxy, heads) = connect_proxy(address_of(&url)).await;
        let gateway = Gateway::start_in(folder.clone(), &url, |command| {
            command.env(variable, format!("http://ann:p%40ss@{proxy}")).env("NO_PROXY", exempt);
        })
        .await;
        assert_eq!(Api::Chat.text_of(&gateway.ask(Api::Chat, "Hi", true).await), "Hello.");
        let heads = heads.lock().unwrap().clone();
        assert_eq!(heads.len(), usize::from(is_used), "{variable} {exempt}");
        for head in heads {
            assert!(head.starts_with(&format!("CONNECT {} ", address_of(&url))), "{head}");
            assert!(head.contains("Basic YW5uOnBAc3M=") && !head.contains(CLIENT_KEY), "{head}");
        }
        assert!(!upstream.last().headers.contains_key("proxy-authorization"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_with_an_unknown_certificate_gets_nothing() {
    let (upstream, folder) = (Upstream::saying("Hello.").await, folder_with(""));
    let url = secured(&upstream, folder.path()).await;
    let answer = Gateway::start_in(folder, &url, |_| {}).await.ask(Api::Chat, "Hi", false).await;
    assert!(answer.status == 502 && answer.text().contains("certificate"), "{answer:?}");
    assert!(upstream.received().is_empty());
}

#[tokio::test]
async fn a_base_url_may_lack_or_double_v1_or_end_in_a_slash() {
    let upstream = Upstream::saying("Hello.").await;
    let gateway = Gateway::start(&format!("{}/", upstream.url), "[apps.shop]").await;
    for base in ["", "/v1/", "/v1/v1", "/shop", "/shop/v1/v1"] {
        for api in [Api::Chat, Api::Messages] {
            let path = api.path().replacen("/v1", base, 1);
            assert_eq!(gateway.post(&path, api.request("Hi", false)).await.status, 200, "{path}");
            assert_eq!(upstream.last().path, api.path());
            assert_eq!(gateway.post(&path, api.request(ATTACK, false)).await.error_code(), "prompt_rejected");
        }
    }
    let lost = gateway.post("/shoop/v1/chat/completions", Api::Chat.request("Hi", false)).await;
    assert!(lost.status == 404 && lost.text().contains("The base URL is"), "{lost:?}");
}

#[test]
fn check_points_out_an_upstream_that_lacks_or_doubles_v1() {
    for (path, hint) in
        [("", "need /v1"), ("/v1/v1", "/v1 twice"), ("/v1/chat/completions", "not an endpoint")]
    {
        let folder = folder_with(&format!("upstream.url = 'http://127.0.0.1:1{path}'"));
        let output = run(promptgate(folder.path()).arg("check"), b"");
        assert!(String::from_utf8_lossy(&output.stdout).contains(hint), "{output:?}");
    }
}
