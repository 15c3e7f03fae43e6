//! Client connections: accepting them, serving HTTP on them, and their deadlines.

pub(super) mod listener;
pub(super) mod watchdog;
