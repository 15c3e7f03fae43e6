//! `POST /v1/promptgate/scan`: one text, a batch of them, or a whole request with or without its reply.

use futures_util::future::join_all;

use super::{
    exchange::{Exchange, Inspected, Relayed},
    fields::{self, invalid},
    object::{self, Object},
    verdict::{Disclosure, Verdict},
};
use crate::{
    config::Role,
    event::Outcome,
    guard::TextQuery,
    inspect::{Journal, TextResult},
    proxy::{
        error::{Code, Failure},
        phases::read::Received,
    },
    text::preview,
    wire::{Dialect, json::Value, splice},
};

const MAX_BATCH: usize = 256;
/// How many texts of a batch may be waiting for the pool or the judge at once.
const TEXTS_AT_ONCE: usize = 8;

struct Query {
    subject: Subject,
    user: Option<String>,
    is_dry_run: bool,
}

enum Subject {
    Text(Text),
    Batch(Vec<Text>),
    Request { dialect: Dialect, request: String, reply: Option<String> },
}

struct Text {
    text: String,
    role: Role,
    tool: Option<String>,
    is_definition: bool,
}

struct Scanned {
    verdict: Verdict,
    /// None if the text is refused.
    forwarded: Option<String>,
}

pub(super) async fn answer(exchange: &mut Exchange<'_>, body: Received) -> Result<String, Failure> {
    let Query { subject, user, is_dry_run } = exchange.read(body, read_query).await?;
    if is_dry_run && !exchange.is_admin {
        return Err(Code::AdminTokenRequired
            .because("a dry run needs the admin token, as `Authorization: Bearer TOKEN`"));
    } else if is_dry_run {
        exchange.record.make_dry_run();
    }
    let disclosure = Disclosure::new(&exchange.record.app().settings.refusal, exchange.is_admin);
    let write =
        |Scanned { verdict, forwarded }| disclosure.verdict(verdict).with("forwarded", forwarded).finish();
    match subject {
        Subject::Text(text) => {
            let results = scan_texts(exchange, user, &[text]).await?;
            Ok(results.into_iter().map(write).collect())
        }
        Subject::Batch(texts) => {
            let results = scan_texts(exchange, user, &texts).await?;
            let (mut action, mut score, mut outcome) = (Outcome::Allow, 0.0_f32, Outcome::Allow);
            for Scanned { verdict, .. } in &results {
                (action, score) = (action.max(verdict.action), score.max(verdict.score));
                outcome = outcome.max(verdict.outcome);
            }
            let results = object::array(results.into_iter().map(write));
            Ok(disclosure.summary(action, score, outcome).with_json("results", &results).finish())
        }
        Subject::Request { dialect, request, reply } => {
            scan_request(exchange, disclosure, user, dialect, request, reply).await.map(Object::finish)
        }
    }
}

async fn scan_texts(
    exchange: &mut Exchange<'_>,
    user: Option<String>,
    texts: &[Text],
) -> Result<Vec<Scanned>, Failure> {
    exchange.admit(user.as_deref(), None).await?;
    let bytes = |group: &[Text]| group.iter().map(|it| it.text.len()).sum::<usize>();
    exchange.reserve_scan(texts.chunks(TEXTS_AT_ONCE).map(bytes).max().unwrap_or(0))?;

    let (mut results, mut prompts) = (Vec::with_capacity(texts.len()), Vec::new());
    for group in texts.chunks(TEXTS_AT_ONCE) {
        // Short texts are scanned on the reactor, which a long batch must not keep from other callers.
        if !results.is_empty() {
            tokio::task::yield_now().await;
        }
        for result in join_all(group.iter().map(|text| scan_text(exchange, text))).await {
            let (scanned, prompt) = result?;
            results.push(scanned);
            prompts.extend(prompt);
        }
    }

    // Each refused text is a strike, and a clean one beside it clears nothing.
    let score = |it: &Inspected| it.decision.context.assessment.score;
    let worst = prompts.iter().max_by(|a, b| score(a).total_cmp(&score(b)));
    let mut counted: Vec<_> = prompts.iter().filter(|it| it.decision.refusal.is_some()).collect();
    counted.extend(worst.filter(|_| counted.is_empty()));
    for inspected in counted {
        exchange.update_strikes(inspected).await;
    }
    if let Some(worst) = worst {
        exchange.record.note_verdict(worst.profile, score(worst));
    }
    Ok(results)
}

/// Also returns the inspection, unless the text is a reply's.
async fn scan_text(exchange: &Exchange<'_>, text: &Text) -> Result<(Scanned, Option<Inspected>), Failure> {
    let (record, guard) = (exchange.record, exchange.guard());
    let Text { text, role, tool, is_definition } = text;
    let query = TextQuery { text, role: *role, tool: tool.as_deref(), is_definition: *is_definition };
    let Some(request) = query.request() else {
        let TextResult { report, forwarded, mut recorder, .. } =
            record.app().inspector.inspect_text(guard, query, exchange.environment()).await;
        let message = forwarded.is_none().then(|| record.app().settings.refusal.reply_message.clone());
        let verdict = Verdict { message, ..Verdict::new(report, &recorder) };
        record.absorb(&mut recorder);
        return Ok((Scanned { verdict, forwarded }, None));
    };
    let (verdict, mut inspected) = exchange.inspect(guard, request).await?;
    let splices = std::mem::take(&mut inspected.decision.splices);
    let forwarded = inspected.decision.refusal.is_none().then(|| splice::apply(text, splices));
    Ok((Scanned { verdict, forwarded }, Some(inspected)))
}

