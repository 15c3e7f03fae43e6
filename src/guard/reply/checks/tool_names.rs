//! The check that the model calls only the tools that it may.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::{
    check::{Purpose, Reply, ReplyCheck, Setup, wildcards},
    matched::Match,
};
use crate::{
    config::{Check, Problem, Severity},
    detect::{RuleInfo, sensitive::decoded::Tail},
    guard::findings::builtin,
};

pub struct ToolNames {
    rule: Arc<RuleInfo>,
    allow: Option<Vec<WildMatch>>,
    deny: Vec<WildMatch>,
}

impl ReplyCheck for ToolNames {
    type State = ();

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let tools = &setup.settings.reply.tools;
        let is_on = tools.action != Check::Off && (tools.allow.is_some() || !tools.deny.is_empty());
        if setup.purpose != Purpose::ToolName || !is_on {
            return Ok(Vec::new());
        }
        Ok(vec![Self {
            rule: builtin(
                "tool-not-allowed",
                "tool_call",
                "tool not allowed",
                Severity::Medium,
                tools.action.into(),
            ),
            allow: tools.allow.as_deref().map(wildcards),
            deny: wildcards(&tools.deny),
        }])
    }

    fn advance(&self, (): &mut (), name: Tail, reply: &mut Reply) -> usize {
        let listed = |list: &Vec<WildMatch>| list.iter().any(|pattern| pattern.matches(name.text.trim()));
        if listed(&self.deny) || !self.allow.as_ref().is_none_or(listed) {
            reply.matches.push(Match::new(&self.rule, 0..name.end()));
        }
        name.end()
    }
}
