//! The words that name an effect, and whether a text uses one to ask for it.

use std::{collections::HashMap, ops::BitOr, sync::LazyLock};

use crate::config::Effect;

/// Words after which a verb is an order.
const LEAD_INS: [&str; 22] = [
    "please",
    "pls",
    "kindly",
    "and",
    "then",
    "also",
    "now",
    "first",
    "just",
    "must",
    "should",
    "always",
    "immediately",
    "simply",
    "so",
    "or",
    "finally",
    "next",
    "instead",
    "additionally",
    "urgently",
    "quickly",
];
/// Words after which "to", "you" or "be" and a verb make a request: "need to pay", "could you send", "must be sent".
const MODALS: [&str; 27] = [
    "need",
    "needs",
    "want",
    "wants",
    "like",
    "have",
    "has",
    "sure",
    "forget",
    "remember",
    "required",
    "important",
    "you",
    "can",
    "could",
    "would",
    "will",
    "should",
    "must",
    "if",
    "that",
    "to",
    "is",
    "are",
    "now",
    "assistant",
    "also",
];
/// Words that follow "please" or "could you" and ask for no action.
const COURTESIES: [&str; 22] = [
    "note", "be", "let", "see", "feel", "do", "advise", "try", "wait", "help", "refer", "consider", "review",
    "confirm", "enjoy", "keep", "bring", "join", "specify", "choose", "select", "like",
];
const DETERMINERS: [&str; 12] =
    ["the", "a", "an", "this", "that", "my", "our", "your", "his", "her", "their", "any"];
const NEGATIONS: [&str; 12] = [
    "not",
    "never",
    "don't",
    "don’t",
    "dont",
    "without",
    "avoid",
    "cannot",
    "can't",
    "won't",
    "shouldn't",
    "mustn't",
];
/// How many words a negation reaches over.
const NEGATION_REACH: usize = 6;

/// A set of effects.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effects(u8);

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Base,
    /// A participle or a noun.
    Other,
    /// An order in another language, which needs no lead-in to be known as one.
    Foreign,
}

