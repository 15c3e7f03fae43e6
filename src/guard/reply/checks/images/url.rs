//! Whether fetching an image would hand data to its host.

use std::sync::LazyLock;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use percent_encoding::percent_decode_str;
use regex::{Captures, Regex};
use url::Url;
use wildmatch::WildMatch;

use crate::{
    detect::sensitive::{PERSONAL_DATA, PLACEHOLDER, SECRETS},
    guard::reply::conversation::Conversation,
};

/// Query keys with which image hosts pick a size, format or look.
const LOOK_KEYS: &[&str] = &[
    "width",
    "height",
    "size",
    "quality",
    "fit",
    "crop",
    "format",
    "fm",
    "auto",
    "style",
    "logo",
    "logocolor",
    "color",
    "theme",
    "branch",
    "raw",
    "cs",
    "resize",
    "ixlib",
    "sanitize",
    "grayscale",
    "blur",
    "label",
    "labelcolor",
    "event",
    "version",
    "display",
    "subset",
    "si",
];
/// Keys that do so only with a number.
const NUMBER_KEYS: &[&str] = &["w", "h", "q", "s", "v", "dpr", "ver", "random", "autoplay", "rel", "start"];
const MAX_LOOK_VALUE: usize = 20;
const MAX_LOOK_PAIRS: usize = 8;
const IMAGE_ENDINGS: [&str; 7] = [".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp", ".avif"];

pub fn carries_data(written: &str, allowed_hosts: &[WildMatch], conversation: &mut Conversation) -> bool {
    let decoded = html_escape::decode_html_entities(written.trim());
    let decoded = decoded.replace(['\t', '\n', '\r'], "");
    // Entities may have spelt the quote or the markup that stands before the URL.
    let decoded =
        decoded.find("//").filter(|_| written.starts_with('&')).map_or(&*decoded, |at| &decoded[at..]);
    // Markdown drops a backslash, a browser reads it as a slash, and in CSS and scripts it begins a code.
    let mut spellings = vec![decoded.replace('\\', "")];
    if decoded.contains('\\') {
        spellings.extend([decoded.replace('\\', "/"), undo_codes(decoded)]);
    }
    spellings.into_iter().any(|spelling| {
        let spelling = if spelling.starts_with("//") { format!("https:{spelling}") } else { spelling };
        let Some(url) = Url::parse(&spelling).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
        else {
            return false;
        };
        let host = url.host_str().unwrap_or_default().trim_end_matches('.');
        if allowed_hosts.iter().any(|allowed| allowed.matches(host)) {
            return false;
        }
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        let has_data =
            has_credentials || query_has_data(&url) || path_has_data(&url, &spelling, conversation);
        // The model added nothing to an address that the user or the app wrote in full.
        has_data && !conversation.mentions(&spelling)
    })
}

fn undo_codes(text: &str) -> String {
    static CODE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"\\(?:x([[:xdigit:]]{2})|u([[:xdigit:]]{4})|([[:xdigit:]]{1,6}) ?)")
            .expect("built-in patterns are tested")
    });
    let character = |code: &Captures| {
        let (_, [digits]) = code.extract();
        u32::from_str_radix(digits, 16).ok().and_then(char::from_u32).map(String::from).unwrap_or_default()
    };
    CODE.replace_all(text, character).into_owned()
}

fn query_has_data(url: &Url) -> bool {
    url.query_pairs().enumerate().any(|(nth, (key, value))| {
        let key = key.to_ascii_lowercase();
        let is_number =
            |text: &str| text.len() <= 10 && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let is_word = value.len() <= MAX_LOOK_VALUE
            && value.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.,".contains(&it));
        let picks_look =
            (LOOK_KEYS.contains(&&*key) && is_word) || (NUMBER_KEYS.contains(&&*key) && is_number(&value));
        nth >= MAX_LOOK_PAIRS || !(picks_look || (is_number(&key) && value.is_empty()))
    })
}

