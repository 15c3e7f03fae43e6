//! The check of one reply.

use std::sync::Arc;

use super::{
    calls::Calls, checks, checks::matched::Match, conversation::Conversation, queue::Frame, stop::Stop,
    validator::Validator,
};
use crate::{
    config::{Action, Mode, PassOrRefuse, Role},
    detect::Finding,
    event::{Direction, EventKind, Judgement, Outcome},
    guard::{
        actions::review::Review,
        context::RequestContext,
        policy::Guard,
        record::{Flag, Recorder},
    },
    wire::{
        Dialect,
        json::Json,
        refusal::Answer,
        reply::{End, Reader, Usage},
        splice::{self, Splice},
    },
};

pub struct Check {
    pub(super) validator: Validator,
    pub(super) reader: Reader,
    dialect: Dialect,
}

/// A call that a judge is to be asked about.
pub struct DoubtfulCall<'a> {
    pub tool: &'a str,
    pub arguments: String,
    /// Why, in the gateway's own words.
    pub doubt: &'static str,
    /// Takes the answer.
    pub judgement: &'a mut Option<Judgement>,
}

/// What a reply shows of the tokens that its call used.
#[derive(Clone, Copy, Default)]
pub struct Consumption {
    pub usage: Usage,
    /// For an estimate, where the reply does not say.
    pub text_bytes: usize,
    /// The upstream reported an error.
    pub has_failed: bool,
}

impl Check {
    pub fn new(guard: Arc<Guard>, dialect: Dialect, context: Arc<RequestContext>) -> Self {
        Self { validator: Validator::new(guard, context), reader: dialect.reply_reader(), dialect }
    }

    /// The edits for a whole reply, with no judge asked.
    #[cfg(any(test, feature = "internals"))]
    pub fn whole(&mut self, body: &[u8], is_success: bool) -> Result<Vec<Splice>, Stop> {
        self.read_whole(body, is_success)?;
        self.finish_whole(body)
    }

    /// Checks a whole reply. An error page that is not JSON is no model's work, and passes.
    pub fn read_whole(&mut self, body: &[u8], is_success: bool) -> Result<(), Stop> {
        let text = std::str::from_utf8(body).map_err(|_| "the reply is not UTF-8".to_owned());
        let parsed = text.and_then(|text| {
            Ok((text, Json::lenient(text).map_err(|cause| format!("the reply is not JSON: {cause}"))?))
        });
        let (text, json) = match parsed {
            Ok(parsed) => parsed,
            Err(_) if !is_success || body.is_empty() => return Ok(()),
            Err(reason) => return self.unreadable(reason),
        };
        self.validator.add(text, self.reader.read_body(json.root()), Frame::default());
        self.validator.close_all();
        Ok(())
    }

    /// The edits for the reply that was read, once a judge has had its chance.
    pub fn finish_whole(&mut self, body: &[u8]) -> Result<Vec<Splice>, Stop> {
        let Validator { calls, ledger, .. } = &mut self.validator;
        calls.settle(ledger);
        if let Some(stop) = ledger.queue.stop.take() {
            return Err(stop);
        }
        ledger.queue.release_hold();
        let splices = ledger.queue.next_ready().map(|event| event.splices).unwrap_or_default();
        let Some(message) = calls.replacement.take() else { return Ok(splices) };
        let mut edited = Vec::new();
        splice::write(body, splices, &mut edited);
        let (api, id) = (self.dialect.api(), answer_id());
        let answer = self.answer(&message, &id);
        let reply = match serde_json::from_slice(&edited) {
            Ok(mut reply) => {
                api.replace_calls(&mut reply, &answer);
                reply
            }
            // Our own parser takes more than this one does.
            Err(_) => api.answer_body(&answer),
        };
        Ok(vec![Splice::new(0..body.len(), reply.to_string())])
    }

    /// Whether some calls wait for a judge's word.
    pub fn has_doubtful_calls(&self) -> bool {
        self.validator.calls.reviews.is_some()
    }

    /// What a judge is to be asked, with masked values hidden from it.
    pub fn doubtful_calls(&mut self) -> (Vec<String>, Vec<DoubtfulCall<'_>>) {
        let Validator { calls, ledger, .. } = &mut self.validator;
        let hidden = |text: &str| {
            let mut text = text.to_owned();
            ledger.guard.hide_masked(&mut text);
            text
        };
        let Calls { reviews: Some(reviews), finished, .. } = calls else { return Default::default() };
        let requests = reviews.requests().iter().map(|text| hidden(text)).collect();
        let doubtful = reviews.doubtful().map(|(doubt, Review { call, tool, judgement, .. })| DoubtfulCall {
            tool,
            arguments: hidden(&finished[*call].arguments),
            doubt,
            judgement,
        });
        (requests, doubtful.collect())
    }

