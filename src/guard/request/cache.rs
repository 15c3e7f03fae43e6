//! Verdicts remembered per message, so that resent history is hashed and not scanned.

use std::sync::Arc;

use highway::{HighwayHash, HighwayHasher, Key};

use super::verdict::Verdict;

/// Roughly the bytes that the cache may take.
const CAPACITY: u64 = 16 << 20;
const ENTRY_BYTES: usize = 256;
const FINDING_BYTES: usize = 64;
/// Below this, a scan costs less than a look-up.
const SHORTEST: usize = 48;

/// A text's score, and its verdict unless it is clean.
pub type Assessed = (f32, Option<Arc<Verdict>>);

pub struct Cache {
    /// Random and never shown, so that nobody can make an attack collide with a clean text.
    key: Key,
    verdicts: moka::sync::Cache<[u64; 2], Assessed>,
}

impl Cache {
    pub fn new() -> Self {
        let random: [u8; 32] = ring::rand::generate(&ring::rand::SystemRandom::new())
            .expect("the operating system supplies random bytes")
            .expose();
        let weigh = |_: &_, (_, verdict): &Assessed| {
            (ENTRY_BYTES + verdict.as_ref().map_or(0, |it| it.findings.len() * FINDING_BYTES)) as u32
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

    /// `kind` and `texts` must be all that `assess` depends on.
    pub fn get_or_assess<'a>(
        &self,
        kind: u8,
        texts: impl Iterator<Item = &'a str> + Clone,
        assess: impl FnOnce() -> Option<Assessed>,
    ) -> Option<Assessed> {
        if texts.clone().map(str::len).sum::<usize>() < SHORTEST {
            return assess();
        }
        let mut hasher = HighwayHasher::new(self.key);
        for text in texts {
            hasher.append(text.as_bytes());
            hasher.append(&((text.len() as u64) << 8 | u64::from(kind)).to_le_bytes());
        }
        let key = hasher.finalize128();
        self.verdicts
            .get(&key)
            .or_else(|| assess().inspect(|assessed| self.verdicts.insert(key, assessed.clone())))
    }
}
