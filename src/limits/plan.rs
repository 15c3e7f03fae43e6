//! The counters that a request touches, and why one of them may refuse it.

use std::time::Duration;

use super::{
    caller::{Caller, Id},
    offenders::Lockout,
};
use crate::config::{By, Concurrent, Limits, Rate, Strikes};

/// When an open request will end cannot be known, so this is only a hint.
const RETRY_CONCURRENT: Duration = Duration::from_secs(1);

/// Why a request is turned away.
#[derive(Clone, Debug, PartialEq)]
pub struct Denied {
    /// A lock-out for blocked prompts, as opposed to a rate limit.
    pub locked_out: bool,
    pub retry_after: Duration,
    /// The count and the window.
    pub detail: String,
}

/// The counters that one step of admission touches.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub offender: Option<Id>,
    pub requests: Option<(Id, Rate)>,
    pub tokens: Option<(Id, Rate)>,
    pub concurrent: Option<(Id, Concurrent)>,
}

impl Plan {
    /// The counters whose `by` is `wanted`. Without `strikes`, no lock-out is looked for.
    pub fn new(caller: &Caller, limits: &Limits, strikes: Option<&Strikes>, wanted: fn(By) -> bool) -> Self {
        let rate = |rate: Option<Rate>| rate.filter(|it| wanted(it.by)).map(|it| (caller.id(it.by), it));
        Self {
            offender: strikes.filter(|it| wanted(it.by)).and_then(|it| caller.offender(it)),
            requests: rate(limits.requests),
            tokens: rate(limits.tokens),
            concurrent: limits.concurrent.filter(|it| wanted(it.by)).map(|it| (caller.id(it.by), it)),
        }
    }

    pub fn counts_nothing(&self) -> bool {
        self.requests.is_none() && self.tokens.is_none() && self.concurrent.is_none()
    }
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    LockedOut(Lockout),
    Requests(Duration),
    Tokens(Duration),
    Concurrent,
}

impl Refusal {
    pub fn lockout(self) -> Option<Lockout> {
        match self {
            Self::LockedOut(lockout) => Some(lockout),
            _ => None,
        }
    }

    pub fn explain(self, limits: &Limits, strikes: &Strikes) -> Denied {
        let counted = |count: u64, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let rate = |rate: Option<Rate>, noun| {
            rate.map(|Rate { max, window, by }| format!("{} in {window} per {by}", counted(max.get(), noun)))
        };
        let (retry_after, detail) = match self {
            Self::LockedOut(Lockout { left, strikes: count }) => {
                (left, Some(format!("{} in {}", counted(count, "blocked prompt"), strikes.window)))
            }
            Self::Requests(wait) => (wait, rate(limits.requests, "request")),
            Self::Tokens(wait) => (wait, rate(limits.tokens, "token")),
            Self::Concurrent => {
                let words =
                    |Concurrent { max, by }| format!("{} at once per {by}", counted(max.get(), "request"));
                (RETRY_CONCURRENT, limits.concurrent.map(words))
            }
        };
        Denied { locked_out: self.lockout().is_some(), retry_after, detail: detail.unwrap_or_default() }
    }
}
