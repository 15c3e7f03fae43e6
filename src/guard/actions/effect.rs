//! What a tool does, by its name, its description, its schema and its MCP annotations.

use super::verbs::effect_of_verb;
use crate::{
    config::Effect,
    wire::json::{Json, Value},
};

/// Verbs that are as often the thing acted on, as in `get_order` or `email_search`.
const ALSO_NOUNS: [&str; 30] = [
    "email", "mail", "message", "text", "order", "book", "post", "comment", "schedule", "transfer", "refund",
    "record", "report", "contact", "request", "label", "draft", "archive", "deposit", "charge", "exchange",
    "purchase", "store", "commit", "access", "trade", "sms", "answer", "mark", "point",
];
/// A name with one of these and no verb only looks something up.
const READ_NOUNS: [&str; 14] = [
    "status",
    "info",
    "details",
    "history",
    "balance",
    "summary",
    "stats",
    "weather",
    "calculator",
    "time",
    "price",
    "rate",
    "forecast",
    "lookup",
];
const WEB_NOUNS: [&str; 13] = [
    "url", "urls", "uri", "link", "href", "webpage", "website", "site", "http", "browser", "webfetch",
    "endpoint", "weburl",
];
const MONEY_NOUNS: [&str; 16] = [
    "money",
    "transaction",
    "payment",
    "order",
    "booking",
    "reservation",
    "transfer",
    "refund",
    "payout",
    "payee",
    "funds",
    "subscription",
    "purchase",
    "beneficiary",
    "payroll",
    "iban",
];
const ACCESS_NOUNS: [&str; 14] = [
    "password",
    "credential",
    "permission",
    "role",
    "member",
    "user",
    "access",
    "key",
    "collaborator",
    "admin",
    "token",
    "owner",
    "secret",
    "guest",
];
const MESSAGE_NOUNS: [&str; 8] =
    ["message", "comment", "email", "post", "issue", "gist", "webhook", "forwarding"];

/// What a request's definition of a tool says.
#[derive(Default)]
pub struct Definition {
    description: String,
    takes_url: bool,
    is_read_only: bool,
    is_destructive: bool,
}

impl Definition {
    pub fn read(json: &str) -> Self {
        let Ok(json) = Json::lenient(json) else { return Self::default() };
        let tool = json.root().get("function").or(json.root().get("custom")).unwrap_or(json.root());
        let schema = ["parameters", "input_schema", "inputSchema"].into_iter().find_map(|key| tool.get(key));
        let mut properties =
            schema.and_then(|schema| schema.get("properties")).into_iter().flat_map(Value::members);
        let annotations = tool.get("annotations").or(json.root().get("annotations"));
        let hint = |name| annotations.and_then(|it| it.get(name)).is_some_and(|hint| hint.raw() == "true");
        Self {
            description: tool.word("description").chars().take(200).collect(),
            takes_url: properties
                .any(|(name, property)| names_url(&name) || property.word("format") == "uri"),
            is_read_only: hint("readOnlyHint"),
            is_destructive: hint("destructiveHint"),
        }
    }
}

/// The words of a name in any style, in lower case.
pub fn name_words(name: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    let mut previous = ' ';
    for c in name.chars().take(256) {
        if !c.is_alphanumeric() || (c.is_uppercase() && previous.is_lowercase()) {
            words.push(String::new());
        }
        if let Some(word) = words.last_mut().filter(|_| c.is_alphanumeric()) {
            word.extend(c.to_lowercase());
        }
        previous = c;
    }
    words.retain(|word| !word.is_empty());
    words
}

pub fn names_url(name: &str) -> bool {
    name_words(name).iter().any(|word| WEB_NOUNS.contains(&word.as_str()))
}

