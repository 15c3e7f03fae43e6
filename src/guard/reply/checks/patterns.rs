//! The regex checks on a reply: operators' rules, sensitive values, the canary and placeholders.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use regex_automata::{Input, meta::Regex};
use regex_syntax::hir::Hir;
use wildmatch::WildMatch;

use super::prefix::Prefixes;
use crate::{
    config::Problem,
    detect::RuleInfo,
    guard::reply::{
        Conversation,
        policy::wildcards,
        search::{Hit, MAX_HITS, Window},
    },
};

pub struct Rule {
    pub info: Arc<RuleInfo>,
    hir: Hir,
    /// Compiled when the set first matches, which for most gateways is never.
    regex: OnceLock<Regex>,
    confirm: Confirm,
    tools: Vec<WildMatch>,
    except_tools: Vec<WildMatch>,
}

/// What makes a match count.
pub enum Confirm {
    Always,
    /// The format's own check, and that the user did not type the value.
    Sensitive(fn(&str) -> Option<Range<usize>>),
    /// That it is a placeholder of this request, which is then restored.
    Restore,
}

impl Rule {
    pub fn new(info: Arc<RuleInfo>, pattern: &str, confirm: Confirm) -> Result<Self, Problem> {
        let hir = regex_syntax::parse(pattern)
            .map_err(|cause| Problem::at(&info.id, format!("bad regex: {cause}")))?;
        Ok(Self { info, hir, regex: OnceLock::new(), confirm, tools: Vec::new(), except_tools: Vec::new() })
    }

    pub fn for_tools(self, tools: &[String], except_tools: &[String]) -> Self {
        Self { tools: wildcards(tools), except_tools: wildcards(except_tools), ..self }
    }

    fn covers(&self, tool: &str) -> bool {
        let listed = |names: &[WildMatch]| names.iter().any(|name| name.matches(tool));
        (self.tools.is_empty() || listed(&self.tools)) && !listed(&self.except_tools)
    }

    fn hit(&self, conversation: &mut Conversation, matched: &str, start: usize) -> Option<Hit> {
        let whole = Hit::new(&self.info, start..start + matched.len());
        match self.confirm {
            Confirm::Always => Some(whole),
            Confirm::Sensitive(confirm) => confirm(matched)
                .filter(|value| !conversation.user_typed(&matched[value.clone()]))
                .map(|value| Hit::new(&self.info, start + value.start..start + value.end)),
            Confirm::Restore => {
                Some(Hit { restores: Some(conversation.context.originals.get(matched)?.clone()), ..whole })
            }
        }
    }
}

pub struct RuleSet {
    rules: Vec<Rule>,
    any: Regex,
    prefixes: Prefixes,
}

/// How far a text has been searched.
#[derive(Clone, Default)]
pub struct Cursor {
    /// Every match that starts before this has been found.
    pub at: usize,
    /// By rule, where its last match ended: its next may not start before that.
    resume: Vec<usize>,
}

impl RuleSet {
    /// `None` if there are no rules.
    pub fn new(rules: Vec<Rule>) -> Result<Option<Self>, Problem> {
        let Some(last) = rules.last() else { return Ok(None) };
        let problem =
            |cause: String| Problem::at(&last.info.id, format!("the reply rules are too large: {cause}"));
        let hirs: Vec<_> = rules.iter().map(|rule| &rule.hir).collect();
        let any = builder().build_many_from_hir(&hirs).map_err(|cause| problem(cause.to_string()))?;
        let prefixes = Prefixes::new(hirs.into_iter()).map_err(problem)?;
        Ok(Some(Self { rules, any, prefixes }))
    }

    /// Adds the matches that no further text can change.
    pub fn advance(
        &self,
        cursor: &mut Cursor,
        conversation: &mut Conversation,
        Window { text, base, last }: Window,
        tool: Option<&str>,
        hits: &mut Vec<Hit>,
    ) {
        let from = cursor.at - base;
        let until = if last { text.len() } else { self.prefixes.undecided_from(text, from) };
        cursor.at = base + until;
        if until == from || !self.any.is_match(Input::new(text).range(from..)) {
            return;
        }
        cursor.resume.resize(self.rules.len(), 0);
        for (rule, resume) in self.rules.iter().zip(&mut cursor.resume) {
            if !tool.is_none_or(|tool| rule.covers(tool)) {
                continue;
            }
            let regex = rule
                .regex
                .get_or_init(|| builder().build_from_hir(&rule.hir).expect("it compiled in the set"));
            let input = Input::new(text).range(from.max(resume.saturating_sub(base))..);
            for found in regex.find_iter(input).take_while(|found| found.start() < until) {
                *resume = base + found.end();
                hits.extend(rule.hit(conversation, &text[found.range()], base + found.start()));
                if hits.len() > MAX_HITS {
                    return;
                }
            }
        }
    }
}

fn builder() -> regex_automata::meta::Builder {
    let mut builder = Regex::builder();
    builder.configure(Regex::config().nfa_size_limit(Some(64 << 20)));
    builder
}
