//! A connection to the upstream as bytes: TCP, with or without TLS.

use std::{
    io::{self, IoSlice},
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use http::Uri;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;
use tower_service::Service;

use crate::{
    config::{self, HttpVersion, Problem},
    net::{BoxError, TcpDialer, client_tls},
};

const READ_AHEAD: usize = 64 << 10;

pub(super) type Socket = Box<dyn Transport>;

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// Opens sockets to one server.
pub(super) struct Dialer {
    url: Uri,
    tcp: TcpDialer,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Dialer {
    pub fn new(settings: &config::Upstream) -> Result<Self, Problem> {
        let url = &settings.url.0;
        let tls = || {
            let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
            let name = ServerName::try_from(host.to_owned()).map_err(|_| {
                Problem::at("url", format!("`{host}` is not a host name that a certificate can have"))
            })?;
            Ok((Arc::new(client_tls(settings.ca_file.as_deref())?).into(), name))
        };
        let tls = (url.scheme_str() == Some("https")).then(tls).transpose()?;
        Ok(Self { url: url.clone(), tcp: TcpDialer::new(url), tls })
    }

    /// The socket, and whether HTTP/2 is to be spoken on it.
    pub async fn dial(&self, version: HttpVersion) -> Result<(Socket, bool), BoxError> {
        let tcp = self.tcp.clone().call(self.url.clone()).await?.into_inner();
        let tcp = ReadAhead { tcp, ahead: BytesMut::new(), has_more: false };
        let Some((tls, name)) = &self.tls else { return Ok((Box::new(tcp), version == HttpVersion::Http2)) };
        let offered = match version {
            HttpVersion::Auto => vec![b"h2".into(), b"http/1.1".into()],
            HttpVersion::Http1 => vec![b"http/1.1".into()],
            HttpVersion::Http2 => vec![b"h2".into()],
        };
        let stream = tls.with_alpn(offered).connect(name.clone(), tcp).await?;
        let is_http2 = version == HttpVersion::Http2 || stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Box::new(stream), is_http2))
    }
}

/// Saves system calls in a burst. rustls reads 4 KB at a time, so after a read that fills the caller's buffer
/// the next is a large one. Its buffer is freed once it is used up, so an idle stream holds none.
struct ReadAhead {
    tcp: TcpStream,
    ahead: BytesMut,
    has_more: bool,
}

impl AsyncRead for ReadAhead {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { tcp, ahead, has_more } = self.get_mut();
        if ahead.is_empty() {
            if !std::mem::take(has_more) {
                ready!(Pin::new(tcp).poll_read(cx, out))?;
                *has_more = out.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            let mut buffer = BytesMut::with_capacity(READ_AHEAD);
            *has_more = ready!(pin!(tcp.read_buf(&mut buffer)).poll(cx))? == READ_AHEAD;
            *ahead = buffer;
        }
        let length = ahead.len().min(out.remaining());
        out.put_slice(&ahead[..length]);
        ahead.advance(length);
        if ahead.is_empty() {
            *ahead = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ReadAhead {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncWriteExt, net::TcpListener};

    use super::*;

    #[tokio::test]
    async fn reading_ahead_changes_no_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        let sent: Vec<u8> = (0..1_000_000).map(|_| random.u8(..)).collect();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut reader = ReadAhead { tcp, ahead: BytesMut::new(), has_more: false };
        let write = async {
            let (mut socket, _) = listener.accept().await.unwrap();
            for piece in sent.chunks(70_001) {
                socket.write_all(piece).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        let read = async {
            let (mut received, mut buffer) = (Vec::<u8>::new(), [0; 9_000]);
            while let length @ 1.. = reader.read(&mut buffer[..random.usize(1..9_000)]).await.unwrap() {
                received.extend(&buffer[..length]);
            }
            received
        };
        assert!(tokio::join!(write, read).1 == sent && reader.ahead.capacity() == 0);
    }
}
