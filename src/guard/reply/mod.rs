//! Validation of replies. A whole reply and a stream go through the same code, and what is found does not
//! depend on how the text is cut.
//!
//! `stream` cuts bytes into events. `validator` puts them in the `queue` and feeds each running text to its
//! `channel`, whose `search` runs the `checks` and says how much of the text is settled. The `ledger` turns what
//! they find into records, edits and blocks.

mod calls;
mod channel;
mod check;
mod checks;
mod citations;
mod conversation;
mod ledger;
pub(super) mod policy;
mod queue;
mod search;
mod stop;
mod stream;
mod unknown;
mod validator;

pub(super) use self::check::{CheckedText, check_text};
pub use self::{
    check::{Check, Consumption, DoubtfulCall},
    stop::Stop,
    stream::Stream,
};