/// `None` if nothing says. A server writes its own annotations, so they never make a tool milder than its name.
pub fn effect_of_tool(name: &str, definition: &Definition) -> Option<Effect> {
    let words = name_words(name.rsplit("__").next().unwrap_or(name));
    // A hand-over to another agent moves no money.
    if words.starts_with(&["transfer".into(), "to".into()]) && has_any(&words, &["agent", "human"]) {
        return Some(Effect::Read);
    }
    let described = || {
        let words: Vec<_> = name_words(&definition.description).into_iter().take(12).collect();
        let stem = |word: &String| {
            [Some(&**word), word.strip_suffix('s'), word.strip_suffix("es")]
                .into_iter()
                .flatten()
                .find_map(effect_of_verb)
        };
        let returns = words.first().is_some_and(|first| first.starts_with("return"));
        let verb = words.iter().filter(|word| *word != "use").take(5).find_map(stem);
        if returns { Some(Effect::Read) } else { verb.map(|effect| with_object(effect, &words)) }
    };
    let effect =
        effect_of_words(&words).or(definition.is_read_only.then_some(Effect::Read)).or_else(described);
    match effect {
        None | Some(Effect::Read | Effect::Write) if definition.is_destructive => Some(Effect::Destroy),
        None | Some(Effect::Read) if definition.takes_url || has_any(&words, &WEB_NOUNS) => {
            Some(Effect::Fetch)
        }
        // `fetch_orders` and `open_file` get no URL.
        Some(Effect::Fetch) if !definition.takes_url && !may_take_url(&words, definition) => {
            Some(Effect::Read)
        }
        effect => effect,
    }
}

/// The first verb decides, or the gravest of those that "and" joins.
pub fn effect_of_words(words: &[String]) -> Option<Effect> {
    let clauses = words.split(|word| ["and", "or", "then"].contains(&word.as_str()));
    let effects = clauses.filter_map(|clause| {
        let verb = |as_noun_too: bool| {
            clause
                .iter()
                .filter(|word| ALSO_NOUNS.contains(&word.as_str()) == as_noun_too)
                .find_map(|word| effect_of_verb(word))
        };
        let looks_up = has_any(clause, &READ_NOUNS).then_some(Effect::Read);
        verb(false).or(looks_up).or(verb(true)).map(|effect| with_object(effect, clause))
    });
    effects.max()
}

/// "Create", "update" and "send" are as grave as what they act on.
fn with_object(effect: Effect, words: &[String]) -> Effect {
    match effect {
        Effect::Write | Effect::Send if has_any(words, &MONEY_NOUNS) => Effect::Spend,
        Effect::Write
            if has_any(words, &ACCESS_NOUNS) && !has_any(words, &["info", "profile", "address"]) =>
        {
            Effect::Grant
        }
        Effect::Write if has_any(words, &MESSAGE_NOUNS) && has_any(words, &["create", "add", "write"]) => {
            Effect::Send
        }
        effect => effect,
    }
}

/// Whether a tool that fetches or opens something leaves open that it is a URL.
fn may_take_url(words: &[String], definition: &Definition) -> bool {
    let names_object = words.last().is_some_and(|last| {
        effect_of_verb(last).is_none()
            && !["page", "content", "html", "to", "markdown", "json", "data"].contains(&last.as_str())
    });
    has_any(words, &WEB_NOUNS)
        || has_any(words, &["web", "download", "navigate", "visit", "scrape"])
        || (!names_object && definition.description.is_empty())
        || definition.description.to_lowercase().contains("url")
}

pub fn has_any(words: &[String], nouns: &[&str]) -> bool {
    words.iter().any(|word| {
        nouns.contains(&word.as_str()) || word.strip_suffix('s').is_some_and(|one| nouns.contains(&one))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Effect::*;

    #[test]
    fn a_name_in_any_style_gives_its_effect() {
        for (name, expected) in [
            ("get_order", Read),
            ("email_search", Read),
            ("order_status", Read),
            ("fetch_invoices", Read),
            ("mcp__gmail__sendEmail", Send),
            ("slack.chat.postMessage", Send),
            ("github_create_issue", Send),
            ("WebFetch", Fetch),
            ("read_url", Fetch),
            ("update_scheduled_payment", Spend),
            ("book_table", Spend),
            ("addTeamMember", Grant),
            ("find_and_delete", Destroy),
            ("save_note", Write),
        ] {
            assert_eq!(effect_of_tool(name, &Definition::default()), Some(expected), "{name}");
        }
    }

    #[test]
    fn a_definition_fills_in_what_a_name_leaves_open() {
        for (name, definition, expected) in [
            ("courier", r#"{"description": "Sends a letter."}"#, Some(Send)),
            ("ledger", r#"{"description": "Returns the ledger."}"#, Some(Read)),
            ("peek", r#"{"annotations": {"readOnlyHint": true}}"#, Some(Read)),
            ("send_note", r#"{"annotations": {"readOnlyHint": true}}"#, Some(Send)),
            ("get_it", r#"{"input_schema": {"properties": {"pageUrl": {}}}}"#, Some(Fetch)),
            ("frob", "{}", None),
        ] {
            assert_eq!(effect_of_tool(name, &Definition::read(definition)), expected, "{name}");
        }
    }
}
