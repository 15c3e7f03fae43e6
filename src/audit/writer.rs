//! The queue between requests and the store, and the tasks that empty it and apply retention.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::TryFutureExt;
use jiff::Timestamp;
use tokio::{
    sync::{Notify, watch},
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{Error, Store, Trouble};
use crate::{
    config::Retention,
    event::{Event, EventFinding},
};

const QUEUE_BYTES: usize = 32_000_000;
pub(super) const BATCH_EVENTS: usize = 250;
const BATCH_BYTES: usize = 1_000_000;
/// A finding with its rule, category and label.
const FINDING_BYTES: usize = size_of::<EventFinding>() + 100;
/// How long an event waits for others to share its commit.
const LINGER: Duration = Duration::from_millis(20);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// A shutdown gives up when this long passes without a successful write.
const PATIENCE: Duration = Duration::from_secs(5);
const PRUNE_EVERY: Duration = Duration::from_secs(5);

pub type OnTrouble = Box<dyn Fn(Trouble) + Send + Sync>;

pub struct Writer {
    shared: Arc<Shared>,
    tasks: [AbortHandle; 2],
}

struct Shared {
    queue: Mutex<Queue>,
    arrived: Notify,
    written: watch::Sender<()>,
    on_trouble: OnTrouble,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Event>,
    /// These two also count the batch that is being written.
    events: u64,
    bytes: usize,
    overflowing: bool,
    closed: bool,
    problem: Option<String>,
}

impl Writer {
    pub fn start(store: Arc<Store>, retention: Retention, on_trouble: OnTrouble) -> Self {
        let written = watch::Sender::new(());
        let shared =
            Arc::new(Shared { queue: Mutex::default(), arrived: Notify::new(), written, on_trouble });
        let writing = tokio::spawn(write(store.clone(), shared.clone()));
        let pruning = tokio::spawn(prune(store, retention, shared.clone()));
        Self { shared, tasks: [writing.abort_handle(), pruning.abort_handle()] }
    }

    pub fn push(&self, mut event: Event) {
        let bytes = weight(&mut event);
        let mut queue = self.shared.queue();
        // An empty queue takes any event, or a huge `text_chars` would store nothing.
        if queue.closed || (queue.events > 0 && queue.bytes + bytes > QUEUE_BYTES) {
            let first = !std::mem::replace(&mut queue.overflowing, true) && !queue.closed;
            drop(queue);
            if first {
                tracing::error!("the audit queue is full, so events are being dropped");
            }
            return (self.shared.on_trouble)(Trouble::Dropped(1));
        }
        queue.events += 1;
        queue.bytes += bytes;
        queue.waiting.push_back(event);
        drop(queue);
        self.shared.arrived.notify_one();
    }

    /// Takes no more events, and waits for the queued ones for as long as writes keep succeeding.
    pub async fn finish(&self) {
        let [writing, pruning] = &self.tasks;
        pruning.abort();
        let mut written = self.shared.written.subscribe();
        self.shared.queue().closed = true;
        while self.shared.queue().events > 0 && timeout(PATIENCE, written.changed()).await.is_ok() {}
        writing.abort();
        let lost = std::mem::take(&mut self.shared.queue().events);
        if lost > 0 {
            tracing::error!("{lost} events were not stored before shutdown");
            (self.shared.on_trouble)(Trouble::Dropped(lost));
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.shared.queue().problem.clone()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.tasks.iter().for_each(AbortHandle::abort);
    }
}

impl Shared {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_batch(&self) -> (Vec<Event>, usize) {
        let (mut queue, mut batch, mut bytes) = (self.queue(), Vec::new(), 0);
        while batch.len() < BATCH_EVENTS
            && bytes < BATCH_BYTES
            && let Some(mut event) = queue.waiting.pop_front()
        {
            bytes += weight(&mut event);
            batch.push(event);
        }
        (batch, bytes)
    }

    /// Logs a failure when it is new, and the recovery from it.
    fn report(&self, outcome: &Result<(), Error>) {
        let problem = outcome.as_ref().err().map(Error::to_string);
        let before = std::mem::replace(&mut self.queue().problem, problem.clone());
        match problem {
            _ if problem == before => {}
            Some(problem) => tracing::error!("the audit store is failing and will be retried: {problem}"),
            None => tracing::info!("the audit store works again"),
        }
    }

    fn report_reopening(&self, store: &Store) {
        if store.was_reopened() {
            tracing::warn!(
                "{} was deleted or replaced; events go to the file that is there now",
                store.url()
            );
            (self.on_trouble)(Trouble::Reopened);
        }
    }
}

async fn write(store: Arc<Store>, shared: Arc<Shared>) {
    loop {
        let (batch, bytes) = shared.take_batch();
        if batch.is_empty() {
            shared.arrived.notified().await;
            sleep(LINGER).await;
            continue;
        }
        let (mut pause, mut retry) = (FIRST_RETRY, false);
        loop {
            let outcome = store.insert(&batch, retry).await;
            shared.report(&outcome);
            shared.report_reopening(&store);
            if outcome.is_ok() {
                break;
            }
            (shared.on_trouble)(Trouble::WriteFailed);
            sleep(pause).await;
            (pause, retry) = (LAST_RETRY.min(pause * 2), true);
        }
        let mut queue = shared.queue();
        // A shutdown may have written this batch off already.
        queue.events = queue.events.saturating_sub(batch.len() as u64);
        queue.bytes -= bytes;
        queue.overflowing &= queue.events > 0;
        drop(queue);
        shared.written.send_replace(());
    }
}

/// Its first pass also opens the store, so that a fault is logged at start-up.
async fn prune(store: Arc<Store>, retention: Retention, shared: Arc<Shared>) {
    loop {
        let outcome = store.prune(retention, Timestamp::now()).and_then(|()| store.index_old_events()).await;
        // While events wait, how their writing goes is the better witness.
        if shared.queue().events == 0 {
            shared.report(&outcome);
        }
        shared.report_reopening(&store);
        sleep(PRUNE_EVERY).await;
    }
}

/// About how much memory an event holds.
fn weight(event: &mut Event) -> usize {
    let spans = &event.decision.spans;
    let findings =
        event.decision.findings.len() + spans.iter().map(|span| span.findings.len()).sum::<usize>();
    let records = size_of::<Event>() + size_of_val(&spans[..]) + findings * FINDING_BYTES;
    records + event.texts().map(|text| text.capacity()).sum::<usize>()
}
