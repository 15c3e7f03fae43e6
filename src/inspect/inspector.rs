//! One policy's stages, run in order.

use std::sync::{Arc, Mutex, OnceLock};

use super::stages::{Inspection, Stage};
use crate::{
    config::{Problem, Settings},
    event::{Outcome, Profile},
    guard::{
        Assessment, Client, Decision, Guard, ProfilePicker, Recorder, Report, TextQuery,
        reply::{Check, DoubtfulCall},
    },
    judge::{CallQuestion, Verdicts},
    pool::Worker,
    sync::lock,
    telemetry::{Metrics, Phase, Trace},
    wire::{Request, splice},
};

/// Deciding on a text, however short, takes about as long as this many bytes of a long one.
const BYTES_PER_TEXT: usize = 32;
/// Past this many doubtful calls in one reply, the rest go by the guard's own evidence.
const MAX_JUDGED_CALLS: usize = 16;

pub struct Inspector {
    /// Under the profile that the policy names, which for `auto` is `chat`.
    guard: Arc<Guard>,
    /// Built when the first coding agent is recognised.
    coding: OnceLock<Arc<Guard>>,
    picker: ProfilePicker,
    stages: Vec<Stage>,
}

/// Where an inspection does its work. The default is on the spot, with no trace.
#[derive(Clone, Copy, Default)]
pub struct Environment<'a> {
    pub worker: Worker<'a>,
    pub trace: Option<&'a Trace>,
}

/// Takes what an inspection records. The job that decides holds it, so nothing is lost if the caller hangs up.
pub trait Journal: Send + Sync + 'static {
    fn absorb(&self, recorder: &mut Recorder);
}

impl Journal for Mutex<Recorder> {
    fn absorb(&self, recorder: &mut Recorder) {
        lock(self).absorb(recorder);
    }
}

/// What a policy makes of one text.
pub struct TextResult {
    pub report: Report,
    /// What the proxy would do when enforcing. Unlike the report's action, it tells a cut from a refusal.
    pub outcome: Outcome,
    /// The text as it would go on; none if it is refused.
    pub forwarded: Option<String>,
    pub recorder: Recorder,
}

impl Inspector {
    /// Must be called inside the runtime if the policy names an outside model.
    pub fn new(settings: &Settings, app: &str, metrics: &Arc<Metrics>) -> Result<Self, Problem> {
        Self::with_verdicts(settings, app, &Verdicts::new(None), metrics)
    }

    /// Like `new`, with the outside models' verdicts kept where they outlive this policy.
    pub fn with_verdicts(
        settings: &Settings,
        app: &str,
        verdicts: &Verdicts,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, Problem> {
        Ok(Self { stages: Stage::all(settings, app, verdicts, metrics)?, ..Self::offline(settings, app)? })
    }

    /// Without the stages that ask an outside model.
    pub fn offline(settings: &Settings, app: &str) -> Result<Self, Problem> {
        let guard = Arc::new(Guard::new(settings, app)?);
        Ok(Self {
            guard,
            coding: OnceLock::new(),
            picker: ProfilePicker::new(settings),
            stages: vec![Stage::Scan],
        })
    }

    /// The guard for a caller of whom nothing is known.
    pub fn guard(&self) -> &Arc<Guard> {
        &self.guard
    }

    pub fn guard_under(&self, profile: Profile) -> &Arc<Guard> {
        match profile {
            Profile::Coding if self.guard.profile() != Profile::Coding => self.coding.get_or_init(|| {
                // It differs only by milder actions. Should it fail all the same, the stricter guard serves.
                self.guard.for_coding().map_or_else(|_| self.guard.clone(), Arc::new)
            }),
            _ => &self.guard,
        }
    }

    /// The guard under the profile that suits this client and request.
    pub fn guard_for(&self, client: Client, request: &Request) -> &Arc<Guard> {
        self.guard_under(self.picker.pick(client, request))
    }

    pub fn may_serve_coding(&self) -> bool {
        !matches!(self.picker, ProfilePicker::Always(Profile::Chat))
    }

    /// Runs every stage and decides. `guard` is one of this inspector's.
    pub async fn inspect(
        &self,
        guard: &Arc<Guard>,
        request: Arc<Request>,
        journal: Arc<impl Journal>,
        environment: Environment<'_>,
    ) -> Decision {
        let Environment { worker, trace } = environment;
        let inspection = Inspection { guard, request: &request, worker, trace };
        let mut assessment = Assessment::default();
        for stage in &self.stages {
            stage.run(&inspection, &mut assessment).await;
        }

        let _span = trace.map(|trace| trace.phase(Phase::Decide));
        let (guard, bytes) =
            (guard.clone(), request.body.len() + request.prompt.spans.len() * BYTES_PER_TEXT);
        // A request with nothing to edit is decided at once, however large it is.
        let bytes = if assessment.flagged.is_empty() && !guard.edits_clean_text() { 0 } else { bytes };
        let decide = move || {
            let mut recorder = guard.recorder();
            let decision = guard.decide(request, assessment, &mut recorder);
            journal.absorb(&mut recorder);
            decision
        };
        worker.run(bytes, decide).await
    }

    /// Puts a reply's doubtful calls to the judge, with the user's requests and no third-party text.
    pub async fn judge_calls(&self, check: &mut Check, trace: Option<&Trace>) {
        let Some(judge) = self.stages.iter().find_map(Stage::judge).filter(|_| check.has_doubtful_calls())
        else {
            return;
        };
        let _span = trace.map(|trace| trace.phase(Phase::Judge));
        let (requests, calls) = check.doubtful_calls();
        let requests = &requests.iter().map(String::as_str).collect::<Vec<_>>();
        let asked = calls.into_iter().take(MAX_JUDGED_CALLS).map(
            |DoubtfulCall { tool, arguments, doubt, judgement }| async move {
                *judgement = Some(
                    judge.ask_about_call(CallQuestion { requests, tool, arguments: &arguments, doubt }).await,
                );
            },
        );
        Box::pin(futures_util::future::join_all(asked)).await;
    }

    /// Inspects one text as the only message of a request, or as the whole of a reply.
    pub async fn inspect_text(
        &self,
        guard: &Arc<Guard>,
        query: TextQuery<'_>,
        environment: Environment<'_>,
    ) -> TextResult {
        let Some(request) = query.request().map(Arc::new) else {
            let (guard, text, role, tool) =
                (guard.clone(), query.text.to_owned(), query.role, query.tool.map(str::to_owned));
            let check = move || guard.check_reply_text(TextQuery::new(&text, role, tool.as_deref()));
            let (report, outcome, forwarded, recorder) =
                environment.worker.run(query.text.len(), check).await;
            return TextResult { report, outcome, forwarded, recorder };
        };
        let journal = Arc::new(Mutex::new(guard.recorder()));
        let decision = self.inspect(guard, request.clone(), journal.clone(), environment).await;
        let text = &request.body[..request.prompt.text_bytes()];
        TextResult {
            report: guard.report(&decision.context.assessment),
            outcome: decision.outcome,
            forwarded: decision.refusal.is_none().then(|| splice::apply(text, decision.splices)),
            recorder: std::mem::take(&mut *lock(&journal)),
        }
    }
}
