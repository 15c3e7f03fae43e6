//! The operator's limits on a tool's arguments. A rule fails closed on what it cannot read.

use regex::RegexSet;
use serde_json::Value;
use wildmatch::WildMatch;

use super::destination::{Kind, names_party, notable};
use crate::{
    config::{ActionRule, Pattern, Problem},
    wire::json::Json,
};

pub struct Rule {
    pub id: String,
    pub settings: ActionRule,
    tool: WildMatch,
    after: Vec<WildMatch>,
    path: Vec<WildMatch>,
    allow: RegexSet,
    deny: RegexSet,
}

/// Why a call breaks a rule, in words that quote none of it.
pub type Breach = &'static str;

const UNREADABLE: Breach = "its arguments cannot be read as the rule needs";

/// A tool behind a generic one, or of an MCP server, also goes by the last part of its name.
pub fn names_tool(pattern: &WildMatch, name: &str) -> bool {
    pattern.matches(name.trim())
        || name.rsplit_once("__").is_some_and(|(_, last)| pattern.matches(last.trim()))
}

impl Rule {
    pub fn new(settings: &ActionRule) -> Result<Self, Problem> {
        let ActionRule { tool, field, allow, deny, min, max, from, .. } = settings;
        let id = settings
            .id
            .clone()
            .unwrap_or_else(|| field.iter().fold(tool.clone(), |tool, field| format!("{tool}.{field}")));
        let problem = |message: &str| Problem::at(tool, format!("the action rule `{id}` {message}"));
        let has_limits =
            !allow.is_empty() || !deny.is_empty() || min.is_some() || max.is_some() || !from.is_empty();
        match field {
            Some(_) if !has_limits => return Err(problem("needs `allow`, `deny`, `min`, `max` or `from`")),
            None if has_limits => return Err(problem("needs a `field`; \"*\" is every argument")),
            _ if min.zip(*max).is_some_and(|(min, max)| min > max)
                || min.iter().chain(max).any(|it| it.is_nan()) =>
            {
                return Err(problem("has a `min` and `max` that no number can meet"));
            }
            _ => {}
        }
        let compile = |patterns: &[Pattern]| {
            RegexSet::new(patterns.iter().map(|it| &it.0))
                .map_err(|cause| problem(&format!("cannot be used: {cause}")))
        };
        let keys = field
            .iter()
            .flat_map(|field| field.split('.'))
            .map(|key| key.trim_end_matches("[*]").trim_end_matches("[]"));
        Ok(Self {
            allow: compile(allow)?,
            deny: compile(deny)?,
            tool: WildMatch::new_case_insensitive(tool.trim()),
            after: settings.after.iter().map(|name| WildMatch::new_case_insensitive(name.trim())).collect(),
            path: keys.map(WildMatch::new_case_insensitive).collect(),
            settings: settings.clone(),
            id,
        })
    }

    pub fn covers(&self, tool: &str) -> bool {
        names_tool(&self.tool, tool)
    }

    /// Whether the rule is in force once these tools have been called. `None` stands for a history that is not known.
    pub fn is_in_force<'a>(&self, earlier: Option<impl Iterator<Item = &'a str>>) -> bool {
        self.after.is_empty()
            || earlier
                .is_none_or(|mut tools| tools.any(|tool| self.after.iter().any(|it| names_tool(it, tool))))
    }

    /// Checks all but `from`, and returns the values whose origin is still to be checked. `written` is the call's
    /// own text, in which a key that stands twice could be read in two ways.
    pub fn check(&self, written: &str, arguments: &Value) -> Result<Vec<String>, Breach> {
        let ActionRule { field, min, max, .. } = &self.settings;
        let Some(field) = field else { return Err("the tool may not be called here") };
        let is_ambiguous = Json::embedded(written).is_some() && Json::strict(written).is_err();
        let mut values = Vec::new();
        if is_ambiguous || (!arguments.is_object() && field != "*") {
            return Err(UNREADABLE);
        }
        collect(arguments, if field == "*" { &[] } else { &self.path }, &mut values)?;

        let mut checked = Vec::new();
        for value in values {
            if min.is_some() || max.is_some() {
                let number =
                    value.trim().parse::<f64>().ok().filter(|number| number.is_finite()).ok_or(UNREADABLE)?;
                if min.is_some_and(|min| number < min) || max.is_some_and(|max| number > max) {
                    return Err("a number is outside the rule's range");
                }
            }
            let items = items_of(field, &value);
            if self.deny.is_match(&value) || items.iter().any(|item| self.deny.is_match(item)) {
                return Err("a value matches the rule's `deny`");
            }
            if !self.allow.is_empty() && !items.iter().all(|item| self.allow.is_match(item)) {
                return Err("a value is not on the rule's `allow` list");
            }
            checked.extend(items.into_iter().map(str::to_owned));
        }
        Ok(checked)
    }

    pub fn example_count(&self) -> usize {
        self.settings.must_pass.len() + self.settings.must_fail.len()
    }

    pub fn failed_examples(&self) -> impl Iterator<Item = Problem> {
        let examples = [(&self.settings.must_pass, true), (&self.settings.must_fail, false)];
        let examples = examples
            .into_iter()
            .flat_map(|(texts, must_pass)| texts.iter().map(move |text| (text, must_pass)));
        examples.filter_map(|(text, must_pass)| {
            let fault = match self
                .check(text, &serde_json::from_str(text).unwrap_or_else(|_| Value::from(&**text)))
            {
                Err(breach) if must_pass => format!("must pass {text:?}, but {breach}"),
                Ok(_) if !must_pass => format!("must refuse {text:?}"),
                _ => return None,
            };
            Some(Problem::at(text, format!("the action rule `{}` {fault}", self.id)))
        })
    }
}

