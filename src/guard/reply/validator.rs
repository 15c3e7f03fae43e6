//! Feeds each piece of a reply to its channel, and ends channels when their events say so.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
};

use super::{
    calls::Calls,
    channel::{Channel, Waiting},
    checks::{matched::Match, tools},
    conversation::Conversation,
    ledger::Ledger,
    queue::{Event, Frame, Queue, USUAL_LENGTH},
    stop::Stop,
    unknown::UnknownFields,
};
use crate::{
    config::{Action, Mode, PassOrRefuse},
    detect::RuleInfo,
    guard::{actions::review::ToolCall, context::RequestContext, policy::Guard},
    wire::{
        MAX_TOOL_NAME,
        reply::{ChannelId, End, Kind, Piece, Reading},
        splice::Splice,
    },
};

/// The most channels that may be open at once.
const MAX_CHANNELS: usize = 8_192;

pub(super) struct Validator {
    pub ledger: Ledger,
    pub calls: Calls,
    pub text_bytes: usize,
    channels: BTreeMap<ChannelId, Channel>,
    /// The reasoning that has not yet been followed by an answer.
    reasoning: BTreeSet<ChannelId>,
    unknown: UnknownFields,
}

impl Validator {
    pub fn new(guard: Arc<Guard>, context: Arc<RequestContext>) -> Self {
        let (recorder, conversation) = (guard.recorder(), Conversation::new(context));
        Self {
            ledger: Ledger { guard, conversation, queue: Queue::default(), recorder },
            calls: Calls::default(),
            text_bytes: 0,
            channels: BTreeMap::new(),
            reasoning: BTreeSet::new(),
            unknown: UnknownFields::default(),
        }
    }

    /// Queues an event whose data is `document`.
    pub fn add(&mut self, document: &str, reading: &Reading, frame: Frame) {
        if reading.end == Some(End::Failed) {
            self.drop_open_calls();
        }
        self.ledger.queue.push(reading, frame);
        if reading.overflows {
            return self.halt(Stop::TooLarge);
        }
        let settings = &self.ledger.guard.settings.reply;
        let (reads_signed, is_buffered) =
            (settings.signed_reasoning == PassOrRefuse::Refuse, settings.buffer);
        for piece in &reading.pieces {
            match (piece.kind, piece.channel) {
                _ if self.ledger.queue.stop.is_some() => return,
                (Kind::Signed, _) if !reads_signed => {}
                (Kind::Echo, _) => self.ledger.restore_echo(document, piece, reading),
                (Kind::Offset, id) => {
                    if let Some(channel) = id.and_then(|id| self.channels.get_mut(&id)) {
                        self.ledger.await_offset(channel, document, piece);
                    }
                }
                (Kind::Unknown, Some(id)) if self.unknown.can_follow(id) => {
                    self.unknown.add(&mut self.ledger, &piece.text.read(document), piece, id)
                }
                (kind, Some(id)) if kind != Kind::Unknown => {
                    self.continue_channel(document, piece, id, &reading.hosted_calls)
                }
                _ => {
                    let mut channel = Channel::new(piece.kind);
                    self.text_bytes += append(&mut channel, &mut self.ledger.queue, document, piece);
                    self.close_text(channel);
                }
            }
        }
        if frame.length > 0 {
            self.let_calls_stream(reading);
        }
        if !self.reasoning.is_empty() && !is_buffered {
            self.pause_reasoning(reading);
        }
        reading.closes.iter().for_each(|group| self.close_groups(*group, *group));
        if reading.end.is_some() {
            self.close_all();
        }
    }

    /// Releases what can be of each open text. With `is_idle`, no search is put off to save work.
    pub fn settle(&mut self, is_idle: bool) {
        for channel in self.channels.values_mut() {
            let guard = &self.ledger.guard;
            let format = if channel.kind == Kind::Answer { guard.reply.format_action() } else { Action::Off };
            if channel.is_call() || format == Action::Block || guard.settings.reply.buffer {
                continue;
            }
            self.ledger.settle(channel, is_idle);
            if format == Action::Off {
                channel.trim();
            }
        }
        if !self.ledger.guard.settings.reply.buffer {
            let is_in_doubt = self.channels.values().any(|channel| !channel.waiting.is_empty());
            self.unknown.settle(&mut self.ledger, is_idle, is_in_doubt);
        }
    }

