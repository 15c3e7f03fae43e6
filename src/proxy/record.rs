//! One request from start to end. Its record is written when it is dropped, so that a client which hangs up
//! still leaves one.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    App, Body, Gateway,
    caller::{self, Key},
    error::{Code, Failure},
    headers::{own_value, request_id},
};
use crate::{
    config::Mode,
    event::{Direction, Event, EventKind, Outcome},
    guard::Recorder,
    limits::{Caller, Permit},
    telemetry::{self, Trace},
    text::preview,
    wire::{Dialect, refusal::Answer, reply::Usage},
};

/// nginx's status for a client that left before it was answered.
const CLIENT_GONE: u16 = 499;
/// For estimates, where a reply does not say what it used.
const BYTES_PER_TOKEN: usize = 4;
/// Shorter keys are placeholders such as "none", which would star out ordinary words.
pub(super) const SHORTEST_KEY: usize = 8;

pub(super) struct Exchange {
    pub gateway: Arc<Gateway>,
    pub app: Arc<App>,
    pub id: String,
    /// Decides the shape of errors.
    pub dialect: Dialect,
    pub route: &'static str,
    pub path: String,
    pub key: Key,
    pub address: IpAddr,
    pub user: Option<String>,
    pub model: Option<String>,
    pub previous_response: String,
    /// Whether the client waits for an answer from a model, and whether for a stream.
    pub wants_answer: bool,
    pub wants_stream: bool,
    pub recorder: Recorder,
    pub score: f32,
    pub trace: Trace,
    pub permit: Permit,
    /// Time spent in the gateway's own steps.
    pub added: Duration,
    /// Set once the upstream has taken on the request, to the bytes of its prompt.
    pub prompt_bytes: Option<usize>,
    /// What the reply says it used, and the bytes of its text.
    pub usage: (Usage, usize),
    /// `None` if too many requests are under way.
    pub place: Option<OwnedSemaphorePermit>,
    user_agent: Option<HeaderValue>,
    status: u16,
}

impl Exchange {
    pub fn new(
        gateway: Arc<Gateway>,
        app: Arc<App>,
        route: &'static str,
        peer: IpAddr,
        headers: &HeaderMap,
    ) -> Box<Self> {
        let callers = &app.settings.callers;
        let user =
            callers.user_header.as_ref().and_then(|name| headers.get(name)).filter(|id| !id.is_empty());
        Box::new(Self {
            id: request_id(),
            dialect: if headers.contains_key("anthropic-version") {
                Dialect::Messages
            } else {
                Dialect::Chat
            },
            route,
            path: String::new(),
            key: Key::of(headers),
            address: caller::client_address(peer, headers, &callers.trusted_proxies),
            user: user.map(|id| caller::user_id(&String::from_utf8_lossy(id.as_bytes()))),
            model: None,
            previous_response: String::new(),
            wants_answer: false,
            wants_stream: false,
            recorder: app.guard.recorder(),
            score: 0.0,
            trace: gateway.otel.trace(headers, route),
            permit: Permit::default(),
            added: Duration::ZERO,
            prompt_bytes: None,
            usage: Default::default(),
            user_agent: headers.get(header::USER_AGENT).cloned(),
            place: gateway.places.clone().try_acquire_owned().ok(),
            status: CLIENT_GONE,
            gateway,
            app,
        })
    }