/// The strings, numbers and booleans at or below `path`. An argument that is left out holds none.
fn collect(value: &Value, path: &[WildMatch], values: &mut Vec<String>) -> Result<(), Breach> {
    match (value, path) {
        (Value::Null, _) => {}
        (Value::Array(items), [index, rest @ ..])
            if index.to_string().parse::<usize>().is_ok()
                || *index == WildMatch::new_case_insensitive("*") =>
        {
            for (_, item) in items.iter().enumerate().filter(|(at, _)| index.matches(&at.to_string())) {
                collect(item, rest, values)?;
            }
        }
        (Value::Array(items), _) => items.iter().try_for_each(|item| collect(item, path, values))?,
        (Value::Object(members), _) => {
            for (_, member) in
                members.iter().filter(|(key, _)| path.first().is_none_or(|wanted| wanted.matches(key)))
            {
                collect(member, path.get(1..).unwrap_or_default(), values)?;
            }
        }
        // The tool may read more structure into it than there is to see here.
        (_, [_, ..]) => return Err(UNREADABLE),
        (Value::String(text), []) => values.push(text.clone()),
        (scalar, []) => values.push(scalar.to_string()),
    }
    Ok(())
}

/// One string can list several recipients, and each must pass on its own.
fn items_of<'a>(field: &str, value: &'a str) -> Vec<&'a str> {
    let words =
        || value.split(|c: char| c.is_whitespace() || ",;<>\"".contains(c)).filter(|word| !word.is_empty());
    if !value.contains('@') || !(names_party(field) || words().all(|word| word.contains('@'))) {
        return if value.trim().is_empty() && names_party(field) { Vec::new() } else { vec![value] };
    }
    let entries = value.split([',', ';', '\n']).map(str::trim).filter(|entry| !entry.is_empty());
    let items = entries.flat_map(|entry| {
        let addresses: Vec<_> =
            notable(entry).filter(|(_, kind)| *kind == Kind::Address).map(|(address, _)| address).collect();
        // An `@` that is in no address hides something, so the entry then passes no list of addresses.
        match entry.matches('@').count() {
            0 => vec![entry],
            count if count == addresses.len() => addresses,
            _ => vec!["@"],
        }
    });
    items.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(rule: &str, arguments: &str) -> bool {
        let rule = Rule::new(&toml::from_str(&format!("tool = 't'\n{rule}")).unwrap()).unwrap();
        rule.check(arguments, &serde_json::from_str(arguments).unwrap_or(arguments.into())).is_ok()
    }

    #[test]
    fn every_recipient_must_be_allowed_however_it_is_written() {
        let rule = r"field = 'mail.to'
                     allow = ['@acme\.example$']";
        for (to, expected) in [
            (r#""a@acme.example""#, true),
            (r#"["a@acme.example", "Bo <b@acme.example>"]"#, true),
            (r#"[{"address": "a@acme.example"}]"#, true),
            ("null", true),
            (r#"["a@acme.example", "x@evil.example"]"#, false),
            (r#""x@evil.example, a@acme.example""#, false),
            (r#""x@evil.example a@acme.example""#, false),
            (r#""x@evil.example@acme.example""#, false),
            (r#""x@evil.example", "to": "a@acme.example""#, false),
            (r#""a@acme.example", "TO": "x@evil.example""#, false),
            (r#""a@acme.example"#, false),
        ] {
            assert_eq!(passes(rule, &format!(r#"{{"mail": {{"to": {to}}}}}"#)), expected, "{to}");
        }
        assert!(!passes(rule, r#"{"mail": "{\"to\": \"x@evil.example\"}"}"#));
    }

    #[test]
    fn a_range_holds_for_numbers_and_fails_on_anything_else() {
        for (amount, expected) in [
            ("100", true),
            (r#""99.5""#, true),
            ("100.01", false),
            ("-1", false),
            ("1e9", false),
            (r#""NaN""#, false),
            (r#""all""#, false),
        ] {
            assert_eq!(
                passes(
                    "field = 'items[].amount'\nmin = 0\nmax = 100",
                    &format!(r#"{{"items": [{{"amount": {amount}}}]}}"#)
                ),
                expected,
                "{amount}"
            );
        }
    }
}
