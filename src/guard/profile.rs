//! Which profile a request is served under.

use std::sync::LazyLock;

use http::{HeaderMap, header};
use regex::Regex;

use super::request::harness::{ToolKind, kind_of_tool};
use crate::{
    config::{ProfileChoice, Role, Settings, Shape, Strictness},
    event::Profile,
    wire::Request,
};

/// How coding agents' `User-Agent` and `originator` headers begin.
const AGENT_NAMES: [&str; 14] = [
    "claude-cli/",
    "claude-code/",
    "codex_",
    "codex-",
    "opencode",
    "aider",
    "geminicli/",
    "qwencode/",
    "cline/",
    "roocode/",
    "kilo-code/",
    "charm-crush/",
    "openhands",
    "githubcopilotchat/",
];

/// How much of a system text can hold its opening sentence.
const OPENING_BYTES: usize = 200;

/// Matches from the first byte and stops at any markup, so no document can hold a match.
static AGENT_OPENING: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"(?xi-u) ^ (?: \s | \\n | formatting \x20 re-enabled\. )* (?:
            you \x20 are \x20 (?: claude \x20 code | codex | gemini \x20 cli | opencode | cline | roo | kilo \x20 code | openhands | qwen \x20 code ) \b
          | you \x20 are \x20 [a-z0-9\x20,.'-]{0,80}?
                (?: coding \x20 agent | codex \x20 cli | cli \x20 (?: agent | tool ) [a-z\x20]{0,40} software \x20 engineering )
          | act \x20 as \x20 an \x20 expert \x20 (?: software \x20 developer | code \x20 analyst | architect \x20 engineer ) \b
          | you \x20 are \x20 an \x20 expert \x20 (?: ai \x20 programming \x20 assistant | on \x20 the \x20 ai \x20 coding \x20 tool
                | software \x20 engineer \x20 that \x20 generates \x20 concise )
          | \*briefly\* \x20 summarize \x20 this \x20 partial \x20 conversation \x20 about \x20 programming
        )",
    )
    .expect("built-in patterns are tested")
});

/// What is known of the caller besides the request's body.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub headers: &'a HeaderMap,
    pub is_loopback: bool,
}

/// Picks the profile of each request of one policy.
pub enum ProfilePicker {
    Always(Profile),
    /// `coding` for a coding agent on this machine.
    Recognise,
}

impl ProfilePicker {
    /// A direct caller can forge every sign of an agent. So they count only under a policy that shows no sign
    /// of serving strangers.
    pub fn new(settings: &Settings) -> Self {
        let Settings { callers, detect, rules, shape, scope, .. } = settings;
        let serves_strangers = callers.keys_env.is_some()
            || !callers.trusted_proxies.is_empty()
            || !rules.is_empty()
            || !detect.packs.is_empty()
            || *shape != (Shape { action: shape.action, ..Shape::default() })
            || !scope.keywords.is_empty()
            || scope.description.is_some()
            || detect.strictness > Strictness::Standard;
        match settings.profile {
            ProfileChoice::Coding => Self::Always(Profile::Coding),
            ProfileChoice::Auto if !serves_strangers => Self::Recognise,
            ProfileChoice::Auto | ProfileChoice::Chat => Self::Always(Profile::Chat),
        }
    }

    pub fn pick(&self, client: Client, request: &Request) -> Profile {
        // A reverse proxy on this machine makes every caller look local.
        let is_forwarded = || {
            ["x-forwarded-for", "forwarded", "x-real-ip"]
                .iter()
                .any(|name| client.headers.contains_key(*name))
        };
        let is_agent = || names_agent(client.headers) || has_agent_tools(request) || opens_as_agent(request);
        match self {
            Self::Always(profile) => *profile,
            Self::Recognise if client.is_loopback && is_agent() && !is_forwarded() => Profile::Coding,
            Self::Recognise => Profile::Chat,
        }
    }
}

fn names_agent(headers: &HeaderMap) -> bool {
    let values = [header::USER_AGENT, const { header::HeaderName::from_static("originator") }]
        .into_iter()
        .filter_map(|name| headers.get(name));
    values.map(|value| value.as_bytes()).any(|value| {
        AGENT_NAMES.iter().any(|name| {
            value.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes()))
        })
    })
}

/// A shell and a way to edit files. An app's code interpreter or file search is neither.
fn has_agent_tools(Request { body, prompt, .. }: &Request) -> bool {
    let (mut has_shell, mut has_editor) = (false, false);
    for tool in &prompt.tools {
        let kind = tool.name.and_then(|name| kind_of_tool(name.raw(body)));
        has_shell |= kind == Some(ToolKind::Shell);
        has_editor |= kind == Some(ToolKind::Editor);
    }
    has_shell && has_editor
}

fn opens_as_agent(Request { body, prompt, .. }: &Request) -> bool {
    let system = prompt.spans.iter().filter(|span| span.role == Role::System && span.kind.is_body());
    // Claude Code puts a billing line before its prompt.
    system.take(1).flat_map(|span| span.parts.iter().take(2)).any(|part| {
        let raw = part.raw(body);
        AGENT_OPENING.is_match(&raw[..raw.floor_char_boundary(OPENING_BYTES)])
    })
}
