//! One caller's way to the pool.

use std::sync::Arc;

use super::{job, scheduler::Pool};

/// Work on more bytes than this leaves the reactor, where it would delay other clients by over a millisecond.
const INLINE_BYTES: usize = 128 << 10;

/// The default runs everything on the spot, for commands that serve nobody else.
#[derive(Clone, Copy, Default)]
pub struct Worker<'a>(Option<(&'a Arc<Pool>, u64)>);

impl<'a> Worker<'a> {
    /// Jobs with the same `caller` share one turn.
    pub fn new(pool: &'a Arc<Pool>, caller: u64) -> Self {
        Self(Some((pool, caller)))
    }

    /// Whether work in proportion to `bytes` is little enough to do on the spot.
    pub fn is_small(self, bytes: usize) -> bool {
        bytes <= INLINE_BYTES || self.0.is_none()
    }

    /// Runs work that takes time in proportion to `bytes`: on the spot if that is little, or else on the pool.
    pub async fn run<T: Send + 'static>(self, bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self.is_small(bytes) { work() } else { self.offload(bytes, work).await }
    }

    /// Runs work on the pool, where smaller `bytes` go first. Dropping the future stops it at its next checkpoint.
    pub async fn offload<T: Send + 'static>(
        self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let Some((pool, caller)) = self.0 else { return work() };
        // Boxed, so that requests which never come here do not carry the room for it.
        Box::pin(async move {
            let ticket = pool.enter(caller, bytes).await;
            let (_interest, wanted) = job::interest();
            match tokio::task::spawn_blocking(move || job::run(ticket, &wanted, work))
                .await
                .map_err(|cause| cause.try_into_panic())
            {
                Ok(result) => result,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and is about to drop this task.
                Err(Err(_)) => std::future::pending().await,
            }
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Mutex, mpsc};

    use futures_util::{FutureExt, future::join_all};

    use super::*;
    use crate::pool::checkpoint;

    /// Never ends unless it is stopped, which drops `alive`.
    fn endless(started: tokio::sync::oneshot::Sender<()>, alive: mpsc::Sender<()>) {
        let _alive = alive;
        let _ = started.send(());
        loop {
            checkpoint();
        }
    }

    #[tokio::test]
    async fn a_small_job_passes_an_endless_one_which_stops_when_it_is_dropped() {
        for other_caller in [1, 2] {
            let pool = Pool::new(1);
            let ((started, has_started), (alive, is_alive)) =
                (tokio::sync::oneshot::channel(), mpsc::channel());
            tokio::select! {
                () = Worker::new(&pool, 1).offload(1_000, || endless(started, alive)) => unreachable!(),
                () = async {
                    has_started.await.unwrap();
                    assert_eq!(Worker::new(&pool, other_caller).offload(10, || 7).await, 7);
                } => {}
            }
            assert!(is_alive.recv().is_err());
            assert_eq!(Worker::new(&pool, 3).offload(10, || 8).await, 8);
        }
    }

    #[tokio::test]
    async fn a_caller_with_many_jobs_does_not_keep_another_waiting() {
        let (pool, order) = (Pool::new(1), Arc::new(Mutex::new(Vec::new())));
        let mut jobs = [(1, 1), (1, 1), (1, 1), (1, 1), (2, 1_000)].map(|(caller, size)| {
            let order = order.clone();
            Worker::new(&pool, caller).offload(size, move || order.lock().unwrap().push(caller)).boxed()
        });
        // All are queued before the first may run.
        let blocker = pool.enter(9, 0).await;
        jobs.iter_mut().for_each(|job| assert!(job.now_or_never().is_none()));
        drop(blocker);
        join_all(jobs).await;
        assert_eq!(*order.lock().unwrap(), [1, 2, 1, 1, 1]);
    }
}
