//! Who gets the next free slot.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use crate::sync::lock;

/// A paused job keeps its thread. Past this many, jobs run on instead of pausing.
const MAX_PAUSED: usize = 128;

pub struct Pool(Mutex<State>);

struct State {
    free_slots: usize,
    paused: usize,
    /// Only those with a job under way.
    callers: HashMap<u64, Share>,
    next_number: u64,
}

#[derive(Default)]
struct Share {
    served: Duration,
    jobs: usize,
    /// By size, and then in the order of arrival.
    waiting: BTreeMap<(usize, u64), oneshot::Sender<()>>,
}

/// One job's standing with the pool. Dropping it leaves the queue, or frees the slot.
pub(super) struct Ticket {
    pool: Arc<Pool>,
    caller: u64,
    rank: (usize, u64),
    /// When its present slice began.
    since: Option<Instant>,
}

/// A further slot that a job has borrowed. Dropping it frees the slot.
pub(super) struct SpareSlot(Arc<Pool>);

impl Pool {
    pub fn new(slots: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            free_slots: slots,
            paused: 0,
            callers: HashMap::new(),
            next_number: 0,
        })))
    }

    /// Waits for a slot.
    pub(super) async fn enter(self: &Arc<Self>, caller: u64, size: usize) -> Ticket {
        let (granted, grant) = oneshot::channel();
        let mut ticket = {
            let mut state = lock(&self.0);
            state.next_number += 1;
            let rank = (size, state.next_number);
            // A newcomer starts level with the others, so that neither waiting nor a new name earns credit.
            let served = state.callers.values().map(|share| share.served).min().unwrap_or_default();
            let share = state.callers.entry(caller).or_insert_with(|| Share { served, ..Share::default() });
            share.jobs += 1;
            share.waiting.insert(rank, granted);
            state.grant();
            Ticket { pool: self.clone(), caller, rank, since: None }
        };
        // The sender is only dropped with the ticket.
        let _ = grant.await;
        ticket.since = Some(Instant::now());
        ticket
    }
}

impl State {
    fn grant(&mut self) {
        while self.free_slots > 0 {
            let waiting = self.callers.values_mut().filter(|share| !share.waiting.is_empty());
            let next = waiting.min_by_key(|share| (share.served, share.waiting.keys().next().copied()));
            let Some((_, granted)) = next.and_then(|share| share.waiting.pop_first()) else { return };
            // If the job has gone, its ticket is about to give the slot back.
            let _ = granted.send(());
            self.free_slots -= 1;
        }
    }
}

impl Ticket {
    pub fn slice_so_far(&self) -> Duration {
        self.since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn spare_slot(&self) -> Option<SpareSlot> {
        let mut state = lock(&self.pool.0);
        state.free_slots = state.free_slots.checked_sub(1)?;
        Some(SpareSlot(self.pool.clone()))
    }

    /// Ends the slice, and blocks the thread until it is this job's turn again.
    pub fn pause(&mut self) {
        let (granted, grant) = oneshot::channel();
        {
            let mut state = lock(&self.pool.0);
            let may_pause = state.paused < MAX_PAUSED;
            let Some(share) = state.callers.get_mut(&self.caller) else { return };
            share.served += self.slice_so_far();
            self.since = Some(Instant::now());
            if !may_pause {
                return;
            }
            share.waiting.insert(self.rank, granted);
            state.paused += 1;
            state.free_slots += 1;
            state.grant();
        }
        let _ = grant.blocking_recv();
        lock(&self.pool.0).paused -= 1;
        self.since = Some(Instant::now());
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = lock(&self.pool.0);
        let Some(share) = state.callers.get_mut(&self.caller) else { return };
        let held_slot = share.waiting.remove(&self.rank).is_none();
        share.served += self.slice_so_far();
        share.jobs -= 1;
        if share.jobs == 0 {
            state.callers.remove(&self.caller);
        }
        state.free_slots += usize::from(held_slot);
        state.grant();
    }
}

impl SpareSlot {
    pub fn is_wanted(&self) -> bool {
        lock(&self.0.0).callers.values().any(|share| !share.waiting.is_empty())
    }
}

impl Drop for SpareSlot {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.free_slots += 1;
        state.grant();
    }
}
