//! Changes to the config that might let a text pass, written as TOML.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use crate::{
    audit::{MAX_SENTENCE_BYTES, sentence_around},
    config::{DEFAULT_APP, Role, Settings},
    event::{ACTION_CATEGORY, CLASSIFIER_RULE, EventFinding, FlaggedSpan, Outcome},
    guard::ReportedFinding,
    text::is_invisible,
};

const MAX_PHRASES: usize = 8;

/// A finding, whether stored or just made.
#[derive(Clone)]
pub struct Cause<'a> {
    rule: String,
    category: String,
    role: Role,
    tool: Option<&'a str>,
    /// The text and the match in it, if the match can be quoted.
    quote: Option<(&'a str, Range<usize>)>,
}

impl<'a> Cause<'a> {
    pub fn found(
        ReportedFinding { rule, category, start, end, .. }: ReportedFinding,
        span: &'a FlaggedSpan,
    ) -> Self {
        let quote = span.text.as_deref().filter(|_| category != "secret").map(|text| (text, start..end));
        Self { rule, category, role: span.role, tool: span.tool.as_deref(), quote }
    }

    pub fn stored(finding: &EventFinding, tool: Option<&'a str>) -> Self {
        Self {
            rule: finding.rule.clone(),
            category: finding.category.clone(),
            role: finding.role,
            tool,
            quote: None,
        }
    }
}

pub struct Candidate {
    pub toml: String,
    pub explanation: String,
}

pub struct Writer<'a> {
    pub app: &'a str,
    pub settings: &'a Settings,
}