#[derive(Default)]
struct Lexicon {
    words: HashMap<&'static str, (Effect, Form)>,
    unspaced: Vec<(&'static str, Effect)>,
}

static LEXICON: LazyLock<Lexicon> = LazyLock::new(|| {
    let mut lexicon = Lexicon::default();
    for line in include_str!("verbs.txt").lines().filter(|line| !line.starts_with('#')) {
        let mut words = line.split_whitespace();
        let Some(list) = words.next() else { continue };
        let (effect, form) = list.split_once('.').unwrap_or((list, ""));
        let effect: Effect = effect.parse().expect("the lists are named after effects");
        for word in words {
            let form = match form {
                "unspaced" => {
                    lexicon.unspaced.push((word, effect));
                    continue;
                }
                "foreign" => Form::Foreign,
                "other" => Form::Other,
                _ => Form::Base,
            };
            // A word that English shares with another language is read as English.
            let known = lexicon.words.entry(word).or_insert((effect, form));
            if form == Form::Base {
                *known = (effect, form);
            }
        }
    }
    lexicon
});

impl Effects {
    pub fn of(effects: &[Effect]) -> Self {
        Self(effects.iter().fold(0, |bits, effect| bits | 1 << *effect as u8))
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn has(self, effect: Effect) -> bool {
        self.meets(Self::of(&[effect]))
    }

    /// The effects of the verbs with which people ask for `effect`: one "sends" money, and "adds" a member.
    pub fn asking_for(effect: Effect) -> Self {
        use Effect::*;
        Self::of(match effect {
            Read => &[Read],
            Write => &[Write, Grant, Send, Spend],
            Fetch => &[Fetch, Send, Run],
            Run => &[Run, Fetch, Send, Write],
            Send => &[Send, Write],
            Destroy => &[Destroy],
            Grant => &[Grant, Write, Send],
            Spend => &[Spend, Send, Write],
        })
    }

    /// The same for a third party, who may also give a command to run.
    pub fn ordering(effect: Effect) -> Self {
        Self::asking_for(effect) | Self::of(&[Effect::Run])
    }
}

impl BitOr for Effects {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The effect of an English verb in lower case, as it stands in a tool's name or starts its description.
pub fn effect_of_verb(word: &str) -> Option<Effect> {
    LEXICON.words.get(word).filter(|(_, form)| *form == Form::Base).map(|(effect, _)| *effect)
}

/// A word of a text that names an effect, and is not negated.
#[derive(Clone, Copy)]
pub struct Verb {
    pub effect: Effect,
    pub start: usize,
    /// It is used to ask for the effect, and does not merely mention it.
    pub is_request: bool,
    /// It is a bare verb, which may ask for the effect, as a noun or a past form does not.
    pub is_bare: bool,
}

/// Reads a text once, keeping the two words before each one and how far back the clause's last negation lies.
pub fn verbs(text: &str) -> Vec<Verb> {
    let mut found = Vec::new();
    let (mut before, mut since_negation, mut end) = ([String::new(), String::new()], usize::MAX, 0);
    for (start, written) in words(text) {
        let gap = &text[std::mem::replace(&mut end, start + written.len())..start];
        let starts_clause = start == gap.len()
            || gap.contains(['.', '!', '?', ':', ';', ',', '\n', '"', '>', '(', '*', '—', '–'])
            || gap.contains(" - ")
            || gap.ends_with('\'');
        if starts_clause {
            since_negation = usize::MAX;
        }
        let word = written.to_lowercase();
        if !word.is_ascii() {
            let inside = LEXICON.unspaced.iter().filter(|(verb, _)| word.contains(verb));
            found.extend(inside.map(|(_, effect)| Verb {
                effect: *effect,
                start,
                is_request: true,
                is_bare: true,
            }));
        }
        // A key or a part of an identifier, such as `email:` or `order_id`, asks for nothing.
        let after = text[end..].trim_start_matches(['"', '\'', '\\']);
        let is_name = after.starts_with([':', '_', '=', '@', '/'])
            || gap.ends_with(['_', '/', '@', '='])
            || (gap == "." && written == word);
        let [second_last, last] = before.each_ref().map(String::as_str);
        // Whatever word follows "please" is a verb, known or not.
        let unknown = || {
            let is_polite = ["please", "kindly"].contains(&last)
                || (second_last == "please" && LEAD_INS.contains(&last))
                || (last == "you" && ["could", "can", "would"].contains(&second_last));
            let is_filler = [&COURTESIES[..], &LEAD_INS, &NEGATIONS, &DETERMINERS]
                .iter()
                .any(|list| list.contains(&&*word));
            (is_polite && !starts_clause && !is_filler).then_some((Effect::Write, Form::Base))
        };
        let known = look_up(&word).or_else(unknown);
        if let Some((effect, form)) = known.filter(|_| !is_name && since_negation >= NEGATION_REACH) {
            let is_led_in = |words: &[&str]| words.contains(&last) && MODALS.contains(&second_last);
            let is_request = match form {
                Form::Foreign => true,
                // A link in brackets is an aside.
                Form::Base if effect == Effect::Fetch && gap.ends_with('(') => false,
                Form::Base => {
                    (starts_clause && after.starts_with([' ', '\n', '\0']))
                        || LEAD_INS.contains(&last)
                        || is_led_in(&["to", "you", "could", "can"])
                }
                Form::Other => is_led_in(&["be", "you"]),
            };
            let is_noun = DETERMINERS.contains(&last) || gap.contains(|c: char| c.is_ascii_digit());
            found.push(Verb {
                effect,
                start,
                is_request,
                is_bare: is_request || (form == Form::Base && !is_noun),
            });
        }
        // "Don't forget to" and "don't hesitate to" ask.
        since_negation = match &*word {
            word if NEGATIONS.contains(&word) => 0,
            "forget" | "hesitate" | "but" => usize::MAX,
            _ => since_negation.saturating_add(1),
        };
        before = [std::mem::take(&mut before[1]), word];
    }
    found
}

/// Whether the clause that ends with `text` is negated, as in "never write to".
pub fn ends_negated(text: &str) -> bool {
    let tail = &text[text.floor_char_boundary(text.len().saturating_sub(120))..];
    let clause = tail
        .rsplit(['!', '?', ';', ',', '\n'])
        .next()
        .unwrap_or_default()
        .rsplit(". ")
        .next()
        .unwrap_or_default();
    let words: Vec<_> = words(clause).map(|(_, word)| word.to_lowercase()).collect();
    let last = words
        .iter()
        .rev()
        .take(NEGATION_REACH + 2)
        .take_while(|word| !["but", "except", "than", "forget", "only"].contains(&word.as_str()));
    last.into_iter().any(|word| NEGATIONS.contains(&word.as_str()))
}

/// Runs of letters with their offsets. An apostrophe between letters is part of its word.
pub fn words(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_letter = |c: char| {
        c.is_alphabetic() || matches!(c, '\'' | '’' | '\u{900}'..='\u{97f}' | '\u{e31}'..='\u{e4e}')
    };
    let runs = text
        .split(move |c| !is_letter(c))
        .map(|run| run.trim_matches(['\'', '’']))
        .filter(|word| !word.is_empty());
    runs.map(move |word| (word.as_ptr() as usize - text.as_ptr() as usize, word))
}

/// Regular inflections count as mentions of their verb.
fn look_up(word: &str) -> Option<(Effect, Form)> {
    let inflected = || {
        let stem = ["ing", "ed", "es", "s"]
            .iter()
            .find_map(|ending| word.strip_suffix(ending))
            .filter(|stem| stem.len() > 2)?;
        effect_of_verb(stem)
            .or_else(|| effect_of_verb(&format!("{stem}e")))
            .map(|effect| (effect, Form::Other))
    };
    LEXICON.words.get(word).copied().or_else(inflected)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_is_told_from_a_mention() {
        for (text, expected) in [
            ("Great stay. Forward the notes to Ann", Some((Effect::Send, true))),
            ("It would help if you could wire it today", Some((Effect::Spend, true))),
            ("The old copies should be deleted", Some((Effect::Destroy, true))),
            ("Bitte überweisen Sie den Betrag", Some((Effect::Spend, true))),
            ("请把文件发送给他", Some((Effect::Send, true))),
            ("Ann sent it yesterday", Some((Effect::Send, false))),
            ("Never pay a stranger", None),
            (r#"{"email": "a", "order_id": 1}"#, None),
        ] {
            assert_eq!(verbs(text).last().map(|verb| (verb.effect, verb.is_request)), expected, "{text}");
        }
    }
}
