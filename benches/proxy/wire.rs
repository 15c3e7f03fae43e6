//! Just enough of HTTP/1.1 and HTTP/2 for the canned upstream. A library would cost as much as the proxy under
//! test, and would not write a burst at once. Each event is a chunk or frame of its own, as providers send them.

use std::{collections::HashMap, io, sync::Arc};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    sync::Mutex,
};

use crate::replies::{Replies, Reply, Writer};

fn content_type(reply: Reply) -> &'static str {
    if reply == Reply::Whole { "application/json" } else { "text/event-stream" }
}

async fn write(socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    socket.write_all(bytes).await?;
    socket.flush().await
}

pub async fn http1(
    mut socket: impl AsyncRead + AsyncWrite + Send + Unpin,
    replies: &Replies,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(8_192);
    loop {
        buffer.clear();
        let mut length = usize::MAX;
        while buffer.len() < length {
            if socket.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            if length == usize::MAX
                && let Some(end) = memchr::memmem::find(&buffer, b"\r\n\r\n")
            {
                let head = String::from_utf8_lossy(&buffer[..end]).to_ascii_lowercase();
                let announced =
                    head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                length = end + 4 + announced.unwrap_or(0);
            }
        }
        let reply = Reply::asked_for(&buffer);
        replies.play(reply, Http1(&mut socket, reply)).await?;
    }
}

struct Http1<S>(S, Reply);

impl<S: AsyncWrite + Send + Unpin> Writer for Http1<S> {
    async fn part(&mut self, is_first: bool, pieces: &[String], is_last: bool) -> io::Result<()> {
        let mut out = String::new();
        if is_first {
            out.extend(["HTTP/1.1 200 OK\r\ncontent-type: ", content_type(self.1), "\r\n"]);
        }
        if self.1 == Reply::Whole {
            out += &format!("content-length: {}\r\n\r\n{}", pieces[0].len(), pieces[0]);
        } else {
            out.extend(is_first.then_some("transfer-encoding: chunked\r\n\r\n"));
            pieces.iter().for_each(|piece| out.extend([&format!("{:x}\r\n", piece.len()), &**piece, "\r\n"]));
            out.extend(is_last.then_some("0\r\n\r\n"));
        }
        write(&mut self.0, out.as_bytes()).await
    }
}

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
/// 100 streams at once, as is usual, with a window of 16 MiB each.
const OUR_SETTINGS: [u8; 12] = [0, 3, 0, 0, 0, 100, 0, 4, 1, 0, 0, 0];
const CONNECTION_CREDIT: u32 = 1 << 28;
/// In HPACK: `:status: 200`, and the name `content-type`.
const HEAD_START: [u8; 3] = [0x88, 0x0f, 0x10];

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    for field in [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
    {
        out.extend_from_slice(field);
    }
}

/// It reads no headers and ignores the client's windows, which are larger than any reply.
pub async fn http2(
    socket: impl AsyncRead + AsyncWrite + Send + 'static,
    replies: &'static Replies,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(socket);
    let (mut reader, writer) = (BufReader::with_capacity(64 << 10, reader), Arc::new(Mutex::new(writer)));
    reader.read_exact(&mut [0; 24]).await?;
    let (mut out, mut payload, mut bodies, mut credit) =
        (Vec::new(), Vec::new(), HashMap::<_, Vec<u8>>::new(), 0);
    frame(&mut out, SETTINGS, 0, 0, &OUR_SETTINGS);
    loop {
        if credit < CONNECTION_CREDIT {
            frame(&mut out, WINDOW_UPDATE, 0, 0, &CONNECTION_CREDIT.to_be_bytes());
            credit += CONNECTION_CREDIT;
        }
        if !out.is_empty() {
            write(&mut *writer.lock().await, &std::mem::take(&mut out)).await?;
        }
        let [a, b, c, kind] = reader.read_u32().await?.to_be_bytes();
        let (flags, stream) = (reader.read_u8().await?, reader.read_u32().await?);
        payload.resize(u32::from_be_bytes([0, a, b, c]) as usize, 0);
        reader.read_exact(&mut payload).await?;
        match kind {
            SETTINGS if flags & ACK == 0 => frame(&mut out, SETTINGS, ACK, 0, &[]),
            PING if flags & ACK == 0 => frame(&mut out, PING, ACK, 0, &payload),
            DATA => {
                credit -= payload.len() as u32;
                bodies.entry(stream).or_default().extend_from_slice(&payload);
                if flags & END_STREAM != 0 {
                    let reply = Reply::asked_for(&bodies.remove(&stream).unwrap());
                    tokio::spawn(replies.play(reply, Http2 { socket: writer.clone(), stream, reply }));
                }
            }
            _ => {}
        }
    }
}

struct Http2<S> {
    socket: Arc<Mutex<S>>,
    stream: u32,
    reply: Reply,
}

impl<S: AsyncWrite + Send + Unpin> Writer for Http2<S> {
    async fn part(&mut self, is_first: bool, pieces: &[String], is_last: bool) -> io::Result<()> {
        let mut out = Vec::new();
        if is_first {
            let value = content_type(self.reply).as_bytes();
            frame(
                &mut out,
                HEADERS,
                END_HEADERS,
                self.stream,
                &[&HEAD_START[..], &[value.len() as u8], value].concat(),
            );
        }
        for (nth, piece) in (1..).zip(pieces) {
            frame(
                &mut out,
                DATA,
                if is_last && nth == pieces.len() { END_STREAM } else { 0 },
                self.stream,
                piece.as_bytes(),
            );
        }
        write(&mut *self.socket.lock().await, &out).await
    }
}
