//! A request of any dialect as spans of text, each with the role of whoever wrote it.

mod definitions;
mod fields;
mod files;
mod prompt;
mod reader;
mod site;
mod spans;

pub use self::{prompt::*, reader::Reader, site::Site};
