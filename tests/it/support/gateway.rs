//! The real binary, in a folder of its own and on free ports.

use std::{
    io::{BufRead, BufReader, Read, Write},
    path::Path,
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{Arc, Mutex},
};

use http::Request;
use serde_json::Value;
use tempfile::TempDir;

use super::{Answer, Api, eventually, send};

pub const ADMIN_TOKEN: &str = "token-for-tests-only";
/// The API key that `Gateway::request` presents.
pub const CLIENT_KEY: &str = "client-key-for-tests";

/// The binary with an empty environment, working in `folder`.
pub fn promptgate(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_promptgate"));
    command.current_dir(folder).env_clear().env("PROMPTGATE_ADMIN_TOKEN", ADMIN_TOKEN);
    command
}

/// Runs a command to its end with `input` on standard input.
pub fn run(command: &mut Command, input: &[u8]) -> Output {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        // The command may exit without reading.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().unwrap()
    })
}

/// A running gateway, killed when dropped.
pub struct Gateway {
    /// Such as `http://127.0.0.1:40001`, without `/v1`.
    pub url: String,
    pub admin_url: String,
    /// The working folder, which holds `gateway.toml` and the audit database.
    pub folder: Arc<TempDir>,
    pub child: Child,
    output: Arc<Mutex<String>>,
}

impl Gateway {
    /// `upstream` is a base URL on loopback, and `config` the text of `gateway.toml`.
    pub async fn start(upstream: &str, config: &str) -> Self {
        Self::start_with(upstream, config, |_| {}).await
    }

    /// `adjust` can add variables and arguments.
    pub async fn start_with(upstream: &str, config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = Arc::new(TempDir::new().unwrap());
        std::fs::write(folder.path().join("gateway.toml"), config).unwrap();
        Self::start_in(folder, upstream, adjust).await
    }

    pub async fn start_in(folder: Arc<TempDir>, upstream: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let mut command = promptgate(folder.path());
        command.env("PROMPTGATE_UPSTREAM", upstream);
        command.env("PROMPTGATE_LISTEN", "127.0.0.1:0").env("PROMPTGATE_ADMIN_LISTEN", "127.0.0.1:0");
        adjust(&mut command);
        let mut child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let output = Arc::new(Mutex::new(String::new()));
        follow(child.stdout.take().unwrap(), output.clone());
        follow(child.stderr.take().unwrap(), output.clone());
        let mut gateway = Self { url: String::new(), admin_url: String::new(), folder, child, output };
        (gateway.url, gateway.admin_url) = eventually("the gateway to start", async || {
            let output = gateway.output();
            assert!(!output.starts_with("error:"), "the gateway did not start: {output}");
            let proxy = output.split_once("OPENAI_BASE_URL=")?.1.split_once("/v1")?.0;
            let admin = output.split_once("/admin/")?.0;
            Some((proxy.into(), admin[admin.rfind("http")?..].into()))
        })
        .await;
        gateway
    }

    /// All that the gateway has written to standard output and standard error.
    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    pub async fn wait_for_output(&self, text: &str) {
        eventually(&format!("{text:?} in the output"), async || self.output().contains(text).then_some(()))
            .await;
    }

    /// A request with the usual headers, to be finished with `.body(..)` and given to `send` or `open`.
    pub fn request(&self, method: &str, path: &str) -> http::request::Builder {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        request
            .header("content-type", "application/json")
            .header("authorization", format!("Bearer {CLIENT_KEY}"))
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Answer {
        send(self.request("POST", path).body(body.to_string()).unwrap()).await
    }

    /// Sends one user turn.
    pub async fn ask(&self, api: Api, text: &str, stream: bool) -> Answer {
        self.post(api.path(), api.request(text, stream)).await
    }

    pub async fn admin_get(&self, path: &str) -> Answer {
        let request = Request::get(format!("{}{path}", self.admin_url));
        send(request.header("authorization", format!("Bearer {ADMIN_TOKEN}")).body("").unwrap()).await
    }

    /// Waits for at least `count` stored events, and returns them all, newest first.
    pub async fn events(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} stored events"), async || {
            let answer = self.admin_get("/admin/api/events").await.json();
            answer["events"].as_array().filter(|events| events.len() >= count).cloned()
        })
        .await
    }

    /// Sends a signal by name, such as `TERM`.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the gateway to exit", async || self.child.try_wait().unwrap()).await
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let output = self.output();
        if std::thread::panicking() {
            eprintln!(
                "The gateway's output ended with:\n{}",
                &output[output.ceil_char_boundary(output.len().saturating_sub(4_000))..]
            );
        } else {
            assert!(!output.contains("panicked at"), "{output}");
        }
    }
}

fn follow(pipe: impl Read + Send + 'static, output: Arc<Mutex<String>>) {
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).lines().map_while(Result::ok) {
            output.lock().unwrap().extend([&line, "\n"]);
        }
    });
}
