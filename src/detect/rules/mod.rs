//! The built-in packs and operators' rules, and the search for their patterns.

pub mod entries;
pub mod finder;
pub mod literals;
pub mod matcher;
pub mod own;
pub mod packs;
pub mod pattern;
pub mod prefilter;
