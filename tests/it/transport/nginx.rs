//! A real nginx with TLS as the provider's edge, in front of a scripted upstream.

use std::{
    fs,
    net::TcpListener,
    process::{Child, Command, Stdio},
    sync::Arc,
};

use futures_util::future::join_all;
use serde_json::json;
use tempfile::TempDir;

use crate::{
    abuse_tools::*,
    support::{probes::*, *},
};

struct Nginx {
    url: String,
    folder: Arc<TempDir>,
    child: Child,
}

impl Nginx {
    async fn start(upstream: &str, directives: &str) -> Option<Self> {
        let (program, folder) = (program("nginx")?, Arc::new(TempDir::new().unwrap()));
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let temp_paths =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 1000; }}
             http {{
               {} log_format short '$connection $server_protocol'; access_log access.log short;
               server {{
                 listen {address} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
                 client_max_body_size 0; {directives}
                 location / {{ proxy_pass http://{}; proxy_http_version 1.1; proxy_buffering off; }}
               }}
             }}",
            temp_paths.concat(),
            authority(upstream)
        );
        for (name, text) in [
            ("cert.pem", made.cert.pem()),
            ("key.pem", made.signing_key.serialize_pem()),
            ("nginx.conf", config),
        ] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let mut command = Command::new(program);
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()).stdin(Stdio::null());
        let nginx = Self { url: format!("https://{address}/v1"), child: command.spawn().unwrap(), folder };
        // It is written once the port is bound.
        eventually("nginx to start", async || nginx.folder.path().join("nginx.pid").exists().then_some(()))
            .await;
        Some(nginx)
    }

    async fn gateway(&self, config: &str) -> Gateway {
        let config = format!("upstream.ca_file = 'cert.pem'\nupstream.connect_timeout = '50s'\n{config}");
        fs::write(self.folder.path().join("gateway.toml"), config).unwrap();
        Gateway::start_in(self.folder.clone(), &self.url, |_| {}).await
    }

    /// The connection and the protocol of each finished request, once there are `count`.
    async fn log(&self, count: usize) -> Vec<String> {
        let read = || fs::read_to_string(self.folder.path().join("access.log")).unwrap();
        let lines =
            async || Some(Vec::from_iter(read().lines().map(String::from))).filter(|it| it.len() >= count);
        eventually("nginx's log", lines).await
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn more_connections_are_opened_as_their_streams_fill() {
    let (upstream, _gate) = held_streams().await;
    let Some(nginx) = Nginx::start(&upstream.url, "http2_max_concurrent_streams 20;").await else { return };
    let gateway = nginx.gateway("").await;
    let streams = join_all((0..90).map(|_| gateway.open_stream())).await;
    assert!(streams.iter().all(|stream| stream.status() == 200));
    assert_eq!(gateway.ask(Api::Chat, HELLO, false).await.status, 200);

    drop(streams);
    eventually("the calls to be cancelled", async || (upstream.open_replies() == 0).then_some(())).await;
    let mut connections = nginx.log(91).await;
    connections.sort();
    connections.dedup();
    assert!(connections.iter().all(|line| line.ends_with("HTTP/2.0")));
    assert!((5..=12).contains(&connections.len()), "{connections:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_that_are_closed_after_so_many_requests_fail_none_and_repeat_none() {
    for (version, keepalive_requests) in [("auto", 100), ("2", 7), ("1.1", 7)] {
        let upstream = Upstream::saying("Lisbon.").await;
        let directives = format!("keepalive_requests {keepalive_requests};");
        let Some(nginx) = Nginx::start(&upstream.url, &directives).await else { return };
        let gateway = nginx.gateway(&format!("upstream.http = '{version}'")).await;
        let client = async |client: usize| {
            for nth in 0..12 {
                let text = format!("Question {client} {nth}.");
                let answer = match nth % 3 {
                    // A relayed body, and larger than a stream's window.
                    0 => {
                        gateway
                            .post("/v1/embeddings", json!({"input": text, "pad": " ".repeat(100_000)}))
                            .await
                    }
                    _ => gateway.ask(Api::Chat, &text, nth % 3 == 1).await,
                };
                assert_eq!(answer.status, 200, "{version}: {answer:?}");
            }
        };
        join_all((0..25).map(client)).await;
        let mut bodies: Vec<_> =
            upstream.received().iter().map(|request| request.json().to_string()).collect();
        assert_eq!(bodies.len(), 300, "{version}");
        bodies.sort();
        bodies.dedup();
        assert_eq!(bodies.len(), 300, "{version}");
        let protocol = if version == "1.1" { "HTTP/1.1" } else { "HTTP/2.0" };
        assert!(nginx.log(300).await.iter().all(|line| line.ends_with(protocol)));
    }
}
