//! The regex checks on a reply: sensitive values, the canary, placeholders and operators' rules.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::{
    check::{Purpose, Reply, ReplyCheck, Setup, wildcards},
    matched::{MAX_MATCHES, Match},
};
use crate::{
    config::{Action, Problem, Role, Severity},
    detect::{
        RuleInfo,
        sensitive::{
            PERSONAL_DATA, PLACEHOLDER, SECRETS,
            decoded::Tail,
            pattern_set::{Expression, Located, PatternSet, SetProgress, Spelling, Wanted},
        },
    },
    guard::findings::builtin,
};

/// How far before a value the start of its URL is sought.
const MAX_URL: usize = 3_000;

pub struct Patterns {
    set: PatternSet,
    /// One for each expression of the set.
    rules: Vec<Rule>,
    image_hosts: Vec<WildMatch>,
}

struct Rule {
    info: Arc<RuleInfo>,
    condition: Condition,
}

/// What makes a match count.
enum Condition {
    Always,
    /// That the user did not type the value.
    NotTyped,
    /// That it is a placeholder of this request, which is then restored.
    Placeholder,
    /// In a call's arguments, that the rule covers the tool.
    Tool {
        only: Vec<WildMatch>,
        except: Vec<WildMatch>,
    },
}

impl ReplyCheck for Patterns {
    type State = SetProgress;

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let mut checks = Vec::new();
        for (rules, spelling) in
            [(operators_rules(setup)?, Spelling::AsWritten), (built_in(setup), Spelling::Plain)]
        {
            let (rules, expressions): (Vec<Rule>, _) = rules.into_iter().unzip();
            let (Some(last), set) = (rules.last(), PatternSet::new(expressions, spelling)) else { continue };
            // The built-in patterns cannot fail, and only every reply's path is worth start-up time.
            if spelling == Spelling::AsWritten || setup.purpose == Purpose::Enforcing {
                let too_large =
                    |cause| Problem::at(&last.info.id, format!("the reply rules are too large: {cause}"));
                set.compile().map_err(too_large)?;
            }
            checks.push(Self { set, rules, image_hosts: wildcards(&setup.settings.reply.image_hosts) });
        }
        Ok(checks)
    }

    fn advance(&self, progress: &mut SetProgress, text: Tail, reply: &mut Reply) -> usize {
        let Reply { conversation, tool, matches } = reply;
        let mut counts = |index: usize, value: &str| match &self.rules[index].condition {
            Condition::Always => true,
            Condition::NotTyped => !conversation.user_typed(value),
            Condition::Placeholder => conversation.context.originals.contains_key(value),
            Condition::Tool { only, except } => tool.is_none_or(|tool| {
                let listed = |names: &[WildMatch]| names.iter().any(|name| name.matches(tool));
                (only.is_empty() || listed(only)) && !listed(except)
            }),
        };
        let found = self.set.advance(progress, text, Wanted { filter: &mut counts, limit: MAX_MATCHES });
        // Past the limit the search has stopped, and the caller must see that it has.
        let is_whole = found.len() <= MAX_MATCHES;
        for Located { expression, range, value } in found {
            let Rule { info, condition } = &self.rules[expression];
            let restores = match condition {
                Condition::NotTyped if is_whole => {
                    let is_typed = conversation.user_typed(text.slice(range.clone()));
                    if is_typed || self.signs_listed_image(info, text.before(range.start, MAX_URL)) {
                        continue;
                    }
                    None
                }
                Condition::Placeholder => conversation.context.originals.get(&value).cloned(),
                _ => None,
            };
            matches.push(Match { restores, ..Match::new(info, range) });
        }
        progress.decided
    }
}

impl Patterns {
    /// Whether a signature stands in the query of a URL on one of `image_hosts`, whose images need it to load.
    fn signs_listed_image(&self, rule: &RuleInfo, before: &str) -> bool {
        let word = before.rsplit([' ', '\n', '"', '\'', '(']).next().unwrap_or_default();
        let url = word.rsplit_once("://").map(|(_, url)| url).filter(|url| url.contains('?'));
        let host = url.and_then(|url| url.split(['/', '?', ':']).next());
        matches!(&*rule.id, "secret-signed-url" | "secret-assigned-key")
            && host.is_some_and(|host| self.image_hosts.iter().any(|listed| listed.matches(host)))
    }
}

type Listed = Vec<(Rule, Arc<Expression>)>;

fn built_in(setup: &Setup) -> Listed {
    let (reply, mask, mut rules) = (&setup.settings.reply, &setup.settings.mask, Listed::new());
    let literal = |pattern: &str| Arc::new(Expression::new(pattern).expect("built-in patterns are tested"));
    let families =
        [(&SECRETS, Severity::High, reply.secrets), (&PERSONAL_DATA, Severity::Medium, reply.personal_data)];
    for (family, severity, action) in families.into_iter().filter(|(.., action)| *action != Action::Off) {
        for (format, expression) in family.formats() {
            let info = setup.text_rule(format.id, family.category, format.label, severity, action);
            rules
                .extend(info.map(|info| (Rule { info, condition: Condition::NotTyped }, expression.clone())));
        }
    }
    let canary_rule =
        setup.text_rule("canary", "prompt_leak", "hardening text", Severity::High, reply.canary);
    if let Some((canary, info)) = setup.canary.zip(canary_rule) {
        rules.push((Rule { info, condition: Condition::Always }, literal(&format!("(?i-u){canary}"))));
    }
    let info = builtin("placeholder", "mask", "placeholder", Severity::Low, Action::Redact);
    if (mask.secrets || mask.personal_data) && setup.takes(&info) {
        rules.push((Rule { info, condition: Condition::Placeholder }, literal(PLACEHOLDER)));
    }
    rules
}

fn operators_rules(setup: &Setup) -> Result<Listed, Problem> {
    let mut rules = Listed::new();
    for rule in setup.detector.reply_rules() {
        let by_severity = if rule.info.severity == Severity::High { Action::Block } else { Action::Warn };
        let info =
            Arc::new(RuleInfo { action: rule.info.action.or(Some(by_severity)), ..(*rule.info).clone() });
        let reads_text = rule.roles.contains(&Role::Output) && rule.tools.is_empty();
        if !setup.takes(&info) || !(reads_text || setup.purpose == Purpose::Arguments) {
            continue;
        }
        let expression = Expression::new(&rule.pattern)
            .map_err(|cause| Problem::at(&info.id, format!("bad regex: {cause}")))?;
        let condition =
            Condition::Tool { only: wildcards(&rule.tools), except: wildcards(&rule.except_tools) };
        rules.push((Rule { info, condition }, Arc::new(expression)));
    }
    Ok(rules)
}
