//! Values that must not travel: secrets, personal data, and given values in any spelling.
//!
//! `keys`, `labelled`, `personal` and `phone` list the formats. A `PatternSet` searches for them in the `plain`
//! reading of a text, which may still be growing; `hold_back` says how much of such a text is decided.

pub mod decoded;
mod format;
mod hold_back;
pub mod inferred;
mod keys;
mod labelled;
pub mod pattern_set;
mod personal;
mod phone;
pub mod plain;
mod samples;
pub mod spellings;

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

pub use self::format::{PLACEHOLDER, Recogniser};
use self::pattern_set::{Expression, PatternSet, Spelling};

/// A kind of sensitive value, and its formats.
pub struct Family {
    pub category: &'static str,
    /// Where two formats find the same value, the earlier one names it.
    groups: [&'static [Recogniser]; 2],
    expressions: OnceLock<Vec<Arc<Expression>>>,
    set: OnceLock<PatternSet>,
}

pub static SECRETS: Family = Family::new("secret", [keys::ALL, labelled::ALL]);
pub static PERSONAL_DATA: Family = Family::new("personal_data", [personal::ALL, phone::ALL]);

impl Family {
    const fn new(category: &'static str, groups: [&'static [Recogniser]; 2]) -> Self {
        Self { category, groups, expressions: OnceLock::new(), set: OnceLock::new() }
    }

    /// Each format with its regex, which all policies share.
    pub fn formats(&self) -> impl Iterator<Item = (&'static Recogniser, &Arc<Expression>)> {
        let recognisers = self.groups.into_iter().flatten();
        let parse = || recognisers.clone().map(|recogniser| Arc::new(recogniser.expression())).collect();
        let expressions = self.expressions.get_or_init(parse);
        recognisers.zip(expressions)
    }

    /// Every value in `text`, in order. A value that lies inside another is left out.
    pub fn find(&self, text: &str) -> impl Iterator<Item = (&'static Recogniser, Range<usize>)> {
        let mut found = self.set().find(text);
        found.dedup_by(|inner, outer| inner.range.end <= outer.range.end);
        found.into_iter().filter_map(|value| Some((self.formats().nth(value.expression)?.0, value.range)))
    }

    /// Overwrites each value with stars, byte for byte, so that offsets into the text still hold.
    pub fn star_out(&self, text: &mut String) {
        self.set().star_out(text);
    }

    fn set(&self) -> &PatternSet {
        let expressions = || self.formats().map(|(_, expression)| expression.clone()).collect();
        self.set.get_or_init(|| PatternSet::new(expressions(), Spelling::Plain))
    }
}

#[cfg(test)]
mod tests;
