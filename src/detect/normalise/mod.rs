//! Text as a model reads it, with encodings and disguises undone.

pub mod disguise;
pub mod encoded;
pub mod escapes;
pub mod fold;
pub mod reading;
pub mod respell;
mod terminal;
pub mod view;
pub mod vocabulary;
pub mod words;
