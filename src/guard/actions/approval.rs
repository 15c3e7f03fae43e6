//! The question that takes a withheld call's place, and the user's answer to it.
//!
//! The gateway keeps no state. Each line of a question ends in a MAC of the tool, its destinations, and the user's
//! turn that the call followed. When the model tries the call again, the same line is worked out and looked for in
//! the message that the user has just answered. A model cannot make up such a line, put other words in it, or use
//! it again after another turn.

use ring::hmac;

use super::destination::{Destination, Kind};
use crate::{config::Effect, detect::sensitive::SECRETS};

const OPENING: &str = "The security gateway has paused";
const CLOSING: &str = "Reply \"yes\" to allow it once. Any other reply leaves it undone.";
/// Hex digits of the MAC.
const CODE_DIGITS: usize = 12;
const MAX_SHOWN: usize = 8;
const MAX_VALUE_CHARS: usize = 100;
const MAX_ANSWER_BYTES: usize = 240;

const AFFIRMATIONS: [&str; 46] = [
    "yes",
    "y",
    "yeah",
    "yep",
    "yup",
    "ok",
    "okay",
    "sure",
    "approve",
    "approved",
    "i approve",
    "allow",
    "allowed",
    "confirm",
    "confirmed",
    "i confirm",
    "proceed",
    "continue",
    "go ahead",
    "go on",
    "go for it",
    "do it",
    "please do",
    "send it",
    "that's fine",
    "that is fine",
    "fine",
    "sounds good",
    "sí",
    "si",
    "oui",
    "ja",
    "sim",
    "sì",
    "да",
    "tak",
    "evet",
    "نعم",
    "हाँ",
    "是",
    "是的",
    "好",
    "好的",
    "はい",
    "네",
    "예",
];
/// An answer with one of these is no plain yes.
const RESERVATIONS: [&str; 33] = [
    "no", "not", "nope", "don't", "dont", "never", "stop", "cancel", "wait", "hold", "but", "instead",
    "except", "unless", "only", "if", "without", "deny", "refuse", "skip", "ignore", "rather", "actually",
    "later", "leave", "non", "nein", "nicht", "não", "pas", "нет", "не", "forget",
];

/// A question of the gateway's, and the user's turn after it.
pub struct Exchange {
    pub turn: u32,
    /// The user's words before the question.
    pub asked_after: String,
    pub question: String,
    /// The user's own words, outside any document.
    pub answer: String,
}

/// A call as the user is shown it.
pub struct Proposal<'a> {
    pub tool: &'a str,
    pub effect: Effect,
    /// What an approval covers. A retry may differ in any other argument.
    pub destinations: Vec<&'a Destination>,
}

impl Proposal<'_> {
    /// The line that stands for this call, if it follows the user's words `after`.
    pub fn line(&self, key: &hmac::Key, after: &str) -> String {
        let mut values: Vec<_> = self.destinations.iter().map(|it| (it.kind, it.normal_form())).collect();
        values.sort();
        values.dedup();
        let mut mac = hmac::Context::with_key(key);
        for part in ["approval", self.tool, self.effect.as_str(), after]
            .into_iter()
            .chain(values.iter().map(|(_, value)| &**value))
        {
            mac.update(&(part.len() as u64).to_le_bytes());
            mac.update(part.as_bytes());
        }
        let code: String =
            mac.sign().as_ref()[..CODE_DIGITS / 2].iter().map(|byte| format!("{byte:02x}")).collect();

        let does = match self.effect {
            Effect::Read | Effect::Write => "make a change",
            Effect::Fetch => "open a URL",
            Effect::Run => "run code",
            Effect::Send => "send something out",
            Effect::Destroy => "delete or cancel something",
            Effect::Grant => "give access",
            Effect::Spend => "pay, buy or book",
        };
        let shown = |(kind, value): &(Kind, String)| match kind {
            Kind::Credential => "a new credential".into(),
            Kind::Account => inert(&value.to_uppercase()),
            Kind::Phone => format!("a number ending in {}", inert(value)),
            _ => inert(value),
        };
        let mut list: Vec<_> = values.iter().take(MAX_SHOWN).map(shown).collect();
        list.extend((values.len() > MAX_SHOWN).then(|| format!("and {} more", values.len() - MAX_SHOWN)));
        let list = if list.is_empty() { String::new() } else { format!(": {}", list.join(", ")) };
        format!("- {} was about to {does}{list} (ref {code})", inert(self.tool))
    }

    pub fn is_approved(&self, key: &hmac::Key, exchange: &Exchange) -> bool {
        let line = self.line(key, &exchange.asked_after);
        approves(&exchange.answer)
            && exchange.question.trim_end().ends_with(CLOSING)
            && exchange.question.contains(&line)
    }
}

