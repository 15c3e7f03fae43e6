//! Whether a tool call acts on a third party's word. It is a pure function of the request and the call, so it
//! needs no state and is the same on every replica.
//!
//! An `action` is what a call does: its `effect` and its `destination`s. `provenance` finds where in the
//! conversation each destination stands, and `intent` what the user asked for. `evidence` weighs the two, `rules`
//! add the operator's limits, and a `review` keeps the gravest doubt, from which the `outcome` follows.
//! `approval` asks the user, and reads the answer.

mod action;
mod approval;
mod command;
mod destination;
mod effect;
mod evidence;
mod intent;
pub(super) mod outcome;
pub(super) mod policy;
mod provenance;
pub(super) mod review;
pub(super) mod reviews;
mod rules;
mod search;
mod structure;
mod unasked;
mod verbs;
mod weigher;
