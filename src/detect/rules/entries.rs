//! A policy's rules: the packs and the operator's own, with overrides applied.

use std::{collections::BTreeSet, ops::Index, sync::Arc};

use wildmatch::WildMatch;

use super::{
    packs::{BuiltIn, BuiltInRule, problem, source},
    pattern::for_raw_text,
};
use crate::config::{Action, Mode, Override, Problem, Role, Rule, Settings, Severity, unknown};

/// The id and the category under which the classifier reports.
pub const CLASSIFIER: &str = "classifier";

/// What a finding says about its rule.
#[derive(Clone, Debug, PartialEq)]
pub struct RuleInfo {
    pub id: String,
    pub category: String,
    pub label: String,
    pub severity: Severity,
    /// What a match does whatever the score. Without it, the score decides.
    pub action: Option<Action>,
    pub mode: Mode,
    pub judge: bool,
    pub lockout: bool,
}

/// A rule for replies, which the stream validator runs on raw text.
#[derive(Clone, Debug)]
pub struct ReplyRule {
    pub info: Arc<RuleInfo>,
    pub pattern: String,
    /// `Output`, `Arguments` or both.
    pub roles: Vec<Role>,
    pub tools: Vec<String>,
    pub except_tools: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum EntryKind {
    Pack,
    Operator,
    Classifier,
}

/// A rule as one policy has set it.
pub struct Entry {
    pub info: Arc<RuleInfo>,
    pub kind: EntryKind,
    /// Whether an override gave the severity.
    pub severity_set: bool,
    pub definitions_only: bool,
    enabled: bool,
    roles: Vec<Role>,
    tools: Vec<WildMatch>,
    except_tools: Vec<WildMatch>,
}

/// Everything that can give a finding under one policy.
pub struct Entries {
    /// The built-in rules, and then the operator's.
    pub rules: Vec<Entry>,
    pub classifier: Entry,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EntryId {
    /// An index of `Entries::rules`.
    Rule(usize),
    Classifier,
}

/// What is known of a text besides its words.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub role: Role,
    /// The tool that it came from or describes.
    pub tool: Option<&'a str>,
    /// Whether it is a string of a tool's definition.
    pub is_definition: bool,
}

impl Entries {
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.rules.iter().chain([&self.classifier])
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.rules.iter_mut().chain([&mut self.classifier])
    }
}

impl Index<EntryId> for Entries {
    type Output = Entry;

    fn index(&self, id: EntryId) -> &Entry {
        match id {
            EntryId::Rule(index) => &self.rules[index],
            EntryId::Classifier => &self.classifier,
        }
    }
}

pub fn entries(built_in: &BuiltIn, settings: &Settings) -> Result<Entries, Problem> {
    let detect = &settings.detect;
    let optional: BTreeSet<_> = built_in.rules.iter().filter_map(|rule| rule.optional_pack).collect();
    if let Some(name) = detect.packs.iter().find(|name| !optional.contains(name.as_str())) {
        return Err(Problem::at(name, unknown("pack", name, optional)));
    }
    let mut entries = Vec::new();
    for BuiltInRule { rule, optional_pack, definitions_only } in &built_in.rules {
        let mut entry = Entry::new(rule, EntryKind::Pack, settings);
        entry.definitions_only = *definitions_only;
        entry.enabled &= optional_pack.is_none_or(|pack| detect.packs.iter().any(|name| name == pack));
        if rule.applies_to.is_some() {
            // What is an attack in a user's turn is one in any other turn that the policy distrusts.
            let like_user = entry.roles.contains(&Role::User);
            entry.roles.extend([Role::System, Role::Assistant].into_iter().filter(|_| like_user));
            entry.roles.retain(|&role| is_reply(role) || detect.roles.contains(&role));
        }
        entries.push(entry);
    }
    for rule in &settings.rules {
        if rule.id.trim().is_empty() {
            return Err(problem(rule, "its `id` is empty"));
        }
        if rule.applies_to.as_ref().is_some_and(Vec::is_empty) {
            return Err(problem(rule, "`applies_to` is empty, so it would never run"));
        }
        entries.push(Entry::new(rule, EntryKind::Operator, settings));
    }
    let mut entries = Entries { rules: entries, classifier: Entry::classifier(settings) };
    let mut ids = BTreeSet::new();
    if let Some(Entry { info, .. }) = entries.iter().find(|entry| !ids.insert(entry.info.id.clone())) {
        let message =
            format!("two rules have the id `{}`; change a built-in rule with [[overrides]]", info.id);
        return Err(Problem::at(&info.id, message));
    }
    settings.overrides.iter().try_for_each(|change| apply(change, &mut entries))?;
    Ok(entries)
}

