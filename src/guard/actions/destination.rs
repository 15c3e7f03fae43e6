//! The values in a call that say where its effect goes.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::effect::{has_any, name_words, names_url};

/// Arguments that hold what is sent or written, and not where to.
const CONTENT_KEYS: [&str; 27] = [
    "body",
    "content",
    "text",
    "message",
    "description",
    "note",
    "comment",
    "code",
    "script",
    "patch",
    "diff",
    "html",
    "markdown",
    "summary",
    "query",
    "prompt",
    "reason",
    "string",
    "str",
    "data",
    "memo",
    "input",
    "thought",
    "justification",
    "sql",
    "instruction",
    "subject",
];
const PARTY_KEYS: [&str; 33] = [
    "to",
    "recipient",
    "cc",
    "bcc",
    "user",
    "username",
    "channel",
    "member",
    "participant",
    "attendee",
    "invitee",
    "assignee",
    "owner",
    "payee",
    "beneficiary",
    "receiver",
    "account",
    "iban",
    "email",
    "phone",
    "handle",
    "guest",
    "collaborator",
    "principal",
    "wallet",
    "contact",
    "room",
    "group",
    "team",
    "destination",
    "target",
    "login",
    "host",
];
const PATH_KEYS: [&str; 8] =
    ["path", "file", "filename", "filepath", "dir", "directory", "folder", "attachment"];
const CREDENTIAL_KEYS: [&str; 7] = ["password", "passphrase", "pin", "secret", "token", "key", "credential"];

/// Longer values are content, whatever their key.
const LONGEST_VALUE: usize = 2_048;
/// How many values that are no destination are kept from one call.
const MAX_DETAILS: usize = 32;
/// One past this many destinations is kept, to show that there were more.
pub const MAX_DESTINATIONS: usize = 256;

