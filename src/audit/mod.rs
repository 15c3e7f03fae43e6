//! The audit store: events kept in SQLite or PostgreSQL, written off the request path.

mod body;
mod cause;
mod certificate;
mod change;
mod connection;
mod export;
mod filter;
mod groups;
mod insert;
mod list;
mod offenders;
mod postgres;
mod repeats;
mod signouts;
mod sql;
mod sqlite;
mod store;
mod summary;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

pub use self::{
    cause::{GroupBy, MAX_SENTENCE_BYTES, sentence_around},
    export::{Format, json_line},
    filter::{Cursor, Filter, Marked, Since},
    groups::Group,
    offenders::{Offender, Offenders},
    store::Store,
};
use self::{repeats::Logged, writer::Writer};
use crate::{
    config::{self, choice},
    event::Event,
};

/// The gateway's handle on the store.
pub struct Audit {
    running: Result<(Arc<Store>, Writer), Error>,
    logged: Logged,
}

/// Something that went wrong in the background, for metrics.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// So many events were lost, to a full queue or a shutdown that could not write them.
    Dropped(u64),
    /// A write failed and will be tried again.
    WriteFailed,
    /// The SQLite file was deleted or replaced, and the one now at its path was opened.
    Reopened,
}

/// Why the store cannot answer. It never holds a password.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the audit store is switched off (`url = \"off\"` in [audit])")]
    Off,
    #[error("{0}")]
    Failed(String),
}

/// An event in the store.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Stored {
    /// Rises in the order of writing, and is never used twice.
    pub id: i64,
    pub mark: Option<Mark>,
    /// How many later requests carried one of its spans again, and when the last did.
    pub repeats: i64,
    pub last_repeat: Option<Timestamp>,
    #[serde(flatten)]
    pub event: Event,
}

choice! {
    /// What an operator says an event was.
    pub enum Mark {
        FalsePositive = "false_positive",
        Attack = "attack",
    }
}

impl Audit {
    /// Starts writing in the background. A store that cannot be opened is logged and tried again.
    pub fn start(config: &config::Audit, on_trouble: impl Fn(Trouble) + Send + Sync + 'static) -> Self {
        let running = Store::new(config).map(|store| {
            let store = Arc::new(store);
            (store.clone(), Writer::start(store, config.retention, Box::new(on_trouble)))
        });
        if let Err(Error::Failed(cause)) = &running {
            tracing::error!("events are not stored: {cause}");
        }
        Self { running, logged: Logged::new() }
    }

    /// The part of an event that is worth a log line or an alert: none if it only repeats earlier ones.
    pub fn news(&self, event: &Event) -> Option<Event> {
        self.logged.news(event)
    }

    /// Queues an event, or drops and counts it if the queue is full. It never waits.
    pub fn record(&self, event: Event) {
        if let Ok((_, writer)) = &self.running {
            writer.push(event);
        }
    }

    /// Writes what is queued, giving up after a few seconds on a store that does not answer.
    pub async fn shutdown(&self) {
        if let Ok((store, writer)) = &self.running {
            writer.finish().await;
            store.close().await;
        }
    }

    /// The store, for queries.
    pub fn store(&self) -> Result<&Arc<Store>, Error> {
        self.running.as_ref().map(|(store, _)| store).map_err(Clone::clone)
    }

    /// Why events are not being stored at the moment, if they are not.
    pub fn problem(&self) -> Option<String> {
        match &self.running {
            Ok((_, writer)) => writer.problem(),
            Err(error) => Some(error.to_string()),
        }
    }
}
