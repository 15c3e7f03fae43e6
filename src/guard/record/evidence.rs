//! What the guards hand to the recorder. It borrows the texts as they are, secrets and all.

use std::ops::Range;

use crate::{
    config::Role,
    detect::Finding,
    event::{CallOutcome, Direction, EventKind, Judgement, Origin, Outcome, ValueOrigin},
    guard::score_of,
};

/// One text that was not clean.
pub struct Flag<'a> {
    pub direction: Direction,
    pub kind: EventKind,
    pub action: Outcome,
    pub role: Role,
    pub origin: Origin,
    pub text: &'a str,
    /// Where `text` begins in the scanned text, to which the findings and `removed` refer.
    pub offset: usize,
    pub findings: &'a [Finding],
    pub score: f32,
    pub tool: Option<&'a str>,
    pub judge: Option<&'a Judgement>,
    /// Whether the text is a tool's definition.
    pub definition: bool,
    /// What was removed, or in monitor mode would be, each range with what stands in its place.
    pub removed: &'a [(Range<usize>, &'a str)],
    /// What stands in for the whole text, if none of it goes on.
    pub instead: Option<&'a str>,
    /// Whether an earlier request of the conversation may have carried it. If one did, it is only counted.
    pub resent: bool,
}

impl<'a> Flag<'a> {
    pub fn new(
        direction: Direction,
        kind: EventKind,
        action: Outcome,
        role: Role,
        text: &'a str,
        findings: &'a [Finding],
    ) -> Self {
        Self {
            direction,
            kind,
            action,
            role,
            origin: Origin::of_role(role),
            text,
            offset: 0,
            findings,
            score: score_of(findings),
            tool: None,
            judge: None,
            definition: false,
            removed: &[],
            instead: None,
            resent: false,
        }
    }

    /// A range of the scanned text as one of `text`.
    pub(super) fn local(&self, range: &Range<usize>) -> Range<usize> {
        let [start, end] =
            [range.start, range.end].map(|at| self.text.floor_char_boundary(at.saturating_sub(self.offset)));
        start..end
    }
}

/// The verdict on one tool call. [`crate::event::CallVerdict`] explains the fields.
pub struct Call<'a> {
    pub tool: &'a str,
    pub effect: &'a str,
    pub outcome: CallOutcome,
    pub enforced: bool,
    /// It is kept even where no text is, so it should quote none.
    pub reason: &'a str,
    pub rule: Option<&'a str>,
    pub judge: Option<&'a Judgement>,
    /// The most doubtful first.
    pub destinations: &'a [CallDestination<'a>],
}

/// One destination of a [`Call`].
pub struct CallDestination<'a> {
    pub argument: &'a str,
    pub value: &'a str,
    pub origin: ValueOrigin,
    pub source_tool: Option<&'a str>,
    /// The text that gave the value, of any length, and where in it the value stands.
    pub source: Option<(&'a str, Range<usize>)>,
}
