//! One call to the guard API, taken through the phases that a proxied request goes through.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::{Arc, Mutex},
};

use http::{HeaderMap, Response, request::Parts};
use hyper::body::Incoming;

use super::verdict::{Place, Verdict};
use crate::{
    event::{CallVerdict, Direction, EventKind, Profile},
    guard::{Client, Decision, Guard, Recorder, reply::Check},
    inspect::{Environment, Journal},
    proxy::{
        body::{Body, Held, Reservation},
        caller::user_id,
        error::{Code, Failure},
        phases::{
            admit::{self, Admission},
            inspect,
            read::{self, Parsed, Received},
        },
        recent_calls::{CallId, RecentCall},
        record::{Declared, Record},
    },
    sync::lock,
    wire::{
        Dialect, Request,
        json::{Json, JsonError, Value},
        splice,
    },
};

/// What is held of a body besides the request in it: a copy of its parts, their edited form, and the answer.
const COPIES: usize = 3;

pub(super) struct Exchange<'a> {
    pub record: &'a Arc<Record>,
    pub is_admin: bool,
    headers: &'a HeaderMap,
    /// None until the limits that need no body have been passed.
    admission: Option<Admission>,
    /// Held until the answer is written.
    memory: Vec<Reservation>,
}

/// A request, and what the proxy would do with it.
pub(super) struct Inspected {
    pub decision: Decision,
    pub profile: Profile,
}

/// A reply, and what the proxy would do with it.
pub(super) struct Checked {
    pub verdict: Verdict,
    pub calls: Vec<CallVerdict>,
    /// What the proxy's client would get.
    pub relayed: Result<Relayed, Failure>,
}

pub(super) enum Relayed {
    Unchanged(String),
    Edited(String),
}

impl<'a> Exchange<'a> {
    pub async fn open(
        record: &'a Arc<Record>,
        head: &'a Parts,
        body: &mut Incoming,
    ) -> Result<(Self, Received), Failure> {
        let is_admin = record.is_from_admin(&head.headers);
        // Only the body says whether this is a dry run, which no limit counts.
        let admission = if is_admin { None } else { Some(admit::before_body(record).await?) };
        let received = read::receive(record, head, body).await?;
        Ok((Self { record, is_admin, headers: &head.headers, admission, memory: Vec::new() }, received))
    }

