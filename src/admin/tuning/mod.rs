//! Trying a policy on stored events: what it would decide, and the narrowest change that would let them pass.

mod candidates;
mod snippet;
mod trial;

pub use self::{
    snippet::{Snippet, narrowest, sample},
    trial::Trial,
};
