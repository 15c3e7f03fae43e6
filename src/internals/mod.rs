//! Inner steps, opened to the benchmarks, and properties that must hold for any input, which the seeded tests
//! and the fuzz targets share. None of this is public API.

mod hold_back;

use std::sync::{Arc, LazyLock};

pub use self::hold_back::any_cut_gives_the_whole_result;
use crate::{
    Config, Role,
    guard::{
        Decision, Guard,
        reply::{Check, Stop, Stream},
    },
    wire::{Dialect, Request, json::Json, splice},
};

/// Every guard that edits, so that each has work to do.
static BUSY: LazyLock<Policy> = LazyLock::new(|| {
    Policy::new(
        r#"harden.fence_tool = "DATA"
           sanitise.steps = ["html_tags", "invisible"]
           detect.roles = ["user", "tool", "system", "assistant"]
           reply = { personal_data = "redact", signed_reasoning = "refuse", tools.enforce_guards = true }
           rules = [{ id = "x", pattern = "x+", action = "redact", applies_to = ["user", "tool", "output"] }]"#,
        "",
    )
});

/// A compiled policy, and the request that its replies answer.
pub struct Policy {
    guard: Arc<Guard>,
    request: String,
}

impl Policy {
    /// Panics on a bad config.
    pub fn new(config: &str, system_prompt: &str) -> Self {
        let guard = Guard::new(&Config::parse(config).unwrap().root, "default").unwrap();
        let request = serde_json::json!({"messages": [{"role": "system", "content": system_prompt}]});
        Self { guard: Arc::new(guard), request: request.to_string() }
    }

    /// Validates a chat stream that arrives in `reads`, and returns what the client gets.
    pub fn chat_stream<'a>(&self, reads: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
        self.stream(Dialect::Chat, reads, || false).0
    }

    fn decide(&self, request: Request) -> Decision {
        let assessment = self.guard.assess(&request);
        self.guard.decide(Arc::new(request), assessment, &mut self.guard.recorder())
    }

    fn check(&self, dialect: Dialect) -> Check {
        let request = Request::parse(Dialect::Chat, self.request.clone()).unwrap();
        Check::new(self.guard.clone(), dialect, self.decide(request).context)
    }

    fn whole(&self, dialect: Dialect, body: &[u8]) -> Result<Vec<u8>, Stop> {
        let mut out = Vec::new();
        splice::write(body, self.check(dialect).whole(body, true)?, &mut out);
        Ok(out)
    }

    /// The upstream pauses after each read for which `pauses` says so.
    fn stream<'a>(
        &self,
        dialect: Dialect,
        reads: impl IntoIterator<Item = &'a [u8]>,
        mut pauses: impl FnMut() -> bool,
    ) -> (Vec<u8>, Option<Stop>) {
        let (mut stream, mut out) = (Stream::new(self.check(dialect)), Vec::new());
        for read in reads {
            out.extend_from_slice(&stream.push(read));
            if stream.stop.is_none() && pauses() {
                out.extend_from_slice(&stream.idle());
            }
            if stream.stop.is_some() {
                break;
            }
        }
        if stream.stop.is_none() {
            out.extend_from_slice(&stream.finish(true));
        }
        stream.check.close();
        (out, stream.stop)
    }
}

/// Reads a chat request, and returns how many spans it has.
pub fn parse_request(body: &str) -> usize {
    Dialect::Chat.read_request(body).map_or(0, |prompt| prompt.spans.len())
}

/// Counts the default rules' literals in a text, with the scan's own finder.
pub fn literal_counter() -> impl Fn(&[u8]) -> usize {
    let finder = crate::detect::rules::finder::Finder::new(&rule_literals());
    move |text| finder.find(text).len()
}

/// What the scan looks for before it runs any of the default rules.
pub fn rule_literals() -> Vec<&'static [u8]> {
    crate::detect::rules::packs::built_in().unwrap().matchers(|_| true).unwrap()[0].literals()
}

/// Normalises a text, and returns the length of the result.
pub fn normalise(text: &str) -> usize {
    crate::detect::View::pieces(text).map(|view| view.text.len()).sum()
}

/// Any bytes are framed into the same events however they are cut, and validating them never panics.
pub fn framing_ignores_cuts(bytes: &[u8], read_size: usize) {
    let events = |size: usize| {
        let (mut framer, mut done, mut events) = (crate::wire::sse::Framer::default(), 0, Vec::new());
        for arrived in (0..bytes.len()).step_by(size).chain([bytes.len()]) {
            while let Some(length) = framer.next_event(&bytes[done..arrived]) {
                events.extend(
                    Some(bytes[done..done + length].trim_ascii_end()).filter(|event| !event.is_empty()),
                );
                done += length;
            }
        }
        events
    };
    assert_eq!(events(read_size.max(1)), events(bytes.len().max(1)));
    for dialect in Dialect::ALL {
        BUSY.stream(dialect, bytes.chunks(read_size.max(1)), || read_size % 2 == 1);
    }
}

/// What we take for JSON is JSON, and stays JSON through every edit of a request or a reply.
pub fn edits_keep_json_valid(text: &str) {
    let is_json = |text: &str| {
        serde_json::from_str::<serde::de::IgnoredAny>(text.trim_start_matches('\u{feff}')).is_ok()
    };
    if Json::strict(text).is_err() {
        return;
    }
    assert!(is_json(text));
    for dialect in Dialect::ALL {
        if let Ok(request) = Request::parse(dialect, text.into()) {
            let Decision { splices, hardening, .. } = BUSY.decide(request);
            let edited = splice::apply(text, splices.into_iter().chain(hardening).collect());
            assert!(is_json(&edited), "{edited}");
        }
        if let Ok(edited) = BUSY.whole(dialect, text.as_bytes()) {
            let edited = String::from_utf8(edited).unwrap();
            assert!(is_json(&edited), "{edited}");
        }
    }
}

/// Whatever disguises are undone, each finding maps back to whole characters of the original.
pub fn findings_lie_in_the_text(text: &str) {
    for role in [Role::User, Role::Tool] {
        let report = BUSY.guard.scan_text(text, role, None);
        assert!((0.0..=1.0).contains(&report.score));
        for finding in report.findings {
            assert!(text.get(finding.start..finding.end).is_some(), "{finding:?}");
        }
    }
}
