//! The memory that all requests together may hold.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use crate::{
    config::Size,
    proxy::error::{Code, Failure},
};

/// A share past this size may not use the last eighth of the budget, so that ordinary requests still get in.
pub const LARGE: usize = 1 << 20;

pub struct Budget {
    max: usize,
    used: AtomicUsize,
}

/// A share of the budget, given back when dropped.
pub struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
    /// `None` for new work. Otherwise, how far past the budget all shares together may go for this one's sake.
    overdraft: Option<usize>,
}

impl Budget {
    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self { max, used: AtomicUsize::new(0) })
    }

    /// A share for new work, which is refused when the budget is full.
    pub fn for_request(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0, overdraft: None }
    }

    /// A share for a reply, which the upstream has already billed. It overdraws the budget, and so keeps new work
    /// out, rather than fail. Only a large share is ever refused: when the budget is overdrawn by its own size and
    /// by `max_body`.
    pub fn for_reply(self: &Arc<Self>, max_body: usize) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0, overdraft: Some(self.max.max(max_body)) }
    }

    /// Refuses a request that needs more than an idle gateway could give it.
    pub fn check_fits(&self, bytes: usize) -> Result<(), Failure> {
        if bytes <= self.limit_for(bytes) {
            return Ok(());
        }
        let max = Size(self.max);
        Err(Code::RequestTooLarge.because(format!(
            "inspecting the body needs more memory than `server.max_buffered` ({max}) allows"
        )))
    }

    fn limit_for(&self, bytes: usize) -> usize {
        if bytes > LARGE { self.max - self.max / 8 } else { self.max }
    }
}

impl Reservation {
    pub fn resize(&mut self, bytes: usize) -> Result<(), Failure> {
        let budget = &*self.budget;
        if bytes > self.bytes {
            let limit = match self.overdraft {
                None => budget.check_fits(bytes).map(|()| budget.limit_for(bytes))?,
                Some(overdraft) if bytes > LARGE / 4 => budget.max.saturating_add(overdraft),
                Some(_) => usize::MAX,
            };
            let take = |used: usize| used.checked_add(bytes - self.bytes).filter(|total| *total <= limit);
            budget.used.try_update(Ordering::Relaxed, Ordering::Relaxed, take).map_err(|_| {
                Code::Overloaded
                    .because("the gateway is holding as much as `server.max_buffered` allows; try again")
            })?;
        } else if bytes < self.bytes {
            budget.used.fetch_sub(self.bytes - bytes, Ordering::Relaxed);
        }
        self.bytes = bytes;
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An empty share on the same terms.
    pub fn sibling(&self) -> Self {
        Self { budget: self.budget.clone(), bytes: 0, overdraft: self.overdraft }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.budget.used.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

/// Data that counts against the budget for as long as any of it is in memory.
pub struct Held<T> {
    pub data: T,
    pub reservation: Reservation,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Held<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}