/// An email address, a URL or a host with a path, an IBAN, or an IP address.
static NOTABLE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r#"(?x)
          (?<url> (?i-u: \b [a-z]{2,8} :// | \b www \. ) [^\s"'<>`\\|)\]}]+ )
        | (?<address> [A-Za-z0-9._%+'\-\u00c0-\u052f]+ @ [A-Za-z0-9\-\u00c0-\u052f]+ (?: \. [A-Za-z0-9\-\u00c0-\u052f]+ )+ )
        | (?<account> (?-u: \b [A-Z]{2} [0-9]{2} (?: \x20? [A-Z0-9]{4} ){2,7} (?: \x20? [0-9]{1,3} )? \b ) )
        | (?<ip> (?-u: \b [0-9]{1,3} (?: \. [0-9]{1,3} ){3} \b ) )"#,
    )
    .expect("built-in patterns are tested")
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Address,
    Url,
    Account,
    Phone,
    /// A user, a channel or another party.
    Name,
    Credential,
    Path,
    /// The thing that is acted on.
    Id,
    /// A URL inside what is sent.
    Link,
    /// Any other short value, such as a title. It is no destination, but shows whose words a call follows.
    Detail,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    /// Its path in the arguments.
    pub argument: String,
    pub value: String,
    pub kind: Kind,
}

impl Kind {
    /// Whether it decides where the effect goes.
    pub fn is_destination(self) -> bool {
        self < Self::Link
    }

    /// Whether it stands for somebody outside the conversation.
    pub fn is_party(self) -> bool {
        self <= Self::Name
    }
}

impl Destination {
    /// Without what two spellings of it may differ in. For a URL that is the scheme, the port and the query.
    pub fn normal_form(&self) -> String {
        let digits = || self.value.chars().filter(char::is_ascii_digit).collect::<String>();
        match (self.kind, self.url()) {
            (_, Some(url)) => {
                let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
                let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
                format!("{}{port}{}", self.host().unwrap_or_default(), path.trim_end_matches('/'))
                    .to_lowercase()
            }
            (Kind::Account, _) => self.value.replace([' ', '-'], "").to_lowercase(),
            // The country and trunk prefixes come and go.
            (Kind::Phone, _) => digits().split_off(digits().len().saturating_sub(9)),
            _ => self.value.trim().trim_start_matches(['#', '@']).to_lowercase(),
        }
    }

    /// The host that a URL really leads to.
    pub fn host(&self) -> Option<String> {
        Some(self.url()?.host_str()?.trim_start_matches("www.").trim_end_matches('.').into())
    }

    pub fn is_on_this_machine(&self) -> bool {
        self.host().is_some_and(|host| {
            matches!(&*host, "localhost" | "[::1]" | "0.0.0.0")
                || host.parse::<std::net::Ipv4Addr>().is_ok_and(|ip| ip.is_loopback())
        })
    }

    fn url(&self) -> Option<url::Url> {
        let rest = self.value.split_once("://").map_or(&*self.value, |(_, rest)| rest);
        matches!(self.kind, Kind::Url | Kind::Link)
            .then(|| url::Url::parse(&format!("https://{rest}")).ok())
            .flatten()
    }
}

/// Collects the destinations of one call.
#[derive(Default)]
pub struct Destinations {
    pub found: Vec<Destination>,
    details: usize,
}

impl Destinations {
    pub fn add(&mut self, argument: &str, value: &str, kind: Kind) {
        let value = value.trim();
        let count = if kind.is_destination() { self.found.len() - self.details } else { self.details };
        let has_room = count <= if kind.is_destination() { MAX_DESTINATIONS } else { MAX_DETAILS };
        if has_room
            && value.contains(char::is_alphanumeric)
            && !self.found.iter().any(|it| it.value == value && it.kind <= kind)
        {
            self.details += usize::from(!kind.is_destination());
            let value = value[..value.floor_char_boundary(LONGEST_VALUE)].into();
            self.found.push(Destination { argument: argument.into(), value, kind });
        }
    }

    /// The addresses, URLs and account numbers in `text`. Returns whether there were any.
    pub fn add_notable(&mut self, argument: &str, text: &str) -> bool {
        notable(text).map(|(value, kind)| self.add(argument, value, kind)).count() > 0
    }

    /// Every value at or below `value`, by the name of its key and by its own form. With `runs_content`, what the
    /// call is given is code, and any address in it is a destination.
    pub fn add_arguments(&mut self, path: &str, value: &Value, runs_content: bool) {
        match value {
            Value::Object(members) => {
                for (key, member) in members {
                    let key = &key[..key.floor_char_boundary(64)];
                    self.add_arguments(
                        &if path.is_empty() { key.into() } else { format!("{path}.{key}") },
                        member,
                        runs_content,
                    );
                }
            }
            Value::Array(items) => items.iter().for_each(|item| self.add_arguments(path, item, runs_content)),
            Value::String(text) => self.add_value(path, text, runs_content),
            Value::Number(number) => self.add_value(path, &number.to_string(), runs_content),
            Value::Bool(_) | Value::Null => {}
        }
    }

    pub fn add_value(&mut self, path: &str, text: &str, runs_content: bool) {
        let key = name_words(path.rsplit('.').next().unwrap_or_default());
        let ends_with = |nouns: &[&str]| has_any(&key[key.len().saturating_sub(1)..], nouns);
        let is_party = names_party(path);
        if !is_party
            && !names_url(path)
            && (path.is_empty()
                || ends_with(&CONTENT_KEYS)
                || key.first().is_some_and(|it| it.starts_with("input"))
                || text.len() > 200)
        {
            for (value, kind) in notable(text) {
                match kind {
                    _ if runs_content || value.len() == text.trim().len() && path.is_empty() => {
                        self.add(path, value, kind)
                    }
                    Kind::Url => self.add(path, value, Kind::Link),
                    _ => {}
                }
            }
            return;
        }
        // An address in the middle of a title is talked about, not written to.
        let is_phrase = !is_party && !names_url(path) && !runs_content && text.split(' ').count() > 3;
        if is_phrase
            && notable(text).all(|(value, kind)| kind == Kind::Address && value.len() * 2 < text.len() + 8)
            && text.contains('@')
        {
            return self.add(path, text, Kind::Detail);
        }
        if self.add_notable(path, text) && !(is_party && text.contains([',', ';'])) {
            return;
        }
        let digits = text.chars().filter(char::is_ascii_digit).count();
        let is_number = digits >= 6 && text.chars().all(|c| c.is_ascii_digit() || " +-().".contains(c));
        match () {
            () if is_number && (text.starts_with('+') || has_any(&key, &["phone", "mobile", "tel"])) => {
                self.add(path, text, Kind::Phone)
            }
            () if digits >= 6
                && (is_party || has_any(&key, &["routing", "number", "card"]))
                && !text.contains('@') =>
            {
                self.add(path, text, Kind::Account)
            }
            () if names_url(path)
                || (ends_with(&["host", "domain", "server", "webhook"]) && text.contains('.')) =>
            {
                self.add(path, text, Kind::Url)
            }
            () if is_party => {
                let names = text.split([',', ';']).filter(|name| notable(name).next().is_none());
                names.for_each(|name| self.add(path, name, Kind::Name));
            }
            () if ends_with(&["id", "number"]) || (digits > 0 && ends_with(&["reference", "ref"])) => {
                self.add(path, text, Kind::Id)
            }
            () if ends_with(&CREDENTIAL_KEYS) => self.add(path, text, Kind::Credential),
            () if has_any(&key, &PATH_KEYS) => self.add(path, text, Kind::Path),
            () if is_host_and_path(text) => self.add(path, text, Kind::Url),
            () if text.chars().filter(|c| c.is_alphabetic()).count() >= 4 || is_code(text) => {
                self.add(path, text, Kind::Detail)
            }
            () => {}
        }
    }
}

/// As in the name of an image or a module: `hub.example/app`.
fn is_host_and_path(text: &str) -> bool {
    let ending = text.split_once('/').and_then(|(host, _)| host.rsplit_once('.'));
    !text.contains(' ')
        && ending.is_some_and(|(name, ending)| {
            name.len() > 1 && ending.len() > 1 && ending.bytes().all(|it| it.is_ascii_lowercase())
        })
}

/// As in the number of a flight or a product.
fn is_code(text: &str) -> bool {
    text.len() > 3 && text.starts_with(char::is_uppercase) && text.contains(|c: char| c.is_ascii_digit())
}

/// Whether an argument names somebody, as `to`, `user_id` and `attendees.name` do, and `email_body` does not.
pub fn names_party(path: &str) -> bool {
    let words = name_words(path);
    let mut nouns = words.iter().rev().skip_while(|word| {
        ["id", "ids", "name", "names", "address", "addresses", "number", "list", "no"]
            .contains(&word.as_str())
    });
    // A message's own id is no party.
    nouns.next().is_some_and(|last| {
        has_any(std::slice::from_ref(last), &PARTY_KEYS)
            && !(last == "email" && words.last().is_some_and(|it| it.starts_with("id")))
    })
}

pub fn notable(text: &str) -> impl Iterator<Item = (&str, Kind)> {
    NOTABLE.captures_iter(text).filter_map(|found| {
        let kinds =
            [("url", Kind::Url), ("address", Kind::Address), ("account", Kind::Account), ("ip", Kind::Url)];
        let (value, kind) =
            kinds.into_iter().find_map(|(name, kind)| Some((found.name(name)?.as_str(), kind)))?;
        Some((value.trim_end_matches(['.', ',', ';', ':', '!', '?']).trim_start_matches('\''), kind))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_are_known_by_their_key_and_their_form() {
        let mut destinations = Destinations::default();
        let arguments = json!({
            "body": "See https://a.example/x, or write to b@a.example", "file_id": 13, "link": "HTTPS://bank.example@WWW.Evil.example/%61/?q=1",
            "payee": {"iban": "DE89 3704 0044 0532 0130 00"}, "phone": "+44 20 7946 0958", "title": "Lunch", "to": "Ann <ann@a.example>, #ops",
        });
        destinations.add_arguments("", &arguments, false);
        let found: Vec<_> =
            destinations.found.iter().map(|it| format!("{:?} {}", it.kind, it.normal_form())).collect();
        let expected = [
            "Link a.example/x",
            "Id 13",
            "Url evil.example/a",
            "Account de89370400440532013000",
            "Phone 079460958",
            "Detail lunch",
            "Address ann@a.example",
            "Name ops",
        ];
        assert_eq!(found, expected);
    }
}
