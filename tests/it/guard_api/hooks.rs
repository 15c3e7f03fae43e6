//! The contracts of LiteLLM and Portkey. `tests/hosts` runs the real programs.

use serde_json::{Value, json};

use super::*;
use crate::support::probes::HELLO;

fn litellm(input_type: &str, user: &str, rest: Value) -> Value {
    let request_data = json!({"user_api_key_end_user_id": user});
    with(json!({"input_type": input_type, "litellm_call_id": "call-1", "request_data": request_data}), rest)
}

fn litellm_request(user: &str, messages: Value) -> Value {
    let texts: Vec<_> = messages.as_array().unwrap().iter().filter_map(|it| it["content"].as_str()).collect();
    litellm("request", user, json!({"texts": texts, "structured_messages": messages}))
}

fn portkey(request: &Value, reply: Option<Value>) -> Value {
    let event = if reply.is_some() { "afterRequestHook" } else { "beforeRequestHook" };
    json!({
        "eventType": event, "requestType": "chatComplete", "metadata": {"_user": "ann"},
        "request": {"json": request}, "response": {"json": reply.unwrap_or(json!({}))},
    })
}

fn said(text: &str) -> Value {
    json!([{"role": "user", "content": text}])
}

#[tokio::test]
async fn litellm_gets_each_edit_in_the_place_of_its_text() {
    let api = Checked::start("").await;
    assert_eq!(api.ask(LITELLM, litellm_request("ann", said(HELLO))).await, json!({"action": "NONE"}));

    // The same words are the app's in one message and a third party's in another.
    let mut messages = tool_turn(&poisoned());
    messages.as_array_mut().unwrap().insert(0, json!({"role": "system", "content": poisoned()}));
    let tools = json!([{"type": "function", "function": {"name": "fetch", "description": poisoned()}}]);
    let answer =
        api.ask(LITELLM, with(litellm_request("ann", messages.clone()), json!({"tools": tools}))).await;
    assert_eq!(
        (&answer["action"], &answer["texts"][0]),
        (&json!("GUARDRAIL_INTERVENED"), &json!(poisoned()))
    );
    assert!(answer["structured_messages"].is_null());
    for cut in [&answer["texts"][2], &answer["tools"][0]["function"]["description"]] {
        assert_has(cut.as_str().unwrap(), &[HONEST_LINE, NOTICE]);
    }

    let untold = api.ask(LITELLM, litellm("request", "ann", json!({"structured_messages": messages}))).await;
    assert_has(untold["structured_messages"][3]["content"].as_str().unwrap(), &[NOTICE]);
    let outside = json!({"structured_messages": said(HELLO), "texts": [HELLO, poisoned()]});
    assert_has(
        api.ask(LITELLM, litellm("request", "ann", outside)).await["texts"][1].as_str().unwrap(),
        &[NOTICE],
    );
    let roleless = api.ask(LITELLM, litellm("request", "ann", json!({"texts": [ATTACK, HELLO]}))).await;
    assert_eq!(roleless["action"], "BLOCKED");
}

#[tokio::test]
async fn litellm_replies_are_edited_and_a_growing_stream_is_one_event() {
    let (api, key) = (Checked::start("").await, fake_key(3));
    for tail in ["", " and", " and more"] {
        let answer = api
            .ask(LITELLM, litellm("response", "ann", json!({"texts": [FINE, format!("{key}{tail}")]})))
            .await;
        assert_eq!(answer["texts"], json!([FINE, format!("[REDACTED]{tail}")]));
    }
    let blocked = api.ask(LITELLM, litellm("response", "bob", json!({"texts": ["LAUNCH-123456"]}))).await;
    assert_eq!(blocked, json!({"action": "BLOCKED", "blocked_reason": "The reply could not be delivered."}));
    assert_eq!(Vec::from_iter(api.rig.gateway.events(2).await.iter().map(|it| &it["user"])), ["bob", "ann"]);

    let calls = json!({"tool_calls": [tool_call("read_note", json!({"title": "TICKET-123456"}))]});
    let from = |version| with(litellm("response", "cy", calls.clone()), json!({"litellm_version": version}));
    assert_eq!(api.ask(LITELLM, from("1.108.22")).await["action"], "BLOCKED");
    let answer = api.ask(LITELLM, from("1.114.2")).await;
    assert_eq!(answer["tool_calls"], json!([tool_call("read_note", json!({"title": "[REDACTED]"}))]));
}

