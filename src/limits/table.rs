//! A bounded table of state by caller.

use std::sync::{Arc, Mutex};

use moka::{policy::EvictionPolicy, sync::Cache};

use super::caller::Id;

/// State for each caller. When it is full, the caller seen longest ago is forgotten.
pub(super) struct Table<T>(Cache<Id, Arc<Mutex<T>>>);

impl<T: Default + Send + 'static> Table<T> {
    pub fn new(capacity: u64) -> Self {
        // moka's default policy turns newcomers away from a full cache, which would leave them uncounted.
        Self(Cache::builder().max_capacity(capacity).eviction_policy(EvictionPolicy::lru()).build())
    }

    pub fn get(&self, id: Id) -> Option<Arc<Mutex<T>>> {
        self.0.get(&id)
    }

    pub fn get_or_default(&self, id: Id) -> Arc<Mutex<T>> {
        self.0.get_with(id, Arc::default)
    }

    #[cfg(test)]
    pub fn len(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.entry_count()
    }
}