    /// Parses the body, and has `read` copy out what a contract needs of it.
    pub async fn read<T: Send + 'static>(
        &mut self,
        Received(body, _span): Received,
        read: fn(Value) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let bytes = body.data.len();
        let parse = move || {
            let Held { data, mut reservation } = read::into_text(body)?;
            reservation.resize(reservation.bytes().max(bytes * COPIES))?;
            let json = Json::strict(&data).map_err(|cause| match cause {
                JsonError::TooLarge | JsonError::TooDeep => Code::RequestTooLarge.because(cause.to_string()),
                _ => Code::InvalidRequest.because(cause.to_string()),
            })?;
            Ok::<_, Failure>((read(json.root())?, reservation))
        };
        let (query, reservation) = self.record.worker().run(bytes, parse).await?;
        self.memory.push(reservation);
        Ok(query)
    }

    /// Parses the request that the body carried.
    pub async fn parse(&mut self, dialect: Dialect, body: String) -> Result<Request, Failure> {
        let body = Held { data: body.into_bytes(), reservation: self.record.gateway.budget.for_request() };
        let (request, reservation) =
            self.record.worker().run(body.data.len(), move || read::parse_held(dialect, body)).await?;
        let Parsed { mut request, scratch } = read::with_scratch(self.record, request, reservation)?;
        // The request may be kept for its reply, and its share of the budget must not be.
        let mut share = scratch.sibling();
        request.lease = None;
        share.resize(request.body.len())?;
        self.memory.extend([scratch, share]);
        Ok(request)
    }

    /// Reserves what scanning a text of `bytes` takes.
    pub fn reserve_scan(&mut self, bytes: usize) -> Result<(), Failure> {
        let mut scratch = self.record.gateway.budget.for_request();
        scratch.resize(bytes * read::SCAN_FACTOR)?;
        self.memory.push(scratch);
        Ok(())
    }

    /// Applies the limits that remain, now that the end user is known.
    pub async fn admit(&mut self, user: Option<&str>, model: Option<String>) -> Result<(), Failure> {
        self.record.declare(Declared { user: user.map(user_id), model, ..Declared::default() });
        let admission = match self.admission.take() {
            _ if self.record.is_dry_run() => return Ok(()),
            Some(admission) => admission,
            None => admit::before_body(self.record).await?,
        };
        admit::after_body(self.record, admission).await
    }

    /// The guard that the proxy would pick for this caller.
    pub fn guard_for(&self, request: &Request) -> &'a Arc<Guard> {
        let is_loopback = self.record.identity.caller.address.is_loopback();
        self.record.app().inspector.guard_for(Client { headers: self.headers, is_loopback }, request)
    }

    /// The guard for a caller of whom nothing is known. A host on this machine may serve anyone.
    pub fn guard(&self) -> &'a Arc<Guard> {
        self.record.app().inspector.guard()
    }

    pub fn environment(&self) -> Environment<'a> {
        Environment { worker: self.record.worker(), trace: Some(&self.record.trace) }
    }

    /// Inspects a request and records what is found. It gives no strike.
    pub async fn inspect(
        &self,
        guard: &Arc<Guard>,
        request: Request,
    ) -> Result<(Verdict, Inspected), Failure> {
        let journal = Arc::new(Mutex::new(guard.recorder()));
        let decision = inspect::decide(self.record, guard, request, journal.clone()).await?;
        let (assessment, recorder) = (&decision.context.assessment, &mut *lock(&journal));
        let verdict = Verdict::new(guard.report(assessment), recorder);
        self.record.absorb(recorder);
        Ok((verdict, Inspected { decision, profile: guard.profile() }))
    }

    pub async fn update_strikes(&self, inspected: &Inspected) {
        if !self.record.is_dry_run() {
            inspect::update_strikes(self.record, &inspected.decision).await;
        }
    }

    /// The body as the proxy would forward it, less the hardening text.
    pub async fn forwarded(&self, inspected: &mut Inspected) -> Result<String, Failure> {
        let Decision { refusal, splices, context, .. } = &mut inspected.decision;
        if let Some(refusal) = refusal {
            return Err(Code::PromptRejected.because(&refusal.message));
        }
        let (request, splices) = (context.request.clone(), std::mem::take(splices));
        Ok(self.record.worker().run(request.body.len(), move || splice::apply(&request.body, splices)).await)
    }

    /// Checks a whole reply, and records what is found unless the last check of this call found the same.
    pub async fn check_reply(&self, call: &RecentCall, dialect: Dialect, reply: String) -> Checked {
        let record = self.record;
        let guard = record.app().inspector.guard_under(call.profile);
        let mut check = Check::new(guard.clone(), dialect, call.context.clone());
        let size = reply.len() + check.pending_work();
        let work = move || (check.read_whole(reply.as_bytes(), true), check, reply);
        let (read, mut check, reply) = record.worker().run(size, work).await;
        if read.is_ok() && check.has_doubtful_calls() {
            Box::pin(record.app().inspector.judge_calls(&mut check, Some(&record.trace))).await;
        }
        let splices = read.and_then(|()| check.finish_whole(reply.as_bytes()));
        let relayed = splices.map(|splices| match splices.is_empty() {
            true => Relayed::Unchanged(reply),
            false => Relayed::Edited(splice::apply(&reply, splices)),
        });
        let (verdict, calls) = (Verdict::of_reply(check.recorder()), check.recorder().calls().to_vec());

        let findings = digest_of_findings(check.recorder());
        let last_findings = lock(&call.last_findings).replace(findings);
        if last_findings.is_none() {
            record.add_billable(call.context.request.prompt.text_bytes());
        }
        if last_findings != Some(findings) {
            record.close_reply(&mut check);
        }
        Checked { verdict, calls, relayed: relayed.map_err(Failure::from) }
    }

    /// Records something about the reply that rests on no scanned text.
    pub fn note_on_reply(&self, kind: EventKind, detail: &str) {
        let mut recorder = self.guard().recorder();
        recorder.note(kind, Direction::Response, kind == EventKind::Blocked, detail.into());
        self.record.absorb(&mut recorder);
    }

    /// The id under which a call is kept. Hosts let their clients choose `name`, so it counts only for one user.
    pub fn call_id(&self, name: &str) -> CallId {
        let record = self.record;
        CallId::of([
            &record.app().name,
            &record.identity.caller.key.id,
            record.user().unwrap_or_default(),
            name,
        ])
    }

    pub fn close(self, answer: String) -> Result<Response<Body>, Failure> {
        // A caller that is slow to read keeps the answer in memory.
        let mut reservation =
            self.record.gateway.budget.for_reply(self.record.app().settings.server.max_body.0);
        drop(self.memory);
        reservation.resize(answer.len())?;
        let body = bytes::Bytes::from_owner(Held { data: answer, reservation });
        Ok(Body::text(String::new(), "application/json").map(|_| body.into()))
    }
}

impl Inspected {
    /// Says of each finding which message it is in.
    pub fn place_findings(&self, verdict: &mut Verdict) {
        let context = &self.decision.context;
        let places = context.assessment.flagged.iter().flat_map(|flagged| {
            let span = &context.request.prompt.spans[flagged.span];
            let place = Place { role: span.role, message: span.turn.checked_sub(1) };
            std::iter::repeat_n(place, flagged.verdict.findings.len())
        });
        verdict.findings.iter_mut().zip(places).for_each(|(finding, place)| finding.place = Some(place));
    }

    pub fn as_call(&self) -> Arc<RecentCall> {
        RecentCall::new(self.profile, self.decision.context.clone())
    }
}

/// A request that the proxy would not read is, to a host, one that is refused.
pub(super) fn refuse_unreadable(failure: Failure) -> Failure {
    if failure.code == Code::InvalidRequest { Code::PromptRejected.because(failure.message) } else { failure }
}

fn digest_of_findings(recorder: &Recorder) -> u64 {
    let found = recorder.decision().map(|decision| {
        (decision.kind, Vec::from_iter(decision.findings.iter().map(|it| (&it.rule, it.role, it.start))))
    });
    BuildHasherDefault::<DefaultHasher>::default().hash_one(found)
}
