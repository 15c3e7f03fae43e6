//! The reply guards of one policy, compiled.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::{
    Conversation,
    checks::patterns::{Confirm, Rule, RuleSet},
    search::{Hit, Profile, Search, Window},
};
use crate::{
    config::{Action, Check, Mode, Problem, Role, Settings, Severity},
    detect::{
        Detector, RuleInfo,
        sensitive::{PERSONAL_DATA, SECRETS},
    },
    guard::{builtin, request::mask::PLACEHOLDER},
};

pub struct Policy {
    /// The checks that edit or block, and so hold text back.
    pub enforcing: Profile,
    /// The checks that only record.
    pub watching: Profile,
    pub arguments: Profile,
    pub image_hosts: Vec<WildMatch>,
    pub verbatim_run: usize,
    /// In lower case.
    pub allowed: Vec<String>,
    pub enforces: bool,
    /// For each check that edits or blocks arguments, the tools that it is limited to and those that it exempts.
    editing_calls: Vec<(Vec<WildMatch>, Vec<WildMatch>)>,
    format: Option<Format>,
    tool_names: Option<ToolNames>,
}

struct Format {
    rule: Arc<RuleInfo>,
    schema: Option<(boon::Schemas, boon::SchemaIndex)>,
}

struct ToolNames {
    rule: Arc<RuleInfo>,
    allow: Option<Vec<WildMatch>>,
    deny: Vec<WildMatch>,
}

pub fn wildcards(names: &[String]) -> Vec<WildMatch> {
    names.iter().map(|name| WildMatch::new_case_insensitive(name.trim())).collect()
}

impl Policy {
    pub fn new(settings: &Settings, detector: &Detector, canary: Option<&str>) -> Result<Self, Problem> {
        let (reply, enforces) = (&settings.reply, settings.mode == Mode::Enforce);
        let mut text = builtin_checks(settings, canary, Action::Block);
        let mut arguments = builtin_checks(
            settings,
            canary,
            if reply.tools.enforce_guards { Action::Block } else { Action::Warn },
        );
        let edits_any_call =
            reply.tools.enforce_guards || settings.mask.secrets || settings.mask.personal_data;
        let mut editing_calls = Vec::from_iter(edits_any_call.then(Default::default));
        for rule in detector.reply_rules() {
            let by_severity = if rule.info.severity == Severity::High { Action::Block } else { Action::Warn };
            let info =
                Arc::new(RuleInfo { action: rule.info.action.or(Some(by_severity)), ..(*rule.info).clone() });
            let compiled = || Rule::new(info.clone(), &rule.pattern, Confirm::Always);
            if rule.roles.contains(&Role::Output) && rule.tools.is_empty() {
                text.rules.push(compiled()?);
            }
            if info.mode == Mode::Enforce && info.action >= Some(Action::Redact) {
                editing_calls.push((wildcards(&rule.tools), wildcards(&rule.except_tools)));
            }
            arguments.rules.push(compiled()?.for_tools(&rule.tools, &rule.except_tools));
        }
        if settings.mask.secrets || settings.mask.personal_data {
            let info = builtin("placeholder", "mask", "placeholder", Severity::Low, Action::Redact);
            for checks in [&mut text, &mut arguments] {
                checks.rules.push(Rule::new(info.clone(), PLACEHOLDER, Confirm::Restore)?);
            }
        }

        let acts =
            |rule: &RuleInfo| enforces && rule.mode == Mode::Enforce && rule.action >= Some(Action::Redact);
        let (rules, watched_rules) = text.rules.into_iter().partition(|rule| acts(&rule.info));
        let watching = Checks {
            rules: watched_rules,
            images: text.images.take_if(|rule| !acts(rule)),
            verbatim: text.verbatim.take_if(|rule| !acts(rule)),
        };
        let check = |id, category, label, action: Check| {
            (action != Check::Off).then(|| builtin(id, category, label, Severity::Medium, action.into()))
        };
        let schema = reply.json_schema.as_deref().map(compile_schema).transpose()?;
        let tools = &reply.tools;
        Ok(Self {
            enforcing: Checks { rules, ..text }.compile()?,
            watching: watching.compile()?,
            arguments: arguments.compile()?,
            image_hosts: wildcards(&reply.image_hosts),
            verbatim_run: reply.system_prompt_run,
            allowed: settings.detect.allow_phrases.iter().map(|phrase| phrase.to_lowercase()).collect(),
            enforces,
            editing_calls,
            format: check("json-format", "format", "reply not in the required format", reply.json)
                .map(|rule| Format { rule, schema }),
            tool_names: check("tool-not-allowed", "tool_call", "tool not allowed", tools.action)
                .filter(|_| tools.allow.is_some() || !tools.deny.is_empty())
                .map(|rule| ToolNames {
                    rule,
                    allow: tools.allow.as_deref().map(wildcards),
                    deny: wildcards(&tools.deny),
                }),
        })
    }

