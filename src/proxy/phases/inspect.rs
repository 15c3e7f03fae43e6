//! A request put to the inspector, and what follows from its decision: a refusal and a strike, or edits.

use std::sync::Arc;

use futures_util::FutureExt;
use http::HeaderMap;

use super::{admit, identify::pass_uninspected, read::Parsed};
use crate::{
    config::PassOrRefuse,
    guard::{Client, Decision, Guard, RequestContext},
    inspect::Environment,
    limits::Fingerprint,
    proxy::{
        Body,
        error::{Code, Failure},
        record::Record,
    },
    wire::Request,
};

/// A request that may go on.
pub(super) struct Inspected<'a> {
    /// The client's own bytes, with the edits spliced in.
    pub body: Body,
    /// What checks the reply, and what it knows of the request.
    pub guard: &'a Arc<Guard>,
    pub context: Arc<RequestContext>,
}

struct SharedBody(Arc<Request>);

impl AsRef<[u8]> for SharedBody {
    fn as_ref(&self) -> &[u8] {
        self.0.body.as_bytes()
    }
}

pub(super) async fn inspect<'a>(
    record: &'a Arc<Record>,
    headers: &HeaderMap,
    parsed: Parsed,
) -> Result<Inspected<'a>, Failure> {
    let (guard, decision) = decide(record, headers, parsed).await?;
    let Decision { refusal, mut splices, hardening, context, .. } = decision;
    if let Some(refusal) = refusal {
        return Err(Code::PromptRejected.because(refusal.message));
    }
    splices.extend(hardening);
    let body =
        Body::edited(record.gateway.budget.for_request(), SharedBody(context.request.clone()), splices)?;
    Ok(Inspected { body, guard, context })
}

/// Inspects a request, and gives its caller a strike or clears their strikes.
pub(super) async fn decide<'a>(
    record: &'a Arc<Record>,
    headers: &HeaderMap,
    Parsed { request, scratch }: Parsed,
) -> Result<(&'a Arc<Guard>, Decision), Failure> {
    let (app, request) = (record.app(), Arc::new(request));
    if request.prompt.token_ids {
        let may_pass = app.settings.unread.token_ids == PassOrRefuse::Pass;
        pass_uninspected(record, "a prompt given as token ids".into(), may_pass, "token_ids = \"pass\"")?;
    }
    record.trace_prompt(|| request.prompt.newest_text(&request.body));
    let guard = app
        .inspector
        .guard_for(Client { headers, is_loopback: record.identity.caller.address.is_loopback() }, &request);
    let environment = Environment { worker: record.worker(), trace: Some(&record.trace) };
    let decision = app.inspector.inspect(guard, request.clone(), record.clone(), environment).await;
    drop(scratch);
    let score = decision.context.assessment.score;
    record.note_verdict(guard.profile(), score);

    match &decision.refusal {
        Some(refusal) if refusal.offending_spans.is_empty() => {}
        Some(refusal) => {
            let (spans, lockout) = (refusal.offending_spans.clone(), refusal.lockout);
            let text = record.worker().run(request.body.len(), move || {
                Fingerprint::of(
                    spans.iter().map(|span| request.prompt.spans[*span].text(&request.body).into_owned()),
                )
            });
            admit::strike(record, text.await, lockout).boxed().await;
        }
        // An earlier blocked turn that is resent does not make the new one any less clean.
        None if app.settings.strikes.clear_on_clean
            && (score < app.settings.detect.warn_at.0 || record.is_clean()) =>
        {
            admit::note_clean_prompt(record).boxed().await;
        }
        None => {}
    }
    Ok((guard, decision))
}
