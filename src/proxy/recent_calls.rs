//! What the guard API keeps of a request until its host asks about the reply.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use moka::{policy::EvictionPolicy, sync::Cache};
use ring::digest;

use crate::{event::Profile, guard::RequestContext, wire::request::Span};

/// As long as the SDKs wait for a reply.
const LIFETIME: Duration = Duration::from_secs(600);
const CAPACITY_BYTES: u64 = 128 << 20;
/// What an entry takes besides its request.
const ENTRY_BYTES: usize = 1_024;

/// The requests are outside the memory budget, which they would otherwise fill while nobody is working on them.
pub(super) struct RecentCalls(Cache<CallId, Arc<RecentCall>>);

/// Of fixed size, and not open to chosen collisions.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CallId([u8; 32]);

pub(super) struct RecentCall {
    pub profile: Profile,
    pub context: Arc<RequestContext>,
    /// What the last check of the reply found. A host asks about a stream several times as it grows.
    pub last_findings: Mutex<Option<u64>>,
}

impl CallId {
    pub fn of(parts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self([0; 32]).and(parts)
    }

    /// The id of this one's parts followed by more.
    pub fn and(self, parts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        hash.update(&self.0);
        for part in parts {
            hash.update(&part.as_ref().len().to_le_bytes());
            hash.update(part.as_ref().as_bytes());
        }
        Self(hash.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes"))
    }
}

impl RecentCall {
    pub fn new(profile: Profile, context: Arc<RequestContext>) -> Arc<Self> {
        Arc::new(Self { profile, context, last_findings: Mutex::default() })
    }
}

impl RecentCalls {
    pub fn new() -> Self {
        let weigh = |_: &CallId, call: &Arc<RecentCall>| {
            let request = &call.context.request;
            let bytes = ENTRY_BYTES + request.body.len() + request.prompt.spans.len() * 2 * size_of::<Span>();
            u32::try_from(bytes).unwrap_or(u32::MAX)
        };
        let cache = Cache::builder().eviction_policy(EvictionPolicy::lru()).weigher(weigh);
        Self(cache.max_capacity(CAPACITY_BYTES).time_to_live(LIFETIME).build())
    }

    pub fn insert(&self, id: CallId, call: Arc<RecentCall>) {
        let is_large = call.context.request.body.len() as u64 > CAPACITY_BYTES / 256;
        self.0.insert(id, call);
        // The cache evicts in batches, and a batch of large requests would overshoot the bound many times.
        if is_large {
            self.0.run_pending_tasks();
        }
    }

    pub fn get(&self, id: CallId) -> Option<Arc<RecentCall>> {
        self.0.get(&id)
    }
}
