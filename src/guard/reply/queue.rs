//! The queue of a reply's events. Each waits until all of its text is settled and then goes out, in order, so
//! a clean stream keeps its bytes and a redaction is spread over the events that carried the match.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use super::{
    Conversation, Stop,
    channel::{Channel, Waiting},
    checks::tools,
    search::{Hit, MAX_HITS},
};
use crate::{
    config::{Action, PassOrRefuse, Role},
    event::{Direction, EventKind, Outcome},
    guard::{Guard, Recorder, record::Flag},
    wire::{
        MAX_TOOL_NAME,
        reply::{ChannelId, End, Kind, Piece, Progress, Reading},
        splice::{self, Splice},
    },
};

/// The most channels that may be open at once.
const MAX_LANES: usize = 8_192;
/// The events that a stream keeps room for between bursts.
const USUAL_QUEUE: usize = 8;

/// Where an event stands in its stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    /// Its length in bytes, and the offset of its data.
    pub length: usize,
    pub offset: usize,
    pub progress: Progress,
}

#[derive(Default)]
pub(super) struct Event {
    pub frame: Frame,
    /// Relative to the event's data.
    pub splices: Vec<Splice>,
    /// It carries part of a call that will never be finished.
    pub dropped: bool,
    /// Each moves to `splices` once, however many pieces call for it.
    erasures: Vec<Option<Splice>>,
    role: Option<Range<usize>>,
    unsettled: usize,
    has_call: bool,
    /// It holds one text and ends nothing, so a copy of it can carry part of that text.
    splittable: bool,
}

pub(super) struct Validator {
    pub guard: Arc<Guard>,
    pub recorder: Recorder,
    pub stop: Option<Stop>,
    pub text_bytes: usize,
    conversation: Conversation,
    lanes: BTreeMap<ChannelId, Channel>,
    queue: VecDeque<Event>,
    /// The number of the event at the front of the queue.
    front: u64,
    /// The first event that a block keeps back.
    blocked_from: u64,
    saw_call: bool,
    /// The reasoning that has not yet been followed by an answer.
    reasoning: BTreeSet<ChannelId>,
}

impl Validator {
    pub fn new(guard: Arc<Guard>, conversation: Conversation) -> Self {
        Self {
            recorder: guard.recorder(),
            guard,
            conversation,
            stop: None,
            text_bytes: 0,
            lanes: BTreeMap::new(),
            queue: VecDeque::new(),
            front: 0,
            blocked_from: u64::MAX,
            saw_call: false,
            reasoning: BTreeSet::new(),
        }
    }

    /// Queues an event whose data is `document`.
    pub fn add(&mut self, document: &str, reading: &Reading, frame: Frame) {
        if reading.end == Some(End::Failed) {
            self.drop_open_calls();
        }
        self.queue.push_back(Event {
            frame,
            erasures: reading.erasures.iter().cloned().map(Some).collect(),
            role: reading.role.clone(),
            splittable: reading.pieces.len() == 1 && reading.closes.is_empty(),
            ..Event::default()
        });
        if reading.overflows {
            return self.halt(Stop::TooLarge, self.newest());
        }
        for piece in &reading.pieces {
            match (piece.kind, piece.channel) {
                _ if self.stop.is_some() => return,
                (Kind::Signed, _) if self.guard.settings.reply.signed_reasoning == PassOrRefuse::Pass => {}
                (Kind::Echo, _) => self.echo(document, piece, reading),
                (_, Some(channel)) => self.continue_lane(document, piece, channel),
                (_, None) => {
                    let mut lane = Channel::new(piece.kind);
                    self.append(&mut lane, document, piece);
                    self.close(lane, "");
                }
            }
        }
        if !self.reasoning.is_empty() && !self.guard.settings.reply.buffer {
            self.pause_reasoning(reading);
        }
        reading.closes.iter().for_each(|group| self.close_groups(*group, *group));
        if reading.end.is_some() {
            self.close_all();
        }
    }

    /// Releases what can be of each open text.
    pub fn settle(&mut self, eager: bool) {
        let (guard, mut lanes) = (self.guard.clone(), std::mem::take(&mut self.lanes));
        for lane in lanes.values_mut() {
            let format = if lane.kind == Kind::Answer { guard.reply.format_action() } else { Action::Off };
            if lane.is_call() || format == Action::Block || guard.settings.reply.buffer {
                continue;
            }
            let found =
                lane.settle(&guard.reply, &mut self.conversation, guard.settings.reply.max_hold.0, eager);
            if found.gave_up {
                let detail = "a possible match grew too long to follow; see `reply.max_hold`".into();
                self.recorder.note(EventKind::NotInspected, Direction::Response, false, detail);
            }
            self.conclude(lane, &found.hits, "", false);
            if format == Action::Off {
                lane.trim();
            }
        }
        self.lanes = lanes;
    }

