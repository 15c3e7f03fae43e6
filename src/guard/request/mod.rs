//! The decision on a request, and the edits that carry it out.
//!
//! `assess` gives each span its `verdict`s, later stages may add to that `assessment`, and `decide` turns it
//! into a refusal or into edits.

mod assess;
pub(super) mod assessment;
pub(super) mod cache;
mod cut;
pub(super) mod decide;
mod discount;
pub(super) mod documents;
mod edit;
pub(super) mod harden;
pub(super) mod harness;
pub(super) mod known_tools;
pub(super) mod mask;
pub(super) mod sanitise;
pub(super) mod scan;
mod seams;
pub(super) mod shape;
pub(super) mod verdict;
