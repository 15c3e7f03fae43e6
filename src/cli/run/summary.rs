//! What the gateway decided while the command ran.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use crate::event::{Event, EventKind, Outcome};

const RULES_SHOWN: usize = 5;

#[derive(Default)]
pub struct Summary {
    requests: u64,
    kinds: BTreeMap<EventKind, u64>,
    /// Requests that passed only because of monitor mode.
    spared: u64,
    /// Rule ids come from the config, so there are only so many.
    rules: BTreeMap<String, u64>,
}

impl Summary {
    pub fn count(&mut self, event: Option<&Event>) {
        self.requests += 1;
        let Some(Event { decision, .. }) = event else { return };
        *self.kinds.entry(decision.kind).or_default() += 1;
        self.spared += u64::from(decision.action == Outcome::Block && !decision.blocked);
        for rule in decision.findings.iter().map(|finding| &finding.rule).collect::<BTreeSet<_>>() {
            *self.rules.entry(rule.clone()).or_default() += 1;
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.requests == 0 {
            return f.write_str("0 requests. If the command called a model, it sets a base URL of its own.");
        }
        let (plural, flagged) = (if self.requests == 1 { "" } else { "s" }, self.kinds.values().sum::<u64>());
        write!(f, "{} request{plural}: {} with no finding", self.requests, self.requests - flagged)?;
        for (kind, count) in self.kinds.iter().rev() {
            write!(f, ", {count} {}", kind.as_str().replace('_', " "))?;
        }
        if self.spared > 0 {
            write!(f, " (enforce mode would have blocked {})", self.spared)?;
        }
        let mut rules: Vec<_> = self.rules.iter().collect();
        rules.sort_by_key(|(_, count)| Reverse(**count));
        rules.iter().take(RULES_SHOWN).try_for_each(|(rule, count)| write!(f, "\n{count:>7}  {rule}"))
    }
}
