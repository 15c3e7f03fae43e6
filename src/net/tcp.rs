//! Opening a TCP connection, directly or through the proxy in `HTTPS_PROXY`.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::{
    client::{
        legacy::connect::{HttpConnector, proxy::Tunnel},
        proxy::matcher::{Intercept, Matcher},
    },
    rt::TokioIo,
};
use tokio::net::TcpStream;
use tower_service::Service;

use super::error::BoxError;

/// Connects without Nagle's delay, which tokens would suffer from.
#[derive(Clone)]
pub struct TcpDialer {
    direct: HttpConnector,
    proxy: Option<Intercept>,
}

impl TcpDialer {
    /// For the server in `url`, by the environment's proxy settings.
    pub fn new(url: &Uri) -> Self {
        let variable = |names: &[&str]| {
            let mut values = names.iter().filter_map(|name| std::env::var(name).ok());
            values.find(|value| !value.is_empty()).unwrap_or_default()
        };
        let proxy = variable(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]);
        let mut direct = HttpConnector::new();
        direct.enforce_http(false);
        direct.set_nodelay(true);
        direct.set_keepalive(Some(Duration::from_secs(60)));
        Self { direct, proxy: proxy_for(url, &proxy, &variable(&["NO_PROXY", "no_proxy"])) }
    }
}

impl Service<Uri> for TcpDialer {
    type Response = TokioIo<TcpStream>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let Self { mut direct, proxy } = self.clone();
        Box::pin(async move {
            let Some(proxy) = proxy else { return Ok(direct.call(url).await?) };
            if proxy.uri().scheme_str() != Some("http") {
                return Err("HTTPS_PROXY must be an http:// URL".into());
            }
            let mut tunnel = Tunnel::new(proxy.uri().clone(), direct);
            if let Some(credentials) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(credentials.clone());
            }
            Ok(tunnel.call(url).await?)
        })
    }
}

/// Only for `https`: plain HTTP is for a server close by, and most proxies refuse to tunnel it.
///
/// hyper-util's matcher knows domains and networks. It knows no ports, and its `*` leaves out IP addresses.
fn proxy_for(url: &Uri, proxy: &str, no_proxy: &str) -> Option<Intercept> {
    let mut hosts = Vec::new();
    for entry in no_proxy.split([',', ' ', '\t']) {
        // A bare IPv6 address has colons too.
        let with_port = entry.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
        let host = match with_port {
            Some((host, port)) if port.parse() == Ok(url.port_u16().unwrap_or(443)) => host,
            Some(_) => continue,
            None => entry,
        };
        if host == "*" {
            return None;
        }
        hosts.push(host.trim_start_matches("*.").trim_matches(['[', ']']));
    }
    Matcher::builder().https(proxy).no(hosts.join(",")).build().intercept(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_wildcards_ports_domains_and_networks() {
        for (url, no_proxy, is_direct) in [
            ("https://api.example", "", false),
            ("http://api.example", "", true),
            ("https://192.0.2.1:8443", "*", true),
            ("https://api.example", "a.test, *", true),
            ("https://api.example", "api.example:443", true),
            ("https://api.example:8443", "api.example:443", false),
            ("https://api.example:8443", "a.test .example:8443", true),
            ("https://api.example", "*.example", true),
            ("https://api.example", "pi.example", false),
            ("https://192.0.2.1:8443", "192.0.2.1:8443", true),
            ("https://192.0.2.1:8443", "192.0.2.0/24", true),
            ("https://[2001:db8::1]:8443", "[2001:db8::1]:8443", true),
            ("https://[2001:db8::1]", "[2001:db8::1]:8443", false),
            ("https://[2001:db8::1]", "2001:db8::1", true),
        ] {
            let proxy = proxy_for(&url.parse().unwrap(), "http://proxy.test:3128", no_proxy);
            assert_eq!(proxy.is_none(), is_direct, "{url} with {no_proxy:?}");
        }
    }
}
