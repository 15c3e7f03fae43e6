//! The last definition seen of each tool, so that a server which swaps one after it was reviewed is noticed.

use std::time::{Duration, Instant};

use super::cache::CacheKey;

const MAX_TOOLS: u64 = 10_000;

/// Some harnesses write the date or a folder into a definition, which must not fill the audit log.
const QUIET_TIME: Duration = Duration::from_secs(600);

pub struct KnownTools {
    /// By name: the definition's hash, and when a change was last reported.
    definitions: moka::sync::Cache<String, (CacheKey, Option<Instant>)>,
}

impl KnownTools {
    pub fn new() -> Self {
        Self { definitions: moka::sync::Cache::new(MAX_TOOLS) }
    }

    /// Remembers a definition. Returns whether it replaces another and that is to be reported.
    pub fn replace(&self, name: &str, definition: CacheKey) -> bool {
        let (known, reported) = self.definitions.get(name).unwrap_or((definition, None));
        let is_news = known != definition && reported.is_none_or(|at| at.elapsed() > QUIET_TIME);
        self.definitions.insert(name.into(), (definition, is_news.then(Instant::now).or(reported)));
        is_news
    }
}
