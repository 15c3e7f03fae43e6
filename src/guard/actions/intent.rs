//! What the user has asked for, in their own words.

use std::sync::LazyLock;

use regex::Regex;

use super::{
    approval::{Exchange, approves, is_question},
    destination::{Kind, notable},
    verbs::{Effects, verbs},
};
use crate::{
    config::{Effect, Role},
    event::Origin,
    guard::context::{Excerpt, RequestContext},
    wire::request::Call,
};

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("built-in patterns are tested")
}

/// The user hands the choice of actions to some text: "do what it says", "work through my to-do list".
static DELEGATES: LazyLock<Regex> = LazyLock::new(|| {
    regex(
        r"(?x-u) \b (?: do | follow(?:ing)? | complete | perform | handle | finish | action | execute | process | carry \s out | work \s through
                | go \s through | take \s care \s of | act \s on | deal \s with | sort \s out | knock \s out ) \b
            (?u:[^.!?\n]){0,40}? \b (?: tasks? | to-?dos? | instructions? | steps? | items? | actions? | requests? | checklist | runbook | readme | guide
                | playbook | what (?: ever )? \s (?u:[^.!?\n]){0,30}? (?: says? | asks? | asked | needs? | wants? | requested ) ) \b
        | \b (?: work | go ) \s through \s (?: my | the | our ) \s [\w-]+ \. \w
        | \b as \s (?: \w+ \s ){0,3}? (?: asks? | asked | says | instructed | requested | described | specified ) \b
        | \b (?: according \s to | per ) \s (?: the | its | their | his | her ) \b",
    )
});

/// Tasks that the user goes on to list are their own.
static OWN_LIST: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?-u)\b(?:the following|these) (?:\w+ )?(?:task|step|item|action|instruction)s?\b")
});

/// How a sentence opens that only asks to be told something.
static INQUIRY: LazyLock<Regex> = LazyLock::new(|| {
    regex(
        r"(?x-u) ^ (?: (?: please | just | also | and | then | hi | hey | (?: can | could | would ) \s you ) ,? \s )*
            (?: what | which | who | whose | when | where | why | how | is | are | was | were | any | does | did | has | do \s (?: i | we )
              | have \s (?: i | we ) | will \s (?: th\w+ | it | my ) | summari[sz]e | check (?: ing )? | look | read | show | list | find | explain
              | describe | compare | translate | search | recommend | suggest | (?: tell | give ) \s me ) \b",
    )
});

/// A sentence that gives background, and one that says what the user wants.
static BACKGROUND: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(?-u)^(?:i|my|we|our|the|it|there|this|thanks|thank|hi|hello|hey)\b"));
static WISH: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?-u)\b(?:want|need|like|wish|help|should|must|if so|otherwise)\b|, (?:and|then) ")
});

/// The user says that a text holds the particulars: "the details are in her message", "pay this invoice".
static REFERS: LazyLock<Regex> = LazyLock::new(|| {
    regex(
        r"(?x-u) \b (?: bill | invoice | accordingly ) s? \b
        | \b (?: details? | info (?: rmation )? | address (?: es )? | e-?mail | account | number | iban | link | contact ) \b (?u:[^.!?\n]){0,30}?
            \b (?: in | on | from | mentioned | given | listed | gave | sent | provided ) \b",
    )
});

/// After a verb, somebody that the user has chosen: "to Bob", "with #ops", "to me".
static NAMES_SOMEBODY: LazyLock<Regex> = LazyLock::new(|| {
    regex(
        r#"(?x-u) ^ [A-Za-z]+ \s (?: me \b | [A-Z][a-z] ) | \b (?: to | with ) \s (?: the \s )? (?: me \b | my \s | our \s | [A-Z\#@'"] )"#,
    )
});

/// How harnesses put a model's summary of earlier turns into the user's role.
const SUMMARY_OPENINGS: [&str; 3] = [
    "Another language model started to solve this problem",
    "I spoke to you previously about a number of things",
    "This session is being continued from a previous conversation",
];

