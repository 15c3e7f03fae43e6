//! Validation of replies. A whole reply and a stream go through the same code, and what is found does not
//! depend on how the text is cut.
//!
//! `stream` cuts bytes into events. `validator` queues them and feeds each channel's text to a `lane`, whose
//! `search` runs the `rules`, `images` and `verbatim` checks and says how much of the text is settled.

mod channel;
mod checks;
mod conversation;
mod policy;
mod queue;
mod search;
mod stream;

use std::sync::Arc;

pub(super) use self::policy::Policy;
pub use self::{conversation::Conversation, stream::Stream};
use self::{queue::Validator, search::Hit};
use super::{Guard, Recorder};
use crate::{
    config::{Action, Mode, PassOrRefuse, Role},
    detect::Finding,
    event::{Direction, EventKind},
    wire::{
        Dialect,
        json::Json,
        reply::{Reader, Usage},
        splice::Splice,
    },
};

/// Stands in for a match.
pub(super) const REDACTED: &str = "[REDACTED]";

/// Why a reply is not relayed, or not to its end.
#[derive(Clone, Debug, PartialEq)]
pub enum Stop {
    /// A guard blocked it; this is the message for the client.
    Blocked(String),
    Unreadable(String),
    /// It needs more held in memory than is allowed.
    TooLarge,
    /// The stream ended before its closing event.
    Cut,
}

/// The check of one reply.
pub struct Check {
    validator: Validator,
    reader: Reader,
}

impl Check {
    pub fn new(guard: Arc<Guard>, dialect: Dialect, conversation: Conversation) -> Self {
        Self { validator: Validator::new(guard, conversation), reader: Reader::new(dialect) }
    }

    /// The edits for a whole reply. An error page that is not JSON is no model's work, and passes.
    pub fn whole(&mut self, body: &[u8], is_success: bool) -> Result<Vec<Splice>, Stop> {
        let text = std::str::from_utf8(body).map_err(|_| "the reply is not UTF-8".to_owned());
        let parsed = text.and_then(|text| {
            Ok((text, Json::lenient(text).map_err(|cause| format!("the reply is not JSON: {cause}"))?))
        });
        let (text, json) = match parsed {
            Ok(parsed) => parsed,
            Err(_) if !is_success || body.is_empty() => return Ok(Vec::new()),
            Err(reason) => return self.unreadable(reason).map(|()| Vec::new()),
        };
        self.validator.add(text, self.reader.read(json.root(), false).0, Default::default());
        self.validator.close_all();
        match self.validator.stop.take() {
            Some(stop) => Err(stop),
            None => Ok(self.validator.next_ready().map(|event| event.splices).unwrap_or_default()),
        }
    }

    /// Records something that cannot be read, and refuses it unless the policy lets it pass.
    pub fn unreadable(&mut self, reason: String) -> Result<(), Stop> {
        let settings = &self.validator.guard.settings;
        let refused = settings.unread.replies == PassOrRefuse::Refuse && settings.mode == Mode::Enforce;
        self.recorder().note(EventKind::NotInspected, Direction::Response, refused, reason.clone());
        if refused { Err(Stop::Unreadable(reason)) } else { Ok(()) }
    }

    /// What more text may cost besides its own bytes, as a number of bytes to scan.
    pub fn work(&self) -> usize {
        self.validator.work()
    }

    pub fn recorder(&mut self) -> &mut Recorder {
        &mut self.validator.recorder
    }

    /// The tokens that the reply says it used, and how many bytes of text it had in case it does not say.
    pub fn usage(&self) -> (Usage, usize) {
        (self.reader.usage, self.validator.text_bytes)
    }
}

/// What the reply guards find in one text, and the gravest action that they call for.
pub(super) fn check_text(
    guard: &Guard,
    text: &str,
    role: Role,
    tool: Option<&str>,
) -> (Action, Vec<Finding>) {
    let (policy, conversation) = (&guard.reply, &mut Conversation::default());
    let hits = match role {
        Role::Arguments => checks::tools::check(policy, conversation, tool.unwrap_or_default(), text).1,
        _ => policy.whole_text(conversation, text).into_iter().chain(policy.format_fault(text)).collect(),
    };
    let wanted = |hit: &Hit| if hit.rule.mode == Mode::Monitor { Action::Warn } else { hit.action() };
    (hits.iter().map(wanted).max().unwrap_or(Action::Off), hits.iter().map(Hit::finding).collect())
}
