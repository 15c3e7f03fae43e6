//! The record of one request, and the only owner of its event and its usage.
//!
//! Whatever works on the request shares the record, on the reactor or on the pool. It is written when the last of
//! them lets go, so a client that hangs up at any moment still leaves one.

use std::{
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
    time::Duration,
};

use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    caller::Caller,
    error::{Failure, Side},
    gateway::Gateway,
    headers::{own_value, request_id},
    policies::App,
    secrets::SHORTEST_KEY,
};
use crate::{
    event::{Direction, Event, EventKind, Outcome, Profile},
    guard::{
        Recorder,
        reply::{Check, Consumption},
    },
    inspect::Journal,
    limits::Permit,
    pool::Worker,
    sync::lock,
    telemetry::{self, Trace},
    text::preview,
    wire::{Dialect, endpoint::Operation, reply::Usage, route::Route},
};

/// nginx's status for a client that left before it was answered.
const CLIENT_GONE: u16 = 499;
/// For estimates, where a reply does not say what it used.
const BYTES_PER_TOKEN: usize = 4;
/// The most characters kept of a name that a client chose.
const NAME_CHARS: usize = 256;

/// What a request's head says.
pub(super) struct Identity {
    pub app: Arc<App>,
    pub caller: Caller,
    /// Decides the shape of errors.
    pub dialect: Dialect,
    /// Why not, if the path is of no use.
    pub route: Result<Route, Failure>,
}

/// What a request's body says of itself.
#[derive(Default)]
pub(super) struct Declared {
    pub model: Option<String>,
    pub user: Option<String>,
    pub wants_stream: bool,
    pub previous_response: String,
}

pub(super) struct Record {
    pub gateway: Arc<Gateway>,
    pub identity: Identity,
    pub id: String,
    pub trace: Trace,
    declared: OnceLock<Declared>,
    tally: Mutex<Tally>,
}

/// What the phases have reported so far.
#[derive(Default)]
struct Tally {
    recorder: Recorder,
    verdict: Option<(Profile, f32)>,
    /// The key to name in the event, if a limit refused another than the first.
    denied_key_id: Option<String>,
    permits: Vec<Permit>,
    /// Its place among the requests under way.
    slot: Option<OwnedSemaphorePermit>,
    /// Time spent in the gateway's own phases.
    added: Duration,
    /// The bytes of the prompt, while the upstream may bill for it.
    billable: Option<usize>,
    consumption: Consumption,
    status: Option<u16>,
    is_dry_run: bool,
}

impl Tally {
    fn score(&self) -> f32 {
        let recorded = self.recorder.decision().map_or(0.0, |decision| decision.score);
        self.verdict.map_or(0.0, |(_, score)| score).max(recorded)
    }
}

impl Record {
    pub fn open(gateway: Arc<Gateway>, identity: Identity, headers: &HeaderMap) -> Arc<Self> {
        let tally = Tally { recorder: identity.app.inspector.guard().recorder(), ..Tally::default() };
        let trace = gateway.otel.trace(headers, route_name(&identity));
        Arc::new(Self {
            gateway,
            identity,
            id: request_id(),
            trace,
            declared: OnceLock::new(),
            tally: Mutex::new(tally),
        })
    }

    pub fn app(&self) -> &App {
        &self.identity.app
    }

    pub fn operation(&self) -> Option<Operation> {
        self.identity.route.as_ref().ok()?.operation()
    }

