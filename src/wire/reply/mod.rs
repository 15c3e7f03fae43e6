//! A reply or stream event of any dialect as pieces of text, each on the channel that it continues.
//!
//! A whole reply is read as a stream of one event, so that both get the same treatment. As with requests,
//! every string that is not known to be opaque is read.

mod collector;
mod pieces;
mod reader;

pub use self::{
    collector::{Collector, field, index, is_call},
    pieces::*,
    reader::{Reader, ReplyFormat},
};
