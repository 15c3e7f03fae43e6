//! A canned upstream that costs as little as it can, in plain HTTP/1.1 and in both versions over TLS.

use std::{net::SocketAddr, sync::Arc};

use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;

use crate::{replies::Replies, wire};

pub struct Upstream {
    pub plain: SocketAddr,
    pub tls: SocketAddr,
    /// In PEM.
    pub certificate: String,
}

pub fn start(replies: Replies) -> Upstream {
    let replies = &*Box::leak(Box::new(replies));

    let made = rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
    #[expect(deprecated, reason = "the provider that the gateway itself uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls =
        rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = made.signing_key.serialize_der().try_into().unwrap();
    let mut tls = tls.with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key).unwrap();
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let [plain, tls] = [None, Some(TlsAcceptor::from(Arc::new(tls)))].map(|tls| {
        let (_entered, socket) = (runtime.enter(), TcpSocket::new_v4().unwrap());
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        runtime.spawn(accept(socket.listen(4_096).unwrap(), tls, replies));
        address
    });
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Upstream { plain, tls, certificate: made.cert.pem() }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, replies: &'static Replies) {
    while let Ok((socket, _)) = listener.accept().await {
        let tls = tls.clone();
        tokio::spawn(async move {
            socket.set_nodelay(true)?;
            let Some(tls) = tls else { return wire::http1(socket, replies).await };
            let stream = tls.accept(socket).await?;
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => wire::http2(stream, replies).await,
                _ => wire::http1(stream, replies).await,
            }
        });
    }
}
