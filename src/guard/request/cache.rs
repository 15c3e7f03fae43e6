//! Verdicts remembered per message, so that resent history is hashed and not scanned.

use highway::{HighwayHash, HighwayHasher, Key};

use super::verdict::Scanned;

/// Roughly the bytes that the cache may take.
const CAPACITY: u64 = 16 << 20;
const ENTRY_BYTES: usize = 256;
const FINDING_BYTES: usize = 64;
/// Below this, a scan costs less than a look-up.
const SHORTEST: usize = 48;

pub(super) type CacheKey = [u64; 2];

pub struct Cache {
    /// Random and never shown, so that nobody can make an attack collide with a clean text.
    key: Key,
    verdicts: moka::sync::Cache<CacheKey, Scanned>,
}

impl Cache {
    pub fn new() -> Self {
        let random: [u8; 32] = ring::rand::generate(&ring::rand::SystemRandom::new())
            .expect("the operating system supplies random bytes")
            .expose();
        let weigh = |_: &_, scanned: &Scanned| {
            let ranges: usize =
                scanned.verdicts.iter().map(|it| 1 + it.findings.len() + it.passages.len()).sum();
            (ENTRY_BYTES + ranges * FINDING_BYTES) as u32
        };
        Self {
            key: Key(std::array::from_fn(|word| u64::from_le_bytes(random.as_chunks().0[word]))),
            // History is seen once before it is reused, which a frequency filter would hold against it.
            verdicts: moka::sync::Cache::builder()
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .max_capacity(CAPACITY)
                .weigher(weigh)
                .build(),
        }
    }

    /// `kind` and `texts` must be all that the result depends on. Short texts have no key.
    pub fn key<'a>(
        &self,
        kind: u8,
        texts: impl IntoIterator<Item = &'a str, IntoIter: Clone>,
    ) -> Option<CacheKey> {
        let texts = texts.into_iter();
        if texts.clone().map(str::len).sum::<usize>() < SHORTEST {
            return None;
        }
        let mut hasher = HighwayHasher::new(self.key);
        for text in texts {
            hasher.append(text.as_bytes());
            hasher.append(&((text.len() as u64) << 8 | u64::from(kind)).to_le_bytes());
        }
        Some(hasher.finalize128())
    }

    pub fn get(&self, key: Option<CacheKey>) -> Option<Scanned> {
        self.verdicts.get(&key?)
    }

    pub fn insert(&self, key: Option<CacheKey>, scanned: Scanned) {
        if let Some(key) = key {
            self.verdicts.insert(key, scanned);
        }
    }
}
