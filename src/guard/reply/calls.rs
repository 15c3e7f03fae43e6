//! A reply's tool calls: which stream live, which are held, and what the action guard makes of them.
//!
//! A call that could be withheld is held until the reply ends. All are then reviewed together, so that a question
//! covers every one, and a stream has the same outcome as a whole reply.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::{ledger::Ledger, stop::Stop};
use crate::{
    config::Action,
    guard::actions::{outcome::Fate, review::ToolCall, reviews::Reviews},
    wire::reply::ChannelId,
};

/// The most distinct calls that are reviewed in one reply.
const MAX_CALLS: usize = 256;

#[derive(Default)]
pub(super) struct Calls {
    pub have_begun: bool,
    /// By the channel of their name.
    open: BTreeMap<ChannelId, OpenCall>,
    pub finished: Vec<ToolCall>,
    /// One for each of `finished`.
    placements: Vec<Placement>,
    /// The last event with a fragment of a call that streams.
    last_live_event: Option<u64>,
    /// They wait here for a judge.
    pub reviews: Option<Box<Reviews>>,
    /// What the client is told in place of the calls that are held.
    pub replacement: Option<String>,
}

struct OpenCall {
    first_event: u64,
    /// `None` until its name is known.
    streams: Option<bool>,
    /// The provider runs it, and has done so by the time it is seen.
    is_hosted: bool,
    /// An earlier call is held, so nothing of this one goes out before that one does.
    is_behind_hold: bool,
}

/// Where a call stands in its reply. Some dialects repeat a call whole in later events, and that is no second call.
struct Placement {
    first_event: u64,
    streamed_count: usize,
    /// The last event that held it whole, and how often.
    copies: (u64, usize),
}

impl Calls {
    /// Notes a fragment of a call in the newest event.
    pub fn note(&mut self, ledger: &Ledger, id: ChannelId, is_hosted: bool) {
        self.have_begun = true;
        let is_behind_hold =
            !self.open.contains_key(&id) && self.open.values().any(|call| call.streams != Some(true));
        let call = self.open.entry(id).or_insert(OpenCall {
            is_behind_hold,
            first_event: ledger.queue.newest(),
            streams: None,
            is_hosted,
        });
        call.is_hosted |= is_hosted;
    }

    /// Whether a call's fragments may go out as they come, because no check in force could withhold it.
    pub fn streams(&mut self, ledger: &Ledger, id: ChannelId, name: &str, has_arguments: bool) -> bool {
        let (guard, policy) = (&ledger.guard, &ledger.guard.reply);
        let Some(call) = self.open.get_mut(&id) else { return false };
        // A name can come in pieces, and is only known to be whole once the arguments begin.
        if call.streams.is_none()
            && !(guard.enforces() && (name.is_empty() || (policy.lists_tools() && !has_arguments)))
        {
            let is_forbidden = policy.forbidden_tool(name).is_some_and(|hit| hit.action() == Action::Block);
            let may_be_withheld =
                || !call.is_hosted && guard.may_withhold(&ledger.conversation.context, name);
            call.streams =
                Some(!guard.enforces() || !(is_forbidden || policy.may_edit_call(name) || may_be_withheld()));
        }
        let streams = call.streams == Some(true);
        if streams
            && !call.is_behind_hold
            && ledger.queue.held_from().is_none_or(|held| call.first_event < held)
            && id.group != ChannelId::WITHIN_EVENT
        {
            self.last_live_event = Some(ledger.queue.newest());
        }
        streams
    }

    pub fn is_any_live(&self) -> bool {
        self.open.values().any(|call| call.streams == Some(true))
    }

