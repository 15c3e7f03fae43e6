//! The operator's rules, which match the raw text as written as well as the view.

use regex_automata::meta::Regex;

use super::matcher::{Matcher, compile, parse};
use crate::{config::Rule, detect::normalise::vocabulary::WordSet};

#[derive(Default)]
pub struct OwnRules {
    pub rules: Vec<OwnRule>,
    /// For views.
    pub matcher: Matcher,
    /// The rules' words, by which their disguises are recognised.
    pub words: WordSet,
}

pub struct OwnRule {
    /// Its index among the policy's entries.
    pub index: usize,
    pub rule: Rule,
    /// For the raw text.
    pub regex: Regex,
}

impl OwnRules {
    pub fn add(&mut self, index: usize, rule: &Rule, source: &str) -> Result<(), String> {
        let regex = compile(&parse(source)?)?;
        self.matcher.add(index, source, true)?;
        self.matcher.check(index)?;
        self.words.learn(source);
        self.rules.push(OwnRule { index, rule: rule.clone(), regex });
        Ok(())
    }
}
