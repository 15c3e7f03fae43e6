//! A job on its thread: where it may be paused, and how it is stopped.

use std::{
    cell::RefCell,
    sync::{Arc, Weak},
    time::Duration,
};

use super::scheduler::{SpareSlot, Ticket};

/// How long a job runs before others get a turn.
const SLICE: Duration = Duration::from_millis(2);

struct Job {
    ticket: Ticket,
    /// Lives while somebody waits for the result.
    wanted: Weak<()>,
}

thread_local! {
    static CURRENT: RefCell<Option<Job>> = const { RefCell::new(None) };
}

/// What a stopped job unwinds with.
struct Cancelled;

/// Runs `work` on this thread, which must be one that may block.
pub(super) fn run<T>(ticket: Ticket, wanted: &Weak<()>, work: impl FnOnce() -> T) -> T {
    struct Finish;
    impl Drop for Finish {
        fn drop(&mut self) {
            CURRENT.take();
        }
    }
    CURRENT.set(Some(Job { ticket, wanted: wanted.clone() }));
    let _finish = Finish;
    work()
}

/// Marks the interest in a job's result.
pub(super) fn interest() -> (Arc<()>, Weak<()>) {
    let interest = Arc::new(());
    let wanted = Arc::downgrade(&interest);
    (interest, wanted)
}

/// A slot that nobody is using, for this thread's job.
pub(super) fn spare_slot() -> Option<SpareSlot> {
    CURRENT.with_borrow(|current| current.as_ref()?.ticket.spare_slot())
}

/// Lets other jobs run, and stops this one if nobody wants its result. Off the pool it does nothing.
///
/// Long loops call it about once a millisecond, with no lock held. A job is stopped by unwinding, without a panic
/// message, so that no loop needs a way out and no half-made result can be kept.
pub fn checkpoint() {
    let is_wanted = CURRENT.with_borrow_mut(|current| {
        let Some(Job { ticket, wanted }) = current else { return true };
        if wanted.strong_count() > 0 && ticket.slice_so_far() >= SLICE {
            ticket.pause();
        }
        wanted.strong_count() > 0
    });
    if !is_wanted && cfg!(panic = "unwind") && !std::thread::panicking() {
        std::panic::resume_unwind(Box::new(Cancelled));
    }
}
