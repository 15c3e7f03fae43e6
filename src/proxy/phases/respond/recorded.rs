//! A reply's check tied to its request's record.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use crate::{guard::reply::Check, proxy::record::Record};

/// Hands what the check has found to the record when it is dropped, wherever that is. A client may hang up while
/// the check is on the pool.
pub struct Recorded<C: AsMut<Check>> {
    check: C,
    pub record: Arc<Record>,
}

impl<C: AsMut<Check>> Recorded<C> {
    pub fn new(check: C, record: &Arc<Record>) -> Self {
        Self { check, record: record.clone() }
    }
}

impl<C: AsMut<Check>> Deref for Recorded<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.check
    }
}

impl<C: AsMut<Check>> DerefMut for Recorded<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.check
    }
}

impl<C: AsMut<Check>> Drop for Recorded<C> {
    fn drop(&mut self) {
        self.record.close_reply(self.check.as_mut());
    }
}