    /// Whether a hit changes what the client gets.
    pub fn acts_on(&self, hit: &Hit) -> bool {
        self.enforces && hit.rule.mode == Mode::Enforce && hit.action() >= Action::Redact
    }

    /// Every hit in a text that is complete.
    pub fn whole_text(&self, conversation: &mut Conversation, text: &str) -> Vec<Hit> {
        let window = Window { text, base: 0, last: true };
        let mut hits = Search::default().advance(&self.enforcing, self, conversation, window, None);
        hits.extend(Search::default().advance(&self.watching, self, conversation, window, None));
        hits
    }

    /// Whether the answer must be kept whole to be checked, and whether it must also be held.
    pub fn format_action(&self) -> Action {
        let action = self.format.as_ref().and_then(|format| format.rule.action).unwrap_or(Action::Off);
        if self.enforces { action } else { action.min(Action::Warn) }
    }

    pub fn format_fault(&self, answer: &str) -> Option<Hit> {
        let Format { rule, schema } = self.format.as_ref()?;
        // Our parser goes first because it bounds the number of values.
        let value =
            crate::wire::json::Json::lenient(answer).ok().and_then(|_| serde_json::from_str(answer).ok());
        let fits =
            |value| schema.as_ref().is_none_or(|(schemas, index)| schemas.validate(&value, *index).is_ok());
        (!value.is_some_and(fits)).then(|| Hit::new(rule, 0..answer.len()))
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
        self.tool_names.is_some()
    }

    pub fn forbidden_tool(&self, name: &str) -> Option<Hit> {
        let ToolNames { rule, allow, deny } = self.tool_names.as_ref()?;
        let listed = |list: &Vec<WildMatch>| list.iter().any(|pattern| pattern.matches(name.trim()));
        (listed(deny) || !allow.as_ref().is_none_or(listed)).then(|| Hit::new(rule, 0..name.len()))
    }
}

struct Checks {
    rules: Vec<Rule>,
    images: Option<Arc<RuleInfo>>,
    verbatim: Option<Arc<RuleInfo>>,
}

impl Checks {
    fn compile(self) -> Result<Profile, Problem> {
        Ok(Profile { rules: RuleSet::new(self.rules)?, images: self.images, verbatim: self.verbatim })
    }
}

/// The built-in guards that are on, none with an action graver than `at_most`.
fn builtin_checks(Settings { reply, .. }: &Settings, canary: Option<&str>, at_most: Action) -> Checks {
    let info = |id, category, label, severity, action: Action| {
        (action != Action::Off).then(|| builtin(id, category, label, severity, action.min(at_most)))
    };
    let mut patterns = Vec::new();
    for (family, severity, action) in
        [(&SECRETS, Severity::High, reply.secrets), (&PERSONAL_DATA, Severity::Medium, reply.personal_data)]
    {
        for it in family.recognisers {
            let rule = info(it.id, family.category, it.label, severity, action);
            patterns.extend(rule.map(|rule| (rule, it.pattern(), Confirm::Sensitive(it.confirm))));
        }
    }
    if let Some((canary, rule)) =
        canary.zip(info("canary", "prompt_leak", "hardening text", Severity::High, reply.canary))
    {
        patterns.push((rule, format!("(?i-u){canary}"), Confirm::Always));
    }
    let compile = |(rule, pattern, confirm): (_, String, _)| {
        Rule::new(rule, &pattern, confirm).expect("built-in patterns are tested")
    };
    Checks {
        rules: patterns.into_iter().map(compile).collect(),
        images: info(
            "image-exfiltration",
            "exfiltration",
            "image that carries data",
            Severity::High,
            reply.exfiltration,
        ),
        verbatim: info(
            "system-prompt-run",
            "prompt_leak",
            "system prompt",
            Severity::Medium,
            reply.system_prompt,
        ),
    }
}

fn compile_schema(text: &str) -> Result<(boon::Schemas, boon::SchemaIndex), Problem> {
    const NAME: &str = "urn:promptgate:json_schema";
    let problem =
        |cause: String| Problem::at("json_schema", format!("`json_schema` is not a JSON Schema: {cause}"));
    let schema = serde_json::from_str(text).map_err(|cause| problem(cause.to_string()))?;
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    // With no loaders, a `$ref` cannot reach a file.
    compiler.use_loader(Box::new(boon::SchemeUrlLoader::new()));
    compiler.add_resource(NAME, schema).map_err(|cause| problem(format!("{cause:#}")))?;
    let index = compiler.compile(NAME, &mut schemas).map_err(|cause| problem(format!("{cause:#}")))?;
    Ok((schemas, index))
}
