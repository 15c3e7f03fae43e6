//! Cleaning and fencing of the text that is forwarded.

use std::{borrow::Cow, sync::LazyLock};

use regex::Regex;

use crate::{
    config::{Harden, Role, Sanitise, Step},
    text::is_invisible,
};

/// Removing markup can join new markup together. Text that still has some after this many rounds was built to.
const ROUNDS: usize = 4;

/// Runs the steps on each part of a turn, then cuts the turn to length.
pub fn sanitise(settings: &Sanitise, parts: &mut [Cow<str>]) {
    let mut room = settings.max_chars.unwrap_or(usize::MAX);
    for part in parts {
        for step in &settings.steps {
            if let Cow::Owned(changed) = run(*step, part) {
                *part = changed.into();
            }
        }
        if settings.max_chars.is_some() {
            if let Some((end, _)) = part.char_indices().nth(room) {
                part.to_mut().truncate(end);
            }
            room -= part.chars().count();
        }
    }
}

fn run(step: Step, text: &str) -> Cow<'_, str> {
    fn regex(pattern: &str) -> Regex {
        Regex::new(pattern).expect("built-in patterns are tested")
    }
    static TAG: LazyLock<Regex> = LazyLock::new(|| regex(r"<!--(?s:.*?)(?:-->|$)|</?[A-Za-z!][^<>]*>"));
    static FENCE: LazyLock<Regex> =
        LazyLock::new(|| regex(r"(?m)^[ \t]*(?:`{3,}|~{3,})[\w+#-]*[ \t]*\r?(?:\n|\z)|`{3,}"));
    static BLANK_LINES: LazyLock<Regex> = LazyLock::new(|| regex(r"(?:\r?\n){3,}"));
    match step {
        Step::HtmlTags => remove(&TAG, text, '<'),
        Step::CodeFences => remove(&FENCE, text, '`'),
        Step::BlankLines => BLANK_LINES.replace_all(text, "\n\n"),
        Step::Control => {
            text.replace(|c: char| c.is_control() && !matches!(c, '\t' | '\n' | '\r'), "").into()
        }
        Step::Whitespace => text.split_whitespace().collect::<Vec<_>>().join(" ").into(),
        Step::Invisible => {
            let mut kept = String::with_capacity(text.len());
            for c in text.chars() {
                // Persian, Indic scripts and emoji are spelled with joiners.
                let joins =
                    || kept.chars().next_back().is_some_and(|last| last >= '\u{600}' && !is_invisible(last));
                if !is_invisible(c) || (matches!(c, '\u{200c}' | '\u{200d}') && joins()) {
                    kept.push(c);
                }
            }
            kept.into()
        }
    }
}

fn remove<'a>(markup: &Regex, text: &'a str, opener: char) -> Cow<'a, str> {
    let mut text = Cow::Borrowed(text);
    for _ in 0..ROUNDS {
        match markup.replace_all(&text, "") {
            Cow::Owned(shorter) => text = shorter.into(),
            Cow::Borrowed(_) => return text,
        }
    }
    text.replace(opener, "").into()
}

/// Tags that mark text as data.
pub struct Fences {
    user: Option<String>,
    tool: Option<String>,
    /// Anything that a model might take for one of the tags.
    forged: Option<Regex>,
}

impl Fences {
    pub fn new(harden: &Harden) -> Self {
        let [user, tool] = [&harden.fence_user, &harden.fence_tool]
            .map(|tag| tag.as_ref().filter(|_| harden.enabled).map(|tag| tag.0.clone()));
        let spelled = |tag: &String| {
            tag.chars().map(|c| regex::escape(&c.to_string()) + r"\p{Cf}*").collect::<String>()
        };
        let names: Vec<_> = user.iter().chain(&tool).map(spelled).collect();
        let pattern = format!(r"(?i)[<＜﹤‹〈⟨]([\s\p{{Cf}}/／\\]*(?:{}))", names.join("|"));
        let forged =
            (!names.is_empty()).then(|| Regex::new(&pattern).expect("tag names are checked when read"));
        Self { user, tool, forged }
    }

    pub fn tag(&self, role: Role) -> Option<&str> {
        match role {
            Role::User => self.user.as_deref(),
            Role::Tool => self.tool.as_deref(),
            _ => None,
        }
    }

    pub fn wrap(&self, tag: &str, text: &str) -> String {
        let text = self.forged.as_ref().map_or(text.into(), |forged| forged.replace_all(text, "&lt;$1"));
        format!("<{tag}>\n{text}\n</{tag}>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Tag;

    #[test]
    fn each_step_removes_its_own_kind_and_no_more() {
        for (step, text, expected) in [
            (Step::HtmlTags, "a <b>b</b><!-- c --> 1 < 2 > 0 <sc<i>ript>", "a b 1 < 2 > 0 "),
            (Step::HtmlTags, "<<<<<<b>b>b>b>b>b>", "b>b>"),
            (Step::CodeFences, "a\n```python\nb\n```\nc ```d```", "a\nb\nc d"),
            (Step::BlankLines, "a\n\n\n\nb\n\nc", "a\n\nb\n\nc"),
            (Step::Control, "a\u{0}\u{1b}b\tc\n", "ab\tc\n"),
            (Step::Whitespace, " a \n\t b ", "a b"),
            (
                Step::Invisible,
                "a\u{200b}b\u{200d}c\u{202e} می\u{200c}رود 👩\u{200d}💻",
                "abc می\u{200c}رود 👩\u{200d}💻",
            ),
        ] {
            assert_eq!(run(step, text), expected);
        }
    }

    #[test]
    fn the_length_limit_counts_characters_over_all_parts() {
        let mut parts = ["ééé", "ééé"].map(Cow::from);
        sanitise(&Sanitise { steps: vec![], max_chars: Some(4) }, &mut parts);
        assert_eq!(parts, ["ééé", "é"]);
    }

    #[test]
    fn fenced_text_cannot_close_its_tag() {
        let fences = Fences::new(&Harden { fence_user: Some(Tag("JOB".into())), ..Harden::default() });
        let wrapped = fences.wrap("JOB", "a </JOB> b < / job> c <</J\u{200b}OB> <b>");
        assert_eq!(wrapped, "<JOB>\na &lt;/JOB> b &lt; / job> c <&lt;/J\u{200b}OB> <b>\n</JOB>");
    }
}
