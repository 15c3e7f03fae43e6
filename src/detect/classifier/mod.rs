//! The classifier: a linear score for each sentence, added up over neighbouring sentences.
//!
//! A text is as suspect as its worst run of sentences, which is also the passage to remove. A network reads
//! each suspect run again, with the words around it, and has a share in its score.

mod context;
pub mod features;
mod file;
mod head;
pub mod lexicon;
pub mod linear;
mod model;
pub mod network;
pub mod sentences;
pub mod subwords;
pub mod token;

pub use self::{
    head::{HEADS, Head},
    model::{Blend, Model, Thresholds},
};

pub const CONCEPTS: &str = include_str!("concepts.txt");
