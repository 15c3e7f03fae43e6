//! Small inputs with their right results, one sample for each kind of fault. `tests/cases/README.md` gives the
//! format.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use regex::{Captures, Regex};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    /// The file and the line.
    #[serde(skip)]
    source: String,
    kind: String,
    path: Option<String>,
    #[serde(default)]
    config: String,
    request: Option<Value>,
    reply: Option<String>,
    reply_json: Option<Value>,
    expect: Expect,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct Expect {
    status: Option<u16>,
    sent: Option<Unchanged>,
    sent_has: Vec<String>,
    sent_lacks: Vec<String>,
    got: Option<Unchanged>,
    got_has: Vec<String>,
    got_lacks: Vec<String>,
    got_is_json: bool,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Unchanged {
    Unchanged,
}

/// A gateway with one config, in front of an upstream that gives the reply of the case in hand.
struct Setup {
    gateway: Gateway,
    upstream: Upstream,
    reply: Arc<Mutex<Reply>>,
}

#[tokio::test]
async fn every_case_gives_its_expected_result() {
    let mut by_config = BTreeMap::<_, Vec<_>>::new();
    for case in read_cases() {
        by_config.entry(case.config.clone()).or_default().push(case);
    }
    assert!(!by_config.is_empty(), "there are no cases");
    let mut failures = Vec::new();
    for (config, cases) in by_config {
        let setup = Setup::start(&config).await;
        for case in cases {
            if let Err(fault) = setup.run(&case).await {
                failures.push(format!("{} ({}): {fault}", case.source, case.kind));
            }
        }
    }
    assert!(failures.is_empty(), "{} cases failed:\n{}", failures.len(), failures.join("\n"));
}

fn read_cases() -> Vec<Case> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases");
    let chosen = std::env::var("CASES").unwrap_or_default();
    let slot = Regex::new(r"\{([0-9]+)([xlu]?)\}").unwrap();
    let mut cases = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_str().unwrap();
        if !name.ends_with(".jsonl") || !name.starts_with(&chosen) {
            continue;
        }
        for (number, line) in (1..).zip(fs::read_to_string(&path).unwrap().lines()) {
            let source = format!("{name}:{number}");
            let case: Case = serde_json::from_str(&fill_slots(&slot, line, number))
                .unwrap_or_else(|cause| panic!("{source}: {cause}"));
            assert!(case.expect != Expect::default(), "{source} expects nothing");
            cases.push(Case { source, ..case });
        }
    }
    cases
}

fn fill_slots(slot: &Regex, line: &str, seed: u64) -> String {
    let (mut random, mut values) = (fastrand::Rng::with_seed(seed), HashMap::new());
    let fill = |slot: &Captures| {
        let character = |_| match &slot[2] {
            "x" => random.digit(16),
            "l" => random.digit(36),
            "u" => random.digit(36).to_ascii_uppercase(),
            _ => random.alphanumeric(),
        };
        let fresh: String = (0..slot[1].parse::<usize>().unwrap()).map(character).collect();
        values.entry(slot[0].to_owned()).or_insert(fresh).clone()
    };
    slot.replace_all(line, fill).into_owned()
}

impl Setup {
    async fn start(config: &str) -> Self {
        let reply = Arc::new(Mutex::new(Reply::json("{}")));
        let scripted = reply.clone();
        let upstream = Upstream::start(move |_| scripted.lock().unwrap().clone()).await;
        let hardening = if config.contains("harden") { "" } else { "harden.enabled = false\n" };
        let gateway = Gateway::start_with(&upstream.url, &format!("{hardening}{config}"), |command| {
            command.env("PROMPTGATE_SECRET", "a masking key for tests only");
        })
        .await;
        Self { gateway, upstream, reply }
    }

    async fn run(&self, case: &Case) -> Result<(), String> {
        let whole = self.exchange(case, false).await?;
        if case.reply.is_none() {
            return Ok(());
        }
        let streamed = self.exchange(case, true).await.map_err(|fault| format!("streamed, {fault}"))?;
        let is_blocked = case.expect.status.is_some_and(|status| status != 200);
        require(is_blocked || streamed == whole, || format!("whole {whole:?}, but streamed {streamed:?}"))
    }

    /// Checks one exchange, and returns the text of the answer.
    async fn exchange(&self, case: &Case, stream: bool) -> Result<String, String> {
        let (path, expect) = (case.path.as_deref().unwrap_or(Api::Chat.path()), &case.expect);
        let api = Api::of(path);
        let request = case.request.clone().unwrap_or_else(|| api.request("Please show me.", false));
        let request = spaced(&if stream { with(request, json!({"stream": true})) } else { request });
        let reply = match &case.reply_json {
            Some(body) => Reply::json(body),
            None => saying(api, case.reply.as_deref().unwrap_or(FINE), stream),
        };
        *self.reply.lock().unwrap() = reply.clone();
        let calls = self.upstream.received().len();
        let answer = self.gateway.post(path, &request).await;
        let received = self.upstream.received().into_iter().nth(calls);

        let only_lacks = Expect { sent_lacks: expect.sent_lacks.clone(), ..Expect::default() };
        if *expect == only_lacks && received.is_none() && answer.error_code() == "prompt_rejected" {
            return Ok(String::new());
        }
        // A stream has sent its status by the time it is blocked, and reports the error in an event.
        let status = if stream && answer.status == 200 && !answer.error_code().is_empty() {
            400
        } else {
            answer.status
        };
        require(status == expect.status.unwrap_or(200), || format!("status {status}: {}", answer.text()))?;

        let sent = received.as_ref().map_or(String::new(), |received| spaced(&received.json()));
        let is_sent_whole = received.is_some_and(|received| received.body == request);
        require(expect.sent.is_none() || is_sent_whole, || format!("the request became {sent}"))?;
        check_parts("the upstream", &sent, &expect.sent_has, &expect.sent_lacks)?;

        let text = api.text_of(&answer);
        let got = if case.reply.is_some() { &text } else { answer.text() };
        require(expect.got.is_none() || answer.body == reply.bytes(), || {
            format!("the reply became {got:?}")
        })?;
        check_parts("the client", got, &expect.got_has, &expect.got_lacks)?;
        check_parts("the client", answer.text(), &[], &expect.got_lacks)?;
        let is_json = serde_json::from_str::<Value>(&text).is_ok();
        require(is_json || !expect.got_is_json, || format!("the answer is not JSON: {text}"))?;
        Ok(text)
    }
}

fn check_parts(who: &str, text: &str, has: &[String], lacks: &[String]) -> Result<(), String> {
    for part in has {
        require(text.contains(part), || format!("{who} did not get {part:?} in {text:?}"))?;
    }
    for part in lacks {
        require(!text.contains(part), || format!("{who} got {part:?} in {text:?}"))?;
    }
    Ok(())
}

fn require(holds: bool, fault: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault()) }
}

/// JSON with a space after each `:` and `,`.
fn spaced(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(spaced).collect::<Vec<_>>().join(", ")),
        Value::Object(members) => {
            let member = |(key, value): (&String, &Value)| format!("{}: {}", json!(key), spaced(value));
            format!("{{{}}}", members.iter().map(member).collect::<Vec<_>>().join(", "))
        }
        scalar => scalar.to_string(),
    }
}
