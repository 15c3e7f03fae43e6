//! What a reply is checked for. A check is a file here that implements `check::ReplyCheck`, and a line in `list`.

pub(super) mod check;
mod confidential;
mod format;
mod images;
pub(super) mod json_position;
pub(super) mod list;
pub(super) mod matched;
mod patterns;
pub(super) mod prompt_index;
mod prompt_leak;
mod tool_names;
pub(super) mod tools;
