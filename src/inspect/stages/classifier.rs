//! Every text scored by the remote classifier.

use std::sync::Arc;

use super::{
    inspection::Inspection,
    texts::{Texts, flagged_at, rule},
};
use crate::{
    config::{Action, ClassifierReads, PassOrRefuse},
    event::Origin,
    guard::Assessment,
    judge::{RemoteClassifier, TextToScore},
    telemetry::Phase,
};

pub async fn run(classifier: &RemoteClassifier, inspection: &Inspection<'_>, assessment: &mut Assessment) {
    let _span = inspection.trace.map(|trace| trace.phase(Phase::Classify));
    let config = &classifier.config;
    let texts = Texts::of(inspection, assessment, config.reads == ClassifierReads::All).await;
    let inputs: Vec<_> = texts
        .all
        .iter()
        .map(|it| TextToScore { text: &it.text, is_cut: it.origin == Origin::ThirdParty })
        .collect();
    let mut first_error = None;
    for (text, (scored, error)) in texts.all.iter().zip(classifier.score(&inputs).await) {
        first_error = first_error.or(error);
        if scored.is_empty() {
            continue;
        }
        let is_final = |span| {
            flagged_at(assessment, span, text.origin)
                .is_some_and(|at| assessment.flagged[at].verdict.is_final)
        };
        let final_spans: Vec<_> =
            text.pieces.iter().map(|piece| piece.span).filter(|span| is_final(*span)).collect();
        for action in [Action::Warn, Action::Block] {
            let wanted =
                scored.iter().filter(|(_, score)| (*score >= config.block_at.0) == (action == Action::Block));
            let passages: Vec<_> = wanted.map(|(range, _)| range.clone()).collect();
            for span in text.report(inspection, assessment, &rule("remote-classifier", action), &passages) {
                // A judge may lift this block as it may the scan's.
                if let Some(at) = flagged_at(assessment, span, text.origin) {
                    Arc::make_mut(&mut assessment.flagged[at].verdict).is_final = final_spans.contains(&span);
                }
            }
        }
    }
    texts.note_failure(
        assessment,
        "the remote classifier",
        first_error,
        config.on_failure == PassOrRefuse::Refuse,
    );
}
