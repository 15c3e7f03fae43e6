//! HTTP/2 upstreams that refuse, go away, or send more than a client reads.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures_util::future::join_all;
use h2::Reason;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{
    abuse_tools::*,
    support::{probes::*, *},
};

/// What the upstream does about a request.
#[derive(Clone, Copy, Debug)]
enum Act {
    Answer,
    Reset(Reason),
    /// Says that the request was not processed.
    GoAwayBefore,
    /// Says that it may have been, and closes.
    GoAwayAfter,
    Close,
}

/// Speaks just enough HTTP/2 to play one act for each request, the last one for ever.
async fn scripted(acts: Vec<Act>) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, requests) =
        (format!("http://{}/v1", listener.local_addr().unwrap()), Arc::new(AtomicUsize::new(0)));
    let counted = requests.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (acts, counted) = (acts.clone(), counted.clone());
            tokio::spawn(play(socket, move || acts[counted.fetch_add(1, Relaxed).min(acts.len() - 1)]));
        }
    });
    (url, requests)
}

async fn play(mut socket: TcpStream, next_act: impl Fn() -> Act) -> std::io::Result<()> {
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const RST_STREAM: u8 = 3;
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    const END_STREAM: u8 = 1;
    const ACK: u8 = 1;
    const END_HEADERS: u8 = 4;
    const STATUS_200: u8 = 0x88;
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    };
    let go_away = |last: u32| frame(GOAWAY, 0, 0, &[last.to_be_bytes(), [0; 4]].concat());
    socket.read_exact(&mut [0; 24]).await?;
    socket.write_all(&[frame(SETTINGS, 0, 0, &[]), frame(SETTINGS, ACK, 0, &[])].concat()).await?;
    loop {
        let [a, b, c, kind] = socket.read_u32().await?.to_be_bytes();
        let (flags, stream) = (socket.read_u8().await?, socket.read_u32().await?);
        socket.read_exact(&mut vec![0; u32::from_be_bytes([0, a, b, c]) as usize]).await?;
        if kind != DATA || flags & END_STREAM == 0 {
            continue;
        }
        let reply = Api::Chat.reply("Lisbon.").to_string();
        let bytes = match next_act() {
            Act::Answer => [
                frame(HEADERS, END_HEADERS, stream, &[STATUS_200]),
                frame(DATA, END_STREAM, stream, reply.as_bytes()),
            ]
            .concat(),
            Act::Reset(reason) => frame(RST_STREAM, 0, stream, &u32::from(reason).to_be_bytes()),
            Act::GoAwayBefore => go_away(stream.saturating_sub(2)),
            Act::GoAwayAfter => return socket.write_all(&go_away(stream)).await,
            Act::Close => return Ok(()),
        };
        socket.write_all(&bytes).await?;
    }
}

#[tokio::test]
async fn a_request_is_sent_again_only_if_it_was_provably_not_processed() {
    let refuse = Act::Reset(Reason::REFUSED_STREAM);
    let cases = [
        (vec![refuse, Act::Answer], "", 2),
        (vec![Act::GoAwayBefore, refuse, Act::Answer], "", 3),
        (vec![refuse], "upstream_unreachable", 3),
        (vec![Act::GoAwayBefore], "upstream_unreachable", 3),
        (vec![Act::Reset(Reason::INTERNAL_ERROR), Act::Answer], "upstream_error", 1),
        (vec![Act::Reset(Reason::CANCEL), Act::Answer], "upstream_error", 1),
        (vec![Act::GoAwayAfter, Act::Answer], "upstream_error", 1),
        (vec![Act::Close, Act::Answer], "upstream_error", 1),
    ];
    let upstreams = join_all(cases.iter().map(|(acts, ..)| scripted(acts.clone()))).await;
    let apps =
        upstreams.iter().enumerate().map(|(nth, (url, _))| format!("apps.a{nth}.upstream.url = '{url}'\n"));
    let config = format!("upstream.http = '2'\n{}", String::from_iter(apps));
    let gateway = Gateway::start("http://127.0.0.1:1/v1", &config).await;
    for (nth, ((acts, code, attempts), (_, requests))) in cases.iter().zip(&upstreams).enumerate() {
        let path = format!("/a{nth}{CHAT}");
        let answer = gateway.post(&path, hello(false)).await;
        assert_eq!(
            (&*answer.error_code(), requests.load(Relaxed)),
            (*code, *attempts),
            "{acts:?}: {answer:?}"
        );
        if *code == "upstream_error" {
            assert_eq!(gateway.post(&path, hello(false)).await.status, 200, "after {acts:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stop_reading_freeze_no_other_stream() {
    // Relayed unread, which a debug build does quickly. The other window is the client's.
    let download = vec![Step::Send(vec![b'x'; 64 << 10].into()); 1_000];
    let upstream = Upstream::start(move |request| match &*request.path {
        "/v1/audio/speech" => Reply::new(200, "audio/mpeg", download.clone()),
        _ => Reply::saying("Lisbon.", request),
    })
    .await;
    let config = "upstream.http = '2'\nserver.write_timeout = '10m'\nunread.routes = ['/v1/audio']";
    let gateway = Gateway::start(&upstream.url, config).await;
    let client = Http2::connect(&gateway.url, 1_000).await;
    let stall = || client.post("/v1/audio/speech", "{}".into());
    // The first opens the connection that the others then share.
    let mut stalled = vec![stall().await];
    stalled.extend(join_all((1..150).map(|_| stall())).await);
    assert!(stalled.iter().all(|response| response.status() == 200));
    for stream in [false, true].repeat(10) {
        assert_eq!(Api::Chat.text_of(&gateway.ask(Api::Chat, HELLO, stream).await), "Lisbon.");
    }
    assert_eq!(gateway.post("/v1/audio/speech", "{}").await.body.len(), 1_000 * (64 << 10));
    assert_eq!((upstream.open_replies(), upstream.connections()), (150, 1));
}

#[tokio::test]
async fn large_bodies_pass_whole_and_an_idle_connection_is_closed() {
    let upstream = Upstream::start(|request| Reply::json(json!({"length": request.body.len()}))).await;
    let gateway = Gateway::start(&upstream.url, "upstream.http = '2'").await;
    let baseline = Baseline::of(&gateway);
    let body = json!({"input": (0..400_000).collect::<Vec<_>>()}).to_string();
    assert_eq!(gateway.post("/v1/embeddings", &body).await.json()["length"], body.len());
    assert!(
        upstream.last().text() == body && upstream.last().headers["content-length"] == body.len().to_string()
    );
    baseline.sockets_closed().await;
}
