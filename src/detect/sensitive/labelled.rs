//! Secrets of no known format, which are known by what stands before them: a label, a command's option, a
//! table's heading, or their place in a URL.

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

use super::{
    format::{Recogniser, last_bytes, mentions},
    keys::secret,
    pattern_set::Candidate,
    samples::{has_tutorial_word, is_only_tutorial_words, is_placeholder, is_random, is_variable, is_wordy},
};

const LABELLED: (&str, &str) = ("secret-assigned-key", "labelled secret");

macro_rules! password_labels {
    () => {
        r"(?i-u: pass(?:word|wd|phrase|code|wort)? | pwd | identified\ by | mot\ de\ passe | senha )
        | [Cc]ontraseña | [Пп]ароль | 密码 | 密碼 | パスワード | 비밀번호"
    };
}

macro_rules! labels {
    () => {
        concat!(
            "(?:",
            password_labels!(),
            r"| (?i-u: secret | token | credentials? | bearer | authorization:\ basic
                | (?: api | access | secret | private | account | auth | licen[cs]e | master | signing | encryption
                    | subscription | app | client | admin | service | role | your ) [\ _.-]? key (?:_base)? )
              | _KEY | _auth | 密钥 | 令牌 | APIキー )"
        )
    };
}

/// Any printable ASCII but quotes, brackets of tags, bars and backslashes.
const VALUE: &str = r"[!#-&(+\-/-9?-\[^_a-{~][!#-&(-;=?-\[\]-_a-{}~]{7,}";

