//! The check for confidential values in any spelling: those that the operator lists, and those that the system
//! prompt marks. It guards the outcome of an extraction, so the attack's wording and language do not matter.

use std::sync::{Arc, LazyLock};

use highway::{HighwayHash, HighwayHasher, Key};
use moka::{policy::EvictionPolicy, sync::Cache};

use super::{
    check::{Reply, ReplyCheck, Setup},
    matched::{MAX_MATCHES, Match},
};
use crate::{
    config::{Problem, Severity},
    detect::{
        RuleInfo,
        sensitive::{
            SECRETS,
            decoded::Tail,
            inferred,
            pattern_set::{PatternSet, SetProgress, Wanted},
            spellings,
        },
    },
};

const REMEMBERED_PROMPTS: u64 = 4_096;
/// A compiled set takes some hundred kilobytes.
const REMEMBERED_SETS: u64 = 32;

pub struct Confidential {
    rule: Arc<RuleInfo>,
    /// `None` if the values are inferred from each request's system prompt.
    listed: Option<Arc<PatternSet>>,
}

#[derive(Clone, Default)]
pub struct State {
    set: Option<Arc<PatternSet>>,
    progress: SetProgress,
}

impl ReplyCheck for Confidential {
    type State = State;

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let config = &setup.settings.reply.confidential;
        let rule =
            |id, label, severity, action| setup.text_rule(id, SECRETS.category, label, severity, action);
        let listed = rule("confidential-listed", "confidential value", Severity::High, config.listed)
            .zip(setup.listed)
            .map(|(rule, set)| Self { rule, listed: Some(set.clone()) });
        let label = "value that the system prompt marks as confidential";
        let inferred = rule("confidential-inferred", label, Severity::Medium, config.inferred)
            .map(|rule| Self { rule, listed: None });
        Ok(listed.into_iter().chain(inferred).collect())
    }

    fn advance(&self, state: &mut State, text: Tail, reply: &mut Reply) -> usize {
        let Reply { conversation, matches, .. } = reply;
        if state.set.is_none() {
            state.set = self.listed.clone().or_else(|| compiled(conversation.confidential_values(marked_in)));
        }
        let Some(set) = &state.set else { return text.end() };
        // To redact what the user typed would tell them which of their guesses is right.
        let mut is_news = |_, value: &str| !conversation.user_typed(value);
        let found =
            set.advance(&mut state.progress, text, Wanted { filter: &mut is_news, limit: MAX_MATCHES });
        matches.extend(found.into_iter().map(|value| Match::new(&self.rule, value.range)));
        state.progress.decided
    }
}

/// An app sends the same prompt again and again, and a hash of it is much quicker than a search.
fn marked_in(prompt: &str) -> Arc<[String]> {
    static KEY: LazyLock<Key> = LazyLock::new(|| Key(std::array::from_fn(|_| fastrand::u64(..))));
    static VALUES: LazyLock<Cache<[u64; 2], Arc<[String]>>> = LazyLock::new(|| {
        Cache::builder().eviction_policy(EvictionPolicy::lru()).max_capacity(REMEMBERED_PROMPTS).build()
    });
    if prompt.is_empty() {
        return Arc::default();
    }
    let hash = HighwayHasher::new(*KEY).hash128(prompt.as_bytes());
    VALUES.get(&hash).unwrap_or_else(|| {
        let values = Arc::from(inferred::confidential_values(prompt));
        VALUES.insert(hash, Arc::clone(&values));
        values
    })
}

fn compiled(values: Arc<[String]>) -> Option<Arc<PatternSet>> {
    static SETS: LazyLock<Cache<Arc<[String]>, Arc<PatternSet>>> = LazyLock::new(|| {
        Cache::builder().eviction_policy(EvictionPolicy::lru()).max_capacity(REMEMBERED_SETS).build()
    });
    (!values.is_empty()).then(|| SETS.get_with(values.clone(), || Arc::new(spellings::any_spelling(&values))))
}
