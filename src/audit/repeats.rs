//! Remembers the spans that this process has logged, so that a conversation's history is logged once.

use std::time::Duration;

use moka::sync::Cache;

use crate::event::Event;

const CAPACITY: u64 = 50_000;
const FORGET_AFTER: Duration = Duration::from_secs(24 * 3_600);

pub struct Logged(Cache<String, ()>);

impl Logged {
    pub fn new() -> Self {
        Self(Cache::builder().max_capacity(CAPACITY).time_to_idle(FORGET_AFTER).build())
    }

    /// The part of an event that has not been logged before, which is then remembered.
    pub fn news(&self, event: &Event) -> Option<Event> {
        let news = event.clone().without_repeats(|fingerprint| self.0.get(fingerprint).is_some())?;
        news.decision.spans.iter().for_each(|span| self.0.insert(news.fingerprint(span), ()));
        Some(news)
    }
}