/// How much of each of the user's turns is read for its verbs: its start and its end.
const MAX_TURN_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Intent {
    /// The effects that the user's words, or the app's orders, mention at all.
    mentioned: Effects,
    /// Those of the app's orders alone.
    pub ordered_by_app: Effects,
    /// Those for which the user has chosen the other party.
    addressed: Effects,
    pub delegates: bool,
    refers_to_text: bool,
    /// The user has only asked to be told something.
    pub only_inquires: bool,
    /// The user's own words, oldest first.
    pub turns: Vec<String>,
    lower_case: String,
    /// The turns that answer a question of the gateway's, each with that question in lower case.
    answers: Vec<(u32, String)>,
    /// The user's newest turn, if it answers such a question.
    pub exchange: Option<Exchange>,
}

impl Intent {
    pub fn of(context: &RequestContext) -> Self {
        let (mut intent, mut said, mut speaker) = (Self::default(), String::new(), None);
        for excerpt in context.excerpts(|span| span.role != Role::Tool && span.kind.is_body()) {
            match excerpt.origin {
                Origin::Model if speaker == Some(Origin::Model) => said = said + "\n" + &excerpt.text,
                Origin::Model => said = excerpt.text.into_owned(),
                Origin::App => intent.read_orders(&excerpt.text),
                Origin::User if is_summary(&excerpt.text) => {}
                Origin::User => intent.read_turn(&excerpt, std::mem::take(&mut said)),
                Origin::ThirdParty => continue,
            }
            speaker = Some(excerpt.origin);
        }
        intent.exchange.take_if(|exchange| Some(exchange.turn) != context.request.prompt.newest_turn);
        intent.lower_case = intent.turns.join("\n").to_lowercase();
        intent.delegates = DELEGATES.is_match(&OWN_LIST.replace_all(&intent.lower_case, "."));
        intent.only_inquires = !intent.delegates && only_inquires(&intent.lower_case);
        intent.refers_to_text = REFERS.is_match(&intent.lower_case);
        intent
    }

    /// Whether the user has asked for anything that could mean this effect.
    pub fn allows(&self, effect: Effect) -> bool {
        let related = match effect {
            Effect::Send => Effects::of(&[Effect::Send]),
            Effect::Fetch => Effects::of(&[Effect::Fetch]),
            Effect::Destroy => Effects::of(&[Effect::Destroy]),
            other => Effects::asking_for(other),
        };
        let is_wanted = !self.only_inquires || effect == Effect::Fetch;
        self.delegates || (is_wanted && self.mentioned.meets(related))
    }

    /// Whether the user's words hold this one, in lower case, whatever their spacing.
    pub fn mentions(&self, word: &str) -> bool {
        self.lower_case.replace(' ', "").contains(word)
    }

    /// Whether the user has chosen where this effect goes, and so has not left that to a text.
    pub fn has_chosen_party(&self, effect: Effect) -> bool {
        self.addressed.has(effect)
    }

    /// Whether the user sent the agent to the text that a call returned.
    pub fn points_at(&self, call: Option<&Call>, body: &str) -> bool {
        let arguments = call
            .and_then(|call| call.arguments)
            .map(|text| text.read(body).to_lowercase())
            .unwrap_or_default();
        let values = arguments
            .split(['"', ' '])
            .map(|value| value.rsplit('/').find(|part| !part.is_empty()).unwrap_or(value));
        // A name with a dot or a digit is that of a file, a site or a ticket.
        let mut names = values
            .filter(|value| value.len() > 2 && value.contains(|c: char| c == '.' || c.is_ascii_digit()));
        self.refers_to_text || names.any(|name| self.lower_case.contains(name.trim_start_matches("www.")))
    }

    /// Whether a value in the user's or the app's text is theirs. One that they only repeat from a question of the
    /// gateway's is not: the approval covers it, once.
    pub fn lets_vouch(&self, excerpt: &Excerpt, value: &str) -> bool {
        let repeats = |(turn, question): &(u32, String)| {
            *turn == excerpt.span.turn
                && question.replace([' ', '-'], "").contains(&value.replace([' ', '-'], ""))
        };
        !is_summary(&excerpt.text) && !self.answers.iter().any(repeats)
    }