    pub fn caller(&self) -> Caller<'_> {
        Caller {
            app: &self.app.name,
            key_id: &self.key.id,
            user: self.user.as_deref(),
            address: self.address,
        }
    }

    /// Applies lock-outs and rate limits.
    pub async fn admit(&mut self) -> Result<(), Failure> {
        self.trace.step("limits");
        let settings = &self.app.settings;
        match self.gateway.limiter.admit(&self.caller(), &settings.limits, &settings.strikes).await {
            Ok(permit) => self.permit = permit,
            Err(denied) => {
                self.recorder.note(
                    EventKind::RateLimitExceeded,
                    Direction::Request,
                    true,
                    denied.detail.clone(),
                );
                return Err(denied.into());
            }
        }
        Ok(())
    }

    /// Adds the prompt to the trace if that is asked for, masked as an event's text is.
    pub fn trace_prompt(&mut self, text: impl FnOnce() -> String) {
        self.trace.prompt(|| {
            let star_out = |text: String, key: &str| text.replace(key, &"*".repeat(key.len()));
            let text = api_keys(&self.key, &self.app).fold(text(), star_out);
            self.recorder.excerpt(&text, 0..text.floor_char_boundary(Trace::MAX_PROMPT))
        });
    }

    /// Records that `what` cannot be inspected, and refuses it unless it `may_pass` by the `setting` shown.
    pub fn pass_unread(&mut self, what: String, may_pass: bool, setting: &str) -> Result<(), Failure> {
        let refused = !may_pass && self.app.settings.mode == Mode::Enforce;
        let message = format!(
            "promptgate cannot inspect {what}. To let it pass as not_inspected, set `[unread] {setting}`"
        );
        self.recorder.note(EventKind::NotInspected, Direction::Request, refused, what);
        if refused { Err(Code::NotInspected.because(message)) } else { Ok(()) }
    }

    /// The message that stands in for a block, if the policy prefers one to an error.
    pub fn answer_for<'a>(&'a self, failure: &'a Failure) -> Option<Answer<'a>> {
        (self.app.settings.refusal.as_reply && self.wants_answer && failure.code.is_block()).then(|| Answer {
            dialect: self.dialect,
            text: &failure.message,
            model: self.model.as_deref().unwrap_or_default(),
            request_id: &self.id,
            previous: &self.previous_response,
        })
    }

    pub fn refuse(&mut self, failure: &Failure) -> Response<Body> {
        self.count(failure);
        let mut response = match self.answer_for(failure) {
            Some(answer) if self.wants_stream => {
                Body::text(answer.events(&Default::default()), "text/event-stream")
            }
            Some(answer) => Body::text(answer.body().to_string(), "application/json"),
            None => failure.response(self.dialect, &self.id),
        };
        self.stamp(&mut response);
        response
    }

    /// Logs and counts a failure that is no decision, and so has no event.
    pub fn count(&self, Failure { code, message, .. }: &Failure) {
        let metrics = &self.gateway.metrics;
        let (request_id, error) = (&self.id, code.as_str());
        match code.status().as_u16() {
            503 => return metrics.shed(if self.place.is_some() { "memory" } else { "requests" }),
            502.. => metrics.upstream_error(error.trim_start_matches("upstream_")),
            _ => return tracing::debug!(request_id, error, "{}", preview(message, 300)),
        }
        tracing::warn!(request_id, error, "{}", preview(message, 300));
    }

    /// Adds the gateway's own headers.
    pub fn stamp<B>(&mut self, response: &mut Response<B>) {
        self.status = response.status().as_u16();
        let (headers, id) = (response.headers_mut(), own_value(&self.id));
        let sdk_header = if self.dialect == Dialect::Messages { "request-id" } else { "x-request-id" };
        headers.entry(HeaderName::from_static(sdk_header)).or_insert_with(|| id.clone());
        headers.insert(const { HeaderName::from_static("x-promptgate-request-id") }, id);
        if !self.app.settings.refusal.headers {
            // Another gateway further up may have set them.
            headers.remove("x-promptgate-action");
            headers.remove("x-promptgate-score");
            return;
        }
        let (action, score) = match self.recorder.decision() {
            None => (Outcome::Allow.as_str(), self.score),
            Some(decision) => {
                let action = match decision.kind {
                    _ if decision.blocked => Outcome::Block.as_str(),
                    EventKind::Redacted => Outcome::Redact.as_str(),
                    EventKind::NotInspected => decision.kind.as_str(),
                    _ => decision.action.min(Outcome::Warn).as_str(),
                };
                (action, self.score.max(decision.score))
            }
        };
        // Rounded down, so that a score never seems to reach a threshold that it missed.
        let hundredths = (score * 100.0 + 0.001) as u32;
        headers.insert(
            const { HeaderName::from_static("x-promptgate-action") },
            HeaderValue::from_static(action),
        );
        let score = own_value(&format!("{}.{:02}", hundredths / 100, hundredths % 100));
        headers.insert(const { HeaderName::from_static("x-promptgate-score") }, score);
    }

    fn event(&mut self) -> Option<Event> {
        let short = |text: &str| text.chars().take(256).collect();
        let mut event = Event {
            decision: self.recorder.take()?,
            time: jiff::Timestamp::now(),
            request_id: self.id.clone(),
            app: self.app.name.clone(),
            route: short(&self.path),
            model: self.model.as_deref().map(short),
            user: self.user.clone(),
            key_id: self.key.id.clone(),
            address: self.address.to_string(),
            user_agent: self
                .user_agent
                .as_ref()
                .map(|agent| short(&String::from_utf8_lossy(agent.as_bytes()))),
        };
        api_keys(&self.key, &self.app).for_each(|key| event.star_out(key));
        Some(event)
    }
}

/// The client's key and the provider's, which no record may hold.
fn api_keys<'a>(key: &'a Key, app: &'a App) -> impl Iterator<Item = &'a str> {
    [key.secret()].into_iter().chain(app.provider.secret()).filter(|key| key.len() >= SHORTEST_KEY)
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let event = self.event();
        let Self { gateway, app, trace, .. } = self;
        if let Some(prompt_bytes) = self.prompt_bytes {
            let (usage, reply_bytes) = self.usage;
            let estimate = |bytes: usize| bytes.div_ceil(BYTES_PER_TOKEN) as u64;
            let (input, output) = (
                usage.input.unwrap_or(estimate(prompt_bytes)),
                usage.output.unwrap_or(estimate(reply_bytes)),
            );
            self.permit.spend(input.saturating_add(output));
            gateway.metrics.tokens(&app.name, input, output);
            if usage != Usage::default() {
                trace.usage(input, output);
            }
        }
        gateway.metrics.request(&app.name, self.route, self.status, self.added);
        trace.request(&self.id, &app.name, self.dialect.provider(), self.model.as_deref());
        trace.status(self.status);
        if let Some(observer) = gateway.observer.get() {
            observer(event.as_ref());
        }
        if let Some(mut event) = event {
            telemetry::log_event(&event, app.settings.log.preview_chars);
            gateway.metrics.event(&event);
            trace.event(&event);
            event.cut_text(app.settings.audit.text_chars);
            gateway.alerts.send(&event);
            gateway.audit.record(event);
        }
    }
}
