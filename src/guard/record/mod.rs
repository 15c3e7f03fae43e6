//! Gathers all that is found in one request and its reply into one decision, cut to length and with its
//! secrets starred out.

mod describe;
mod evidence;

use std::{ops::Range, sync::Arc};

use self::describe::Describer;
pub use self::evidence::{Call, CallDestination, Flag};
use crate::detect::sensitive::pattern_set::PatternSet;
use crate::event::{
    CallVerdict, Decision, Direction, EventKind, FlaggedSpan, MAX_FINDINGS, Note, Profile, gravity,
};

const MAX_SPANS: usize = 20;
const MAX_CALLS: usize = 20;
const MAX_ANSWER_BYTES: usize = 2_000;

/// The record of one request, which is empty while the request is clean.
#[derive(Default)]
pub struct Recorder {
    describer: Describer,
    profile: Option<Profile>,
    evidence: Option<Box<Decision>>,
    /// False while the only evidence is calls that were allowed.
    is_event: bool,
    /// Texts and findings described so far. Past a bound, only a graver flag is worth the work.
    described: usize,
}

impl Recorder {
    pub(super) fn new(max_chars: usize, hides_personal_data: bool, listed: Option<Arc<PatternSet>>) -> Self {
        Self { describer: Describer { max_chars, hides_personal_data, listed }, ..Self::default() }
    }

    pub fn decision(&self) -> Option<&Decision> {
        self.evidence.as_deref().filter(|_| self.is_event)
    }

    /// The verdicts on tool calls so far, gravest first, even if all were allowed.
    pub fn calls(&self) -> &[CallVerdict] {
        self.evidence.as_ref().map_or(&[], |evidence| &evidence.calls)
    }

    pub fn take(&mut self) -> Option<Decision> {
        let evidence = self.evidence.take().filter(|_| std::mem::take(&mut self.is_event))?;
        Some(Decision { profile: self.profile, ..*evidence })
    }

    /// Takes over what `other` has recorded.
    pub fn absorb(&mut self, other: &mut Self) {
        self.profile = self.profile.or(other.profile);
        let Some(new) = other.evidence.take() else { return };
        other.is_event = false;
        self.update(|kept| {
            let Decision { spans, spans_omitted, calls, note, detail, answer, .. } = *new;
            spans.into_iter().for_each(|span| add_span(kept, span));
            calls.into_iter().for_each(|call| add_call(kept, call));
            note.zip(detail).into_iter().for_each(|(note, detail)| add_note(kept, note, detail));
            kept.spans_omitted += spans_omitted;
            kept.answer = answer.or(kept.answer.take());
        });
    }

    pub fn set_profile(&mut self, profile: Profile) {
        self.profile = Some(profile);
    }

    /// Records what the client is told in place of an answer or a call: a refusal, or a question.
    pub fn set_answer(&mut self, answer: &str) {
        let answer = self.describer.opening(answer, MAX_ANSWER_BYTES);
        self.update(|kept| kept.answer = Some(answer));
    }

    /// Records something that rests on no scanned text.
    pub fn note(&mut self, kind: EventKind, direction: Direction, blocked: bool, detail: String) {
        self.update(|kept| add_note(kept, Note { kind, direction, blocked }, detail));
    }

    pub fn flag(&mut self, flag: Flag) {
        let new = gravity(flag.kind, flag.action, 0.0);
        if let Some(kept) = &mut self.evidence
            && self.described > 4 * MAX_FINDINGS
            // Many flagged messages in the history must not hide the first new one.
            && kept.spans.iter().any(|span| span.gravity() >= new && span.resent <= flag.resent)
        {
            kept.spans_omitted += 1;
            return;
        }
        let span = self.describer.span(&flag);
        self.described += 1 + span.findings.len();
        self.update(|kept| add_span(kept, span));
    }

    /// Records the verdict on a tool call. One that is allowed makes no event, but is shown in one.
    pub fn call(&mut self, call: Call) {
        if self.calls().get(MAX_CALLS - 1).is_some_and(|mildest| mildest.outcome >= call.outcome) {
            return;
        }
        let verdict = self.describer.call(&call);
        self.update(|kept| add_call(kept, verdict));
    }

    /// A part of `text` with its secrets starred out.
    pub fn excerpt(&self, text: &str, range: Range<usize>) -> String {
        self.describer.excerpt(text, range)
    }

    fn update(&mut self, change: impl FnOnce(&mut Decision)) {
        let evidence = self.evidence.get_or_insert_with(|| Box::new(Decision::empty()));
        change(evidence);
        self.is_event = evidence.summarise();
    }
}

fn add_span(kept: &mut Decision, span: FlaggedSpan) {
    // Some APIs repeat a text several times, and a user may send a message of the history again.
    if let Some(at) = kept.spans.iter().position(|it| it.is_same(&span)) {
        let rank = |it: &FlaggedSpan| (it.gravity(), !it.resent, it.bytes);
        if rank(&kept.spans[at]) >= rank(&span) {
            return;
        }
        kept.spans.remove(at);
    }
    let at = kept.spans.partition_point(|it| it.gravity() >= span.gravity());
    kept.spans.insert(at, span);
    if kept.spans.len() > MAX_SPANS {
        // History makes room first, since an earlier event probably holds it.
        let mildest = kept.spans.iter().rposition(|it| it.resent).filter(|at| *at > 0);
        kept.spans.remove(mildest.unwrap_or(MAX_SPANS));
        kept.spans_omitted += 1;
    }
}

fn add_call(kept: &mut Decision, call: CallVerdict) {
    let at = kept.calls.partition_point(|it| it.outcome >= call.outcome);
    kept.calls.insert(at, call);
    kept.calls.truncate(MAX_CALLS);
}

fn add_note(kept: &mut Decision, note: Note, detail: String) {
    if kept.note.is_none_or(|kept| note.gravity() > kept.gravity()) {
        (kept.note, kept.detail) = (Some(note), Some(detail));
    }
}
