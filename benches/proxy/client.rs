//! A blocking HTTP/1.1 client for single calls.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use crate::workloads::MARK;

pub struct Call {
    pub status: u16,
    reader: BufReader<TcpStream>,
}

impl Call {
    /// Sends a chat request and waits for its status.
    pub fn start(address: SocketAddr, body: &str) -> Self {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let body = body.replace(MARK, &fastrand::u32(..).to_string());
        let head = "POST /v1/chat/completions HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer bench\r\n\
                    content-type: application/json\r\nconnection: close";
        socket
            .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
            .unwrap();
        let mut call = Self { status: 0, reader: BufReader::new(socket) };
        call.status = call.line().expect("a response")[9..12].parse().unwrap();
        call
    }

    /// The next line of the response, framing included.
    pub fn line(&mut self) -> Option<String> {
        (&mut self.reader).lines().next().map(Result::unwrap)
    }

    /// The next event of a stream.
    pub fn event(&mut self) -> Option<String> {
        std::iter::from_fn(|| self.line()).find(|line| line.starts_with("data:"))
    }

    pub fn rest(mut self) -> String {
        std::iter::from_fn(|| self.line()).collect::<Vec<_>>().join("\n")
    }
}
