//! The decision on a request, and the edits that carry it out.

pub(super) mod cache;
pub(super) mod decide;
pub(super) mod edit;
pub(super) mod harden;
pub(super) mod mask;
pub(super) mod sanitise;
pub(super) mod shape;
pub(super) mod verdict;
