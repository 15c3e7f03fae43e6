//! The reply guards of one policy, compiled.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::{
    checks::{
        check::{Purpose, Setup, wildcards},
        matched::Match,
    },
    conversation::Conversation,
    search::CheckList,
};
use crate::{
    config::{Action, Confidential, Mode, Problem, Settings, Severity},
    detect::{
        Detector, RuleInfo,
        sensitive::{pattern_set::PatternSet, spellings},
    },
};

pub struct Policy {
    /// The checks that edit or block, and so hold text back.
    pub(super) enforcing: CheckList,
    /// The checks that only record.
    pub(super) watching: CheckList,
    pub(super) arguments: CheckList,
    answer: CheckList,
    tool_name: CheckList,
    enforces: bool,
    format_action: Action,
    /// Finds the values that the operator lists as confidential.
    pub listed: Option<Arc<PatternSet>>,
    /// For each check that edits or blocks arguments, the tools that it is limited to and those that it exempts.
    editing_calls: Vec<(Vec<WildMatch>, Vec<WildMatch>)>,
}

impl Policy {
    pub fn new(settings: &Settings, detector: &Detector, canary: Option<&str>) -> Result<Self, Problem> {
        let (reply, enforces) = (&settings.reply, settings.mode == Mode::Enforce);
        let listed = listed_values(&reply.confidential)?;
        let list =
            |purpose| CheckList::new(&Setup { purpose, settings, detector, canary, listed: listed.as_ref() });
        Ok(Self {
            enforcing: list(Purpose::Enforcing)?,
            watching: list(Purpose::Watching)?,
            arguments: list(Purpose::Arguments)?,
            answer: list(Purpose::Answer)?,
            tool_name: list(Purpose::ToolName)?,
            enforces,
            format_action: Action::from(reply.json).min(if enforces { Action::Block } else { Action::Warn }),
            listed,
            editing_calls: editing_calls(settings, detector),
        })
    }

    /// Whether a check on arguments could edit or block a call to this tool.
    pub fn may_edit_call(&self, name: &str) -> bool {
        let listed = |list: &[WildMatch]| list.iter().any(|pattern| pattern.matches(name));
        self.editing_calls
            .iter()
            .any(|(tools, exempt)| (tools.is_empty() || listed(tools)) && !listed(exempt))
    }

    /// Whether calls are checked by their tool's name.
    pub fn lists_tools(&self) -> bool {
        !self.tool_name.is_empty()
    }

    /// Whether a match changes what the client gets.
    pub(super) fn acts_on(&self, found: &Match) -> bool {
        self.enforces && found.rule.mode == Mode::Enforce && found.action() >= Action::Redact
    }

    /// Every match in a text that is complete.
    pub(super) fn whole_text(&self, conversation: &mut Conversation, text: &str) -> Vec<Match> {
        let mut matches = self.enforcing.check_whole(conversation, text, None);
        matches.extend(self.watching.check_whole(conversation, text, None));
        matches
    }

    /// Whether the answer must be kept whole to be checked, and whether it must also be held.
    pub(super) fn format_action(&self) -> Action {
        self.format_action
    }

    /// The gravest fault of an answer as a whole.
    pub(super) fn format_fault(&self, answer: &str) -> Option<Match> {
        gravest(&self.answer, answer)
    }

    pub(super) fn forbidden_tool(&self, name: &str) -> Option<Match> {
        gravest(&self.tool_name, name)
    }
}

fn editing_calls(settings: &Settings, detector: &Detector) -> Vec<(Vec<WildMatch>, Vec<WildMatch>)> {
    let edits_any =
        settings.reply.tools.enforce_guards || settings.mask.secrets || settings.mask.personal_data;
    let edits = |rule: &RuleInfo| {
        rule.mode == Mode::Enforce
            && rule.action.map_or(rule.severity == Severity::High, |it| it >= Action::Redact)
    };
    let rules = detector.reply_rules();
    let rules = rules.iter().filter(|rule| edits(&rule.info));
    let of_rules = rules.map(|rule| (wildcards(&rule.tools), wildcards(&rule.except_tools)));
    edits_any.then(Default::default).into_iter().chain(of_rules).collect()
}

fn gravest(list: &CheckList, text: &str) -> Option<Match> {
    if list.is_empty() {
        return None;
    }
    list.check_whole(&mut Conversation::default(), text, None).into_iter().max_by_key(Match::action)
}

/// An error names a value by its place, never by its text.
fn listed_values(config: &Confidential) -> Result<Option<Arc<PatternSet>>, Problem> {
    let (least, most) = (spellings::MIN_CHARACTERS, spellings::MAX_BYTES);
    let checked = |value: String, key: &str, name: String| match spellings::can_guard(&value) {
        true => Ok(value),
        false => Err(Problem::at(
            key,
            format!("{name} must have at least {least} letters or digits, and at most {most} bytes"),
        )),
    };
    let mut values = Vec::new();
    for (number, value) in (1..).zip(&config.values) {
        values.push(checked(value.clone(), "values", format!("confidential value number {number}"))?);
    }
    for variable in &config.values_env {
        values.push(checked(
            variable.read()?,
            &variable.0,
            format!("the confidential value in {}", variable.0),
        )?);
    }
    if values.is_empty() {
        return Ok(None);
    }
    let set = spellings::any_spelling(&values);
    set.compile()
        .map_err(|cause| Problem::at("values", format!("the confidential values are too many: {cause}")))?;
    Ok(Some(Arc::new(set)))
}
