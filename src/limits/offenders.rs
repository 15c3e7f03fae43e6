//! Strikes and lock-outs in this process. `shared.lua` follows the same rules inside Redis.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::{
    caller::{Fingerprint, Id},
    table::Table,
};
use crate::{config::Strikes, sync::lock, window::Window};

/// How often a full table of lock-outs is searched for ones that have ended.
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// How many of an offender's blocked texts are remembered. An older one earns a strike again.
pub(super) const REMEMBERED_TEXTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Lockout {
    pub left: Duration,
    /// The blocked prompts that led to it.
    pub strikes: u64,
}

pub(super) struct Offenders {
    recent: Table<Offender>,
    /// Keeps locked-out callers, however many other ids pass through `recent`.
    pinned: Mutex<Pinned>,
    capacity: usize,
    started: Instant,
    /// When the last of all lock-outs ends, in milliseconds from `started`; 0 before the first.
    last_end: AtomicU64,
}

struct Pinned {
    offenders: HashMap<Id, Arc<Mutex<Offender>>>,
    swept: Instant,
}

#[derive(Default)]
struct Offender {
    strikes: Window,
    /// The texts that earned the strikes, oldest first.
    texts: VecDeque<(Fingerprint, Instant)>,
    /// The end of the latest lock-out.
    until: Option<Instant>,
    locked_after: u64,
    /// Lock-outs in a row.
    lockouts: i32,
    /// Whether Redis has been told of the latest lock-out.
    shared: bool,
}

impl Offender {
    fn lockout(&self, now: Instant) -> Option<Lockout> {
        let until = self.until.filter(|until| *until > now)?;
        Some(Lockout { left: until - now, strikes: self.locked_after })
    }

    /// Remembers the text, and says whether it already has a strike in the window.
    fn repeats(&mut self, text: Fingerprint, now: Instant, window: Duration) -> bool {
        self.texts.retain(|(_, at)| *at + window > now);
        if self.texts.iter().any(|(known, _)| *known == text) {
            return true;
        }
        if self.texts.len() == REMEMBERED_TEXTS {
            self.texts.pop_front();
        }
        self.texts.reserve_exact(1);
        self.texts.push_back((text, now));
        false
    }

    fn strike(&mut self, now: Instant, policy: &Strikes, at_once: bool, text: Option<Fingerprint>) {
        // Requests that were under way when the lock-out began are not a further offence.
        if self.lockout(now).is_some() {
            return;
        }
        let (window, longest) = (policy.window.0, policy.max_lockout.0);
        if text.is_some_and(|text| self.repeats(text, now, window)) && !at_once {
            return;
        }
        let strikes = self.strikes.add(now, 1, window);
        let mut length = match self.strikes.room(now, policy.max, window) {
            _ if at_once => window,
            Err(wait) => wait,
            Ok(()) => return,
        };
        let earlier = if self.until.is_some_and(|until| now < until + longest) { self.lockouts } else { 0 };
        if earlier > 0 && policy.escalation > 1.0 {
            let seconds = window.as_secs_f64() * policy.escalation.powi(earlier);
            length = length.max(Duration::from_secs_f64(seconds.min(longest.as_secs_f64())));
        }
        self.until = Some(now + length);
        self.locked_after = strikes;
        self.lockouts = earlier.saturating_add(1);
        self.shared = false;
    }
}

impl Offenders {
    pub fn new(capacity: u64) -> Self {
        Self {
            recent: Table::new(capacity),
            pinned: Mutex::new(Pinned { offenders: HashMap::new(), swept: Instant::now() }),
            capacity: capacity as usize,
            started: Instant::now(),
            last_end: AtomicU64::new(0),
        }
    }

    /// Whether anybody may be locked out now. If not, a request need not even work out its id.
    pub fn any_locked_out(&self) -> bool {
        let end = self.last_end.load(Relaxed);
        end > 0 && self.started.elapsed() < Duration::from_millis(end)
    }

    pub fn lockout(&self, id: Id) -> Option<Lockout> {
        lock(&*self.find(id)?).lockout(Instant::now())
    }

    /// A lock-out that began while Redis was away.
    pub fn unshared(&self, id: Id) -> Option<Lockout> {
        let offender = self.find(id)?;
        let offender = lock(&offender);
        offender.lockout(Instant::now()).filter(|_| !offender.shared)
    }

    pub fn strike(&self, id: Id, policy: &Strikes, at_once: bool, text: Option<Fingerprint>) {
        self.update(id, |offender, now| offender.strike(now, policy, at_once, text));
    }

    /// Takes Redis's word on a lock-out, so that it holds through an outage.
    pub fn adopt(&self, id: Id, lockout: Option<Lockout>) {
        match lockout {
            Some(lockout) => self.update(id, |offender, now| {
                offender.until = Some(now + lockout.left);
                offender.locked_after = lockout.strikes;
                offender.shared = true;
            }),
            // It was lifted through another replica.
            None if self.lockout(id).is_some() => self.unlock(id),
            None => {}
        }
    }

    pub fn clear_strikes(&self, id: Id) {
        if let Some(offender) = self.find(id) {
            let mut offender = lock(&offender);
            (offender.strikes, offender.texts) = Default::default();
        }
    }

    pub fn unlock(&self, id: Id) {
        if let Some(offender) = self.find(id) {
            *lock(&offender) = Offender::default();
        }
    }

    #[cfg(test)]
    pub fn len(&self) -> u64 {
        self.recent.len() + lock(&self.pinned).offenders.len() as u64
    }

    fn find(&self, id: Id) -> Option<Arc<Mutex<Offender>>> {
        let pinned = lock(&self.pinned).offenders.get(&id).cloned();
        pinned.or_else(|| self.recent.get(id))
    }

    fn update(&self, id: Id, change: impl FnOnce(&mut Offender, Instant)) {
        let now = Instant::now();
        let offender = self.find(id).unwrap_or_else(|| self.recent.get_or_default(id));
        change(&mut lock(&offender), now);
        let Some(lockout) = lock(&offender).lockout(now) else { return };
        self.last_end.fetch_max((now + lockout.left - self.started).as_millis() as u64 + 1, Relaxed);
        let mut pinned = lock(&self.pinned);
        if pinned.offenders.len() >= self.capacity && now - pinned.swept >= SWEEP_EVERY {
            pinned.offenders.retain(|_, offender| lock(offender).lockout(now).is_some());
            pinned.swept = now;
        }
        // With no room, the new lock-out lasts while `recent` keeps it. It never pushes out an older one.
        if pinned.offenders.len() < self.capacity {
            pinned.offenders.insert(id, offender);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_ids_is_bounded_and_flushes_no_lockout() {
        let (offenders, policy) = (Offenders::new(100), Strikes::default());
        offenders.strike(Id(0), &policy, true, None);
        for id in 1..=5_000 {
            offenders.strike(Id(id), &policy, id % 2 == 0, None);
        }
        assert!(offenders.recent.len() <= 100);
        assert_eq!(lock(&offenders.pinned).offenders.len(), 100);
        assert!(offenders.lockout(Id(0)).is_some());
        assert!(offenders.lockout(Id(5_000)).is_some(), "a full table still locks newcomers out");

        tokio::time::advance(policy.window.0).await;
        offenders.strike(Id(9_999), &policy, true, None);
        assert_eq!(lock(&offenders.pinned).offenders.len(), 1);
    }
}