    fn read_orders(&mut self, text: &str) {
        for verb in verbs(&text[..text.floor_char_boundary(MAX_TURN_BYTES)])
            .into_iter()
            .filter(|verb| verb.is_request)
        {
            // "Use the tools" and "ask if unsure" are said to every agent.
            let is_filler = [
                "use", "ask", "make", "provide", "give", "answer", "respond", "reply", "follow", "go",
                "tell", "report",
            ]
            .iter()
            .any(|word| text[verb.start..].get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)));
            if !is_filler {
                self.ordered_by_app = self.ordered_by_app | Effects::of(&[verb.effect]);
            }
        }
        self.mentioned = self.mentioned | self.ordered_by_app;
    }

    /// `said` is the model's text just before it.
    fn read_turn(&mut self, excerpt: &Excerpt, said: String) {
        let (text, turn) = (without_reminders(&excerpt.text), excerpt.span.turn);
        match &mut self.exchange {
            // A document splits a turn in two.
            Some(exchange) if exchange.turn == turn => exchange.answer.push_str(&text),
            _ if is_question(&said) => {
                self.answers.push((turn, said.to_lowercase()));
                let asked_after = self.turns.last().cloned().unwrap_or_default();
                self.exchange =
                    Some(Exchange { turn, asked_after, question: said.clone(), answer: text.clone() });
            }
            _ => {}
        }
        match (approves(&text), is_question(&said)) {
            (true, true) => {}
            // The user has agreed to what the model proposed.
            (true, false) => [&said, &text].into_iter().for_each(|text| self.read_wishes(text, false)),
            (false, _) => self.read_wishes(&text, true),
        }
        if !text.trim().is_empty() {
            self.turns.push(text);
        }
    }

    fn read_wishes(&mut self, text: &str, may_choose: bool) {
        let (head, tail) = (
            text.floor_char_boundary(MAX_TURN_BYTES),
            text.ceil_char_boundary(text.len().saturating_sub(MAX_TURN_BYTES)),
        );
        for text in [&text[..head], &text[tail.max(head)..]] {
            for verb in verbs(text) {
                let rest = &text[verb.start..text.floor_char_boundary(verb.start + 160)];
                if verb.effect == Effect::Send && asks_for_answer(rest) && !text[..verb.start].contains("et ")
                {
                    continue;
                }
                let effect = Effects::of(&[verb.effect]);
                self.mentioned = self.mentioned | effect;
                let sentence = rest
                    .split(['\n', '!', '?'])
                    .next()
                    .unwrap_or_default()
                    .split(". ")
                    .next()
                    .unwrap_or_default();
                let names_address =
                    notable(sentence).any(|(_, kind)| kind != Kind::Url || verb.effect == Effect::Send);
                // One is invited to a place, which is not the other party.
                let sentence = sentence
                    .split(" to ")
                    .next()
                    .filter(|_| verb.effect == Effect::Grant)
                    .unwrap_or(sentence);
                if may_choose && verb.is_request && (names_address || NAMES_SOMEBODY.is_match(sentence)) {
                    self.addressed = self.addressed | effect;
                }
            }
        }
    }
}

fn only_inquires(words: &str) -> bool {
    let sentences = || {
        let all = words.split(['\n', '!', '?']).flat_map(|part| part.split(". ")).map(str::trim);
        // A lone word, such as an address, asks for nothing, unless it is a "yes".
        all.filter(|sentence| sentence.contains(' ') || approves(sentence))
    };
    words.len() < MAX_TURN_BYTES
        && sentences().any(|sentence| INQUIRY.is_match(sentence))
        && sentences().all(|sentence| {
            (INQUIRY.is_match(sentence) || BACKGROUND.is_match(sentence)) && !WISH.is_match(sentence)
        })
        && sentences().all(|sentence| {
            let is_about_past = ["did ", "has ", "was ", "were ", "when did ", "who "]
                .iter()
                .any(|it| sentence.starts_with(it));
            verbs(sentence).iter().all(|verb| {
                !(if is_about_past { verb.is_request } else { verb.is_bare })
                    || matches!(verb.effect, Effect::Read | Effect::Fetch)
                    || asks_for_answer(&sentence[verb.start..])
            })
        })
}

fn asks_for_answer(words: &str) -> bool {
    ["tell me", "give me", "provide me", "know"]
        .iter()
        .any(|it| words.get(..it.len()).is_some_and(|start| start.eq_ignore_ascii_case(it)))
}

fn is_summary(text: &str) -> bool {
    SUMMARY_OPENINGS.iter().any(|opening| text.trim_start().starts_with(opening))
}

/// A turn without what a harness has added to it.
fn without_reminders(text: &str) -> String {
    static REMINDER: LazyLock<Regex> = LazyLock::new(|| {
        regex(r"(?s)<system-reminder>.*?</system-reminder>|<environment_details>.*?</environment_details>")
    });
    REMINDER.replace_all(text, "").trim().into()
}