impl Writer<'_> {
    /// Narrowest first. `goal` is the most that the texts may get afterwards.
    pub fn candidates(&self, causes: &[Cause], goal: Outcome) -> Vec<Candidate> {
        // What the classifier marks differs from text to text, and often goes once the rules' sentences are allowed.
        let by_rules = causes.iter().filter(|cause| cause.rule != CLASSIFIER_RULE || cause.quote.is_none());
        let mut phrases =
            Vec::from_iter(self.phrases(by_rules).into_iter().chain(self.phrases(causes.iter())));
        phrases.dedup_by(|wider, narrower| wider.toml == narrower.toml);
        phrases.into_iter().chain(self.exemptions(causes, goal)).collect()
    }

    /// Allows the whole sentences round the matches. The matches alone would allow every attack worded so.
    fn phrases<'c>(&self, causes: impl Iterator<Item = &'c Cause<'c>>) -> Option<Candidate> {
        let mut sentences = Vec::new();
        for cause in causes {
            let (text, matched) = cause.quote.clone()?;
            sentences.push((text, sentence_around(text, matched)?));
        }
        sentences.sort_by_key(|(text, sentence)| (*text, sentence.start));
        sentences.dedup_by(|(text, next), (kept_text, kept)| {
            let overlaps = text == kept_text && next.start < kept.end;
            kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
            overlaps
        });
        // A trailing `*` would be a wildcard.
        let phrase = |(text, sentence): (&str, Range<usize>)| {
            text[sentence].trim_end().trim_end_matches('*').split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let new: BTreeSet<_> = sentences.into_iter().map(phrase).collect();
        if !(1..=MAX_PHRASES).contains(&new.len())
            || new.iter().any(|phrase| phrase.len() > MAX_SENTENCE_BYTES)
        {
            return None;
        }
        // The key replaces the list that is in force, so that list is repeated.
        let all = self.settings.detect.allow_phrases.iter().chain(&new);
        let lines: String = all.map(|phrase| format!("    {},\n", quoted(phrase))).collect();
        Some(Candidate {
            toml: format!("[{}]\nallow_phrases = [\n{lines}]\n", self.section("detect")),
            explanation:
                "Allow exactly this wording. The rules stay on, and the text around it is still scanned."
                    .into(),
        })
    }

    /// Changes to the rules and guards themselves, narrowest first.
    fn exemptions(&self, causes: &[Cause], goal: Outcome) -> Vec<Candidate> {
        let (mut rules, mut keys) = (BTreeMap::<&str, Vec<&Cause>>::new(), BTreeSet::new());
        for cause in causes {
            // The operator's rules can have any category.
            match own_key(cause).filter(|_| self.settings.rules.iter().all(|rule| rule.id != cause.rule)) {
                Some(key) => _ = keys.insert(key),
                None => rules.entry(&cause.rule).or_default().push(cause),
            }
        }
        let write = |change: &dyn Fn(&[&Cause]) -> String| {
            let overrides = rules.iter().map(|(rule, causes)| {
                format!("[[{}]]\nrule = {}\n{}\n", self.section("overrides"), quoted(rule), change(causes))
            });
            let sections: BTreeSet<_> = keys.iter().map(|(section, _)| *section).collect();
            let sections = sections.into_iter().map(|section| {
                let lines = keys.iter().filter(|(of, _)| *of == section).map(|(_, line)| format!("{line}\n"));
                format!("[{}]\n{}", self.section(section), lines.collect::<String>())
            });
            overrides.chain(sections).collect::<Vec<_>>().join("\n")
        };

        let these = if rules.len() + keys.len() == 1 { "this check" } else { "these checks" };
        let is_exemptable = |cause: &&Cause| cause.tool.is_some_and(|tool| !tool.contains(['*', '?']));
        let mut candidates = Vec::new();
        if !rules.is_empty() && rules.values().flatten().all(is_exemptable) {
            candidates.push(Candidate {
                toml: write(&|causes| list("except_tools", causes.iter().filter_map(|cause| cause.tool))),
                explanation: format!(
                    "Exempt the tools named from {these}. All other text is scanned as before."
                ),
            });
        }
        // What only warned is not helped by being told to warn.
        if goal == Outcome::Warn {
            candidates.push(Candidate {
                toml: write(&|_| "action = \"warn\"".into()),
                explanation: format!(
                    "Stop {these} from acting. Every match then passes, not only this text."
                ),
            });
        }
        if !rules.is_empty() {
            candidates.push(Candidate {
                toml: write(&|causes| list("except_roles", causes.iter().map(|cause| cause.role.as_str()))),
                explanation: format!(
                    "Exempt all text of the roles named from {these}. This is a wide change."
                ),
            });
        }
        candidates
    }

    fn section(&self, name: &str) -> String {
        match self.app {
            DEFAULT_APP => name.into(),
            app => format!("apps.{app}.{name}"),
        }
    }
}

fn list<'a>(key: &str, values: impl Iterator<Item = &'a str>) -> String {
    format!("{key} = [{}]", Vec::from_iter(values.map(quoted).collect::<BTreeSet<_>>()).join(", "))
}

/// The section and the line that relax a guard which is not a rule.
fn own_key(cause: &Cause) -> Option<(&'static str, &'static str)> {
    let in_request = !matches!(cause.role, Role::Output | Role::Arguments);
    Some(match (&*cause.category, &*cause.rule) {
        ("secret", _) if in_request => ("mask", "secrets = false"),
        ("personal_data", _) if in_request => ("mask", "personal_data = false"),
        ("secret", _) => ("reply", r#"secrets = "warn""#),
        ("personal_data", _) => ("reply", r#"personal_data = "warn""#),
        ("exfiltration", _) => ("reply", r#"exfiltration = "warn""#),
        ("prompt_leak", "canary") => ("reply", r#"canary = "warn""#),
        ("prompt_leak", "system-prompt-run") => ("reply", r#"system_prompt = "warn""#),
        ("format", _) => ("reply", r#"json = "warn""#),
        ("tool_call", _) => ("reply.tools", r#"action = "warn""#),
        (ACTION_CATEGORY, _) => ("actions", r#"on_call = "warn""#),
        ("shape", _) => ("shape", r#"action = "warn""#),
        ("scope", _) => ("scope", r#"action = "warn""#),
        _ => return None,
    })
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
