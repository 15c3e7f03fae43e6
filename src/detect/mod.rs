//! Text to findings and a score: normalise, decode, rules, classifier, secrets.

pub mod classifier;
mod detector;
mod hit;
pub mod normalise;
mod passages;
mod pipeline;
pub mod rules;
mod scan;
pub mod sensitive;
mod simd;
mod word_table;

pub use self::{
    detector::Detector,
    rules::{entries::RuleInfo, pattern::keyword_pattern},
    scan::{Finding, Scan},
};

#[cfg(any(test, feature = "internals"))]
pub use self::normalise::view::View;

#[cfg(test)]
mod tests;
