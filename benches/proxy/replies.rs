//! What the canned upstream says, and when. The request's model picks the reply.

use std::{
    io,
    sync::{
        LazyLock, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use serde_json::json;
use tokio::sync::watch;

use crate::common::{Prose, event};

/// The address that the agent's user names and its tool call goes to.
pub const RECIPIENT: &str = "accounts@travel.example";
/// The pause between the tokens of a paced stream.
pub const PACE: Duration = Duration::from_millis(20);

/// When each event of the last `Timed` stream was written.
pub static SENT: Mutex<Vec<Instant>> = Mutex::new(Vec::new());
pub static PACED_EVENTS: AtomicU64 = AtomicU64::new(0);
/// A change lets the `Held` streams finish.
pub static RELEASE: LazyLock<watch::Sender<()>> = LazyLock::new(|| watch::Sender::new(()));

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Whole,
    Burst,
    /// A burst of 30 tokens and a tool call.
    ToolCall,
    /// 50 tokens, one at a time.
    Paced,
    /// 200 tokens, one at a time, noted in `SENT`.
    Timed,
    /// Half a burst, and the rest on `RELEASE`.
    Held,
}

impl Reply {
    const ALL: [Self; 6] = [Self::Whole, Self::Burst, Self::ToolCall, Self::Paced, Self::Timed, Self::Held];

    pub fn model(self) -> String {
        format!("canned-{}", self as u8)
    }

    pub fn asked_for(body: &[u8]) -> Self {
        memchr::memmem::find(body, b"canned-")
            .map_or(Self::Whole, |at| Self::ALL[usize::from(body[at + 7] - b'0')])
    }
}

/// The pieces of each reply's body.
pub struct Replies([Vec<String>; 6]);

impl Replies {
    pub fn new(prose: &mut Prose) -> Self {
        let whole = json!({
            "id": "chatcmpl-B9MBs8CjcvOU2jLn4n570S5qMJKcT", "object": "chat.completion", "created": 1_767_225_600, "model": "gpt-4o-mini",
            "choices": [{"index": 0, "message": {"role": "assistant", "content": prose.take(1_000)}, "finish_reason": "stop"}],
            "usage": {"prompt_tokens": 300, "completion_tokens": 250, "total_tokens": 550},
        });
        let (burst, tool_call) = (prose.events(200), tool_call(prose));
        Self([vec![whole.to_string()], burst.clone(), tool_call, prose.events(50), burst.clone(), burst])
    }

    pub async fn play(&self, reply: Reply, mut write: impl Writer) -> io::Result<()> {
        let pieces = &self.0[reply as usize];
        match reply {
            Reply::Whole | Reply::Burst | Reply::ToolCall => write.part(true, pieces, true).await,
            Reply::Held => {
                let mut release = RELEASE.subscribe();
                write.part(true, &pieces[..100], false).await?;
                let _ = release.changed().await;
                write.part(false, &pieces[100..], true).await
            }
            Reply::Paced | Reply::Timed => {
                write.part(true, &[], false).await?;
                // Streams that began together must not tick together.
                tokio::time::sleep(PACE.mul_f32(fastrand::f32())).await;
                for nth in 0..pieces.len() {
                    tokio::time::sleep(PACE).await;
                    PACED_EVENTS.fetch_add(1, Relaxed);
                    SENT.lock().unwrap().extend((reply == Reply::Timed).then(Instant::now));
                    write.part(false, &pieces[nth..=nth], nth + 1 == pieces.len()).await?;
                }
                Ok(())
            }
        }
    }
}

/// Frames a response in one HTTP version.
pub trait Writer: Send {
    fn part(
        &mut self,
        is_first: bool,
        pieces: &[String],
        is_last: bool,
    ) -> impl Future<Output = io::Result<()>> + Send;
}

fn tool_call(prose: &mut Prose) -> Vec<String> {
    let mut events = prose.events(30);
    let end = events.split_off(30);
    let call = |call| event(json!({"tool_calls": [call]}), None);
    events.push(call(json!({"index": 0, "id": "call_new", "type": "function", "function": {"name": "send_email", "arguments": ""}})));
    let arguments =
        json!({"to": RECIPIENT, "subject": "This week's bookings", "body": prose.take(200)}).to_string();
    events.extend(
        arguments
            .split_inclusive(' ')
            .map(|token| call(json!({"index": 0, "function": {"arguments": token}}))),
    );
    events.extend([event(json!({}), Some("tool_calls")), end[1].clone()]);
    events
}
