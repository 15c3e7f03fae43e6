//! Doubtful findings put to the judge, and whole texts too if the policy says so.

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{inspection::Inspection, reading, texts::Texts};
use crate::{
    config::{Reads, Role},
    event::{Judgement, Origin, Outcome, Profile},
    guard::{Assessment, Flagged},
    judge::{Judge, Question},
    telemetry::Phase,
};

/// How many questions about findings of one request the judge works on at once, and how many it is asked in all.
const QUESTIONS_AT_ONCE: usize = 8;
const MAX_QUESTIONS: usize = 128;

pub async fn run(judge: &Judge, inspection: &Inspection<'_>, assessment: &mut Assessment) {
    let reads = judge.reads();
    let is_coding = inspection.guard.profile() == Profile::Coding;
    // A text that is read whole is asked about only once, with its findings.
    let is_doubtful = |Flagged { verdict, .. }: &Flagged| {
        let is_read = match verdict.origin {
            Origin::ThirdParty => reads >= Reads::ThirdParty,
            origin => origin == Origin::User && reads == Reads::All && !is_coding,
        };
        verdict.needs_judge() && !is_read && !(is_coding && verdict.on_block == Outcome::Warn)
    };
    if reads == Reads::Flagged && !assessment.flagged.iter().any(is_doubtful) {
        return;
    }
    let _span = inspection.trace.map(|trace| trace.phase(Phase::Judge));
    let texts = match reads {
        Reads::Flagged => Texts::default(),
        _ => Texts::of(inspection, assessment, reads == Reads::All).await,
    };
    let doubts: Vec<_> = texts.all.iter().map(|text| reading::doubts(text, assessment)).collect();
    let doubtful = assessment.flagged.iter_mut().rev().filter(|flagged| is_doubtful(flagged)).collect();
    let (readings, ()) =
        tokio::join!(reading::read(judge, &texts, &doubts), weigh(judge, inspection, doubtful));
    let error = reading::apply(inspection, assessment, &texts, readings);
    texts.note_failure(assessment, "the judge", error, judge.refuses_on_failure());
}

async fn weigh(
    judge: &Judge,
    &Inspection { guard, request, .. }: &Inspection<'_>,
    doubtful: Vec<&mut Flagged>,
) {
    let mut asked = FuturesUnordered::new();
    for (nth, Flagged { span, verdict, judgement }) in doubtful.into_iter().enumerate() {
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