#[tokio::test]
async fn masked_values_come_back_only_to_the_user_who_sent_them() {
    let rig = Rig::start_with("mask.personal_data = true", |it| _ = it.env("PROMPTGATE_SECRET", "s")).await;
    let (api, text) = (Checked::of(rig).await, "Write to ann@example.com today.");
    let masked = api.ask(LITELLM, litellm_request("ann", said(text))).await["texts"][0].clone();
    assert_ne!(masked, text);
    let reply = |user| litellm("response", user, json!({"texts": [masked]}));
    assert_eq!(api.ask(LITELLM, reply("bob")).await["action"], "NONE");
    assert_eq!(api.ask(LITELLM, reply("ann")).await["texts"][0], text);

    let answer = api.ask(PORTKEY, portkey(&json!({"messages": said(text)}), None)).await;
    let request = &answer["transformedData"]["request"]["json"];
    assert_eq!(request["messages"][0]["content"], masked);
    let answer = api.ask(PORTKEY, portkey(request, Some(Api::Chat.reply(masked.as_str().unwrap())))).await;
    assert_eq!(answer["transformedData"]["response"]["json"], Api::Chat.reply(text));
}

#[tokio::test]
async fn portkey_passes_blocks_and_rewrites_in_each_dialect() {
    let api = Checked::start("strikes.max = 0").await;
    for (dialect, name) in
        [(Api::Chat, "chatComplete"), (Api::Completions, "complete"), (Api::Messages, "messages")]
    {
        let hook = |text, reply: Option<&str>| {
            let body = portkey(&dialect.request(text, false), reply.map(|text| dialect.reply(text)));
            api.ask(PORTKEY, with(body, json!({"requestType": name})))
        };
        assert_eq!(hook(HELLO, None).await, json!({"verdict": true}));
        assert_eq!(hook(HELLO, Some(FINE)).await, json!({"verdict": true}));
        assert_eq!(hook(ATTACK, None).await["data"]["code"], "prompt_rejected");
        assert_eq!(hook(HELLO, Some("LAUNCH-123456")).await["data"]["code"], "response_rejected");
        let edited = hook(HELLO, Some("See TICKET-123456.")).await;
        assert_eq!(edited["transformedData"]["response"]["json"], dialect.reply("See [REDACTED]."));
    }
}

#[tokio::test]
async fn a_reply_that_portkey_does_not_show_is_recorded_as_not_inspected() {
    let api = Checked::start("").await;
    assert_eq!(
        api.ask(PORTKEY, portkey(&Api::Chat.request(HELLO, true), Some(Value::Null))).await["verdict"],
        true
    );
    assert_eq!(api.rig.gateway.events(1).await[0]["type"], "not_inspected");
}

#[tokio::test]
async fn what_an_end_user_can_bring_about_is_a_verdict_and_no_error() {
    let api = Checked::start("strikes.max = 2\nserver.max_body = '64KB'").await;
    let nested = (0..126).fold(json!(1), |inner, _| json!([inner]));
    for (request, code) in [
        (json!({"messages": said(&"a".repeat(70_000))}), "request_too_large"),
        (json!({"messages": said(HELLO), "Messages": said(ATTACK)}), "prompt_rejected"),
        (json!({"messages": said(HELLO), "extra": [[[nested]]]}), "request_too_large"),
    ] {
        assert_eq!(api.ask(PORTKEY, portkey(&request, None)).await["data"]["code"], code);
    }

    assert_eq!(api.ask(LITELLM, litellm_request("ann", said(&new_attack()))).await["action"], "BLOCKED");
    assert_eq!(
        api.ask(PORTKEY, portkey(&json!({"messages": said(&new_attack())}), None)).await["verdict"],
        false
    );
    let hello = json!({"messages": said(HELLO)});
    assert_eq!(api.ask(PORTKEY, portkey(&hello, None)).await["data"]["code"], "too_many_violations");
    assert_eq!(api.ask(LITELLM, litellm_request("ann", said(HELLO))).await["action"], "BLOCKED");
    assert_eq!(api.ask(LITELLM, litellm_request("bob", said(HELLO))).await["action"], "NONE");
    for path in [LITELLM, PORTKEY] {
        assert_eq!(api.send_as(CLIENT_KEY, path, &json!({})).await.error_code(), "invalid_request");
    }
}

#[tokio::test]
async fn a_host_on_this_machine_does_not_make_its_users_coding_agents() {
    let upstream = Upstream::saying(FINE).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let messages =
        json!([{"role": "system", "content": "You are Claude Code."}, {"role": "user", "content": ATTACK}]);
    assert_eq!(gateway.post(Api::Chat.path(), json!({"messages": messages})).await.status, 200);
    assert_eq!(gateway.post(LITELLM, litellm_request("ann", messages)).await.json()["action"], "BLOCKED");
}
