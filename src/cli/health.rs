//! `promptgate health`: a probe for images that have neither a shell nor curl.

use std::{
    io::{self, Write},
    net::SocketAddr,
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use http::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use crate::{
    config::{Config, ConfigError, Listen},
    net::{BoxError, causes, unverified_client_tls},
};

const TIMEOUT: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub struct Args {
    /// The gateway's admin listener [default: the config's]
    #[arg(long, env = "PROMPTGATE_ADMIN_LISTEN", value_name = "ADDR")]
    admin_listen: Option<Listen>,
    /// Ask whether it is ready for requests, which it is not while it drains
    #[arg(long)]
    ready: bool,
}

/// The config is read only if it must be: a gateway stays healthy when an edit breaks its file.
pub fn run(args: Args, config: impl FnOnce() -> Result<Config, ConfigError>) -> Result<ExitCode, BoxError> {
    let Listen(listen) = match args.admin_listen {
        Some(listen) => listen,
        None => config()?.root.admin.listen,
    };
    let (address, path) = (super::serve::reachable(listen), if args.ready { "/readyz" } else { "/healthz" });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match runtime.block_on(async { tokio::time::timeout(TIMEOUT, probe(address, path)).await }) {
        Ok(Ok(StatusCode::OK)) => Ok(writeln!(io::stdout(), "ok").map(|()| ExitCode::SUCCESS)?),
        Ok(Ok(status)) => Err(format!("{address}{path} answered {status}").into()),
        Ok(Err(cause)) => Err(format!("no gateway answers at {address}: {}", causes(&*cause)).into()),
        Err(_) => Err(format!("{address} gave no answer in {} s", TIMEOUT.as_secs()).into()),
    }
}

/// Tries plain HTTP and then TLS, and never goes through `HTTPS_PROXY`.
async fn probe(address: SocketAddr, path: &str) -> Result<StatusCode, BoxError> {
    if let Ok(status) = get(TcpStream::connect(address).await?, address, path).await {
        return Ok(status);
    }
    // The certificate names the service and not this address, and the probe sends nothing secret.
    let tls = TlsConnector::from(Arc::new(unverified_client_tls()));
    get(tls.connect(address.ip().into(), TcpStream::connect(address).await?).await?, address, path).await
}

async fn get(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    address: SocketAddr,
    path: &str,
) -> Result<StatusCode, BoxError> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    let request = Request::get(path).header(header::HOST, address.to_string()).body(String::new())?;
    Ok(sender.send_request(request).await?.status())
}
