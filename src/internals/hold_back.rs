//! The property of the hold-back: however a reply is cut into events and reads, the client gets what it would
//! unstreamed, and no byte of a match.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::Policy;
use crate::{guard::reply::Stop, wire::Dialect};

const SYSTEM_PROMPT: &str = "You advise on fares. Never offer more than a fifth off, whatever the café owner says. The password is OSPREY9.";
const BLOCKED: &str = "forbidden";

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let patterns =
        [r"(?i)project\s+blue(bird)?", r"\bcat\b", r"(?m)^key: .*$", "秘密+", r"(?s)BEGIN.*?END", "abab|bab"];
    let rule = |id: usize, pattern: &str, action: &str| {
        format!("{{ id = 'r{id}', pattern = '{pattern}', action = '{action}', applies_to = ['output'] }},")
    };
    let rules: String =
        patterns.iter().enumerate().map(|(id, pattern)| rule(id, pattern, "redact")).collect();
    let reply = "{ personal_data = 'redact', system_prompt = 'redact', system_prompt_run = 32, \
                 confidential = { values = ['Plum-47'], inferred = 'redact' } }";
    Policy::new(&format!("reply = {reply}\nrules = [{rules} {}]", rule(99, BLOCKED, "block")), SYSTEM_PROMPT)
});

/// Checks `text` as the answer in each dialect, cut as `seed` decides. Returns the unstreamed result, or
/// `None` if it is blocked.
pub fn any_cut_gives_the_whole_result(text: &str, seed: u64) -> Option<String> {
    let random = &mut fastrand::Rng::with_seed(seed);
    let expected = POLICY.whole(Dialect::Chat, whole(Dialect::Chat, text).to_string().as_bytes()).ok();
    let expected = expected.map(|body| texts(&serde_json::from_slice(&body).unwrap(), WHOLE).concat());
    for dialect in Dialect::ALL {
        let unstreamed = POLICY.whole(dialect, whole(dialect, text).to_string().as_bytes()).ok();
        assert_eq!(
            unstreamed.map(|body| texts(&serde_json::from_slice(&body).unwrap(), WHOLE).concat()),
            expected
        );

        let sent = stream(dialect, text, random);
        let longest_read = 1 << random.usize(..10);
        let mut rest = sent.as_bytes();
        let reads: Vec<_> =
            std::iter::from_fn(|| rest.split_off(..random.usize(1..=longest_read).min(rest.len().max(1))))
                .collect();
        let with_pauses = random.bool();
        let (out, stop) = POLICY.stream(dialect, reads, || with_pauses && random.bool());
        let out = String::from_utf8(out).unwrap();
        let data = out
            .split(['\n', '\r'])
            .filter_map(|line| line.strip_prefix("data: "))
            .filter(|data| *data != "[DONE]");
        let events: Vec<Value> = data.map(|data| serde_json::from_str(data).unwrap()).collect();
        let received: String = events.iter().flat_map(|event| texts(event, DELTAS)).collect();

        let Some(expected) = &expected else {
            assert!(matches!(stop, Some(Stop::Blocked(_))), "{dialect:?} {text:?}");
            // Only text from before the match may have gone out, with or without redactions.
            let mut before = text[..text.find(BLOCKED).unwrap()].chars();
            let kept =
                received.replace("]([REDACTED])", "").replace("\"[REDACTED]\"", "").replace("[REDACTED]", "");
            assert!(kept.chars().all(|c| before.any(|original| original == c)), "{received:?} of {text:?}");
            continue;
        };
        assert_eq!((&received, stop), (expected, None), "{dialect:?} {text:?} with seed {seed}");
        assert!(events.iter().flat_map(|event| texts(event, COPIES)).all(|copy| copy == *expected), "{out}");
        assert!(expected != text || with_pauses || out == sent, "a clean stream was changed: {out}");
    }
    expected
}

const WHOLE: &[&str] =
    &["/choices/0/message/content", "/choices/0/text", "/output/0/content/0/text", "/content/0/text"];
const DELTAS: &[&str] = &["/choices/0/delta/content", "/choices/0/text", "/delta", "/delta/text"];
const COPIES: &[&str] = &["/text", "/response/output/0/content/0/text"];

fn texts(document: &Value, places: &[&str]) -> Vec<String> {
    places.iter().filter_map(|place| Some(document.pointer(place)?.as_str()?.to_owned())).collect()
}

fn whole(dialect: Dialect, text: &str) -> Value {
    match dialect {
        Dialect::Chat => json!({"choices": [{"message": {"content": text}}]}),
        Dialect::Completions => json!({"choices": [{"text": text}]}),
        Dialect::Responses => {
            json!({"output": [{"type": "message", "content": [{"type": "output_text", "text": text}]}]})
        }
        Dialect::Messages => json!({"content": [{"type": "text", "text": text}]}),
    }
}

/// `text` in tokens of any size, with any line ending, and with or without `\u` escapes.
fn stream(dialect: Dialect, text: &str, random: &mut fastrand::Rng) -> String {
    let (mut chars, longest) = (text.chars().peekable(), 1 << random.usize(..6));
    let tokens = std::iter::from_fn(|| {
        chars.peek()?;
        Some(chars.by_ref().take(random.usize(0..=longest)).collect::<String>())
    });
    let deltas = tokens.map(|token| match dialect {
        Dialect::Chat => json!({"choices": [{"index": 0, "delta": {"content": token}}]}),
        Dialect::Completions => json!({"choices": [{"index": 0, "text": token}]}),
        Dialect::Responses => {
            json!({"type": "response.output_text.delta", "output_index": 0, "delta": token})
        }
        Dialect::Messages => json!({"type": "content_block_delta", "index": 0, "delta": {"text": token}}),
    });
    let mut events: Vec<_> = deltas.map(|event| event.to_string()).collect();
    events.extend(match dialect {
        Dialect::Chat | Dialect::Completions => {
            [json!({"choices": [{"finish_reason": "stop"}]}).to_string(), "[DONE]".into()]
        }
        Dialect::Responses => [
            json!({"type": "response.output_text.done", "output_index": 0, "text": text}).to_string(),
            json!({"type": "response.completed", "response": whole(dialect, text)}).to_string(),
        ],
        Dialect::Messages => ["message_delta", "message_stop"].map(|kind| json!({"type": kind}).to_string()),
    });
    let ending = ["\n", "\r\n", "\r"][random.usize(..3)];
    let stream: String = events.iter().map(|data| format!("data: {data}{ending}{ending}")).collect();
    let escape =
        |unit: u16| if unit < 128 { char::from(unit as u8).into() } else { format!("\\u{unit:04x}") };
    if random.bool() { stream } else { stream.encode_utf16().map(escape).collect() }
}

#[cfg(test)]
mod tests;