    pub fn worker(&self) -> Worker<'_> {
        Worker::new(&self.gateway.pool, self.identity.caller.fairness_id())
    }

    pub fn declare(&self, mut declared: Declared) {
        declared.model = declared.model.map(|model| shortened(&model));
        self.declared.get_or_init(|| declared);
    }

    pub fn declared(&self) -> Option<&Declared> {
        self.declared.get()
    }

    /// The end user. A header beats the ids in the body.
    pub fn user(&self) -> Option<&str> {
        self.identity.caller.user.as_deref().or_else(|| self.declared()?.user.as_deref())
    }

    /// Whether this is a call to the guard API with the admin token, which opens no other route of this listener.
    pub fn is_from_admin(&self, headers: &HeaderMap) -> bool {
        matches!(self.operation(), Some(Operation::Guard(_)))
            && self.gateway.admin_token.get().is_some_and(|token| token.is_presented(headers))
    }

    /// Nothing of this request will be written.
    pub fn make_dry_run(&self) {
        self.tally().is_dry_run = true;
    }

    pub fn is_dry_run(&self) -> bool {
        self.tally().is_dry_run
    }

    pub fn hold_slot(&self, slot: OwnedSemaphorePermit) {
        self.tally().slot = Some(slot);
    }

    pub fn hold_permits(&self, permits: Vec<Permit>) {
        self.tally().permits = permits;
    }

    /// For what outlives the record.
    pub fn take_permits(&self) -> Vec<Permit> {
        std::mem::take(&mut self.tally().permits)
    }

    /// Records something about the request that rests on no scanned text.
    pub fn note(&self, kind: EventKind, blocked: bool, detail: String) {
        self.tally().recorder.note(kind, Direction::Request, blocked, detail);
    }

    pub fn note_denial(&self, key_id: &str, detail: String) {
        self.note(EventKind::RateLimitExceeded, true, detail);
        self.tally().denied_key_id = Some(key_id.into());
    }

    pub fn note_verdict(&self, profile: Profile, score: f32) {
        self.tally().verdict = Some((profile, score));
    }

    /// The score of the request's new text, or of the gravest thing recorded if that is higher.
    pub fn score(&self) -> f32 {
        self.tally().score()
    }

    /// Whether nothing that counts against the caller has been recorded.
    pub fn is_clean(&self) -> bool {
        self.tally().recorder.decision().is_none_or(|decision| decision.kind == EventKind::FalsePositive)
    }

    pub fn add_time(&self, time: Duration) {
        self.tally().added += time;
    }

    /// Counts more of the prompt as sent. A call that the client abandons is billed all the same.
    pub fn add_billable(&self, bytes: usize) {
        if self.operation().is_some_and(Operation::is_billed) {
            *self.tally().billable.get_or_insert(0) += bytes;
        }
    }

    /// The upstream did not take the call on.
    pub fn cancel_bill(&self) {
        self.tally().consumption.has_failed = true;
    }

    /// Takes over what the check of the reply has found.
    pub fn close_reply(&self, check: &mut Check) {
        let consumption = check.close();
        let mut tally = self.tally();
        tally.recorder.absorb(check.recorder());
        tally.consumption =
            Consumption { has_failed: tally.consumption.has_failed || consumption.has_failed, ..consumption };
    }

    /// Adds the prompt to the trace if that is asked for, masked as an event's text is.
    pub fn trace_prompt(&self, text: impl FnOnce() -> String) {
        self.trace.prompt(|| {
            let text =
                api_keys(&self.identity).fold(text(), |text, key| text.replace(key, &"*".repeat(key.len())));
            self.tally().recorder.excerpt(&text, 0..text.floor_char_boundary(Trace::MAX_PROMPT))
        });
    }

    /// Logs and counts a failure that is no decision, and so has no event.
    pub fn count(&self, Failure { code, message, .. }: &Failure) {
        let (metrics, request_id, error) = (&self.gateway.metrics, &self.id, code.as_str());
        match code.side() {
            Side::Gateway => metrics.shed(if self.tally().slot.is_some() { "memory" } else { "requests" }),
            Side::Upstream => {
                metrics.upstream_error(error.trim_start_matches("upstream_"));
                tracing::warn!(request_id, error, "{}", preview(message, 300));
            }
            Side::Client | Side::Policy => tracing::debug!(request_id, error, "{}", preview(message, 300)),
        }
    }

    /// Notes the status, and adds the gateway's own headers.
    pub fn stamp<B>(&self, response: &mut Response<B>) {
        const ACTION: HeaderName = HeaderName::from_static("x-promptgate-action");
        const SCORE: HeaderName = HeaderName::from_static("x-promptgate-score");
        const PROFILE: HeaderName = HeaderName::from_static("x-promptgate-profile");
        let mut tally = self.tally();
        tally.status = Some(response.status().as_u16());
        let (headers, id) = (response.headers_mut(), own_value(&self.id));
        headers.entry(self.identity.dialect.api().request_id_header()).or_insert_with(|| id.clone());
        headers.insert(const { HeaderName::from_static("x-promptgate-request-id") }, id);
        if !self.app().settings.refusal.headers {
            // Another gateway further up may have set them.
            return [ACTION, SCORE, PROFILE].iter().for_each(|name| drop(headers.remove(name)));
        }
        let decision = tally.recorder.decision();
        let action = decision.map_or(Outcome::Allow.as_str(), |decision| match decision.kind {
            _ if decision.blocked => Outcome::Block.as_str(),
            EventKind::Redacted => Outcome::Redact.as_str(),
            EventKind::NotInspected => decision.kind.as_str(),
            _ => decision.action.min(Outcome::Warn).as_str(),
        });
        headers.insert(ACTION, HeaderValue::from_static(action));
        // Rounded down, so that a score never seems to reach a threshold that it missed.
        let hundredths = (tally.score() * 100.0 + 0.001) as u32;
        headers.insert(SCORE, own_value(&format!("{}.{:02}", hundredths / 100, hundredths % 100)));
        if let Some((profile, _)) = tally.verdict {
            headers.insert(PROFILE, HeaderValue::from_static(profile.as_str()));
        }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        lock(&self.tally)
    }

    fn event(&self, tally: &mut Tally) -> Option<Event> {
        let Identity { app, caller, route, .. } = &self.identity;
        let mut event = Event {
            decision: tally.recorder.take()?,
            time: jiff::Timestamp::now(),
            request_id: self.id.clone(),
            app: app.name.clone(),
            route: route.as_ref().map(|route| shortened(&route.path)).unwrap_or_default(),
            model: self.declared().and_then(|declared| declared.model.clone()),
            user: self.user().map(Into::into),
            key_id: tally.denied_key_id.take().unwrap_or_else(|| caller.key.id.clone()),
            address: caller.address.to_string(),
            user_agent: caller
                .user_agent
                .as_ref()
                .map(|agent| shortened(&String::from_utf8_lossy(agent.as_bytes()))),
        };
        api_keys(&self.identity).for_each(|key| event.star_out(key));
        Some(event)
    }

    /// Charges the call's tokens. A call that failed with nothing to show for it costs none.
    fn spend(&self, Tally { billable, consumption, permits, .. }: &Tally) {
        let Consumption { usage, text_bytes, has_failed } = *consumption;
        let is_reported = usage != Usage::default();
        let Some(prompt_bytes) = billable.filter(|_| !has_failed || is_reported || text_bytes > 0) else {
            return;
        };
        let estimate = |bytes: usize| bytes.div_ceil(BYTES_PER_TOKEN) as u64;
        let (input, output) =
            (usage.input.unwrap_or(estimate(prompt_bytes)), usage.output.unwrap_or(estimate(text_bytes)));
        permits.iter().for_each(|permit| permit.spend(input.saturating_add(output)));
        self.gateway.metrics.tokens(&self.app().name, input, output);
        if is_reported {
            self.trace.usage(input, output);
        }
    }
}

