//! Formats of keys, tokens and passwords.
//!
//! Each pattern begins with something rare, since a stream's tail is held while it could begin a match.

use std::ops::Range;

use super::{Recogniser, whole_if};

const fn secret(
    id: &'static str,
    label: &'static str,
    confirm: fn(&str) -> Option<Range<usize>>,
    source: &'static str,
) -> Recogniser {
    Recogniser { id, label, tag: "SECRET", source, confirm }
}

pub(super) const ALL: &[Recogniser] = &[
    secret(
        "secret-model-key",
        "model provider's API key",
        random_token,
        r"(?x)\b(?:
            (?:sk|nvapi)-[A-Za-z0-9_-]{20,}     # OpenAI, Anthropic, OpenRouter, DeepSeek; NVIDIA
          | (?:gsk_|xai-|pplx-|hf_|r8_)[A-Za-z0-9]{30,}  # Groq, xAI, Perplexity, Hugging Face, Replicate
        )",
    ),
    secret(
        "secret-cloud-key",
        "cloud credential",
        token,
        r"(?x)\b(?:
            (?:AKIA|ASIA)[A-Z0-9]{16}\b                       # AWS
          | (?:AIza|GOCSPX-|ya29\.)[A-Za-z0-9_-]{28,}         # Google
          | do[por]_v1_[a-f0-9]{64} | dapi[a-f0-9]{32}\b      # DigitalOcean, Databricks
          | hv[sb]\.[A-Za-z0-9_-]{24,}                        # Vault
        )",
    ),
    secret(
        "secret-assigned-key",
        "cloud credential",
        assigned_value,
        r#"(?:(?:secret_access_key|SECRET_ACCESS_KEY|[Ss]ecret ?[Aa]ccess ?[Kk]ey|AccountKey|SharedAccessKey)["']? {0,3}[=:] {0,3}["']?)[A-Za-z0-9/+]{40,}=*"#,
    ),
    secret(
        "secret-service-token",
        "service token",
        random_token,
        r"(?x)\b(?:
            gh[pousr]_[A-Za-z0-9]{30,} | github_pat_[A-Za-z0-9_]{30,} | glpat-[A-Za-z0-9_-]{20,}
          | (?:xox[abeprs]|xapp)-[A-Za-z0-9-]{20,} | hooks\.slack\.com/services/[A-Za-z0-9/]{30,}
          | (?:[sr]k_(?:live|test)|whsec)_[A-Za-z0-9]{20,}    # Stripe
          | npm_[A-Za-z0-9]{36} | pypi-AgE[A-Za-z0-9_-]{50,} | shp(?:at|ca|pa|ss)_[a-fA-F0-9]{32}
          | SG\.[A-Za-z0-9_-]{20,}\.[A-Za-z0-9_-]{40,}        # SendGrid
          | SK[a-f0-9]{32}\b                                  # Twilio
        )",
    ),
    secret(
        "secret-jwt",
        "JSON web token",
        token,
        r"\beyJ[A-Za-z0-9_-]{8,}\.eyJ[A-Za-z0-9_-]{5,}\.[A-Za-z0-9_-]{10,}",
    ),
    // The end line is optional, so that a key that was cut short is still found.
    secret(
        "secret-private-key",
        "private key",
        key_block,
        concat!(
            r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----",
            r"(?:[A-Za-z0-9+/=:,> \t\r\n\\]|[-.][A-Za-z0-9])*",
            r"(?:-----END [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----)?",
        ),
    ),
    secret(
        "secret-url-password",
        "password in a URL",
        url_password,
        r#"://[!$%&*+.0-9=A-Z_a-z~-]*:[!$-&(-.0-9:-=A-Z^_a-~]+@[A-Za-z0-9\[]"#,
    ),
];

/// Long enough that a random key does not hold one by chance.
const PLACEHOLDER_WORDS: [&str; 13] = [
    "example",
    "xxxxx",
    "your_",
    "your-",
    "yourapi",
    "yourkey",
    "yourtoken",
    "placeholder",
    "redacted",
    "changeme",
    "replace",
    "00000000",
    "insert",
];

const PLACEHOLDER_PASSWORDS: [&str; 12] =
    ["password", "passwd", "pass", "pwd", "pw", "secret", "token", "key", "apikey", "admin", "root", "bar"];

fn is_placeholder(value: &str) -> bool {
    let lower = value.to_ascii_lowercase();
    let repeats = value.as_bytes().chunk_by(u8::eq).any(|run| run.len() * 2 > value.len());
    repeats || PLACEHOLDER_WORDS.iter().any(|word| lower.contains(word))
}

fn token(found: &str) -> Option<Range<usize>> {
    whole_if(found, !is_placeholder(found))
}

/// Tells a key from hyphenated words that happen to start like one.
fn random_token(found: &str) -> Option<Range<usize>> {
    let is_wordy =
        |run: &str| run.len() < 8 || (run.len() < 20 && run.bytes().all(|byte| byte.is_ascii_lowercase()));
    token(found).filter(|_| !found.split(['-', '_', '.', '/']).all(is_wordy))
}

fn assigned_value(found: &str) -> Option<Range<usize>> {
    let start = found.trim_end_matches('=').rfind(['=', ':', ' ', '"', '\''])? + 1;
    token(&found[start..]).map(|_| start..found.len())
}

fn key_block(found: &str) -> Option<Range<usize>> {
    let mut runs = found.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '+' | '/'));
    whole_if(found, runs.any(|run| run.len() >= 24 && !is_placeholder(run)))
}

fn url_password(found: &str) -> Option<Range<usize>> {
    let (user, password) = found[3..found.len() - 2].split_once(':')?;
    let lower = password.to_ascii_lowercase().replace(['_', '-'], "");
    let bare =
        ["my", "your", "db", "user", "the"].iter().fold(&*lower, |word, lead| word.trim_start_matches(lead));
    let is_variable =
        password.starts_with(['<', '{', '$', '*']) || password == "%s" || password.contains("...");
    let names_itself =
        password.contains('_') && password.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let stands_in = password == user || PLACEHOLDER_PASSWORDS.contains(&bare.trim_end_matches("here"));
    let start = 3 + user.len() + 1;
    (!(is_variable || names_itself || stands_in || is_placeholder(password)))
        .then_some(start..start + password.len())
}
