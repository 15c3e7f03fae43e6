//! The check for long runs of the app's system prompt.

use std::sync::Arc;

use super::{
    check::{Reply, ReplyCheck, Setup},
    matched::Match,
};
use crate::{
    config::{Problem, Severity},
    detect::{RuleInfo, sensitive::decoded::Tail},
};

pub struct PromptLeak {
    rule: Arc<RuleInfo>,
    /// How many bytes make a run long.
    run: usize,
}

impl ReplyCheck for PromptLeak {
    /// Where a run may still be growing.
    type State = usize;

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let reply = &setup.settings.reply;
        let rule = setup.text_rule(
            "system-prompt-run",
            "prompt_leak",
            "system prompt",
            Severity::Medium,
            reply.system_prompt,
        );
        Ok(rule.map(|rule| Self { rule, run: reply.system_prompt_run }).into_iter().collect())
    }

    fn advance(&self, cursor: &mut usize, text: Tail, reply: &mut Reply) -> usize {
        // Most strings of a reply are too short to be worth indexing the prompt for.
        if text.is_complete && text.end() - *cursor < self.run {
            *cursor = text.end();
            return *cursor;
        }
        let Some((prompt, index)) = reply.conversation.system_text(self.run) else {
            *cursor = text.end();
            return *cursor;
        };
        let runs = index.finished_runs(cursor, prompt, text);
        reply.matches.extend(runs.into_iter().map(|range| Match::new(&self.rule, range)));
        *cursor
    }
}
