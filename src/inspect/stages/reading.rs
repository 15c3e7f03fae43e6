//! Whole texts put to the judge, under `judge.reads`.

use std::ops::Range;

use futures_util::future::join_all;

use super::{
    inspection::Inspection,
    texts::{Piece, Text, Texts, flagged_at, rule},
};
use crate::{
    config::Action,
    guard::Assessment,
    judge::{Judge, Reading, ReadingQuestion},
};

/// The findings of the earlier stages that the judge may weigh: ranges in one text, each with its label.
pub type Doubts = Vec<(Range<usize>, String)>;

pub fn doubts(text: &Text, assessment: &Assessment) -> Doubts {
    let mut doubts = Vec::new();
    for Piece { span, in_span, start } in &text.pieces {
        let flagged = flagged_at(assessment, *span, text.origin).map(|at| &assessment.flagged[at].verdict);
        let findings =
            flagged.filter(|verdict| verdict.needs_judge()).into_iter().flat_map(|it| &it.findings);
        let shift = |at: usize| start + at.clamp(in_span.start, in_span.end) - in_span.start;
        doubts.extend(findings.map(|it| (shift(it.span.start)..shift(it.span.end), it.rule.label.clone())));
    }
    doubts.retain(|(range, _)| !range.is_empty());
    doubts
}

/// One reading for each text, all under one deadline.
pub async fn read(judge: &Judge, texts: &Texts, doubts: &[Doubts]) -> Vec<Reading> {
    let allowance = &judge.allowance();
    let readings = texts.all.iter().zip(doubts).map(|(text, doubts)| async move {
        let flagged: Vec<_> = doubts.iter().map(|(range, label)| (range.clone(), label.as_str())).collect();
        let question = ReadingQuestion {
            text: &text.text,
            origin: text.origin,
            is_definition: text.is_definition,
            purpose: &texts.purpose,
            task: texts.task(text),
            flagged: &flagged,
        };
        judge.read(&question, allowance).await
    });
    join_all(readings).await
}

/// Returns the first error.
pub fn apply(
    inspection: &Inspection<'_>,
    assessment: &mut Assessment,
    texts: &Texts,
    readings: Vec<Reading>,
) -> Option<String> {
    let (rule, mut first_error) = (rule("judge", Action::Block), None);
    for (text, Reading { judgement, passages, error }) in texts.all.iter().zip(readings) {
        first_error = first_error.or(error);
        let quoted = text.report(inspection, assessment, &rule, &passages);
        // What lies past the end of a text that was cut short has not been read, and cannot be cleared.
        for piece in text.pieces.iter().filter(|piece| piece.start + piece.in_span.len() <= text.text.len()) {
            let flagged =
                flagged_at(assessment, piece.span, text.origin).map(|at| &mut assessment.flagged[at]);
            if let Some(flagged) =
                flagged.filter(|it| it.verdict.needs_judge() || quoted.contains(&piece.span))
            {
                flagged.judgement = Some(judgement.clone());
            }
        }
    }
    first_error
}
