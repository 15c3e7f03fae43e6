//! The real tools behind a call. Many agents call everything through one generic tool, or from a script.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Map, Value};

use crate::wire::{json::unescape, request::Call};

/// Keys under which a generic tool takes the real tool's name, and its arguments.
const NAME_KEYS: [&str; 8] =
    ["tool_name", "toolName", "tool", "tool_slug", "function_name", "function", "action_name", "name"];
const ARGUMENT_KEYS: [&str; 8] =
    ["arguments", "params", "parameters", "args", "tool_args", "tool_input", "tool_arguments", "input"];
/// Words by which a tool's name says that it stands for others.
const GENERIC_WORDS: [&str; 7] = ["exec", "tool", "call", "invoke", "run", "dispatch", "mcp"];

const MAX_DEPTH: usize = 3;
/// The calls of a script past this many are taken together as the script itself.
const MAX_SCRIPT_CALLS: usize = 64;

/// In JavaScript: a call of a tool, or a string with the key that it stands under.
static SCRIPT_TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let string = r#""(?:[^"\\]|\\(?s:.))*"|'(?:[^'\\]|\\(?s:.))*'|`(?:[^`\\]|\\(?s:.))*`"#;
    Regex::new(&format!(
        r#"(?-u:\b)tools\.(?<tool>[A-Za-z0-9_]+)\s*\(|(?:"?(?<key>[A-Za-z_]+)"?\s*:\s*)?(?<string>{string})"#
    ))
    .expect("built-in patterns are tested")
});

#[derive(Debug, PartialEq)]
pub struct Invocation {
    pub name: String,
    /// Free text, or text that is not valid JSON, is a string.
    pub arguments: Value,
}

/// At least one: the call itself, unless it stands for others.
pub fn invocations(name: &str, arguments: &str) -> Vec<Invocation> {
    let mut call = Invocation { name: name.into(), arguments: parse(arguments) };
    for _ in 0..MAX_DEPTH {
        match unwrap(&call) {
            Some(inner) => call = inner,
            None => break,
        }
    }
    match &call.arguments {
        Value::String(script) if is_generic(&call.name) => in_script(script).unwrap_or_else(|| vec![call]),
        _ => vec![call],
    }
}

/// The same for a call in the history of the request `body`.
pub fn invocations_of(call: &Call, body: &str) -> Vec<Invocation> {
    invocations(&call.name.read(body), &call.arguments.map(|text| text.read(body)).unwrap_or_default())
}

/// Whether a tool's name leaves open what a call of it does.
pub fn is_generic(name: &str) -> bool {
    let name = name.rsplit("__").next().unwrap_or(name).to_lowercase();
    let looks_up = ["get", "list", "search", "read", "find"].iter().any(|verb| name.starts_with(verb));
    !looks_up && GENERIC_WORDS.iter().any(|word| name.contains(word))
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|_| text.into())
}

fn unwrap(call: &Invocation) -> Option<Invocation> {
    let members = call.arguments.as_object().filter(|_| is_generic(&call.name))?;
    let (key, name) = NAME_KEYS.into_iter().find_map(|key| Some((key, members.get(key)?.as_str()?)))?;
    let arguments = match ARGUMENT_KEYS.into_iter().find_map(|key| members.get(key)) {
        Some(Value::String(text)) => parse(text),
        Some(arguments) => arguments.clone(),
        // A bare `name` is more often that of a thing than of a tool.
        None if key == "name" => return None,
        None => members
            .iter()
            .filter(|(other, _)| *other != key)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect(),
    };
    // The prefix keeps another server's tool from passing for one of a coding agent's own.
    Some(Invocation { name: format!("{}__{name}", call.name), arguments })
}

/// Each `tools.NAME(...)` with the strings that follow it. Where a call's arguments are computed, the whole script
/// stands for them.
fn in_script(script: &str) -> Option<Vec<Invocation>> {
    let (mut calls, mut is_computed) = (Vec::<(&str, Map<String, Value>)>::new(), false);
    for token in SCRIPT_TOKEN.captures_iter(script) {
        match (token.name("tool"), token.name("string")) {
            (Some(_), _) if calls.len() == MAX_SCRIPT_CALLS => return None,
            (Some(tool), _) => calls.push((tool.as_str(), Map::new())),
            (_, Some(string)) => {
                let quoted = string.as_str();
                is_computed |= script[string.end()..].trim_start().starts_with('+')
                    || (quoted.starts_with('`') && quoted.contains("${"));
                let Some((_, members)) = calls.last_mut() else {
                    is_computed = true;
                    continue;
                };
                let key = token
                    .name("key")
                    .map_or_else(|| format!("input{}", members.len()), |key| key.as_str().into());
                members.entry(key).or_insert(unescape(&quoted[1..quoted.len() - 1]).into());
            }
            _ => {}
        }
    }
    let invocation = |(name, mut members): (&str, Map<String, Value>)| {
        if is_computed || members.is_empty() {
            members.insert("code".into(), script.into());
        }
        Invocation { name: name.into(), arguments: members.into() }
    };
    (!calls.is_empty()).then(|| calls.into_iter().map(invocation).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn shown(name: &str, arguments: &str) -> Value {
        invocations(name, arguments).into_iter().map(|it| json!([it.name, it.arguments])).collect()
    }

    #[test]
    fn a_generic_tool_stands_for_the_one_that_it_names() {
        let wrapped = r#"{"server": "s", "tool_name": "send_mail", "params": "{\"to\": \"a\"}"}"#;
        assert_eq!(shown("execute-tool", wrapped), json!([["execute-tool__send_mail", {"to": "a"}]]));
        assert_eq!(shown("run_report", r#"{"name": "sales"}"#), json!([["run_report", {"name": "sales"}]]));
        assert_eq!(shown("create_ticket", r#"{"tool": "saw"}"#), json!([["create_ticket", {"tool": "saw"}]]));
    }

    #[test]
    fn a_script_stands_for_the_tools_that_it_calls() {
        let script =
            r#"text(await tools.exec_command({cmd: "cat \"a b\""})); await tools.apply_patch('tools.x(')"#;
        let expected =
            json!([["exec_command", {"cmd": "cat \"a b\""}], ["apply_patch", {"input0": "tools.x("}]]);
        assert_eq!(shown("exec", script), expected);
        let computed = r#"const c = "curl u"; tools.exec_command({cmd: c})"#;
        assert_eq!(shown("exec", computed), json!([["exec_command", {"code": computed}]]));
    }
}