    pub fn close_all(&mut self) {
        self.close_groups(0, u32::MAX);
    }

    /// Records what the checks that only watch have yet to see, when a stream is given up.
    pub fn abandon(&mut self) {
        let guard = self.guard.clone();
        for mut lane in std::mem::take(&mut self.lanes).into_values().filter(|lane| !lane.is_call()) {
            let hits = lane.watch(&guard.reply, &mut self.conversation, true);
            self.record(&lane, &hits, "", false);
        }
    }

    pub fn next_ready(&mut self) -> Option<Event> {
        // A block may fall between a call's fragments, and half a call is worse than none.
        let is_kept_back =
            |event: &Event| self.front >= self.blocked_from || (self.stop.is_some() && event.has_call);
        let event = self.queue.pop_front_if(|event| event.unsettled == 0 && !is_kept_back(event))?;
        self.front += 1;
        Some(event)
    }

    /// If the first event is only partly held, a copy of it with the settled part, which the event then lacks.
    pub fn split_first(&mut self) -> Option<Event> {
        let event = self.queue.front_mut().filter(|event| event.splittable && self.stop.is_none())?;
        let starts_here =
            |lane: &&mut Channel| lane.waiting.front().is_some_and(|piece| piece.event == self.front);
        let lane = self.lanes.values_mut().find(starts_here)?;
        let settled = lane.waiting[0].range.start..lane.released;
        if lane.waiting[0].cumulative.is_some()
            || settled.is_empty()
            || lane.slice(&settled).trim().is_empty()
        {
            return None;
        }
        let text =
            lane.edited(settled.clone(), lane.slice(&settled)).unwrap_or_else(|| lane.slice(&settled).into());
        let piece = &mut lane.waiting[0];
        (piece.range.start, piece.split) = (settled.end, true);
        let edits = event.splices.iter().chain(event.erasures.iter().flatten());
        let splices = edits.cloned().chain([piece.place.replace(&text)]).collect();
        event.splices.extend(event.role.take().map(|role| Splice::new(role, "null")));
        Some(Event { frame: event.frame, splices, ..Event::default() })
    }