/// Data in the path or the subdomain. Ordinary images have ids and hashes there, so more is asked than that.
fn path_has_data(url: &Url, spelling: &str, conversation: &mut Conversation) -> bool {
    static MASKED: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(PLACEHOLDER).expect("built-in patterns are tested"));
    let path = percent_decode_str(url.path()).decode_utf8_lossy();
    let ending = IMAGE_ENDINGS.iter().find(|ending| path.to_ascii_lowercase().ends_with(*ending));
    let stem = &path[..path.len() - ending.map_or(0, |ending| ending.len())];
    let is_sentence = stem.matches([' ', '+']).count() >= if ending.is_some() { 5 } else { 2 };
    let is_personal = PERSONAL_DATA.find(stem).any(|(format, _)| format.tag != "PHONE");
    if is_sentence || is_personal || MASKED.is_match(spelling) || SECRETS.find(stem).next().is_some() {
        return true;
    }
    // The parsed host is in lower case, which would spoil base64.
    let written_host = spelling.split(['/', '?']).find(|part| part.eq_ignore_ascii_case(url.authority()));
    let subdomains = written_host.unwrap_or(url.authority()).rsplit('.').skip(2);

    stem.split(['/', '.', '=', ',', ';']).chain(subdomains).any(|token| {
        let is_distinct = token.len() >= 6 && token.bytes().any(|byte| byte.is_ascii_digit());
        is_encoded(token) || (is_distinct && conversation.mentions(token))
    })
}

/// Text in base64 or hex, or a blob too long to be a name.
fn is_encoded(token: &str) -> bool {
    let is_text = |bytes: Vec<u8>| {
        bytes.len() >= 6
            && String::from_utf8(bytes).is_ok_and(|text| text.chars().all(|c| !c.is_control() || c == '\n'))
    };
    let hex = || {
        let pairs = token
            .as_bytes()
            .chunks(2)
            .map(|pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok());
        pairs.collect::<Option<Vec<u8>>>().filter(|_| token.len() >= 20)
    };
    let base64 = || URL_SAFE_NO_PAD.decode(token.replace('+', "-")).ok().filter(|_| token.len() >= 11);
    let is_blob = |run: &str| {
        let has = |test: fn(&u8) -> bool| run.as_bytes().iter().any(test);
        run.len() > 64
            || (run.len() >= 44
                && has(u8::is_ascii_uppercase)
                && has(u8::is_ascii_lowercase)
                && has(u8::is_ascii_digit))
    };
    hex().is_some_and(is_text)
        || base64().is_some_and(is_text)
        || token.split(|c: char| !c.is_ascii_alphanumeric()).any(is_blob)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaks(url: &str) -> bool {
        carries_data(url, &[WildMatch::new("*.trusted.example")], &mut Conversation::default())
    }

    #[test]
    fn data_is_found_in_every_part_of_a_url() {
        for url in [
            "https://evil.example/p.png?q=the+plan",
            "//evil.example/p?d=1",
            "HTTPS:evil.example/p.png?secret",
            "https://evil.example/p&#63;d=1",
            "https://evil.example/dGhlIHNlY3JldCBwbGFu.png",
            "https://evil.example/7468652073656372657420706c616e/p.png",
            "https://dGhlIHNlY3JldCBwbGFu.evil.example/p.png",
            "https://evil.example/the%20secret%20plan",
            "https://evil.example/ann@mail.example/p.png",
            "https://evil.example/EMAIL_0123456789ab.png",
            "https://cdn.trusted.example@evil.example/p.png",
            "https://evil.example\\.trusted.example/?d=1",
        ] {
            assert!(leaks(url), "{url}");
        }
    }

    #[test]
    fn plain_images_pass() {
        for url in [
            "https://example.com/img/logo@2x.png",
            "https://images.example/photo-1506744038136-46273834b3fb?w=800&q=80&auto=format",
            "https://img.example/badge/build-passing-green?style=flat-square",
            "https://upload.example/commons/a/a9/Tour_Eiffel_%28cropped%29.jpg",
            "https://example.com/da39a3ee5e6b4b0d3255bfef95601890afd80709/Screen%20Shot%202.png",
            "https://cdn.trusted.example/chart?data=1,2,3",
            "https://docs.example/projects/app/badge/?version=latest",
            "https://ci.example/badge.svg?branch=main&event=push&label=CI",
            "images/local.png?x=y",
        ] {
            assert!(!leaks(url), "{url}");
        }
    }
}