    pub fn close_all(&mut self) {
        self.close_groups(0, u32::MAX);
        self.unknown.close(&mut self.ledger);
        self.calls.review(&mut self.ledger);
    }

    /// Records what the checks that only watch have yet to see, when a stream is given up.
    pub fn abandon(&mut self) {
        for mut channel in std::mem::take(&mut self.channels).into_values().filter(|it| !it.is_call()) {
            let hits = channel.watch(&self.ledger.guard.reply, &mut self.ledger.conversation, true);
            self.ledger.record(&channel, &hits, "", false);
        }
    }

    /// Splits the first event in two, if its text is settled only in part. Returns a copy of it that carries the
    /// settled part; the queued event keeps the rest.
    pub fn split_first(&mut self) -> Option<Event> {
        let queue = &mut self.ledger.queue;
        let starts_here =
            |it: &&mut Channel| it.waiting.front().is_some_and(|piece| piece.event == queue.front());
        let channel = self.channels.values_mut().find(starts_here).filter(|_| queue.stop.is_none())?;
        let event = Some(queue.get(queue.front())).filter(|event| event.is_splittable)?;
        let settled = channel.waiting[0].range.start..channel.released;
        if channel.waiting[0].cumulative.is_some()
            || settled.is_empty()
            || channel.slice(&settled).trim().is_empty()
        {
            return None;
        }
        let text = channel.slice(&settled);
        let text = channel.edited(settled.clone(), text).unwrap_or_else(|| text.into());
        let piece = &mut channel.waiting[0];
        (piece.range.start, piece.split) = (settled.end, true);
        let edits = event.splices.iter().chain(event.erasures.iter().flatten());
        let splices = edits.cloned().chain([piece.place.replace(&text)]).collect();
        event.splices.extend(event.after_split.take());
        Some(Event { frame: event.frame, splices, ..Event::default() })
    }

    /// Whether the client has been sent the start of a call and not its end.
    pub fn is_mid_call(&self) -> bool {
        self.calls.is_any_live()
    }

    /// Roughly the memory that is held, besides the events' own bytes.
    pub fn bytes(&self) -> usize {
        let channel_bytes = |it: &Channel| {
            size_of::<Channel>()
                + it.text.len()
                + it.waiting.len() * size_of::<Waiting>()
                + (it.edits.len() + it.citations.waiting.len()) * 64
        };
        let channels: usize = self.channels.values().chain(self.unknown.channels()).map(channel_bytes).sum();
        self.ledger.queue.len() * size_of::<Event>()
            + channels
            + self.ledger.conversation.bytes()
            + self.calls.bytes()
    }

    /// What the next event may cost, as a number of bytes to scan. It may end every open text, release the
    /// queue, and call for a search of the request, which is quicker than a scan.
    pub fn pending_work(&self) -> usize {
        let open: usize =
            self.channels.values().chain(self.unknown.channels()).map(|channel| channel.text.len()).sum();
        let review = if self.calls.have_begun {
            self.ledger.conversation.context.request.body.len() / 2 + self.calls.bytes()
        } else {
            0
        };
        open + review + self.ledger.queue.len() * 16 + self.ledger.conversation.text_bytes() / 16
    }

    /// Gives back the room that a burst of events needed.
    pub fn shrink(&mut self) {
        self.ledger.queue.shrink();
        self.channels.values_mut().for_each(|channel| channel.waiting.shrink_to(USUAL_LENGTH));
    }

    fn halt(&mut self, stop: Stop) {
        self.ledger.queue.halt(stop, self.ledger.queue.newest());
    }

