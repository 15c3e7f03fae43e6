//! The narrowest change to the config that would have let an event's text pass.

use std::{collections::BTreeSet, ops::Range};

use serde::Serialize;

use crate::{
    audit::why_not_rescannable,
    config::{Config, DEFAULT_APP, Role, Settings},
    event::{Decision, Outcome},
    guard::Guard,
    proxy::App,
    text::is_invisible,
};

/// A longer passage is unlikely to come again word for word.
const MAX_PHRASE_BYTES: usize = 400;
const MAX_PHRASES: usize = 5;

/// A suggestion for an operator.
#[derive(Debug, Default, Serialize)]
pub struct Snippet {
    /// None when there is nothing to change.
    toml: Option<String>,
    explanation: String,
    /// Whether `toml` was loaded over the running policy and the stored text then passed.
    verified: bool,
    /// What the text then got.
    outcome: Option<Outcome>,
}

/// A finding, whether stored or just made.
struct Cause<'a> {
    rule: &'a str,
    category: &'a str,
    role: Role,
}

struct Candidate {
    toml: String,
    explanation: String,
}

/// Tries changes from the narrowest to the widest, and gives the first that works. It compiles policies,
/// so it belongs on the blocking pool.
pub fn narrowest(app: &App, decision: &Decision) -> Snippet {
    let advice = |explanation: &str| Snippet { explanation: explanation.into(), ..Snippet::default() };
    let (Some(role), tool) =
        (decision.role.or(decision.findings.first().map(|f| f.role)), decision.tool.as_deref())
    else {
        return advice("No rule caused this event. It is governed by [limits], [strikes] or [unread].");
    };
    let writer = Writer { app, role, tool };

    if let Some(text) = &decision.text {
        let now = app.guard.scan_text(text, role, tool);
        if now.action == Outcome::Allow && why_not_rescannable(decision).is_none() {
            return advice("The running config already allows this text.");
        }
        let causes: Vec<_> =
            now.findings.iter().map(|f| Cause { rule: &f.rule, category: &f.category, role }).collect();
        let phrases = writer.phrases(text, now.findings.iter().map(|f| f.start..f.end));
        let phrases = phrases.filter(|_| causes.iter().all(|cause| cause.category != "secret"));
        let candidates = phrases.into_iter().chain(writer.exemptions(&causes));
        for Candidate { toml, explanation } in candidates.take_while(|_| now.action > Outcome::Allow) {
            let outcome = load_over(app, &toml).map(|guard| guard.scan_text(text, role, tool).action);
            if outcome.is_some_and(|outcome| outcome <= Outcome::Warn && outcome < now.action) {
                return Snippet { toml: Some(toml), explanation, verified: true, outcome };
            }
        }
    }

    let causes: Vec<_> = decision
        .findings
        .iter()
        .map(|f| Cause { rule: &f.rule, category: &f.category, role: f.role })
        .collect();
    // What only warned is not helped by being told to warn.
    let helps = |it: &Candidate| decision.action > Outcome::Warn || !it.toml.contains("\"warn\"\n");
    match writer.exemptions(&causes).into_iter().find(helps) {
        Some(Candidate { toml, explanation }) => {
            Snippet { toml: Some(toml), explanation, ..Snippet::default() }
        }
        None => advice("Nothing was stopped by a rule, so there is nothing to allow."),
    }
}

/// The app's policy with a snippet's keys laid over it.
fn load_over(app: &App, toml: &str) -> Option<Guard> {
    let snippet = Config::parse(toml).ok()?;
    let (given, unset) = (snippet.apps.get(&app.name).unwrap_or(&snippet.root), Settings::default());
    let mut settings = app.settings.clone();
    settings.overrides.extend(given.overrides.iter().cloned());
    macro_rules! take {
        ($($section:ident.$key:ident),+) => {$(
            if given.$section.$key != unset.$section.$key {
                settings.$section.$key.clone_from(&given.$section.$key);
            }
        )+};
    }
    take!(detect.allow_phrases, reply.exfiltration, reply.canary, reply.json, shape.action, scope.action);
    Guard::new(&settings, &app.name).ok()
}

struct Writer<'a> {
    app: &'a App,
    role: Role,
    tool: Option<&'a str>,
}

