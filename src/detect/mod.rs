//! Text to findings and a score: normalise, decode, rules, classifier, secrets.

mod classifier;
mod detector;
mod disguise;
mod encoded;
mod escapes;
pub mod evaluation;
mod finder;
mod fold;
mod literals;
mod matcher;
mod packs;
mod passages;
mod pattern;
mod prefilter;
mod recent;
mod respell;
mod rules;
mod scan;
pub mod sensitive;
pub mod train;
mod view;
mod vocabulary;
mod words;

pub use self::{
    detector::Detector,
    pattern::keyword_pattern,
    rules::RuleInfo,
    scan::{Finding, Scan},
};

#[cfg(any(test, feature = "internals"))]
pub use self::view::View;

#[cfg(test)]
mod tests;
