//! LiteLLM's generic guardrail. It sends parts of a request or of a reply, which are put together again as a chat
//! request or reply, and taken apart once they have been edited.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use super::{
    exchange::{Exchange, Relayed, refuse_unreadable},
    fields::{self, invalid},
    object::{self, Object},
};
use crate::{
    event::EventKind,
    guard::RequestContext,
    proxy::{
        error::{Code, Failure},
        phases::read::Received,
        recent_calls::RecentCall,
    },
    wire::{
        Dialect, Request,
        json::{Json, Value},
        request::Prompt,
    },
};

/// Holds the texts that no message shows. The reader gives a key that it does not know a third party's trust.
const OTHER_TEXTS: &str = "other_texts";
/// How many texts are sought inside the messages' strings, at the cost of a pass over them all for each.
const MAX_SEARCHES: usize = 64;
/// The first version that is known to write edited tool calls back. Others ignore them without a word.
const EDITS_CALLS_FROM: [u32; 2] = [1, 114];

struct Hook {
    is_reply: bool,
    /// A chat request, or a chat reply.
    body: String,
    /// Without roles. An answer's `texts` replace them one for one.
    texts: Vec<String>,
    /// The JSON of a reply's tool calls.
    calls: Option<String>,
    /// Whether this LiteLLM takes them back edited.
    edits_calls: bool,
    call_id: Option<String>,
    user: Option<String>,
    model: Option<String>,
}

pub(super) async fn answer(exchange: &mut Exchange<'_>, body: Received) -> Result<String, Failure> {
    let mut hook = exchange.read(body, read_hook).await?;
    exchange.admit(hook.user.as_deref(), hook.model.take()).await?;
    if hook.is_reply { after_call(exchange, hook).await } else { before_call(exchange, hook).await }
}

pub(super) fn blocked(failure: &Failure) -> String {
    Object::default().with("action", "BLOCKED").with("blocked_reason", &failure.message).finish()
}

fn passed() -> String {
    Object::default().with("action", "NONE").finish()
}

fn intervened() -> Object {
    Object::default().with("action", "GUARDRAIL_INTERVENED")
}

async fn before_call(exchange: &mut Exchange<'_>, hook: Hook) -> Result<String, Failure> {
    let (record, Hook { body, texts, call_id, .. }) = (exchange.record, hook);
    let request = exchange.parse(Dialect::Chat, body).await.map_err(refuse_unreadable)?;
    let (_, mut inspected) = exchange.inspect(exchange.guard(), request).await?;
    exchange.update_strikes(&inspected).await;
    if let Some(id) = call_id.filter(|_| inspected.decision.refusal.is_none()) {
        record.gateway.recent_calls.insert(exchange.call_id(&id), inspected.as_call());
    }
    if inspected.decision.refusal.is_none() && inspected.decision.splices.is_empty() {
        return Ok(passed());
    }
    let forwarded = exchange.forwarded(&mut inspected).await?;
    let request = inspected.decision.context.request.clone();
    record.worker().run(forwarded.len(), move || request_edits(&texts, &request.body, &forwarded)).await
}

async fn after_call(exchange: &Exchange<'_>, hook: Hook) -> Result<String, Failure> {
    let Hook { body, calls, edits_calls, call_id, .. } = hook;
    let (record, id) = (exchange.record, call_id.map(|id| exchange.call_id(&id)));
    let call = id.and_then(|id| record.gateway.recent_calls.get(id)).unwrap_or_else(|| {
        // Another replica saw the request, or it has been forgotten.
        let prompt = Prompt { has_stored_history: true, ..Prompt::default() };
        let request = Arc::new(Request { prompt, ..Request::default() });
        let context = Arc::new(RequestContext { request, ..RequestContext::default() });
        let call = RecentCall::new(exchange.guard().profile(), context);
        id.into_iter().for_each(|id| record.gateway.recent_calls.insert(id, call.clone()));
        call
    });
    let Relayed::Edited(reply) = exchange.check_reply(&call, Dialect::Chat, body).await.relayed? else {
        return Ok(passed());
    };
    let (answer, relayed_calls) = record.worker().run(reply.len(), move || reply_edits(&reply)).await?;
    let obstacle = match relayed_calls {
        _ if relayed_calls == calls => return Ok(answer),
        Some(_) if edits_calls => return Ok(answer),
        Some(_) => "this version of LiteLLM cannot edit a tool call",
        None => "LiteLLM cannot put a message in the place of a tool call",
    };
    exchange.note_on_reply(EventKind::Blocked, obstacle);
    Err(Code::ResponseRejected.because(&record.app().settings.refusal.reply_message))
}

/// LiteLLM writes `texts` back in place, but converts the whole conversation to write messages back, and older
/// versions take no messages. So messages are returned only for an edit that `texts` cannot carry.
fn request_edits(texts: &[String], before: &str, after: &str) -> Result<String, Failure> {
    let (before, after) = (parse_own(before)?, parse_own(after)?);
    let pair = |key| before.root().get(key).zip(after.root().get(key));
    let edited = |key| pair(key).filter(|(old, new)| old.raw() != new.raw()).map(|(_, new)| new.raw());

    let mut strings = HashMap::new();
    for (old, new) in ["messages", "prompt", OTHER_TEXTS].into_iter().filter_map(pair) {
        pair_strings(old, new, &mut strings);
    }
    let mut replace = |text: &String| strings.get_mut(text.as_str()).and_then(VecDeque::pop_front);
    let texts: Vec<_> = texts.iter().map(|text| replace(text).unwrap_or(Cow::Borrowed(text))).collect();
    let has_other_edits = strings.iter().any(|(old, unused)| unused.iter().any(|new| new != old));
    let messages = edited("messages").filter(|_| has_other_edits);
    // LiteLLM ignores `texts` once it is given messages.
    if messages.is_some() && edited(OTHER_TEXTS).is_some() {
        return Err(Code::PromptRejected.because("the request needs edits that LiteLLM cannot apply"));
    }
    let answer = intervened().with("texts", texts).with_some_json("structured_messages", messages);
    Ok(answer.with_some_json("tools", edited("tools")).finish())
}