async fn scan_request(
    exchange: &mut Exchange<'_>,
    disclosure: Disclosure,
    user: Option<String>,
    dialect: Dialect,
    request: String,
    reply: Option<String>,
) -> Result<Object, Failure> {
    let request = exchange.parse(dialect, request).await?;
    exchange.admit(user.as_deref().or(request.prompt.user.as_deref()), request.prompt.model.clone()).await?;
    let (mut verdict, mut inspected) = exchange.inspect(exchange.guard_for(&request), request).await?;
    exchange.update_strikes(&inspected).await;
    inspected.place_findings(&mut verdict);
    let forwarded = exchange.forwarded(&mut inspected).await.ok();

    let (mut relayed, mut calls) = (None, Vec::new());
    // The reply to a refused request would never have been made.
    if let Some(reply) = reply.filter(|_| forwarded.is_some()) {
        let checked = exchange.check_reply(&inspected.as_call(), dialect, reply).await;
        verdict.absorb(checked.verdict);
        calls = disclosure.calls(checked.calls);
        relayed = match checked.relayed {
            Ok(Relayed::Unchanged(reply) | Relayed::Edited(reply)) => Some(reply),
            Err(refusal) if refusal.code == Code::ResponseRejected => None,
            Err(failure) => return Err(Code::RequestTooLarge.because(failure.message)),
        };
    }
    // Rounded down, as a report's is.
    verdict.score = (exchange.record.score() * 1000.0 + 0.001).floor() / 1000.0;
    let answer = disclosure.verdict(verdict).with_json("forwarded", forwarded.as_deref().unwrap_or("null"));
    Ok(answer.with_json("reply", relayed.as_deref().unwrap_or("null")).with("calls", calls))
}

fn read_query(root: Value) -> Result<Query, Failure> {
    let defaults = Text { text: String::new(), role: Role::User, tool: None, is_definition: false };
    let is_bare_request = ["messages", "input", "prompt"].iter().any(|key| root.get(key).is_some());
    let subject = match (root.get("text"), root.get("texts"), fields::object(root, "request")?) {
        (Some(_), None, None) => Subject::Text(read_text(root, &defaults)?),
        (None, Some(texts), None) => read_batch(texts, &read_labels(root, &defaults)?)?,
        (None, None, Some(request)) => read_request(root, request)?,
        (None, None, None) if root.is_array() => read_batch(root, &defaults)?,
        (None, None, None) if is_bare_request => {
            return Err(invalid("put the whole request under `request`: {\"request\": {...}}"));
        }
        _ => {
            return Err(invalid(
                "the body must be an object with exactly one of `text`, `texts` and `request`",
            ));
        }
    };
    if root.get("reply").is_some() && !matches!(subject, Subject::Request { .. }) {
        return Err(invalid("`reply` needs a `request`. To scan an answer alone, give it the role `output`"));
    }
    let is_dry_run = match root.get("dry_run").map(Value::raw) {
        None | Some("false") => false,
        Some("true") => true,
        Some(_) => return Err(invalid("`dry_run` must be true or false")),
    };
    Ok(Query { subject, user: fields::id(Some(root), "user"), is_dry_run })
}

fn read_batch(texts: Value, defaults: &Text) -> Result<Subject, Failure> {
    let count = texts.items().count();
    if !texts.is_array() {
        return Err(invalid("`texts` must be an array"));
    } else if count > MAX_BATCH {
        let message = format!("a batch holds at most {MAX_BATCH} texts, and this one has {count}");
        return Err(Code::RequestTooLarge.because(message));
    }
    let read = |(index, item)| {
        read_text(item, defaults).map_err(|failure| invalid(format!("texts[{index}]: {}", failure.message)))
    };
    texts.items().enumerate().map(read).collect::<Result<_, _>>().map(Subject::Batch)
}

/// A bare string, or an object as on a line of `scan --jsonl`.
fn read_text(value: Value, defaults: &Text) -> Result<Text, Failure> {
    let text = value.str().or_else(|| value.get("text")?.str());
    let text = text.ok_or_else(|| invalid("`text` must be a string"))?;
    Ok(Text { text: text.into(), ..read_labels(value, defaults)? })
}

/// All that is said of a text but the text itself.
fn read_labels(value: Value, defaults: &Text) -> Result<Text, Failure> {
    let role = fields::string(value, "role")?.map(|role| preview(&role, 64).parse()).transpose();
    let tool = fields::string(value, "tool")?;
    let tool = tool.map(|name| name[..name.floor_char_boundary(crate::wire::MAX_TOOL_NAME)].to_owned());
    Ok(Text {
        text: String::new(),
        role: role.map_err(|cause: String| invalid(format!("`role`: {cause}")))?.unwrap_or(defaults.role),
        tool: tool.or_else(|| defaults.tool.clone()),
        is_definition: value
            .get("kind")
            .map_or(defaults.is_definition, |_| value.word("kind") == "definition"),
    })
}

fn read_request(root: Value, request: Value) -> Result<Subject, Failure> {
    let reply = fields::object(root, "reply")?;
    let dialect = match fields::string(root, "dialect")?.as_deref() {
        None => fields::likely_dialect(request, reply),
        Some("chat") => Dialect::Chat,
        Some("completions") => Dialect::Completions,
        Some("responses") => Dialect::Responses,
        Some("messages") => Dialect::Messages,
        Some(_) => return Err(invalid("`dialect` must be one of: chat, completions, responses, messages")),
    };
    Ok(Subject::Request { dialect, request: request.raw().into(), reply: reply.map(|it| it.raw().into()) })
}
