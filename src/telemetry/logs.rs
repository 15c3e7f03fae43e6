//! Logs on standard error. A thread writes them, so that a blocked pipe stalls no request.

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Condvar, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tracing::{Level, Subscriber};
use tracing_subscriber::{filter::Targets, fmt::MakeWriter, prelude::*};

use super::{distinct, name, score, text_preview};
use crate::{
    config::{Log, LogFormat, LogLevel},
    event::{Event, Judgement},
    sync::lock,
};

/// Records past this many waiting bytes are dropped and counted.
const MAX_WAITING: usize = 4_000_000;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: Queue = Queue::new();

/// Starts logging, unless the process already has a subscriber. Call [`flush_logs`] before exiting.
pub fn init_logs(config: &Log) {
    let colour =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    init_logs_to(config, colour, io::stderr());
}

/// As [`init_logs`], with another place than standard error.
pub fn init_logs_to(config: &Log, colour: bool, mut output: impl Write + Send + 'static) {
    if tracing::subscriber::set_global_default(subscriber(config, colour, || &QUEUE)).is_ok() {
        std::thread::spawn(move || {
            loop {
                QUEUE.write_next(&mut output);
            }
        });
    }
}

/// Waits, for a second at most, until every record is written.
pub fn flush_logs() {
    let busy = |state: &mut Waiting| state.writing || !state.bytes.is_empty();
    drop(QUEUE.changed.wait_timeout_while(lock(&QUEUE.waiting), FLUSH_TIMEOUT, busy));
}

/// Writes one record for an event. Whatever a client chose is cleaned first.
pub fn log_event(event: &Event, preview_chars: usize) {
    let decision = &event.decision;
    let list = |values: Vec<&str>| Some(values.join(", ")).filter(|list| !list.is_empty());
    let judge = decision.judge.as_ref().map(|judgement| match judgement {
        Judgement::Answered { block: true, .. } => "confirmed".into(),
        Judgement::Answered { .. } => "cleared".into(),
        Judgement::Failed { error } => format!("failed: {}", name(error)),
    });
    macro_rules! record {
        ($level:expr) => {
            tracing::event!(
                $level,
                request_id = name(&event.request_id),
                app = event.app,
                route = name(&event.route),
                user = event.user.as_deref().map(name),
                address = event.address,
                direction = decision.direction.as_str(),
                action = decision.action.as_str(),
                blocked = decision.blocked,
                score = score(event),
                rules = list(distinct(event, |finding| &finding.rule)),
                labels = list(distinct(event, |finding| &finding.label)),
                judge,
                detail = decision.detail.as_deref().map(name),
                preview = text_preview(event, preview_chars),
                "{}",
                decision.kind
            )
        };
    }
    if decision.blocked || matches!(decision.judge, Some(Judgement::Failed { .. })) {
        record!(Level::WARN);
    } else {
        record!(Level::INFO);
    }
}

fn subscriber<W>(config: &Log, colour: bool, writer: W) -> impl Subscriber + Send + Sync + use<W>
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let level = match config.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let layer = match config.format {
        LogFormat::Text => layer.with_ansi(colour).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    // Libraries' records can hold headers and queries.
    tracing_subscriber::registry()
        .with(layer)
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level))
}

struct Queue {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    dropped: AtomicU64,
}

struct Waiting {
    bytes: Vec<u8>,
    writing: bool,
}

impl Queue {
    const fn new() -> Self {
        let waiting = Mutex::new(Waiting { bytes: Vec::new(), writing: false });
        Self { waiting, changed: Condvar::new(), dropped: AtomicU64::new(0) }
    }

    /// Waits for records and writes all that there are.
    fn write_next(&self, output: &mut impl Write) {
        let bytes = {
            let waiting = self.changed.wait_while(lock(&self.waiting), |state| state.bytes.is_empty());
            let mut waiting = waiting.unwrap_or_else(PoisonError::into_inner);
            waiting.writing = true;
            std::mem::take(&mut waiting.bytes)
        };
        // There is nowhere to report that the log is broken.
        let _ = output.write_all(&bytes);
        if let records @ 1.. = self.dropped.swap(0, Relaxed) {
            tracing::error!(records, "log records were dropped because standard error was not being read");
        }
        lock(&self.waiting).writing = false;
        self.changed.notify_all();
    }
}

/// The formatter hands over each record in one write, so a record is kept or dropped whole.
impl Write for &Queue {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        let mut waiting = lock(&self.waiting);
        if waiting.bytes.len() < MAX_WAITING {
            waiting.bytes.extend_from_slice(record);
            self.changed.notify_all();
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
        Ok(record.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(format: LogFormat, preview_chars: usize) -> String {
        let queue: &Queue = Box::leak(Box::new(Queue::new()));
        let subscriber = subscriber(&Log { format, ..Log::default() }, false, move || queue);
        tracing::subscriber::with_default(subscriber, || {
            tracing::error!(target: "hyper", "a library's record");
            log_event(&super::super::sample_event("one\ntwo \u{1b}[31m\u{202e}three"), preview_chars);
        });
        let mut output = Vec::new();
        queue.write_next(&mut output);
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn an_event_is_one_clean_line() {
        let text = logged(LogFormat::Text, 200);
        assert_eq!(text.lines().count(), 1, "{text}");
        assert!(
            text.contains("WARN blocked request_id=\"r1\"") && !text.contains(['\u{1b}', '\u{202e}']),
            "{text}"
        );
        assert!(!logged(LogFormat::Text, 0).contains("preview"));

        let record: serde_json::Value = serde_json::from_str(&logged(LogFormat::Json, 7)).unwrap();
        assert_eq!(record["preview"], "one two");
        assert_eq!(record["labels"], "instruction override");
        assert_eq!(record["score"], 0.9);
    }

    #[test]
    fn records_that_nobody_reads_are_dropped() {
        let queue = Queue::new();
        (0..10).for_each(|_| (&queue).write_all(&vec![b'x'; MAX_WAITING / 4]).unwrap());
        assert_eq!((lock(&queue.waiting).bytes.len(), queue.dropped.load(Relaxed)), (MAX_WAITING, 6));
    }
}