/// Maps each string below `old` to what stands in its places below `new`, in order.
fn pair_strings<'j>(
    old: Value<'j>,
    new: Value<'j>,
    strings: &mut HashMap<Cow<'j, str>, VecDeque<Cow<'j, str>>>,
) {
    if let Some((old, new)) = old.str().zip(new.str()) {
        strings.entry(old).or_default().push_back(new);
    }
    children(old).zip(children(new)).for_each(|(old, new)| pair_strings(old, new, strings));
}

fn children(value: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    value.items().chain(value.entries().map(|(_, member)| member))
}

/// The answer, and the JSON of the calls in it.
fn reply_edits(reply: &str) -> Result<(String, Option<String>), Failure> {
    let reply = parse_own(reply)?;
    let choices = reply.root().get("choices").into_iter().flat_map(Value::items);
    let messages: Vec<_> = choices.filter_map(|choice| choice.get("message")).collect();
    let texts: Vec<_> = messages.iter().filter_map(|message| message.get("content")?.str()).collect();
    let calls = messages.iter().find_map(|message| message.get("tool_calls")).map(Value::raw);
    Ok((
        intervened().with("texts", texts).with_some_json("tool_calls", calls).finish(),
        calls.map(Into::into),
    ))
}

fn parse_own(body: &str) -> Result<Json<'_>, Failure> {
    Json::lenient(body).map_err(|cause| Code::RequestTooLarge.because(cause.to_string()))
}

fn read_hook(root: Value) -> Result<Hook, Failure> {
    let is_reply = match &*root.word("input_type") {
        "request" => false,
        "response" => true,
        _ => return Err(invalid("`input_type` must be `request` or `response`")),
    };
    let texts = fields::list(root, "texts")?
        .into_iter()
        .flat_map(Value::items)
        .map(|text| text.str().map(Into::into));
    let texts: Vec<String> =
        texts.collect::<Option<_>>().ok_or_else(|| invalid("`texts` must hold strings"))?;
    // A key's owner is not its end user: an app's one key must not be locked out for what one user typed.
    let user = fields::id(root.get("request_data"), "user_api_key_end_user_id");
    let virtual_key = fields::id(root.get("request_data"), "user_api_key_hash").unwrap_or_default();
    let version = root.word("litellm_version");
    let edits_calls = version.split('.').map(|number| number.parse().unwrap_or(0)).ge(EDITS_CALLS_FROM);
    Ok(Hook {
        calls: fields::list(root, "tool_calls")?.filter(|_| is_reply).map(|calls| calls.raw().into()),
        edits_calls,
        is_reply,
        body: if is_reply { chat_reply(root, &texts)? } else { chat_request(root, &texts)? },
        texts,
        call_id: fields::id(Some(root), "litellm_call_id").map(|id| format!("{virtual_key} {id}")),
        user,
        model: fields::id(Some(root), "model"),
    })
}

fn chat_request(root: Value, texts: &[String]) -> Result<String, Failure> {
    let request = match fields::list(root, "structured_messages")? {
        Some(messages) => Object::default()
            .with_json("messages", messages.raw())
            .with(OTHER_TEXTS, texts_outside(messages, texts)),
        // Nothing says whose they are, so they are read as the newest turn of the user's.
        None => Object::default().with("prompt", texts),
    };
    Ok(request.with_some_json("tools", fields::list(root, "tools")?.map(Value::raw)).finish())
}

/// The texts that LiteLLM lost when it converted a request to chat messages, and that would go unscanned.
fn texts_outside<'t>(messages: Value, texts: &'t [String]) -> Vec<&'t str> {
    let (mut strings, mut open) = (HashSet::new(), vec![messages]);
    while let Some(value) = open.pop() {
        strings.extend(value.str());
        open.extend(children(value));
    }
    let unmatched = texts.iter().map(String::as_str).filter(|text| !strings.contains(*text));
    let is_joined =
        |nth, text: &str| nth < MAX_SEARCHES && strings.iter().any(|string| string.contains(text));
    unmatched.enumerate().filter(|(nth, text)| !is_joined(*nth, text)).map(|(_, text)| text).collect()
}

/// One choice for each text, and one more for the calls.
fn chat_reply(root: Value, texts: &[String]) -> Result<String, Failure> {
    let assistant = || Object::default().with("role", "assistant");
    let calls =
        fields::list(root, "tool_calls")?.map(|calls| assistant().with_json("tool_calls", calls.raw()));
    let messages = texts.iter().map(|text| assistant().with("content", text)).chain(calls);
    let choices = messages.enumerate().map(|(index, message)| {
        Object::default().with("index", index).with_json("message", &message.finish()).finish()
    });
    Ok(Object::default().with_json("choices", &object::array(choices)).finish())
}