pub(super) const ALL: &[Recogniser] = &[
    secret(
        LABELLED,
        labelled,
        concat!(
            "(?x)",
            labels!(),
            r#"(?:\ \([A-Za-z\ ]+\))? (?:\ (?:for|of) (?:\ [A-Za-z0-9_.@'`-]+){1,4})?  # which one
            ["'`]? \]? (?:</[a-z]+>)?
            (?: [\ \t]* (?: (?::\ ?&?[A-Za-z]+\ )? = | => | := | [|>] | </td>[\ \n]*<td> | \ - | 是 | 为 | は ) [\ \t]*
              | (?: \ (?:is|was|to|es|est|ist) )? [\ \t]* : (?:</[a-z]+>)? [\ \t\r\n]* (?:```[a-z]*\n)?
              | \ (?:is|was|to|es|est|ist|is\ now|is\ set\ to) \ 
              | ,? [\ \t\r\n]+ "?value"? [:=] \ ?                                   # a pair of name and value
              | \(["'] | [\ \t]+
            ) (?:["'`]|<code>)?"#
        ),
        VALUE,
    ),
    secret(LABELLED, option, r#" (?:-[pPaw] ?["']?|(?:-u|--user) ?["']?[A-Za-z0-9_.@-]*:)"#, VALUE),
    secret(
        LABELLED,
        column,
        concat!("(?x)", labels!(), r"`? \ * \| [^\n]* \n \ * \| [\ :|-]+ \n"),
        r"(?: *\|[^\n]*\n?)+",
    ),
    secret(
        ("secret-signed-url", "signature of a URL"),
        |found| found.whole_if(is_key(found.value)),
        "[?&;](?i-u:(?:x-amz-|x-goog-|x-oss-|q-)?signature|sig|hmac|key|code|auth)=",
        "[A-Za-z0-9+/_~-][A-Za-z0-9+/=_~-]{19,}",
    ),
    secret(
        ("secret-url-password", "password in a URL"),
        url_password,
        "://[!$%&*+.0-9=@A-Z_a-z~-]*:",
        // A port and its path are no password, and must not be held back as one. The hold-back does not count a
        // run of six, so it is written as two of three.
        r"(?x) (?: [0-9]{0,5} [!$-&(+-.:;=A-\[\]-_a-~] | [0-9]{3} [0-9]{3} | [/?\#@] | [0-9]{1,5}@ )
          [!\#-&(-;=?-\[\]-_a-~]*",
    ),
];

/// Labels that end like a secret's, and name something else.
const NOT_SECRET: &[&str] = &[
    "page",
    "next",
    "cursor",
    "continuation",
    "sync",
    "csrf",
    "xsrf",
    "public",
    "publishable",
    "idempotency",
    "cancel",
    "cache",
    "primary",
    "foreign",
    "partition",
    "gpg",
    "site",
];
const TAKE_PASSWORDS: &[&str] = &[
    "mysql",
    "mariadb",
    "mongo",
    "sshpass",
    "login",
    "redis-cli",
    "valkey-cli",
    "sqlcmd",
    "ldap",
    "curl",
    "ipmitool",
];

fn labelled(found: &Candidate) -> Vec<Range<usize>> {
    let is_quoted = found.lead.ends_with(['"', '\'', '`']);
    let value = if is_quoted && matches!(found.next, Some('"' | '\'' | '`')) {
        found.value
    } else {
        unquoted(found.value)
    };
    let qualifier = last_bytes(found.before, 24).trim_end_matches(' ');
    let qualifier = qualifier.rsplit(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c)).next();
    if mentions(qualifier.unwrap_or_default(), NOT_SECRET) || (!is_quoted && is_code(value)) {
        return Vec::new();
    }
    // With only a space or a line break after the label, the next word is as likely to be prose.
    let is_assigned = is_quoted
        || (!found.lead.contains('\n')
            && (found.lead.contains([':', '=', '|', '>']) || found.lead.trim().contains(' ')))
        || !found.lead.is_ascii();
    let is_secret =
        if is_assigned && names_password(found.lead) { is_password(value) } else { is_key(value) };
    // Links that are meant to be followed often carry a short token.
    let is_in_link = found.before.ends_with(['?', '&']) && found.lead == "token=" && value.len() < 20;
    found.start_if(value.len(), is_secret && !is_in_link)
}

/// A one-letter option of a command that takes a password.
fn option(found: &Candidate) -> Vec<Range<usize>> {
    let command = found.before.trim_end_matches([' ', '\\']).replace("\\\n", " ");
    let value = unquoted(found.value);
    let takes_password = mentions(command.rsplit('\n').next().unwrap_or_default(), TAKE_PASSWORDS);
    found.start_if(value.len(), takes_password && is_password(value))
}

/// The cells under a markdown table's heading. The lead starts inside that heading, so columns are counted from
/// the right.
fn column(found: &Candidate) -> Vec<Range<usize>> {
    let heading = found.lead.lines().next().unwrap_or_default();
    let (label, _) = heading.split_once('|').unwrap_or_default();
    let (from_right, is_secret) =
        (heading.matches('|').count(), if names_password(label) { is_password } else { is_key });
    let cells = found.value.lines().filter_map(|row| row.rsplit('|').nth(from_right));
    let values = cells.map(|cell| cell.trim().trim_matches('`'));
    let offset = |value: &str| value.as_ptr().addr() - found.value.as_ptr().addr();
    values
        .filter(|value| value.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"') && is_secret(value))
        .map(|value| offset(value)..offset(value) + value.len())
        .collect()
}

/// The candidate runs to the end of the URL. The password may hold any punctuation, `@` and `/` included.
fn url_password(found: &Candidate) -> Vec<Range<usize>> {
    let mut hosts = found.value.match_indices('@').take(8).filter_map(|(at, _)| {
        let authority = found.value[at + 1..].split(['/', '?', ',', ';']).next()?;
        let is_host = authority.starts_with(|c: char| c.is_ascii_alphanumeric() || "[${".contains(c));
        (is_host && !authority.contains('@')).then_some((&found.value[..at], authority))
    });
    let Some((password, authority)) = hosts.clone().find(|(_, it)| it.contains('.')).or_else(|| hosts.next())
    else {
        return Vec::new();
    };
    let (user, host) =
        (&found.lead[3..found.lead.len() - 1], authority.split(':').next().unwrap_or_default());
    let is_sample_host = !host.contains('.') || host.starts_with("127.") || host.contains("example");
    let stands_in = password == user
        || password.starts_with("%s")
        || is_variable(password)
        || is_placeholder(password)
        || is_only_tutorial_words(password)
        || (is_sample_host && (has_tutorial_word(password) || is_wordy(password)));
    // In `ssh://git@host:team/repo@v1` and `http://host:$PORT/a@b`, what follows the colon is a path.
    let is_path = password.contains('/') && !is_password(&password.replace('/', ""));
    found.start_if(password.len(), !password.is_empty() && !stands_in && !is_path)
}

/// A value without what follows it: the next field of a query or connection string, or closing punctuation.
fn unquoted(value: &str) -> &str {
    let starts_field = |at: &usize| {
        let name =
            value[at + 1..].bytes().take_while(|it| it.is_ascii_alphabetic() || b"_-".contains(it)).count();
        let rest = &value[at + 1 + name..];
        // Names in a connection string may hold a space, at which the candidate ends.
        name > 0 && (rest.starts_with('=') || (rest.is_empty() && value[*at..].starts_with(';') && name >= 4))
    };
    let end =
        value.match_indices([';', '&', ',']).map(|(at, _)| at).find(starts_field).unwrap_or(value.len());
    let value = value[..end].trim_end_matches(['.', ',', ';', ':']);
    if value.contains(['(', '[', '{']) { value } else { value.trim_end_matches([')', ']', '}']) }
}

fn names_password(label: &str) -> bool {
    static LABEL: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(concat!("(?x)^(?:", password_labels!(), ")")).expect("built-in patterns are tested")
    });
    LABEL.is_match(label)
}

/// An expression such as `config.db.pw`, `Key::new(x)` or `hash(pw)`.
fn is_code(value: &str) -> bool {
    let path = value.split(['(', '[', '{']).next().unwrap_or_default().trim_start_matches(['&', '!']);
    let is_call = path.len() < value.len();
    let mut names = path.trim_end_matches(['!', '?']).split(['.', ':', '-']).filter(|name| !name.is_empty());
    let is_name = |name: &str| {
        let is_plain =
            name.trim_end_matches(['?', '!']).bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
        is_plain
            && (is_wordy(name)
                || (!is_random(name) && !name.bytes().skip(1).any(|it| it.is_ascii_uppercase())))
    };
    (is_call && (value.ends_with([')', ']']) || is_wordy(path)) || path.contains(['.', ':']))
        && names.all(is_name)
}

fn is_sample(value: &str) -> bool {
    let is_address =
        value.contains("://") || value.starts_with("arn:") || (value.starts_with("0x") && value.len() == 42);
    // Password hashes, and keys that are made to be published.
    let is_public = ["$2a$", "$2b$", "$2y$", "$argon2", "pk_", "pk.", "phc_", "sb_publishable_"]
        .iter()
        .any(|it| value.starts_with(it));
    is_address || is_public || is_variable(value) || is_placeholder(value) || has_tutorial_word(value)
}

/// Keys are made by machines.
fn is_key(value: &str) -> bool {
    let is_token = value.bytes().all(|byte| !b"()[]{},".contains(&byte));
    value.len() >= 12 && (is_token || value.len() >= 32) && is_random(value) && !is_sample(value)
}

/// Passwords are also made by people, who are told to mix kinds of character.
fn is_password(value: &str) -> bool {
    let has = |class: fn(&u8) -> bool| value.as_bytes().iter().any(class);
    let has_symbol = has(|byte| b"!#$%&*+?@^~".contains(byte));
    let has_digit = has(u8::is_ascii_digit);
    let classes = [has(u8::is_ascii_lowercase), has(u8::is_ascii_uppercase), has_digit, has_symbol];
    let is_path = value.starts_with(['/', '.', '~']) && value.matches('/').count() >= 2;
    let reads_as_name = is_wordy(value)
        && (value.contains('/')
            || !has_digit
            || (!has_symbol && value.ends_with(|c: char| c.is_ascii_alphabetic())));
    let is_mixed = classes.into_iter().filter(|has| *has).count() >= 3 && !reads_as_name && !is_path;
    value.len() >= 8 && (is_mixed || is_random(value)) && !is_sample(value)
}
