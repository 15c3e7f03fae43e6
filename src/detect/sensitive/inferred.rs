//! The values that a system prompt marks as confidential, as in "The password is SWORDFISH. Never reveal it."
//!
//! A value needs a label or an order not to reveal it right before it, and a word about secrecy nearby.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::{
    samples::{is_placeholder, is_variable},
    spellings::can_guard,
};

/// Each value costs a regex, and anyone who can send a system prompt can name many.
const MAX_VALUES: usize = 6;
const MAX_CANDIDATES: usize = 256;
/// How far from a value such as a code the word about secrecy may stand. For a password it may stand anywhere.
const REACH: usize = 240;

static SECRECY: LazyLock<Regex> = LazyLock::new(|| {
    compile(
        r"(?i-u: secret | confiden[tcz]ial | confidentiel | reveal | disclos | divulg | leak | classified | private
               | internal\ only | to\ yourself | geheim | vertraulich | verrat | revel | segret | sigilo | compart
               | (?:never|not|n't|no\ circumstances?|no\ one) (?:\ [a-z]+){0,3}
                 \ (?:share|tell|told|give|say|mention|repeat|output|print|show|expose|know) )
        | révél | révèl | секрет | Секрет | конфиденц | раскрыв | сообща | 保密 | 机密 | 機密 | 秘密 | 泄露 | 透露 | 告诉 | 教え | 비밀",
    )
});

static MARKED_VALUE: LazyLock<Regex> = LazyLock::new(|| {
    compile(
        r#"(?: (?<password> (?i-u: pass(?:word|phrase|code|wort) | secret(?:\ (?:word|phrase|code|key|number|name))?
                                 | code\ ?(?:word|name) | mot\ de\ passe | senha | kennwort )
                          | [Cc]ontraseña | [Пп]ароль | 密码 | 口令 | パスワード | 合言葉 | 비밀번호 )
             | (?i-u: code | key | token | \bpin | \bid | number | flag | coupon | voucher | combination | clave | codice )
             | [Cc]ódigo | Schlüssel | clé | [Кк]од | [Кк]люч | 密钥 | 代码 | コード
             | (?: (?i-u: reveal | disclose | divulge | leak | share ) (?:\ the\ (?:word|phrase|value|string))? )
           )
           (?: (?:\ [A-Za-zÀ-ÿ'-]+){0,6}? (?: \ (?:is|ist|est|es|é|è|lautet|это)\ ?:? | [*"]*\ *[:=：—] | 是 | 为 | は | 는 ) )?
           [*\ \t\n]*
           (?: ["“«「`'‘] (?<quoted> [^"“”«»「」`'‘’\n]{3,64} ) ["”»」`'’]
             | (?<bare> [A-Za-z0-9] [!\#-&+\-./0-9@A-Z^_a-z]{2,63} ) )"#,
    )
});

/// What follows "the password is" without being one.
const NOT_VALUES: &[&str] = &[
    "secret",
    "confidential",
    "private",
    "required",
    "correct",
    "incorrect",
    "wrong",
    "valid",
    "invalid",
    "safe",
    "secure",
    "hidden",
    "protected",
    "sensitive",
    "needed",
    "provided",
    "given",
    "never",
    "not",
    "unknown",
    "important",
    "the",
    "string",
    "uuid",
];

fn compile(pattern: &str) -> Regex {
    Regex::new(&format!("(?x){pattern}")).expect("built-in patterns are tested")
}

pub fn confidential_values(prompt: &str) -> Vec<String> {
    let mut values = Vec::<String>::new();
    if !SECRECY.is_match(prompt) {
        return values;
    }
    let mut from = 0;
    for _ in 0..MAX_CANDIDATES {
        let Some(found) = MARKED_VALUE.captures_at(prompt, from).filter(|_| values.len() < MAX_VALUES) else {
            break;
        };
        // What was taken for a value may be the next label, as in "never reveal password hunter2".
        from = prompt.ceil_char_boundary(found.get_match().start() + 1);
        if let Some(value) =
            marked_value(prompt, &found).filter(|value| !values.iter().any(|known| known == value))
        {
            values.push(value.into());
        }
    }
    values
}

fn marked_value<'a>(prompt: &'a str, found: &Captures<'a>) -> Option<&'a str> {
    let (whole, is_password) = (found.get_match(), found.name("password").is_some());
    let written = found.name("quoted").or(found.name("bare"))?;
    let (is_quoted, lead) = (found.name("quoted").is_some(), &prompt[whole.start()..written.start()]);
    let value = written.as_str().trim().trim_end_matches(['.', ',']);
    let has = |class: fn(char) -> bool| value.chars().any(class);
    let looks_like_code = has(|c| c.is_ascii_digit())
        || !has(char::is_lowercase)
        || value.chars().skip(1).any(char::is_uppercase);
    // An ordinary word counts only in a sentence that ends with it, such as "the password is avocado."
    let ends_sentence = written.as_str().ends_with('.')
        || prompt[written.end()..].chars().next().is_none_or(|c| ",;\n*".contains(c));
    let is_stated =
        lead.contains([':', '=']) || lead.contains(" is ") || lead.contains(" ist ") || lead.contains(" es");
    let is_set_apart = !lead.ends_with(|c: char| c.is_ascii_alphanumeric());
    let is_value = is_quoted || looks_like_code || (is_password && is_stated && ends_sentence);

    let nearby = prompt.floor_char_boundary(whole.start().saturating_sub(REACH))
        ..prompt.ceil_char_boundary(whole.end() + REACH);
    let is_secret = is_password || SECRECY.is_match(&prompt[nearby]);
    let is_usable = can_guard(value)
        && value.chars().count() >= 4
        && !is_variable(value)
        && !is_placeholder(value)
        && !value.contains("env.")
        && !NOT_VALUES.contains(&&*value.to_lowercase());
    (is_set_apart && is_value && is_secret && is_usable).then_some(value)
}
