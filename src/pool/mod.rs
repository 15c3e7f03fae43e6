//! The threads on which large work runs, shared fairly between callers.
//!
//! There is one slot for each core. A job holds a slot while it runs, and passes a [`checkpoint`] every so often.
//! There it gives the slot up if its time slice is over and another job waits, and it stops if its request has
//! been dropped. A free slot goes to the caller who has had the least time, and of their jobs to the smallest.
//! So a caller with a hundred large jobs gets no more than one with a single job, and a small job waits for one
//! slice at most.

mod job;
mod scheduler;
mod spread;
mod worker;

pub use self::{job::checkpoint, scheduler::Pool, spread::spread, worker::Worker};
