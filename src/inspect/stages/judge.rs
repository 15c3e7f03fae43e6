//! Doubtful findings put to the judge.

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::inspection::Inspection;
use crate::{
    config::Role,
    event::{Judgement, Origin, Outcome, Profile},
    guard::{Assessment, Flagged},
    judge::{Judge, Question},
    telemetry::Phase,
};

/// How many questions of one request the judge works on at once, and how many it is asked in all.
const QUESTIONS_AT_ONCE: usize = 8;
const MAX_QUESTIONS: usize = 128;

/// Asks about the newest texts first.
pub async fn run(judge: &Judge, inspection: &Inspection<'_>, assessment: &mut Assessment) {
    let Inspection { guard, request, trace, .. } = inspection;
    let is_exempt =
        |flagged: &Flagged| guard.profile() == Profile::Coding && flagged.verdict.on_block == Outcome::Warn;
    let doubtful = assessment
        .flagged
        .iter_mut()
        .rev()
        .filter(|flagged| flagged.verdict.needs_judge() && !is_exempt(flagged));
    let (mut asked, mut phase) = (FuturesUnordered::new(), None);
    for (nth, Flagged { span, verdict, judgement }) in doubtful.enumerate() {
        phase = phase.or_else(|| trace.map(|trace| trace.phase(Phase::Judge)));
        if nth >= MAX_QUESTIONS {
            *judgement = Some(Judgement::Failed { error: "the request has too many doubtful texts".into() });
            continue;
        }
        if asked.len() == QUESTIONS_AT_ONCE {
            asked.next().await;
        }
        let span = &request.prompt.spans[*span];
        asked.push(async move {
            let mut text = span.text(&request.body).into_owned();
            guard.hide_masked(&mut text);
            let flagged: Vec<_> =
                verdict.findings.iter().map(|it| (it.span.clone(), it.rule.label.as_str())).collect();
            let role = if verdict.origin == Origin::ThirdParty { Role::Tool } else { span.role };
            *judgement = Some(judge.ask(Question { text: &text, role, flagged: &flagged }).await);
        });
    }
    while asked.next().await.is_some() {}
}