    pub fn is_holding(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Roughly the memory that is held, besides the events' own bytes.
    pub fn bytes(&self) -> usize {
        let lane_bytes = |lane: &Channel| {
            size_of::<Channel>()
                + lane.text.len()
                + lane.waiting.len() * size_of::<Waiting>()
                + lane.edits.len() * 64
        };
        self.queue.len() * size_of::<Event>() + self.lanes.values().map(lane_bytes).sum::<usize>()
    }

    /// The next event may end every open text, release the queue, and call for a search of the request, which
    /// is quicker than a scan.
    pub fn work(&self) -> usize {
        let open: usize = self.lanes.values().map(|lane| lane.text.len()).sum();
        open + self.queue.len() * 16 + self.conversation.text_bytes() / 16
    }

    /// Gives back the room that a burst of events needed.
    pub fn shrink(&mut self) {
        self.queue.shrink_to(USUAL_QUEUE);
        self.lanes.values_mut().for_each(|lane| lane.waiting.shrink_to(USUAL_QUEUE));
    }

    fn newest(&self) -> u64 {
        (self.front + self.queue.len() as u64).saturating_sub(1)
    }

    fn continue_lane(&mut self, document: &str, piece: &Piece, channel: ChannelId) {
        let is_call = matches!(piece.kind, Kind::ToolName | Kind::Arguments);
        if piece.text.is_empty() && !is_call && self.guard.reply.format_action() == Action::Off {
            return;
        }
        if self.lanes.len() >= MAX_LANES {
            return self.halt(Stop::TooLarge, self.newest());
        }
        let mut lanes = std::mem::take(&mut self.lanes);
        let kind = if piece.kind == Kind::Cumulative { Kind::Answer } else { piece.kind };
        let lane = lanes.entry(channel).or_insert_with(|| {
            self.reasoning.extend(matches!(kind, Kind::Reasoning | Kind::ReadOnly).then_some(channel));
            Channel::new(kind)
        });
        self.append(lane, document, piece);
        self.lanes = lanes;
    }

    fn append(&mut self, lane: &mut Channel, document: &str, piece: &Piece) {
        let (text, start) = (piece.text.read(document), lane.len());
        let (range, cumulative) = match piece.kind {
            Kind::Cumulative => (0..start, Some(text.into_owned())),
            _ => {
                lane.text.push_str(&text);
                (start..lane.len(), None)
            }
        };
        if matches!(piece.kind, Kind::Answer | Kind::Reasoning | Kind::Arguments) {
            self.text_bytes += range.len();
        }
        self.saw_call |= lane.is_call();
        let (erasures, place) = (piece.erasures.clone(), piece.text);
        lane.waiting.push_back(Waiting {
            event: self.newest(),
            place,
            range,
            erasures,
            split: false,
            cumulative,
        });
        if let Some(event) = self.queue.back_mut() {
            event.unsettled += 1;
            event.has_call |= lane.is_call();
        }
    }

    /// Gives the caller its own text back: without the hardening text, and with masked values restored.
    fn echo(&mut self, document: &str, piece: &Piece, reading: &Reading) {
        let echo = piece.text.read(document);
        let rest = self.guard.hardening.strip_from(&echo);
        let mut own = rest.map_or(&*echo, |rest| rest.strip_prefix("\n\n").unwrap_or(rest)).to_owned();
        if !self.conversation.originals.is_empty() {
            let hits = self.guard.reply.whole_text(&mut self.conversation, &own);
            own = splice::apply(
                &own,
                hits.iter().filter(|hit| hit.restores.is_some()).map(Hit::splice).collect(),
            );
        }
        let instructions =
            reading.instructions.clone().filter(|place| place.contains(&piece.text.range().start));
        let splice = match instructions {
            Some(place) if rest == Some("") => Splice::new(place, "null"),
            _ if own != echo => piece.text.replace(&own),
            _ => return,
        };
        self.queue.back_mut().into_iter().for_each(|event| event.splices.push(splice.clone()));
    }

    /// Reasoning has no end of its own in a chat stream. Its tail must not hold up the answer that follows.
    fn pause_reasoning(&mut self, reading: &Reading) {
        let with_text = reading.pieces.iter().filter(|piece| !piece.text.is_empty());
        let channels = with_text.filter_map(|piece| Some((piece.kind, piece.channel?)));
        let Some((_, answer)) = channels.clone().find(|(kind, _)| *kind == Kind::Answer) else { return };
        let (guard, mut lanes) = (self.guard.clone(), std::mem::take(&mut self.lanes));
        let is_over = |channel: &ChannelId| !channels.clone().any(|(_, other)| other == *channel);
        let over: Vec<_> =
            self.reasoning.extract_if(in_groups(answer.group, answer.group), is_over).collect();
        for channel in over {
            if let Some(lane) = lanes.get_mut(&channel) {
                let hits = lane.release_early(&guard.reply, &mut self.conversation, lane.len());
                self.conclude(lane, &hits, "", true);
            }
        }
        self.lanes = lanes;
    }

    fn close_groups(&mut self, first: u32, last: u32) {
        self.reasoning.extract_if(in_groups(first, last), |_| true).for_each(drop);
        let closing: Vec<_> = self.lanes.extract_if(in_groups(first, last), |_, _| true).collect();
        // A call's name sorts just before its arguments.
        let (mut named, mut name) = (None, String::new());
        for (ChannelId { group, slot, .. }, lane) in closing {
            if lane.kind == Kind::ToolName {
                let end = lane.text.floor_char_boundary(MAX_TOOL_NAME);
                (named, name) = (Some((group, slot)), lane.text[..end].into());
            }
            let tool = if lane.is_call() && named == Some((group, slot)) { &name } else { "" };
            self.close(lane, tool);
        }
    }

    fn close(&mut self, mut lane: Channel, tool: &str) {
        let guard = self.guard.clone();
        let hits = match lane.kind {
            Kind::ToolName => guard.reply.forbidden_tool(&lane.text).into_iter().collect(),
            Kind::Arguments => {
                let (edited, hits) = tools::check(&guard.reply, &mut self.conversation, tool, &lane.text);
                lane.edits.extend(edited.map(|edited| Splice::new(0..lane.len(), edited)));
                hits
            }
            kind => {
                let mut hits = lane.finish(&guard.reply, &mut self.conversation);
                if kind == Kind::Answer && !(self.saw_call && lane.text.trim().is_empty()) {
                    hits.extend(guard.reply.format_fault(&lane.text));
                }
                hits
            }
        };
        lane.released = lane.len();
        self.conclude(&mut lane, &hits, tool, true);
    }

    /// Records hits, blocks if one says so, and settles the pieces that are now released.
    fn conclude(&mut self, lane: &mut Channel, hits: &[Hit], tool: &str, is_complete: bool) {
        let guard = self.guard.clone();
        let event_at = |lane: &Channel, offset: usize| {
            let first = lane.waiting.iter().find(|piece| piece.range.end > offset).or(lane.waiting.front());
            first.map_or(self.newest(), |piece| piece.event)
        };
        let blocking: Vec<_> =
            hits.iter().filter(|hit| guard.reply.acts_on(hit) && hit.action() == Action::Block).collect();
        if let Some(start) = blocking.iter().map(|hit| hit.range.start).min() {
            let findings: Vec<_> = blocking.iter().take(100).map(|hit| hit.finding()).collect();
            let message = guard.refusal_message(&guard.settings.refusal.reply_message, &findings);
            self.halt(Stop::Blocked(message), event_at(lane, start));
        } else if hits.len().max(lane.edits.len()) > MAX_HITS {
            self.halt(Stop::TooLarge, event_at(lane, 0));
        }
        self.record(lane, hits, tool, is_complete);

        while let Some(piece) = lane.waiting.pop_front_if(|piece| piece.range.end <= lane.released) {
            let edited = match &piece.cumulative {
                Some(copy) => self.edit_copy(lane, copy, piece.event),
                None if piece.split || !lane.edits.is_empty() => {
                    let text = lane.slice(&piece.range);
                    lane.edited(piece.range.clone(), text).or(piece.split.then(|| text.into()))
                }
                None => None,
            };
            let event = &mut self.queue[(piece.event - self.front) as usize];
            event.unsettled -= 1;
            if let Some(text) = edited {
                event.splices.extend((lane.kind != Kind::Tokens).then(|| piece.place.replace(&text)));
                event.splices.extend(event.erasures[piece.erasures].iter_mut().map_while(Option::take));
            }
        }
    }

    /// A copy of the text so far takes the channel's edits. If it is no such copy, it is checked on its own.
    fn edit_copy(&mut self, lane: &Channel, copy: &str, event: u64) -> Option<String> {
        let known = lane.text.get(..copy.len().saturating_sub(lane.base));
        if known.is_some() && copy.get(lane.base..) == known {
            return lane.edited(0..copy.len(), copy);
        }
        let guard = self.guard.clone();
        let mut alone = Channel::new(Kind::Prose);
        alone.text = copy.into();
        let hits = alone.finish(&guard.reply, &mut self.conversation);
        self.conclude(&mut alone, &hits, "", true);
        if self.stop.is_some() {
            self.blocked_from = self.blocked_from.min(event);
        }
        alone.edited(0..copy.len(), copy)
    }

    fn record(&mut self, lane: &Channel, hits: &[Hit], tool: &str, is_complete: bool) {
        let hits = hits.iter().filter(|hit| hit.restores.is_none());
        let Some(wanted) = hits.clone().map(Hit::action).max() else { return };
        let kind = match hits.clone().filter(|hit| self.guard.reply.acts_on(hit)).map(Hit::action).max() {
            Some(Action::Block) => EventKind::Blocked,
            Some(_) => EventKind::Redacted,
            None => EventKind::Detected,
        };
        // An unfinished text may end in the first half of a secret, which could not be starred out.
        let end = hits.clone().map(|hit| hit.range.end - lane.base).max().filter(|_| !is_complete);
        let findings: Vec<_> = hits.map(Hit::finding).collect();
        let role = if lane.is_call() { Role::Arguments } else { Role::Output };
        let text = &lane.text[..end.unwrap_or(lane.text.len())];
        self.recorder.flag(Flag {
            offset: lane.base,
            tool: Some(tool).filter(|name| !name.is_empty()),
            ..Flag::new(Direction::Response, kind, Outcome::from(wanted), role, text, &findings)
        });
    }

    fn halt(&mut self, stop: Stop, from_event: u64) {
        self.stop.get_or_insert(stop);
        self.blocked_from = self.blocked_from.min(from_event);
    }

    fn drop_open_calls(&mut self) {
        for (_, lane) in self.lanes.extract_if(.., |_, lane| lane.is_call()) {
            for piece in lane.waiting {
                let event = &mut self.queue[(piece.event - self.front) as usize];
                (event.unsettled, event.dropped) = (event.unsettled - 1, true);
            }
        }
    }
}

fn in_groups(first: u32, last: u32) -> RangeInclusive<ChannelId> {
    ChannelId { group: first, slot: 0, field: 0 }..=ChannelId { group: last, slot: u32::MAX, field: u32::MAX }
}
