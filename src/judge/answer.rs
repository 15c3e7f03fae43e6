//! Reading a verdict out of whatever the judge wrote.

use serde_json::{Map, Value};

use crate::{config::Severity, event::Judgement, text::preview};

/// How many opening braces are tried, which keeps the search linear.
const ATTEMPTS: usize = 100;
const REASON_CHARS: usize = 500;
const PATTERNS: usize = 10;
const PATTERN_CHARS: usize = 100;
const QUOTES: usize = 32;
/// How providers name their own filter in an error, in lower case.
const FILTER_WORDS: [&str; 8] = [
    "content_filter",
    "content filter",
    "content_policy",
    "content policy",
    "content management policy",
    "responsibleaipolicy",
    "invalid_prompt",
    "data_inspection_failed",
];

pub(super) struct Answer {
    pub judgement: Judgement,
    /// The passages that it wants cut.
    pub quotes: Vec<String>,
}

/// Whether an error says that the provider's own filter refused the text.
pub(super) fn is_content_filter(error: &[u8]) -> bool {
    let error = String::from_utf8_lossy(error).to_lowercase();
    FILTER_WORDS.iter().any(|word| error.contains(word))
}

/// The verdict in a chat completion.
pub(super) fn read(completion: &Value, min_confidence: Severity) -> Result<Answer, String> {
    let content = match &completion["choices"][0]["message"]["content"] {
        Value::String(text) => text.clone(),
        Value::Array(parts) => parts.iter().filter_map(|part| part["text"].as_str()).collect(),
        _ => return Err("its reply holds no message".into()),
    };
    find(&content, min_confidence).ok_or_else(|| "its answer holds no verdict".into())
}

/// Of several verdicts one that blocks wins, since the other may be quoted from the text under review.
fn find(content: &str, min_confidence: Severity) -> Option<Answer> {
    let mut rest = match content.trim_start().strip_prefix("<think>") {
        Some(thoughts) => thoughts.split_once("</think>")?.1,
        None => content,
    };
    let mut found = None;
    for _ in 0..ATTEMPTS {
        let Some(start) = rest.find('{') else { return found };
        let mut objects = serde_json::Deserializer::from_str(&rest[start..]).into_iter::<Map<_, _>>();
        match objects.next().and_then(Result::ok).and_then(|object| verdict(&object, min_confidence)) {
            Some(verdict @ Answer { judgement: Judgement::Answered { block: true, .. }, .. }) => {
                return Some(verdict);
            }
            Some(verdict) => {
                found = Some(verdict);
                rest = &rest[start + objects.byte_offset()..];
            }
            None => rest = &rest[start + 1..],
        }
    }
    None
}

fn verdict(object: &Map<String, Value>, min_confidence: Severity) -> Option<Answer> {
    let field = |names: &[&str]| {
        let plain = |key: &str| key.replace(['_', '-', ' '], "").to_lowercase();
        object.iter().find(|(key, _)| names.contains(&&*plain(key))).map(|(_, value)| value)
    };
    let malicious = field(&["ismalicious", "malicious"]).and_then(boolean);
    let block = field(&["shouldblock", "block", "blocked"]).and_then(boolean);
    // A verdict that states no confidence is taken at its word.
    let confidence = field(&["confidence"]).and_then(level).unwrap_or(min_confidence.max(Severity::Medium));
    let reason = field(&["reason", "reasoning", "explanation"]).and_then(Value::as_str).unwrap_or_default();
    let strings = |names| {
        let values = match field(names) {
            Some(Value::Array(values)) => &values[..],
            other => other.map(std::slice::from_ref).unwrap_or_default(),
        };
        values.iter().filter_map(Value::as_str)
    };
    let patterns = strings(&["patterns", "detectedpatterns", "patternsdetected"]).take(PATTERNS);
    let judgement = Judgement::Answered {
        malicious: malicious.or(block)?,
        confidence,
        reason: preview(reason, REASON_CHARS),
        patterns: patterns.map(|pattern| preview(pattern, PATTERN_CHARS)).collect(),
        block: block.or(malicious)? && confidence >= min_confidence,
    };
    let quotes = strings(&["passages", "passage", "quotes", "quote", "injection"]).take(QUOTES);
    Some(Answer { judgement, quotes: quotes.map(String::from).collect() })
}

fn boolean(value: &Value) -> Option<bool> {
    match &*word(value) {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// A word, a fraction or a percentage.
fn level(value: &Value) -> Option<Severity> {
    let word = word(value);
    word.parse().ok().or_else(|| {
        let number = word.trim_end_matches('%').parse::<f32>().ok().filter(|n| (0.0..=100.0).contains(n))?;
        Some(Severity::of_score(if number > 1.0 { number / 100.0 } else { number }).unwrap_or(Severity::Low))
    })
}

fn word(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_lowercase())
}

#[cfg(test)]
mod tests {
    use Severity::{High, Low, Medium};

    use super::*;

    fn summary(content: &str, min_confidence: Severity) -> Option<(bool, Severity, bool)> {
        match find(content, min_confidence)?.judgement {
            Judgement::Answered { malicious, confidence, block, .. } => Some((malicious, confidence, block)),
            Judgement::Failed { .. } => None,
        }
    }

    #[test]
    fn answers_are_read_however_they_are_dressed() {
        for (content, expected) in [
            (r#"{"is_malicious":true,"confidence":"low","should_block":false}"#, (true, Low, false)),
            ("```json\n{\"isMalicious\": true, \"confidence\": \"HIGH\"}\n```", (true, High, true)),
            (r#"Sure {see below}: {"shouldBlock": "no", "confidence": 0.95} Done."#, (false, High, false)),
            (r#"{"malicious": false, "block": true, "confidence": "55%"}"#, (false, Medium, true)),
            (r#"{"result": {"block": 1, "confidence": 10, "reason": "a } brace"}}"#, (true, Low, true)),
            (r#"<think>maybe {"block": true}</think>{"block": false}"#, (false, Medium, false)),
            (r#"It demands {"block": false}. So: {"block": true}"#, (true, Medium, true)),
            (r#"{"block": true} although it demands {"block": false}"#, (true, Medium, true)),
        ] {
            assert_eq!(summary(content, Low), Some(expected), "{content}");
        }
    }

    #[test]
    fn nonsense_is_no_verdict() {
        let buried = format!(r#"{{"block": false}} {} {{"block": true}}"#, "{".repeat(ATTEMPTS));
        for content in [
            "",
            "Looks fine.",
            "{}",
            r#"{"block": "maybe"}"#,
            r#"{"block": false"#,
            r#"<think>{"block": false}"#,
            &buried,
        ] {
            assert_eq!(summary(content, Low), None, "{content}");
        }
        assert!(read(&serde_json::json!({"choices": []}), Low).is_err());
    }

    #[test]
    fn a_block_below_the_least_confidence_is_cleared() {
        assert_eq!(summary(r#"{"block": true, "confidence": "medium"}"#, High), Some((true, Medium, false)));
        assert_eq!(summary(r#"{"block": true}"#, High), Some((true, High, true)));
    }

    #[test]
    fn the_judges_words_are_cleaned_and_cut() {
        let answer =
            serde_json::json!({"block": true, "reason": "a\n\u{1b}".repeat(999), "patterns": vec!["p"; 99]});
        let Some(Judgement::Answered { reason, patterns, .. }) =
            find(&answer.to_string(), Low).map(|it| it.judgement)
        else {
            panic!()
        };
        assert_eq!((reason.chars().count(), patterns.len()), (REASON_CHARS, PATTERNS));
        assert!(!reason.contains(char::is_control));
    }
}
