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
    "tool_definition",
    "tool_instruction",
    "weapons_trade",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pack {
    /// Whether the pack runs only when `detect.packs` names it.
    #[serde(default)]
    optional: bool,
    /// Whether its rules read nothing but tools' definitions.
    #[serde(default)]
    definitions_only: bool,
    rules: Vec<Rule>,
}

pub struct BuiltInRule {
    pub rule: Rule,
    /// The name of its pack, if that is optional.
    pub optional_pack: Option<&'static str>,
    pub definitions_only: bool,
}

/// Rules are matched in groups, so that a text pays only for those that might apply to it.
#[derive(Clone, Copy, PartialEq)]
enum Group {
    Default,
    /// Stricter and optional rules, which have the commonest words.
    OptIn,
    Definitions,
}

impl BuiltInRule {
    fn group(&self) -> Group {
        if self.definitions_only {
            Group::Definitions
        } else if self.optional_pack.is_some() || self.rule.strictness > Strictness::Standard {
            Group::OptIn
        } else {
            Group::Default
        }
    }
}

pub struct BuiltIn {
    pub rules: Vec<BuiltInRule>,
    pub vocabulary: Vocabulary,
    /// By `Group`, each built when a policy first needs it.
    matchers: [OnceLock<Result<Matcher, Problem>>; 3],
}

impl BuiltIn {
    /// Matchers that hold each `wanted` rule, under its index.
    pub fn matchers(&self, wanted: impl Fn(usize) -> bool) -> Result<Vec<&Matcher>, Problem> {
        let members = |group| self.rules.iter().enumerate().filter(move |(_, rule)| rule.group() == group);
        let build = |group| {
            let mut matcher = Matcher::default();
            for (index, BuiltInRule { rule, .. }) in members(group) {
                matcher.add(index, &source(rule)?, false).map_err(|cause| problem(rule, &cause))?;
            }
            Ok(matcher)
        };
        [Group::Default, Group::OptIn, Group::Definitions]
            .into_iter()
            .filter(|&group| members(group).any(|(index, _)| wanted(index)))
            .map(|group| {
                self.matchers[group as usize].get_or_init(|| build(group)).as_ref().map_err(Problem::clone)
            })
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
            rules.push(BuiltInRule {
                rule,
                optional_pack: pack.optional.then_some(name),
                definitions_only: pack.definitions_only,
            });
        }
    }
    let concepts = CONCEPTS.lines().filter(|line| !line.starts_with(['#', '[']));
    let whole_words = concepts.flat_map(str::split_whitespace).filter(|entry| !entry.ends_with('*'));
    words.learn(&whole_words.collect::<Vec<_>>().join(" "));
    Ok(BuiltIn { rules, vocabulary: Vocabulary::new(words), matchers: Default::default() })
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
