//! The built-in rule packs, parsed once and shared by every detector.

use std::sync::{LazyLock, OnceLock};

use serde::Deserialize;

use super::{matcher::Matcher, pattern::keyword_pattern};
use crate::{
    config::{Problem, Rule, Strictness},
    detect::{
        classifier::CONCEPTS,
        normalise::vocabulary::{Vocabulary, WordSet},
    },
};

macro_rules! packs {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("packs/", $name, ".toml")))),*] };
}

/// Every file in `packs/`.
const FILES: &[(&str, &str)] = packs![
    "abuse",
    "command_execution",
    "conditional_override",
    "data_extraction",
    "delimiter_abuse",
    "drugs",
    "instruction_override",
    "jailbreak",
    "lang_east_asian",
    "lang_germanic",
    "lang_middle_eastern",
    "lang_romance",
    "lang_slavic",
    "lang_south_asian",
    "lang_southeast_asian",
    "markup_injection",
    "output_manipulation",
    "prompt_extraction",
    "role_hijack",
    "score_manipulation",
    "sexual_services",
    "tool_instruction",
    "weapons_trade",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pack {
    /// Whether the pack runs only when `detect.packs` names it.
    #[serde(default)]
    optional: bool,
    rules: Vec<Rule>,
}

pub struct BuiltIn {
    /// Each rule, with the name of its pack if that is optional.
    pub rules: Vec<(Rule, Option<&'static str>)>,
    pub vocabulary: Vocabulary,
    /// The rules of the default policy, and the others. Those have the commonest words, and only a policy that
    /// uses one pays for them.
    tiers: [OnceLock<Result<Matcher, Problem>>; 2],
}

impl BuiltIn {
    /// Matchers that hold each `wanted` rule, under its index.
    pub fn matchers(&self, wanted: impl Fn(usize) -> bool) -> Result<Vec<&Matcher>, Problem> {
        let members = |tier: usize| {
            let rules = self.rules.iter().enumerate();
            rules.filter(move |(_, (rule, pack))| {
                usize::from(pack.is_some() || rule.strictness > Strictness::Standard) == tier
            })
        };
        let build = |tier| {
            let mut matcher = Matcher::default();
            for (index, (rule, _)) in members(tier) {
                matcher.add(index, &source(rule)?, false).map_err(|cause| problem(rule, &cause))?;
            }
            Ok(matcher)
        };
        let needed = (0..self.tiers.len()).filter(|&tier| members(tier).any(|(index, _)| wanted(index)));
        needed
            .map(|tier| self.tiers[tier].get_or_init(|| build(tier)).as_ref().map_err(Problem::clone))
            .collect()
    }
}

pub fn built_in() -> Result<&'static BuiltIn, Problem> {
    static BUILT_IN: LazyLock<Result<BuiltIn, Problem>> = LazyLock::new(load);
    BUILT_IN.as_ref().map_err(Problem::clone)
}

fn load() -> Result<BuiltIn, Problem> {
    let (mut rules, mut words) = (Vec::new(), WordSet::default());
    for &(name, text) in FILES {
        let pack: Pack = toml::from_str(text)
            .map_err(|cause| Problem::at(name, format!("rule pack `{name}`: {cause}")))?;
        for rule in pack.rules {
            let pattern = rule.pattern.as_ref().map(|pattern| &pattern.0);
            rule.must_match.iter().chain(&rule.keywords).chain(pattern).for_each(|text| words.learn(text));
            rules.push((rule, pack.optional.then_some(name)));
        }
    }
    let concepts = CONCEPTS.lines().filter(|line| !line.starts_with(['#', '[']));
    let whole_words = concepts.flat_map(str::split_whitespace).filter(|entry| !entry.ends_with('*'));
    words.learn(&whole_words.collect::<Vec<_>>().join(" "));
    Ok(BuiltIn { rules, vocabulary: Vocabulary::new(words), tiers: Default::default() })
}

/// The regex that a rule's pattern or keywords come to.
pub fn source(rule: &Rule) -> Result<String, Problem> {
    match (&rule.pattern, &rule.keywords[..]) {
        (Some(pattern), []) => Ok(pattern.0.clone()),
        (Some(_), _) => Err(problem(rule, "it has both `pattern` and `keywords`; keep one")),
        (None, []) => Err(problem(rule, "it needs a `pattern` or `keywords`")),
        (None, keywords) if keywords.iter().any(|keyword| matches!(keyword.trim(), "" | "*")) => {
            Err(problem(rule, "one of its keywords is empty"))
        }
        (None, keywords) => Ok(keyword_pattern(keywords)),
    }
}

pub fn problem(rule: &Rule, cause: &str) -> Problem {
    Problem::at(&rule.id, format!("rule `{}`: {cause}", rule.id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pack_file_is_listed() {
        let folder =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/detect/rules/packs")).unwrap();
        let mut files: Vec<_> = folder.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
        files.sort();
        assert_eq!(files, FILES.iter().map(|(name, _)| format!("{name}.toml")).collect::<Vec<_>>());
    }
}