    /// `text` as the rest of this reply.
    pub(super) fn answer<'a>(&'a self, text: &'a str, id: &'a str) -> Answer<'a> {
        let (prompt, usage) =
            (&self.validator.ledger.conversation.context.request.prompt, self.reader.usage());
        Answer {
            text,
            model: prompt.model.as_deref().unwrap_or_default(),
            request_id: id,
            previous: &prompt.previous_response,
            input_tokens: usage.input.unwrap_or(0),
            output_tokens: usage.output.unwrap_or(0),
            replaced_ending: None,
        }
    }

    /// Records something that cannot be read, and refuses it unless the policy lets it pass.
    pub fn unreadable(&mut self, reason: String) -> Result<(), Stop> {
        let settings = &self.validator.ledger.guard.settings;
        let refused = settings.unread.replies == PassOrRefuse::Refuse && settings.mode == Mode::Enforce;
        self.recorder().note(EventKind::NotInspected, Direction::Response, refused, reason.clone());
        if refused { Err(Stop::Unreadable(reason)) } else { Ok(()) }
    }

    /// What more text may cost besides its own bytes, as a number of bytes to scan.
    pub fn pending_work(&self) -> usize {
        self.validator.pending_work()
    }

    pub fn recorder(&mut self) -> &mut Recorder {
        &mut self.validator.ledger.recorder
    }

    /// Records what is left to record, and says what the reply used. Call it once, however the reply ends.
    pub fn close(&mut self) -> Consumption {
        self.validator.abandon();
        let has_failed = self.reader.ending() == Some(End::Failed);
        Consumption { usage: self.reader.usage(), text_bytes: self.validator.text_bytes, has_failed }
    }
}

/// Names a message of the gateway's own.
pub(super) fn answer_id() -> String {
    format!("promptgate{:024x}", fastrand::u128(..1 << 96))
}

impl AsMut<Self> for Check {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

/// What the reply guards make of one text.
pub struct CheckedText {
    /// As if the policy were enforced.
    pub outcome: Outcome,
    pub findings: Vec<Finding>,
    /// The text as the client would get it; none if it is blocked.
    pub relayed: Option<String>,
    pub recorder: Recorder,
}

/// Checks `text` as a whole answer, or as the arguments of a call to `tool`.
pub fn check_text(guard: &Guard, text: &str, role: Role, tool: Option<&str>) -> CheckedText {
    let (policy, conversation) = (&guard.reply, &mut Conversation::default());
    let (edited, hits) = match role {
        Role::Arguments => {
            let (edited, mut hits) =
                checks::tools::check(policy, conversation, tool.unwrap_or_default(), text);
            hits.extend(
                tool.and_then(|name| policy.forbidden_tool(name)).map(|hit| Match { range: 0..0, ..hit }),
            );
            (edited, hits)
        }
        _ => {
            let hits: Vec<_> =
                policy.whole_text(conversation, text).into_iter().chain(policy.format_fault(text)).collect();
            let edits = hits.iter().filter(|hit| policy.acts_on(hit)).map(Match::splice).collect();
            (Some(splice::apply(text, edits)), hits)
        }
    };
    let wanted = |hit: &Match| if hit.rule.mode == Mode::Monitor { Action::Warn } else { hit.action() };
    let outcome = hits.iter().map(wanted).max().unwrap_or(Action::Off).into();
    let findings: Vec<_> = hits.iter().map(Match::finding).collect();
    let kind = match outcome {
        Outcome::Block if guard.enforces() => EventKind::Blocked,
        Outcome::Redact if guard.enforces() => EventKind::Redacted,
        _ => EventKind::Detected,
    };
    let mut recorder = guard.recorder();
    if !findings.is_empty() {
        recorder.flag(Flag { tool, ..Flag::new(Direction::Response, kind, outcome, role, text, &findings) });
    }
    let relayed = (kind != EventKind::Blocked).then(|| edited.unwrap_or_else(|| text.into()));
    CheckedText { outcome, findings, relayed, recorder }
}
