//! A canned upstream that costs as little as it can. The `x-reply` header picks its reply.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    sync::Mutex,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::common::Prose;

/// The pause between the tokens of a paced stream.
pub const PACE: Duration = Duration::from_millis(10);

/// When each event of the last paced stream was written.
pub static SENT: Mutex<Vec<Instant>> = Mutex::new(Vec::new());

const STREAM_HEAD: &str =
    "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";
const STREAM_END: &str = "0\r\n\r\n";

struct Replies {
    whole: String,
    burst: String,
    /// One HTTP chunk for each event.
    chunks: Vec<String>,
}

pub fn start(prose: &mut Prose) -> SocketAddr {
    let body = serde_json::json!({
        "id": "chatcmpl-B9MBs8CjcvOU2jLn4n570S5qMJKcT", "object": "chat.completion", "created": 1_767_225_600, "model": "gpt-4o-mini",
        "choices": [{"index": 0, "message": {"role": "assistant", "content": prose.take(1_000)}, "finish_reason": "stop"}],
        "usage": {"prompt_tokens": 300, "completion_tokens": 250, "total_tokens": 550},
    })
    .to_string();
    let whole = format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let chunks: Vec<_> =
        prose.events(200).iter().map(|event| format!("{:x}\r\n{event}\r\n", event.len())).collect();
    let replies = &*Box::leak(Box::new(Replies {
        whole,
        burst: [STREAM_HEAD, &chunks.concat(), STREAM_END].concat(),
        chunks,
    }));

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    listener.set_nonblocking(true).unwrap();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(converse(socket, replies));
            }
        });
    });
    address
}

async fn converse(mut socket: TcpStream, replies: &Replies) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut buffer = Vec::with_capacity(4_096);
    loop {
        buffer.clear();
        let (mut head, mut length) = (String::new(), usize::MAX);
        while buffer.len() < length {
            if socket.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            if head.is_empty()
                && let Some(end) = memchr::memmem::find(&buffer, b"\r\n\r\n")
            {
                head = String::from_utf8_lossy(&buffer[..end]).to_ascii_lowercase();
                let announced = head
                    .lines()
                    .find_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok());
                length = end + 4 + announced.unwrap_or(0);
            }
        }
        match head.lines().find_map(|line| line.strip_prefix("x-reply: ")) {
            Some("burst") => socket.write_all(replies.burst.as_bytes()).await?,
            // Half a stream, left open.
            Some("open") => {
                socket.write_all([STREAM_HEAD, &replies.chunks[..100].concat()].concat().as_bytes()).await?
            }
            Some("paced") => {
                SENT.lock().unwrap().clear();
                socket.write_all(STREAM_HEAD.as_bytes()).await?;
                for chunk in &replies.chunks {
                    tokio::time::sleep(PACE).await;
                    SENT.lock().unwrap().push(Instant::now());
                    socket.write_all(chunk.as_bytes()).await?;
                }
                socket.write_all(STREAM_END.as_bytes()).await?;
            }
            _ => socket.write_all(replies.whole.as_bytes()).await?,
        }
    }
}
