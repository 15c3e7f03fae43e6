//! One job on several cores, for as long as nobody else wants them.
//!
//! The job's own thread and one more for each free slot take pieces from a shared iterator. A borrowed slot is
//! given back after the piece in hand once another job waits, so spreading costs others one piece at most.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use super::job::{checkpoint, spare_slot};
use crate::sync::lock;

/// Starting a thread pays only for a job that has more pieces than this.
const PIECES_ALONE: usize = 2;

/// Tells the other threads to stop when the job's own leaves, also by being cancelled.
struct Leaving<'a>(&'a AtomicBool);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Maps the pieces and keeps their order, with a checkpoint before each. Off the pool it uses this thread alone.
pub fn spread<P, R: Send>(
    mut pieces: impl Iterator<Item = P> + Send,
    work: impl Fn(P) -> R + Sync,
) -> Vec<R> {
    let mut results: Vec<_> =
        pieces.by_ref().take(PIECES_ALONE).inspect(|_| checkpoint()).map(&work).collect();
    if results.len() < PIECES_ALONE {
        return results;
    }
    let (pieces, done, has_left) =
        (Mutex::new(pieces.fuse().enumerate()), Mutex::new(Vec::new()), AtomicBool::new(false));
    let step = || {
        let next = lock(&pieces).next();
        let result = next.map(|(number, piece)| (number, work(piece)));
        result.map(|result| lock(&done).push(result)).is_some()
    };
    if step() {
        thread::scope(|scope| {
            let (_leaving, has_left, step) = (Leaving(&has_left), &has_left, &step);
            loop {
                checkpoint();
                if let Some(slot) = spare_slot() {
                    let help = move || while !has_left.load(Relaxed) && !slot.is_wanted() && step() {};
                    // Without another thread, the job only takes longer.
                    let _ = thread::Builder::new().spawn_scoped(scope, help);
                }
                if !step() {
                    break;
                }
            }
        });
    }
    let mut done = std::mem::take(&mut *lock(&done));
    done.sort_unstable_by_key(|(number, _)| *number);
    results.extend(done.into_iter().map(|(_, result)| result));
    results
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::pool::{Pool, Worker};

    #[tokio::test]
    async fn any_number_of_pieces_gives_what_a_plain_map_gives() {
        for (slots, count) in [1, 2, 5].into_iter().flat_map(|slots| (0..40).map(move |count| (slots, count)))
        {
            let pool = Pool::new(slots);
            let spread = Worker::new(&pool, 1).offload(0, move || spread(0..count, |piece| piece * 3)).await;
            assert_eq!(spread, (0..count).map(|piece| piece * 3).collect::<Vec<_>>());
        }
    }

    #[tokio::test]
    async fn a_free_slot_is_used_and_given_back() {
        let pool = Pool::new(2);
        for _ in 0..2 {
            // The last two pieces end only if they run at the same time.
            let both = Barrier::new(2);
            let job = move || spread(0..5, |piece| piece > 2 && both.wait().is_leader());
            assert_eq!(Worker::new(&pool, 1).offload(0, job).await.iter().filter(|it| **it).count(), 1);
        }
    }
}
