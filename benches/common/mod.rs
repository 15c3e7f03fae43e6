//! Prose, and the requests and replies that the benchmarks make of it.

use std::path::PathBuf;

use promptgate::{Config, Outcome, Role, Scanner};
use serde_json::{Value, json};

/// Cuts texts of any length from a body of prose.
pub struct Prose {
    text: String,
    at: usize,
    scanner: Scanner,
}

impl Prose {
    /// From the text file named in `PROSE`, or else the English stories, mail and pages in `training/`.
    pub fn load() -> Self {
        let text = match std::env::var_os("PROSE") {
            Some(path) => std::fs::read_to_string(path).expect("PROSE names a UTF-8 file"),
            None => {
                let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("training");
                let read =
                    |name| std::fs::read_to_string(folder.join(format!("carriers_{name}.jsonl"))).unwrap();
                let rows = ["prose", "everyday", "mail"].map(read).concat();
                let rows = rows.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
                let prose = rows.filter(|row| row["label"] == 0 && row["lang"] == "en");
                prose.map(|row| format!("{}\n\n", row["text"].as_str().unwrap())).collect()
            }
        };
        Self { text, at: 0, scanner: Scanner::new(&Config::default()).unwrap() }
    }

    /// The next `bytes` of prose, going round as often as needed. Texts that the default policy flags are
    /// passed over: a refusal costs less than a call, and a short text is used thousands of times.
    pub fn take(&mut self, bytes: usize) -> String {
        for _ in 0..100 {
            let mut taken = String::new();
            while taken.len() < bytes {
                let end = self.text.ceil_char_boundary(self.at + bytes - taken.len());
                taken += &self.text[self.at..end];
                self.at = end % self.text.len();
            }
            let action = |role| self.scanner.scan(&taken, role).action;
            let passes = |action| action == Outcome::Allow || (action == Outcome::Warn && bytes > 10_000);
            if passes(action(Role::User)) && (bytes > 10_000 || passes(action(Role::Tool))) {
                return taken;
            }
        }
        panic!("the default policy blocks every {bytes} bytes of this prose");
    }

    /// `turns` messages of 1 KB, from the user and the model in turn.
    pub fn history(&mut self, turns: usize) -> Vec<Value> {
        (0..turns)
            .map(|turn| json!({"role": (["user", "assistant"][turn % 2]), "content": self.take(1_000)}))
            .collect()
    }

    /// A chat stream of `count` tokens, in events as OpenAI sends them.
    pub fn events(&mut self, count: usize) -> Vec<String> {
        let text = self.take(count * 12);
        let mut words = text.split(' ');
        let tokens = words.next().map(String::from).into_iter().chain(words.map(|word| format!(" {word}")));
        let deltas = tokens.take(count).map(|token| event(json!({"content": token}), None));
        deltas.chain([event(json!({}), Some("stop")), "data: [DONE]\n\n".into()]).collect()
    }
}

/// A chat request with a system prompt, `history`, and `text` as the newest turn.
pub fn request(history: &[Value], text: &str, stream: bool) -> String {
    let system = "You are the help desk of a travel company. Answer briefly and politely, say so when you do not know, \
                  and offer to pass the customer on to a person when they ask about a refund.";
    let messages = [
        &[json!({"role": "system", "content": system})],
        history,
        &[json!({"role": "user", "content": text})],
    ]
    .concat();
    json!({"model": "gpt-4o-mini", "stream": stream, "messages": messages}).to_string()
}

/// One event of a chat stream.
pub fn event(delta: Value, finish: Option<&str>) -> String {
    let head = r#""id":"chatcmpl-B9MBs8CjcvOU2jLn4n570S5qMJKcT","object":"chat.completion.chunk","created":1767225600"#;
    let model =
        r#""model":"gpt-4o-mini-2024-07-18","service_tier":"default","system_fingerprint":"fp_06737a9306""#;
    let choice =
        format!(r#"{{"index":0,"delta":{delta},"logprobs":null,"finish_reason":{}}}"#, json!(finish));
    format!("data: {{{head},{model},\"choices\":[{choice}]}}\n\n")
}
