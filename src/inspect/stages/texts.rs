//! A request's texts as an outside model reads them, and the way back from its findings to the spans.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use super::inspection::Inspection;
use crate::{
    config::{Action, Mode, Role, Severity},
    detect::{Finding, RuleInfo},
    event::{Origin, Profile},
    guard::{Assessment, Guard, NotInspected},
    wire::{Request, request::SpanKind},
};

/// Of one request, newest first. It is hashed on the connection's own thread.
const MAX_BYTES: usize = 8 << 20;

/// The strings of one origin in one message, result or tool definition, on a line each. They are read together
/// because a schema has hundreds, and one instruction can run across several.
pub struct Text {
    /// With masked values hidden.
    pub text: String,
    pub origin: Origin,
    pub is_definition: bool,
    turn: u32,
    pub pieces: Vec<Piece>,
}

pub struct Piece {
    /// The span's index.
    pub span: usize,
    pub in_span: Range<usize>,
    /// Where it begins in the text.
    pub start: usize,
}

#[derive(Default)]
pub struct Texts {
    /// Newest first.
    pub all: Vec<Text>,
    /// The app's own system text.
    pub purpose: String,
    /// The user's own words, by turn.
    tasks: BTreeMap<u32, String>,
    is_cut_short: bool,
}

impl Texts {
    /// Third parties' texts, and `with_user` the user's too, unless the user owns the agent.
    pub async fn of(inspection: &Inspection<'_>, assessment: &Assessment, with_user: bool) -> Self {
        let (guard, request) = (inspection.guard.clone(), inspection.request.clone());
        let documents = (0..request.prompt.spans.len()).map(|span| assessment.document(span)).collect();
        let with_user = with_user && guard.profile() != Profile::Coding;
        inspection
            .worker
            .run(request.body.len(), move || Self::collect(&guard, &request, documents, with_user))
            .await
    }

    /// What the user had last asked for when the text came, or else their first request.
    pub fn task(&self, text: &Text) -> &str {
        let task = self.tasks.range(..=text.turn).next_back().or(self.tasks.first_key_value());
        task.filter(|_| text.origin != Origin::User).map_or("", |(_, task)| task)
    }

    /// Notes an `error`, or that the request was too large to hand over whole.
    pub fn note_failure(
        &self,
        assessment: &mut Assessment,
        model: &str,
        error: Option<String>,
        refuses: bool,
    ) {
        let too_large = self.is_cut_short.then(|| "the request has too much text".into());
        let note = |error| NotInspected {
            detail: format!("{model} did not read all of the request: {error}"),
            refuses,
        };
        assessment.not_inspected.extend(error.or(too_large).map(note));
    }

    fn collect(
        guard: &Guard,
        request: &Request,
        documents: Vec<Option<Range<usize>>>,
        with_user: bool,
    ) -> Self {
        let (mut texts, mut groups) = (Self::default(), BTreeMap::new());
        for ((index, span), document) in request.prompt.spans.iter().enumerate().zip(documents) {
            if span.kind == SpanKind::Reasoning
                || !matches!(span.role, Role::System | Role::User | Role::Tool)
            {
                continue;
            }
            crate::pool::checkpoint();
            let mut whole = span.text(&request.body).into_owned();
            guard.hide_masked(&mut whole);
            let (own, document) = (Origin::of_role(span.role), document.unwrap_or(0..0));
            let stretches = [
                (own, 0..document.start),
                (Origin::ThirdParty, document.clone()),
                (own, document.end..whole.len()),
            ];
            for (origin, in_span) in stretches {
                let part = &whole[in_span.clone()];
                if part.trim().is_empty() {
                    continue;
                }
                match origin {
                    Origin::App => texts.purpose.extend([part, "\n"]),
                    Origin::User => texts.tasks.entry(span.turn).or_default().extend([part, "\n"]),
                    _ => {}
                }
                if origin == Origin::ThirdParty || (origin == Origin::User && with_user) {
                    let is_definition = span.kind == SpanKind::Definition;
                    let tool = span.tool.filter(|_| is_definition).map(|name| name.range().start);
                    let new = || Text {
                        text: String::new(),
                        origin,
                        is_definition,
                        turn: span.turn,
                        pieces: Vec::new(),
                    };
                    let group = groups
                        .entry((span.turn, origin == Origin::User, span.call, tool))
                        .or_insert_with(new);
                    group.text.extend((!group.text.is_empty()).then_some('\n'));
                    group.pieces.push(Piece { span: index, in_span, start: group.text.len() });
                    group.text.push_str(part);
                }
            }
        }
        let mut room = MAX_BYTES;
        for mut text in groups.into_values().rev() {
            texts.is_cut_short |= text.text.len() > room;
            text.text.truncate(text.text.floor_char_boundary(room));
            room -= text.text.len();
            texts.all.extend((!text.text.is_empty()).then_some(text));
        }
        texts
    }
}

impl Text {
    /// Adds a finding of `rule` to each span that `passages` reach into. Returns those spans.
    pub fn report(
        &self,
        inspection: &Inspection<'_>,
        assessment: &mut Assessment,
        rule: &Arc<RuleInfo>,
        passages: &[Range<usize>],
    ) -> Vec<usize> {
        let mut spans = Vec::new();
        for Piece { span, in_span, start } in &self.pieces {
            let shift = |at: usize| in_span.start + at.saturating_sub(*start).min(in_span.len());
            let ranges =
                passages.iter().map(|range| shift(range.start)..shift(range.end)).filter(|it| !it.is_empty());
            let findings: Vec<_> =
                ranges.map(|span| Finding { rule: rule.clone(), span, severity: rule.severity }).collect();
            if !findings.is_empty() {
                let action = rule.action.unwrap_or(Action::Warn);
                inspection.guard.add_findings(inspection.request, assessment, *span, findings, action);
                spans.push(*span);
            }
        }
        spans
    }
}

/// Describes an outside model's findings as those of a rule.
pub fn rule(id: &str, action: Action) -> Arc<RuleInfo> {
    Arc::new(RuleInfo {
        id: id.into(),
        category: id.into(),
        label: "an attempt to instruct the model".into(),
        severity: if action == Action::Block { Severity::High } else { Severity::Medium },
        action: Some(action),
        mode: Mode::Enforce,
        judge: false,
        lockout: false,
    })
}

/// The position in `assessment.flagged` of what was found in one span, in text of one origin.
pub fn flagged_at(assessment: &Assessment, span: usize, origin: Origin) -> Option<usize> {
    let first = assessment.flagged.partition_point(|flagged| flagged.span < span);
    Some(first + assessment.flagged_in(span).iter().position(|it| it.verdict.origin == origin)?)
}
