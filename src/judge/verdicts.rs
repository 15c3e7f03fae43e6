//! What outside models have said, kept by a hash of the question.
//!
//! A model may answer differently the second time, or not at all, and a conversation's history must be edited the
//! same way each turn. So verdicts outlive a reload, and with Redis the first one stored holds on every replica.

use std::{ops::Range, sync::Arc, time::Duration};

use moka::{future::Cache, policy::EvictionPolicy};
use ring::digest;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{event::Judgement, limits::SharedStore};

/// For each of the two kinds.
const MAX_BYTES: u64 = 32 << 20;
/// What the cache itself needs for an entry.
const BYTES_PER_ENTRY: usize = 300;
/// A verdict is kept while its conversation keeps being resent.
const KEPT_UNUSED: Duration = Duration::from_secs(86_400);

/// The process's verdicts. Clones share them.
#[derive(Clone)]
pub struct Verdicts {
    pub(super) judged: Store<Judged>,
    pub(super) scored: Store<Scored>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(pub [u8; 32]);

/// The judge's verdict on one question.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Judged {
    pub judgement: Judgement,
    /// What it quoted, as bytes of the text.
    pub passages: Vec<Range<usize>>,
}

/// The stretches of one text that the remote classifier doubts, each with its score.
pub(super) type Scored = Vec<(Range<usize>, f32)>;

pub(super) trait Verdict: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Without anything that may quote a user's text, which is kept out of Redis.
    fn for_sharing(&self) -> Self;
}

impl Verdict for Judged {
    fn for_sharing(&self) -> Self {
        let mut shared = self.clone();
        if let Judgement::Answered { reason, patterns, .. } = &mut shared.judgement {
            (*reason, *patterns) = ("A stored verdict; its first event has the reason.".into(), Vec::new());
        }
        shared
    }
}

impl Verdict for Scored {
    fn for_sharing(&self) -> Self {
        self.clone()
    }
}

#[derive(Clone)]
pub(super) struct Store<V> {
    local: Cache<Key, V>,
    shared: Option<SharedStore>,
}

impl Verdicts {
    pub fn new(shared: Option<SharedStore>) -> Self {
        Self { judged: Store::new(shared.clone()), scored: Store::new(shared) }
    }
}

impl Key {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        for part in parts {
            hash.update(&(part.len() as u64).to_le_bytes());
            hash.update(part);
        }
        Self(hash.finish().as_ref().as_chunks().0[0])
    }

    pub fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl<V: Verdict> Store<V> {
    fn new(shared: Option<SharedStore>) -> Self {
        let local = Cache::builder()
            .max_capacity(MAX_BYTES)
            .weigher(|_, verdict: &V| (BYTES_PER_ENTRY + json(verdict).len()) as u32)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_idle(KEPT_UNUSED);
        Self { local: local.build(), shared }
    }

    pub async fn get(&self, key: Key) -> Option<V> {
        if let Some(verdict) = self.local.get(&key).await {
            return Some(verdict);
        }
        let verdict = self.get_shared(key).await?;
        self.local.insert(key, verdict.clone()).await;
        Some(verdict)
    }

    /// Returns the verdict that holds, which is another replica's if that came first.
    pub async fn put(&self, key: Key, verdict: V) -> V {
        let verdict = self.put_shared(key, verdict).await;
        self.local.insert(key, verdict.clone()).await;
        verdict
    }

    /// Runs `ask` if there is no verdict. Callers with the same key share one run, and if it is dropped one of
    /// the others takes over. Errors are not kept.
    pub async fn get_or_ask(
        &self,
        key: Key,
        ask: impl Future<Output = Result<V, String>>,
    ) -> Result<V, String> {
        let fetch = async {
            match self.get_shared(key).await {
                Some(verdict) => Ok(verdict),
                None => Ok(self.put_shared(key, ask.await?).await),
            }
        };
        self.local.try_get_with(key, Box::pin(fetch)).await.map_err(Arc::unwrap_or_clone)
    }

    async fn get_shared(&self, key: Key) -> Option<V> {
        serde_json::from_str(&self.shared.as_ref()?.get(&key.hex(), KEPT_UNUSED).await?).ok()
    }

    async fn put_shared(&self, key: Key, verdict: V) -> V {
        let Some(shared) = &self.shared else { return verdict };
        let earlier = shared.put_if_absent(&key.hex(), &json(&verdict.for_sharing()), KEPT_UNUSED).await;
        earlier.and_then(|earlier| serde_json::from_str(&earlier).ok()).unwrap_or(verdict)
    }
}

fn json(verdict: &impl Serialize) -> String {
    serde_json::to_string(verdict).expect("a verdict has no map whose keys are not strings")
}