    fn continue_channel(&mut self, document: &str, piece: &Piece, id: ChannelId, hosted_calls: &[ChannelId]) {
        let is_call = matches!(piece.kind, Kind::ToolName | Kind::Arguments);
        if piece.text.is_empty() && !is_call && self.ledger.guard.reply.format_action() == Action::Off {
            return;
        }
        if self.channels.len() >= MAX_CHANNELS {
            return self.halt(Stop::TooLarge);
        }
        let kind = if piece.kind == Kind::Cumulative { Kind::Answer } else { piece.kind };
        let channel = self.channels.entry(id).or_insert_with(|| {
            self.reasoning.extend(matches!(kind, Kind::Reasoning | Kind::ReadOnly).then_some(id));
            Channel::new(kind)
        });
        self.text_bytes += append(channel, &mut self.ledger.queue, document, piece);
        if is_call {
            let call = ChannelId { field: ChannelId::TOOL_NAME, ..id };
            self.calls.note(&self.ledger, call, hosted_calls.contains(&call));
        }
    }

    /// Releases this event's fragments of calls that no check could withhold. They are still checked when whole.
    fn let_calls_stream(&mut self, reading: &Reading) {
        let fragments =
            reading.pieces.iter().filter(|piece| matches!(piece.kind, Kind::ToolName | Kind::Arguments));
        for (piece, id) in fragments.filter_map(|piece| Some((piece, piece.channel?))) {
            let name_id = ChannelId { field: ChannelId::TOOL_NAME, ..id };
            let name = self.channels.get(&name_id).map_or("", |name| &name.text);
            let has_arguments = piece.kind == Kind::Arguments && !piece.text.is_empty();
            if !self.calls.streams(&self.ledger, name_id, name, has_arguments) {
                continue;
            }
            for (_, channel) in self
                .channels
                .range_mut(name_id..=ChannelId { field: u32::MAX, ..id })
                .filter(|(_, it)| it.is_call())
            {
                channel.released = channel.len();
                for fragment in channel.waiting.drain(..) {
                    let event = self.ledger.queue.get(fragment.event);
                    (event.unsettled, event.has_held_call) =
                        (event.unsettled - 1, event.has_held_call && event.unsettled > 1);
                }
            }
        }
    }

    /// Reasoning has no end of its own in some streams. Its tail must not hold up the answer that follows.
    fn pause_reasoning(&mut self, reading: &Reading) {
        let with_text = reading.pieces.iter().filter(|piece| !piece.text.is_empty());
        let continued = with_text.filter_map(|piece| Some((piece.kind, piece.channel?)));
        let follows = |(kind, _): &(Kind, _)| matches!(kind, Kind::Answer | Kind::ToolName);
        let Some((_, answer)) = continued.clone().find(follows) else { return };
        let is_over = |id: &ChannelId| !continued.clone().any(|(_, other)| other == *id);
        for id in self.reasoning.extract_if(in_groups(answer.group, answer.group), is_over) {
            if let Some(channel) = self.channels.get_mut(&id) {
                let hits = channel.release_early(
                    &self.ledger.guard.reply,
                    &mut self.ledger.conversation,
                    channel.len(),
                );
                self.ledger.conclude(channel, &hits, "", true);
            }
        }
    }

    fn close_groups(&mut self, first: u32, last: u32) {
        self.reasoning.extract_if(in_groups(first, last), |_| true).for_each(drop);
        let closing: Vec<_> = self.channels.extract_if(in_groups(first, last), |_, _| true).collect();
        let mut closing = closing.into_iter().peekable();
        while let Some((id, channel)) = closing.next() {
            if !channel.is_call() {
                self.close_text(channel);
                continue;
            }
            // A call's name sorts just before its arguments.
            let is_same_call = |(next, it): &(ChannelId, Channel)| {
                (next.group, next.slot) == (id.group, id.slot) && it.is_call()
            };
            let rest = std::iter::from_fn(|| closing.next_if(is_same_call)).map(|(_, channel)| channel);
            self.close_call(
                ChannelId { field: ChannelId::TOOL_NAME, ..id },
                std::iter::once(channel).chain(rest),
            );
        }
        if self.ledger.queue.stop.is_none() {
            self.calls.end(in_groups(first, last));
        }
    }

    fn close_text(&mut self, mut channel: Channel) {
        let Ledger { guard, conversation, .. } = &mut self.ledger;
        let mut hits = channel.finish(&guard.reply, conversation);
        if channel.kind == Kind::Answer && !(self.calls.have_begun && channel.text.trim().is_empty()) {
            hits.extend(guard.reply.format_fault(&channel.text));
        }
        channel.released = channel.len();
        self.ledger.conclude(&mut channel, &hits, "", true);
    }