impl Journal for Record {
    fn absorb(&self, recorder: &mut Recorder) {
        self.tally().recorder.absorb(recorder);
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let mut tally = std::mem::take(self.tally.get_mut().unwrap_or_else(PoisonError::into_inner));
        if tally.is_dry_run {
            return;
        }
        let (gateway, app, trace) = (&self.gateway, self.app(), &self.trace);
        let status = tally.status.unwrap_or(CLIENT_GONE);
        self.spend(&tally);
        gateway.metrics.request(&app.name, route_name(&self.identity), status, tally.added);

        let (provider, generation) = self.identity.dialect.api().gen_ai_names();
        let operation = match self.operation() {
            Some(Operation::Embed) => Some("embeddings"),
            Some(Operation::Relay | Operation::Guard(_)) | None => None,
            Some(_) => Some(generation),
        };
        let model = self.declared().and_then(|declared| declared.model.as_deref());
        let is_stream = self.declared().is_some_and(|declared| declared.wants_stream);
        trace.request(&self.id, &app.name, telemetry::Call { provider, operation, model, is_stream });
        trace.status(status);

        let event = self.event(&mut tally);
        if let Some(observer) = gateway.observer.get() {
            observer(event.as_ref());
        }
        let Some(mut event) = event else { return };
        gateway.metrics.event(&event);
        trace.event(&event);
        // What an earlier turn has already shown is only counted.
        if let Some(mut news) = gateway.audit.news(&event) {
            telemetry::log_event(&news, app.settings.log.preview_chars);
            news.cut_text(app.settings.audit.text_chars);
            gateway.alerts.send(&news);
        }
        event.cut_text(app.settings.audit.text_chars);
        gateway.audit.record(event);
    }
}

fn route_name(identity: &Identity) -> &'static str {
    identity.route.as_ref().map_or("other", Route::name)
}

fn shortened(name: &str) -> String {
    name.chars().take(NAME_CHARS).collect()
}

/// The client's keys and the provider's, which no record may hold.
fn api_keys(Identity { app, caller, .. }: &Identity) -> impl Iterator<Item = &str> {
    caller
        .keys()
        .map(|key| key.secret())
        .filter(|key| key.len() >= SHORTEST_KEY)
        .chain(app.provider.secrets.spellings())
}