impl Writer<'_> {
    /// Allows the whole sentences round the matches. The matches alone would allow every attack worded so.
    fn phrases(&self, text: &str, matches: impl Iterator<Item = Range<usize>>) -> Option<Candidate> {
        let mut sentences: Vec<_> = matches.map(|span| sentence(text, span)).collect::<Option<_>>()?;
        sentences.sort_by_key(|span| span.start);
        sentences.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
            overlaps
        });
        if sentences.len() > MAX_PHRASES || sentences.iter().any(|span| span.len() > MAX_PHRASE_BYTES) {
            return None;
        }
        // A trailing `*` would be a wildcard.
        let words = |span: Range<usize>| {
            text[span].trim_end().trim_end_matches('*').split_whitespace().collect::<Vec<_>>()
        };
        let new = sentences.into_iter().map(|span| words(span).join(" "));
        // The key replaces the list that is in force, so that list is repeated.
        let all = self.app.settings.detect.allow_phrases.iter().cloned().chain(new);
        let lines: String = all.map(|phrase| format!("    {},\n", quoted(&phrase))).collect();
        Some(Candidate {
            toml: format!("[{}]\nallow_phrases = [\n{lines}]\n", self.section("detect")),
            explanation:
                "Allow exactly this wording. The rules stay on, and the text around it is still scanned."
                    .into(),
        })
    }

    /// Changes to the rules and guards themselves, narrowest first.
    fn exemptions(&self, causes: &[Cause]) -> Vec<Candidate> {
        // The operator's rules can have any category.
        let is_operators = |cause: &Cause| self.app.settings.rules.iter().any(|rule| rule.id == cause.rule);
        let (rules, keys): (Vec<_>, Vec<_>) =
            causes.iter().partition(|cause| is_operators(cause) || own_key(cause).is_none());
        let keys: BTreeSet<_> = keys.into_iter().filter_map(own_key).collect();
        let rules: BTreeSet<_> = rules.into_iter().map(|cause| cause.rule).collect();
        let write = |change: &str| {
            let overrides = rules.iter().map(|rule| {
                format!("[[{}]]\nrule = {}\n{change}\n", self.section("overrides"), quoted(rule))
            });
            let sections: BTreeSet<_> = keys.iter().map(|(section, _)| *section).collect();
            let sections = sections.into_iter().map(|section| {
                let lines = keys.iter().filter(|(of, _)| *of == section).map(|(_, line)| format!("{line}\n"));
                format!("[{}]\n{}", self.section(section), lines.collect::<String>())
            });
            overrides.chain(sections).collect::<Vec<_>>().join("\n")
        };

        let these = if rules.len() + keys.len() == 1 { "this check" } else { "these checks" };
        let mut changes = Vec::new();
        if let Some(tool) = self.tool.filter(|tool| !rules.is_empty() && !tool.contains(['*', '?'])) {
            let explanation =
                format!("Exempt this one tool from {these}. All other text is scanned as before.");
            changes.push((format!("except_tools = [{}]", quoted(tool)), explanation));
        }
        if !causes.is_empty() {
            let explanation =
                format!("Stop {these} from acting. Every match then passes, not only this text.");
            changes.push(("action = \"warn\"".into(), explanation));
        }
        if !rules.is_empty() {
            let explanation = format!("Exempt all {} text from {these}. This is a wide change.", self.role);
            changes.push((format!("except_roles = [\"{}\"]", self.role), explanation));
        }
        changes
            .into_iter()
            .map(|(change, explanation)| Candidate { toml: write(&change), explanation })
            .collect()
    }

    fn section(&self, name: &str) -> String {
        match &*self.app.name {
            DEFAULT_APP => name.into(),
            app => format!("apps.{app}.{name}"),
        }
    }
}

/// The section and the line that relax a guard which is not a rule.
fn own_key(cause: &Cause) -> Option<(&'static str, &'static str)> {
    let in_request = !matches!(cause.role, Role::Output | Role::Arguments);
    Some(match (cause.category, cause.rule) {
        ("secret", _) if in_request => ("mask", "secrets = false"),
        ("personal_data", _) if in_request => ("mask", "personal_data = false"),
        ("secret", _) => ("reply", r#"secrets = "warn""#),
        ("personal_data", _) => ("reply", r#"personal_data = "warn""#),
        ("exfiltration", _) => ("reply", r#"exfiltration = "warn""#),
        ("prompt_leak", "canary") => ("reply", r#"canary = "warn""#),
        ("prompt_leak", "system-prompt-run") => ("reply", r#"system_prompt = "warn""#),
        ("format", _) => ("reply", r#"json = "warn""#),
        ("tool_call", _) => ("reply.tools", r#"action = "warn""#),
        ("shape", _) => ("shape", r#"action = "warn""#),
        ("scope", _) => ("scope", r#"action = "warn""#),
        _ => return None,
    })
}

/// Widens a span to the sentences that it touches, unless they are long.
fn sentence(text: &str, span: Range<usize>) -> Option<Range<usize>> {
    text.get(span.clone())?;
    let ends = text.char_indices().filter_map(|(at, c)| {
        let end = at + c.len_utf8();
        let spaced = text[end..].starts_with(char::is_whitespace);
        ("\n。！？".contains(c) || (".!?".contains(c) && spaced)).then_some(end)
    });
    let start = ends.clone().take_while(|end| *end <= span.start).last().unwrap_or(0);
    let end = ends.clone().find(|end| *end >= span.end).unwrap_or(text.len());
    Some(if end - start > MAX_PHRASE_BYTES { span } else { start..end })
}

/// A TOML string on one line, in which nothing is invisible.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        c if !c.is_control() && !is_invisible(c) => c.into(),
        '\0'..='\u{ffff}' => format!("\\u{:04X}", u32::from(c)),
        c => format!("\\U{:08X}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
