//! The two proxies as processes, and what the kernel says of them.

use std::{
    fs,
    net::{SocketAddr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

/// Killed when dropped.
pub struct Proxy {
    pub address: SocketAddr,
    /// From the start of the process until it answered a first request.
    pub ready_after: Duration,
    child: Child,
    _folder: TempDir,
}

pub fn pin_this_program() {
    let pid = std::process::id().to_string();
    assert!(
        Command::new("taskset")
            .args(["-apc", "1", &pid])
            .output()
            .expect("taskset is installed")
            .status
            .success()
    );
}

impl Proxy {
    /// With the default config.
    pub fn promptgate(upstream: SocketAddr) -> Self {
        Self::start(|command, address, _| {
            command.args([env!("CARGO_BIN_EXE_promptgate"), "--admin-listen", "127.0.0.1:0"]);
            command.args(["--listen", &address.to_string(), "--upstream", &format!("http://{upstream}/v1")]);
        })
    }

    /// One process, with keep-alive on both sides, and with buffering, temporary files and the access log off.
    pub fn nginx(upstream: SocketAddr) -> Self {
        Self::start(|command, address, folder| {
            let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|it| format!("{it}_temp_path {it};"))
                .concat();
            let config = format!(
                "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 1024; }}
                 http {{
                   access_log off; keepalive_requests 100000000; {temp_paths}
                   client_max_body_size 64m; client_body_buffer_size 256k;
                   upstream model {{ server {upstream}; keepalive 256; keepalive_requests 100000000; }}
                   server {{
                     listen {address};
                     location / {{
                       proxy_pass http://model; proxy_http_version 1.1; proxy_set_header Connection ''; proxy_buffering off;
                     }}
                   }}
                 }}"
            );
            fs::write(folder.path().join("nginx.conf"), config).unwrap();
            command.args(["nginx", "-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        })
    }

    fn start(arguments: impl FnOnce(&mut Command, SocketAddr, &TempDir)) -> Self {
        let folder = TempDir::new().unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut command = Command::new("taskset");
        arguments(command.args(["-c", "0"]).current_dir(&folder).stderr(Stdio::null()), address, &folder);
        let started = Instant::now();
        let mut proxy =
            Self { address, ready_after: Duration::ZERO, child: command.spawn().unwrap(), _folder: folder };
        while TcpStream::connect(address).is_err() {
            assert!(started.elapsed().as_secs() < 10, "{command:?} did not start");
            std::thread::sleep(Duration::from_millis(1));
        }
        crate::probes::call(address, "whole", &crate::request(&[], "What should I see in Lisbon?", false));
        proxy.ready_after = started.elapsed();
        proxy
    }

    /// The CPU time of all threads, in the kernel too.
    pub fn cpu(&self) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
        Duration::from_millis(10 * ticks.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>())
    }

    /// `VmRSS` for resident memory now, or `VmHWM` for its peak.
    pub fn megabytes(&self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