fn apply(change: &Override, entries: &mut Entries) -> Result<(), Problem> {
    let (kind, name, name_of): (_, _, fn(&RuleInfo) -> &str) = match (&change.rule, &change.category) {
        (Some(id), None) => ("rule", id, |info| &info.id),
        (None, Some(category)) => ("category", category, |info| &info.category),
        (id, _) => {
            let near = id.as_deref().unwrap_or("overrides");
            return Err(Problem::at(near, "an override needs either `rule` or `category`"));
        }
    };
    let known: BTreeSet<_> = entries.iter().map(|entry| name_of(&entry.info)).collect();
    if !known.contains(name.as_str()) {
        return Err(Problem::at(name, unknown(kind, name, known)));
    }
    for entry in entries.iter_mut().filter(|entry| name_of(&entry.info) == name) {
        let info = Arc::make_mut(&mut entry.info);
        info.action = change.action.or(info.action);
        info.severity = change.severity.unwrap_or(info.severity);
        info.mode = change.mode.unwrap_or(info.mode);
        info.judge = change.judge.unwrap_or(info.judge);
        entry.severity_set |= change.severity.is_some();
        entry.enabled = change.enabled.unwrap_or(entry.enabled);
        if let Some(roles) = &change.applies_to {
            entry.roles.clone_from(roles);
        }
        entry.roles.retain(|role| !change.except_roles.contains(role));
        entry.except_tools.extend(change.except_tools.iter().map(|tool| WildMatch::new(tool)));
    }
    Ok(())
}

impl Entry {
    fn new(rule: &Rule, kind: EntryKind, settings: &Settings) -> Self {
        let Rule { severity, action, mode, judge, lockout, .. } = *rule;
        let (id, category) = (rule.id.clone(), rule.category.clone());
        let label = rule.label.clone().unwrap_or_else(|| id.clone());
        Self {
            info: Arc::new(RuleInfo { id, category, label, severity, action, mode, judge, lockout }),
            kind,
            severity_set: false,
            definitions_only: false,
            enabled: rule.strictness <= settings.detect.strictness,
            roles: rule.applies_to.as_ref().unwrap_or(&settings.detect.roles).clone(),
            tools: rule.tools.iter().map(|tool| WildMatch::new(tool)).collect(),
            except_tools: Vec::new(),
        }
    }

    fn classifier(settings: &Settings) -> Self {
        let info = RuleInfo {
            id: CLASSIFIER.into(),
            category: CLASSIFIER.into(),
            label: "likely prompt injection".into(),
            severity: Severity::High,
            action: None,
            mode: Mode::Enforce,
            judge: false,
            lockout: false,
        };
        Self {
            info: Arc::new(info),
            kind: EntryKind::Classifier,
            severity_set: false,
            definitions_only: false,
            enabled: settings.detect.classifier,
            roles: settings.detect.roles.clone(),
            tools: Vec::new(),
            except_tools: Vec::new(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.enabled && self.info.action != Some(Action::Off)
    }

    /// Whether the rule scans any text of this role in a request.
    pub fn reads(&self, role: Role) -> bool {
        self.is_on() && !is_reply(role) && self.roles.contains(&role)
    }

    pub fn applies(&self, Subject { role, tool, is_definition }: Subject) -> bool {
        let listed =
            |tools: &[WildMatch]| tool.is_some_and(|tool| tools.iter().any(|name| name.matches(tool)));
        self.reads(role)
            && (is_definition || !self.definitions_only)
            && (self.tools.is_empty() || listed(&self.tools))
            && !listed(&self.except_tools)
    }

    /// Whether replies are all that the rule reads.
    pub fn is_for_replies(&self) -> bool {
        !self.roles.is_empty() && self.roles.iter().copied().all(is_reply)
    }

    /// The rule as a regex over raw text.
    pub fn raw_pattern(&self, rule: &Rule) -> Result<String, Problem> {
        let source = source(rule)?;
        Ok(if self.kind == EntryKind::Pack { for_raw_text(&source) } else { source })
    }

    pub fn for_replies(&self, rule: &Rule) -> Result<Option<ReplyRule>, Problem> {
        let roles: Vec<_> = self.roles.iter().copied().filter(|&role| is_reply(role)).collect();
        if !self.is_on() || roles.is_empty() {
            return Ok(None);
        }
        Ok(Some(ReplyRule {
            info: self.info.clone(),
            pattern: self.raw_pattern(rule)?,
            roles,
            tools: rule.tools.clone(),
            except_tools: self.except_tools.iter().map(WildMatch::pattern).collect(),
        }))
    }
}

fn is_reply(role: Role) -> bool {
    matches!(role, Role::Output | Role::Arguments)
}