    /// Takes a call that is whole. `versions` are its arguments, which a dialect may give more than once.
    pub fn finish(&mut self, ledger: &mut Ledger, id: ChannelId, mut versions: Vec<ToolCall>) {
        let Some(open) = self.open.get(&id).filter(|call| !call.is_hosted) else { return };
        if !ledger.guard.reviews_calls(&ledger.conversation.context) {
            return;
        }
        let name = versions.first().map_or("", |call| &call.name);
        if open.streams != Some(true)
            && ledger.guard.enforces()
            && ledger.guard.may_withhold(&ledger.conversation.context, name)
        {
            ledger.queue.hold_from(open.first_event);
        }
        // A stream opens a call with arguments that are still empty.
        let has_content = |call: &ToolCall| !matches!(call.arguments.trim(), "" | "{}");
        match versions.iter().any(has_content) {
            true => versions.retain(has_content),
            false => versions.truncate(1),
        }
        versions.dedup_by(|a, b| a.arguments == b.arguments);
        let event = ledger.queue.newest();
        for mut call in versions {
            if call.arguments.trim().is_empty() {
                call.arguments = "{}".into();
            }
            let at = self
                .finished
                .iter()
                .position(|it| it.name == call.name && it.arguments == call.arguments)
                .unwrap_or_else(|| {
                    self.finished.push(call);
                    self.placements.push(Placement {
                        first_event: open.first_event,
                        streamed_count: 0,
                        copies: (event, 0),
                    });
                    self.finished.len() - 1
                });
            let Placement { streamed_count, copies, .. } = &mut self.placements[at];
            match id.group {
                ChannelId::WITHIN_EVENT => {
                    *copies = (event, if copies.0 == event { copies.1 + 1 } else { 1 })
                }
                _ => *streamed_count += 1,
            }
            self.finished[at].count = self.finished[at].count.max(*streamed_count).max(copies.1);
        }
        if self.finished.len() > MAX_CALLS {
            ledger.queue.halt(Stop::TooLarge, open.first_event);
        }
    }

    pub fn end(&mut self, calls: RangeInclusive<ChannelId>) {
        self.open.extract_if(calls, |_, _| true).for_each(drop);
    }

    /// The bytes of the calls that wait for their review.
    pub fn bytes(&self) -> usize {
        self.finished.iter().map(|call| call.arguments.len() + size_of::<ToolCall>()).sum()
    }

    /// Reviews the calls once the reply has ended. Those that no judge could change are settled at once.
    pub fn review(&mut self, ledger: &mut Ledger) {
        if self.finished.is_empty() || self.reviews.is_some() || ledger.queue.stop.is_some() {
            return;
        }
        let reviews = self
            .reviews
            .insert(Box::new(ledger.guard.review_calls(&ledger.conversation.context, &self.finished)));
        if ledger.guard.settings.judge.is_none() || reviews.doubtful().next().is_none() {
            self.settle(ledger);
        } else {
            ledger.queue.hold_from(ledger.queue.newest());
        }
    }

    /// Lets the calls go, or keeps them back for good.
    pub fn settle(&mut self, ledger: &mut Ledger) {
        let Some(reviews) = self.reviews.take() else { return };
        let Ledger { guard, conversation, queue, recorder } = ledger;
        let (fate, withheld) = guard.settle_calls(&conversation.context, &reviews, recorder);
        let first_withheld =
            withheld.iter().map(|call| self.placements[*call].first_event).min().unwrap_or(u64::MAX);
        let from = queue.held_from().unwrap_or(queue.newest()).min(first_withheld);
        // What has gone out cannot be taken back, and only an error stops a client from acting on it.
        let has_gone_out = from < queue.front()
            || self.last_live_event.is_some_and(|last| last >= from && queue.front() > 0);
        (self.finished, self.placements) = Default::default();
        match fate {
            Fate::Pass => queue.release_hold(),
            Fate::Replace(message) if !has_gone_out => {
                recorder.set_answer(&message);
                queue.hold_from(from);
                self.replacement = Some(message);
            }
            Fate::Replace(_) | Fate::Block => {
                let message = guard.settings.refusal.reply_message.clone();
                recorder.set_answer(&message);
                queue.halt(Stop::Blocked(message), from);
            }
        }
    }
}
