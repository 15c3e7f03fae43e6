//! The playground's route: what the proxy would do with a text, or with a whole request and its reply.

use std::sync::{Arc, Mutex};

use http::HeaderMap;
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::runtime::Handle;

use super::Api;
use crate::{
    admin::exchange::{Failure, LARGE_BODY, Reply, json, json_body},
    config::{DEFAULT_APP, Mode, Role, choice},
    event::{CallVerdict, EventKind, FlaggedSpan, Outcome, Profile},
    guard::{Client, Guard, Recorder, Report, TextQuery, reply::Check},
    inspect::{Environment, TextResult},
    proxy::App,
    sync::lock,
    wire::{Dialect, Request, splice},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    app: Option<String>,
    profile: Option<Profile>,
    text: Option<String>,
    role: Option<Role>,
    tool: Option<String>,
    #[serde(default)]
    definition: bool,
    /// A body, or a string that holds one, whose bytes are then kept.
    request: Option<Value>,
    reply: Option<Value>,
    dialect: Option<DialectName>,
}

choice! {
    /// An API, as a caller of the playground names it.
    enum DialectName {
        Chat = "chat",
        Completions = "completions",
        Responses = "responses",
        Messages = "messages",
    }
}

#[derive(Serialize)]
struct Verdict {
    /// Its `action` says `block` for a cut too.
    #[serde(flatten)]
    report: Report,
    /// What the policy calls for.
    outcome: Outcome,
    mode: Mode,
    profile: Profile,
    /// False for a role whose text the policy does not search for attacks.
    scanned: bool,
    /// What would go on in the present mode, less the hardening text; none if it is refused.
    forwarded: Option<String>,
    forwarded_reply: Option<String>,
    answer: Option<String>,
    spans: Vec<FlaggedSpan>,
    calls: Vec<CallVerdict>,
}

impl Api {
    pub(super) async fn scan(&self, request: http::Request<Incoming>) -> Result<Reply, Failure> {
        let question: Question = json_body(request, LARGE_BODY).await?;
        let (app, runtime) = (self.app(question.app.as_deref().unwrap_or(DEFAULT_APP))?, Handle::current());
        let inspect = async move {
            match (&question.text, &question.request, &question.reply) {
                (Some(text), None, None) => Ok(inspect_text(&app, text, &question).await),
                (None, Some(body), _) => inspect_request(&app, body, &question).await,
                _ => Err(Failure::bad_request("give either `text`, or `request` with an optional `reply`")),
            }
        };
        json(&self.compute(move || runtime.block_on(inspect)).await??)
    }
}

async fn inspect_text(app: &App, text: &str, question: &Question) -> Verdict {
    let guard = app.inspector.guard_under(question.profile.unwrap_or(Profile::Chat));
    let role = if question.definition { Role::Tool } else { question.role.unwrap_or(Role::User) };
    let query = TextQuery {
        is_definition: question.definition,
        ..TextQuery::new(text, role, question.tool.as_deref())
    };
    let TextResult { report, outcome, forwarded, recorder } =
        app.inspector.inspect_text(guard, query, Environment::default()).await;
    let is_read = matches!(role, Role::User | Role::Output | Role::Arguments) || guard.detector().reads(role);
    let scanned = is_read || !report.findings.is_empty();
    Verdict { scanned, forwarded, ..Verdict::new(app, guard, report, outcome, recorder) }
}

async fn inspect_request(app: &App, body: &Value, question: &Question) -> Result<Verdict, Failure> {
    let body = written(body);
    let dialect = question.dialect.unwrap_or_else(|| DialectName::guess(&body)).into();
    let request = Arc::new(Request::parse(dialect, body).map_err(Failure::bad_request)?);
    let client =
        Client { headers: &HeaderMap::new(), is_loopback: app.settings.server.listen.0.ip().is_loopback() };
    let guard = match question.profile {
        Some(profile) => app.inspector.guard_under(profile),
        None => app.inspector.guard_for(client, &request),
    };
    let journal = Arc::new(Mutex::new(guard.recorder()));
    let decision =
        app.inspector.inspect(guard, request.clone(), journal.clone(), Environment::default()).await;
    let mut recorder = std::mem::take(&mut *lock(&journal));
    let report = guard.report(&decision.context.assessment);
    let forwarded = decision.refusal.is_none().then(|| splice::apply(&request.body, decision.splices));

    let mut forwarded_reply = None;
    if let Some(reply) = question.reply.as_ref().filter(|_| forwarded.is_some()).map(written) {
        let mut check = Check::new(guard.clone(), dialect, decision.context);
        if check.read_whole(reply.as_bytes(), true).is_ok() {
            app.inspector.judge_calls(&mut check, None).await;
            forwarded_reply =
                check.finish_whole(reply.as_bytes()).ok().map(|edits| splice::apply(&reply, edits));
        }
        check.close();
        recorder.absorb(check.recorder());
    }
    let of_reply = recorder.decision().filter(|_| question.reply.is_some()).map(|it| it.action);
    let outcome = decision.outcome.max(of_reply.unwrap_or(Outcome::Allow));
    let mut verdict =
        Verdict { forwarded, forwarded_reply, ..Verdict::new(app, guard, report, outcome, recorder) };
    verdict.report.action = if outcome == Outcome::Redact { Outcome::Block } else { outcome };
    Ok(verdict)
}

fn written(body: &Value) -> String {
    body.as_str().map_or_else(|| body.to_string(), Into::into)
}

impl Verdict {
    fn new(app: &App, guard: &Guard, report: Report, outcome: Outcome, mut recorder: Recorder) -> Self {
        let calls = recorder.calls().to_vec();
        let (spans, answer) =
            recorder.take().map(|decision| (decision.spans, decision.answer)).unwrap_or_default();
        // Masking edits a text in which no attack was found.
        let is_masked = spans.iter().any(|span| span.kind == EventKind::Redacted);
        Self {
            report,
            outcome: if is_masked { outcome.max(Outcome::Redact) } else { outcome },
            mode: app.settings.mode,
            profile: guard.profile(),
            scanned: true,
            forwarded: None,
            forwarded_reply: None,
            answer,
            spans,
            calls,
        }
    }
}

impl DialectName {
    /// Chat and Messages share their simplest requests, which both read alike.
    fn guess(body: &str) -> Self {
        let body: Value = serde_json::from_str(body).unwrap_or_default();
        let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let mut blocks = items(&body["messages"]).into_iter().flat_map(|message| items(&message["content"]));
        let is_anthropics = body.get("system").is_some()
            || items(&body["tools"]).iter().any(|tool| tool.get("input_schema").is_some())
            || blocks
                .any(|block| matches!(block["type"].as_str(), Some("tool_use" | "tool_result" | "document")));
        match (body.get("messages"), body.get("input"), body.get("prompt")) {
            (Some(_), ..) if is_anthropics => Self::Messages,
            (None, Some(_), _) => Self::Responses,
            (None, None, Some(_)) => Self::Completions,
            _ => Self::Chat,
        }
    }
}

impl From<DialectName> for Dialect {
    fn from(name: DialectName) -> Self {
        match name {
            DialectName::Chat => Self::Chat,
            DialectName::Completions => Self::Completions,
            DialectName::Responses => Self::Responses,
            DialectName::Messages => Self::Messages,
        }
    }
}