    /// Checks a call's name and arguments, and hands it on for review.
    fn close_call(&mut self, id: ChannelId, channels: impl Iterator<Item = Channel>) {
        let (mut name, mut versions) = (String::new(), Vec::new());
        let version = |name: &str, arguments| ToolCall {
            name: name.into(),
            arguments,
            restored: Vec::new(),
            count: 0,
            for_judge: None,
        };
        for mut channel in channels {
            let Ledger { guard, conversation, .. } = &mut self.ledger;
            let mut hits = Vec::new();
            if channel.kind == Kind::ToolName {
                name = channel.text[..channel.text.floor_char_boundary(MAX_TOOL_NAME)].into();
                hits.extend(guard.reply.forbidden_tool(&channel.text));
            } else {
                let edited;
                (edited, hits) = tools::check(&guard.reply, conversation, &name, &channel.text);
                let for_judge =
                    guard.asks_judge_about_arguments().then(|| refer_to_judge(&mut hits)).flatten();
                // The edit of a blocking match would otherwise outlive its clearance.
                let edited =
                    edited.filter(|_| for_judge.is_none() || hits.iter().any(|hit| guard.reply.acts_on(hit)));
                let restored = hits.iter().filter_map(|hit| hit.restores.clone()).collect();
                versions.push(ToolCall {
                    restored,
                    for_judge,
                    ..version(&name, edited.clone().unwrap_or_else(|| channel.text.clone()))
                });
                channel.edits.extend(edited.map(|edited| Splice::new(0..channel.len(), edited)));
            }
            channel.released = channel.len();
            self.ledger.conclude(&mut channel, &hits, &name, true);
        }
        if versions.is_empty() {
            versions.push(version(&name, String::new()));
        }
        self.calls.finish(&mut self.ledger, id, versions);
    }

    fn drop_open_calls(&mut self) {
        for (_, channel) in self.channels.extract_if(.., |_, channel| channel.is_call()) {
            for piece in channel.waiting {
                let event = self.ledger.queue.get(piece.event);
                (event.unsettled, event.is_dropped) = (event.unsettled - 1, true);
            }
        }
    }
}

/// Leaves to the judge the matches of rules that ask for it: they only warn here. Returns the gravest one's rule,
/// and whether it blocks if no judge clears the call.
fn refer_to_judge(hits: &mut [Match]) -> Option<(String, bool)> {
    let referred = hits
        .iter_mut()
        .filter(|hit| hit.rule.judge && hit.rule.mode == Mode::Enforce && hit.action() != Action::Redact);
    let rules = referred.map(|hit| {
        let blocks = hit.action() == Action::Block;
        hit.rule = Arc::new(RuleInfo { action: Some(Action::Warn), ..(*hit.rule).clone() });
        (hit.rule.id.clone(), blocks)
    });
    rules.max_by_key(|(_, blocks)| *blocks)
}

/// Adds a piece of the newest event to its channel. Returns the bytes that the model is billed for.
fn append(channel: &mut Channel, queue: &mut Queue, document: &str, piece: &Piece) -> usize {
    let (text, start) = (piece.text.read(document), channel.len());
    let (range, cumulative) = match piece.kind {
        Kind::Cumulative => (0..start, Some(text.into_owned())),
        _ => {
            channel.text.push_str(&text);
            (start..channel.len(), None)
        }
    };
    let billed =
        if matches!(piece.kind, Kind::Answer | Kind::Reasoning | Kind::Arguments) { range.len() } else { 0 };
    let (number, erasures) = (queue.newest(), piece.erasures.clone());
    channel.waiting.push_back(Waiting {
        event: number,
        place: piece.text,
        range,
        erasures,
        split: false,
        cumulative,
    });
    let event = queue.get(number);
    event.unsettled += 1;
    event.has_held_call |= channel.is_call();
    billed
}

fn in_groups(first: u32, last: u32) -> RangeInclusive<ChannelId> {
    ChannelId { group: first, slot: 0, field: 0 }..=ChannelId { group: last, slot: u32::MAX, field: u32::MAX }
}
