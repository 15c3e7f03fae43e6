//! Collects a body up to a size, under the budget.

use super::budget::{Held, LARGE, Reservation};
use crate::{
    config::Size,
    proxy::error::{Code, Failure},
};

pub struct Collector {
    pub held: Held<Vec<u8>>,
    pub(super) max: usize,
    too_large: Code,
}

impl Collector {
    pub fn new(reservation: Reservation, max: usize, too_large: Code) -> Self {
        Self { held: Held { data: Vec::new(), reservation }, max, too_large }
    }

    /// Refuses at once a body that is announced to be too large. Nothing is reserved for it, or a client
    /// could take the whole budget without sending a byte.
    pub fn expect(&mut self, length: Option<u64>) -> Result<(), Failure> {
        let length = usize::try_from(length.unwrap_or(0)).unwrap_or(usize::MAX);
        self.check_size(length)?;
        if length > LARGE {
            self.held.reservation.sibling().resize(length)?;
        }
        self.held.data.reserve(length.min(LARGE / 4));
        Ok(())
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let length = self.held.data.len() + bytes.len();
        self.check_size(length)?;
        self.held.reservation.resize(length)?;
        self.held.data.extend_from_slice(bytes);
        Ok(())
    }

    /// An empty collector on the same terms.
    pub fn sibling(&self) -> Self {
        Self::new(self.held.reservation.sibling(), self.max, self.too_large)
    }

    /// Takes what has been collected, and starts again.
    pub fn take(&mut self) -> Held<Vec<u8>> {
        std::mem::replace(self, self.sibling()).held
    }

    pub(super) fn oversize(&self) -> Failure {
        self.too_large.because(format!("the body is larger than `server.max_body` ({})", Size(self.max)))
    }

    fn check_size(&self, length: usize) -> Result<(), Failure> {
        if length > self.max { Err(self.oversize()) } else { Ok(()) }
    }
}
