//! What a reply is checked for.

pub(super) mod image_url;
pub(super) mod images;
pub(super) mod patterns;
pub(super) mod prefix;
pub(super) mod prompt_leak;
pub(super) mod tools;
