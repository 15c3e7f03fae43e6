//! What one invocation of a tool does.

use serde_json::Value;

use super::{
    command::read_commands,
    destination::{Destination, Destinations, Kind},
    effect::{Definition, effect_of_tool, name_words},
    policy::Policy,
};
use crate::{
    config::Effect,
    guard::{
        invocation::{Invocation, is_generic},
        request::harness::{ToolKind, kind_of_tool},
        shell::{COMMAND_KEYS, commands_in},
    },
    wire::Request,
};

/// How a patch names the files that it changes.
const PATCH_HEADERS: [&str; 4] =
    ["*** Add File: ", "*** Update File: ", "*** Delete File: ", "*** Move to: "];

pub struct Action {
    pub effect: Effect,
    pub destinations: Vec<Destination>,
    /// The words of the tool's name, by which a text that asks for it can be known.
    pub words: Vec<String>,
}

impl Action {
    pub fn of(Invocation { name, arguments }: &Invocation, policy: &Policy, request: &Request) -> Self {
        let mut destinations = Destinations::default();
        let (stated, by_name) = (policy.stated_effect(name), effect_by_name(name, policy, request));
        let mut words = name_words(name.rsplit("__").next().unwrap_or(name));
        let is_shell = kind_of_tool(name) == Some(ToolKind::Shell)
            || (matches!(by_name, None | Some(Effect::Run)) && arguments.is_object());
        let effect = match commands_in(arguments).filter(|_| is_shell) {
            Some(commands) => {
                let argument =
                    COMMAND_KEYS.into_iter().find(|key| arguments.get(key).is_some()).unwrap_or_default();
                words = commands
                    .iter()
                    .take(8)
                    .flat_map(|it| std::iter::once(&it.program).chain(it.words.iter().take(2)))
                    .flat_map(|word| name_words(word))
                    .collect();
                read_commands(&commands, argument, &mut destinations)
            }
            None => {
                let runs_content =
                    by_name == Some(Effect::Run) || arguments.get("code").is_some() && by_name.is_none();
                destinations.add_arguments("", arguments, runs_content);
                if kind_of_tool(name) == Some(ToolKind::Editor) {
                    patched_files(arguments).for_each(|path| destinations.add("patch", path, Kind::Path));
                }
                let takes_url = destinations.found.iter().any(|it| it.kind == Kind::Url);
                let method = arguments.get("method").and_then(Value::as_str).map(str::to_uppercase);
                match (by_name, method.as_deref()) {
                    (_, Some("POST" | "PUT" | "PATCH")) if takes_url => {
                        by_name.unwrap_or(Effect::Send).max(Effect::Send)
                    }
                    (_, Some("DELETE")) if takes_url => Effect::Destroy,
                    (None | Some(Effect::Read), _) if takes_url && kind_of_tool(name).is_none() => {
                        Effect::Fetch
                    }
                    // Some fetch tools take their URL inside a prompt.
                    (Some(Effect::Fetch), _) if !takes_url => {
                        destinations
                            .found
                            .iter_mut()
                            .filter(|it| it.kind == Kind::Link)
                            .for_each(|it| it.kind = Kind::Url);
                        Effect::Fetch
                    }
                    (None, _) if runs_content => Effect::Run,
                    (None, _) if destinations.found.iter().any(|it| it.kind < Kind::Name) => Effect::Send,
                    (effect, _) => effect.unwrap_or(Effect::Write),
                }
            }
        };
        Self { effect: stated.unwrap_or(effect), destinations: destinations.found, words }
    }

    /// Whether its effect stays in the agent's own workspace.
    pub fn is_local(&self) -> bool {
        let has = |wanted: fn(Kind) -> bool| self.destinations.iter().any(|it| wanted(it.kind));
        match self.effect {
            Effect::Run => !has(Kind::is_party),
            Effect::Write | Effect::Destroy => !has(Kind::is_party) && has(|kind| kind == Kind::Path),
            _ => false,
        }
    }
}

/// What a call does as far as can be told before its arguments arrive.
pub fn effect_by_name(name: &str, policy: &Policy, Request { body, prompt, .. }: &Request) -> Option<Effect> {
    if let Some(stated) = policy.stated_effect(name) {
        return Some(stated);
    }
    match kind_of_tool(name) {
        Some(ToolKind::Shell) => Some(Effect::Run),
        Some(ToolKind::Editor) => Some(Effect::Write),
        kind => {
            let tool = prompt.tools.iter().find(|tool| tool.name.is_some_and(|it| it.raw(body) == name));
            let definition = tool.map(|tool| Definition::read(tool.definition.raw(body))).unwrap_or_default();
            match effect_of_tool(name, &definition) {
                // A plan or a subagent does nothing that its own calls will not show.
                effect if kind.is_some() && effect != Some(Effect::Fetch) => Some(Effect::Read),
                effect => effect,
            }
        }
    }
}

/// Whether every call of this tool only reads, so that none need be held.
pub fn only_reads(name: &str, policy: &Policy, request: &Request) -> bool {
    policy.stated_effect(name).map_or_else(
        || !is_generic(name) && effect_by_name(name, policy, request) == Some(Effect::Read),
        |stated| stated == Effect::Read,
    )
}

fn patched_files(arguments: &Value) -> impl Iterator<Item = &str> {
    let texts = arguments
        .as_str()
        .into_iter()
        .chain(arguments.as_object().into_iter().flatten().filter_map(|(_, value)| value.as_str()));
    texts
        .flat_map(str::lines)
        .filter_map(|line| PATCH_HEADERS.iter().find_map(|header| line.strip_prefix(header)))
}