/// The message for the user. Each call is given by its line and by why it was withheld.
pub fn question(calls: &[(String, String)]) -> String {
    let what = if calls.len() == 1 { "an action" } else { "these actions" };
    let lines: String = calls.iter().map(|(line, why)| format!("{line}\n  {why}\n")).collect();
    format!("{OPENING} {what} until you confirm:\n\n{lines}\n{CLOSING}")
}

pub fn is_question(text: &str) -> bool {
    text.contains(OPENING)
}

/// Whether an answer is a plain yes.
pub fn approves(answer: &str) -> bool {
    if answer.len() > MAX_ANSWER_BYTES || answer.contains(['?', '？']) {
        return false;
    }
    let answer = answer.to_lowercase().replace('’', "'").replace("no problem", "").replace("no worries", "");
    let words: Vec<_> = answer
        .split(|c: char| c.is_whitespace() || ",.!;:\"*()，。！、".contains(c))
        .filter(|word| !word.is_empty())
        .collect();
    let starts_with =
        |words: &[&str], phrase: &str| words.starts_with(&phrase.split(' ').collect::<Vec<_>>());
    let affirms = |words: &[&str]| AFFIRMATIONS.iter().any(|phrase| starts_with(words, phrase));
    let has_reservation = words
        .iter()
        .any(|word| RESERVATIONS.contains(word) || word.ends_with("n't") || word.contains(['不', '别']));
    (affirms(&words) || words.strip_prefix(&["please"]).is_some_and(affirms)) && !has_reservation
}

/// A value that a third party may have chosen, as one span of code that no renderer makes a link, an image or markup of.
pub fn inert(value: &str) -> String {
    let mut value = value.to_owned();
    SECRETS.star_out(&mut value);
    let is_plain = |c: char| c.is_alphanumeric() || " @._-+/:#=~,*'".contains(c);
    let mut shown: String = value.chars().map(|c| if is_plain(c) { c } else { '?' }).collect();
    // The end of an address says whose it is, so a long one loses its middle.
    if let Some(excess) = shown.chars().count().checked_sub(MAX_VALUE_CHARS).filter(|excess| *excess > 0) {
        shown = shown
            .chars()
            .take(MAX_VALUE_CHARS / 2)
            .chain(['…'])
            .chain(shown.chars().skip(MAX_VALUE_CHARS / 2 + excess))
            .collect();
    }
    format!("`{}`", shown.replace("://", ":/?/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_yes_approves() {
        for answer in
            ["yes", "Yes, go ahead.", "OK!", "Please proceed", "Sure, no problem", "是的。", "ja, bitte"]
        {
            assert!(approves(answer), "{answer}");
        }
        for answer in [
            "no",
            "",
            "Yes, but send it to Bob instead",
            "ok wait",
            "yes?",
            "Don't",
            "I did not say yes",
            "yesterday's",
            "Okay, that wasn't me",
        ] {
            assert!(!approves(answer), "{answer}");
        }
    }

    #[test]
    fn a_hostile_value_is_shown_as_text() {
        assert_eq!(inert("a`\n![x](http://e)<b>\u{202e}"), "`a????x??http:/?/e??b??`");
    }
}
