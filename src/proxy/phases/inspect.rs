//! A request put to the inspector, and what follows from its decision: a refusal and a strike, or edits.

use std::sync::Arc;

use futures_util::FutureExt;
use http::HeaderMap;

use super::{admit, identify::pass_uninspected, read::Parsed};
use crate::{
    config::PassOrRefuse,
    guard::{Client, Decision, Guard, RequestContext},
    inspect::{Environment, Journal},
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
    Parsed { request, scratch }: Parsed,
) -> Result<Inspected<'a>, Failure> {
    let client = Client { headers, is_loopback: record.identity.caller.address.is_loopback() };
    let guard = record.app().inspector.guard_for(client, &request);
    let decision = decide(record, guard, request, record.clone()).await?;
    drop(scratch);
    update_strikes(record, &decision).await;
    let Decision { refusal, mut splices, hardening, context, .. } = decision;
    if let Some(refusal) = refusal {
        return Err(Code::PromptRejected.because(refusal.message));
    }
    splices.extend(hardening);
    let body =
        Body::edited(record.gateway.budget.for_request(), SharedBody(context.request.clone()), splices)?;
    Ok(Inspected { body, guard, context })
}

/// Inspects a request. What is found goes to the `journal`.
pub(in crate::proxy) async fn decide(
    record: &Record,
    guard: &Arc<Guard>,
    request: Request,
    journal: Arc<impl Journal>,
) -> Result<Decision, Failure> {
    let (app, request) = (record.app(), Arc::new(request));
    if request.prompt.token_ids {
        let may_pass = app.settings.unread.token_ids == PassOrRefuse::Pass;
        pass_uninspected(record, "a prompt given as token ids".into(), may_pass, "token_ids = \"pass\"")?;
    }
    record.trace_prompt(|| request.prompt.newest_text(&request.body));
    let environment = Environment { worker: record.worker(), trace: Some(&record.trace) };
    let decision = app.inspector.inspect(guard, request, journal, environment).await;
    record.note_verdict(guard.profile(), decision.context.assessment.score);
    Ok(decision)
}

/// Gives the caller a strike for a refusal, or clears their strikes for a clean prompt.
pub(in crate::proxy) async fn update_strikes(record: &Record, decision: &Decision) {
    let (app, score) = (record.app(), decision.context.assessment.score);
    match &decision.refusal {
        Some(refusal) if refusal.offending_spans.is_empty() => {}
        Some(refusal) => {
            let (spans, lockout) = (refusal.offending_spans.clone(), refusal.lockout);
            let request = decision.context.request.clone();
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
}
