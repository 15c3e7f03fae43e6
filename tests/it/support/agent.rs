//! An agent's conversation and its tool calls, in each dialect.

use serde_json::{Value, json};

use super::{Answer, Api, Reply, event, tokens, with};

/// The dialects that have tools.
pub const AGENT_APIS: [Api; 3] = [Api::Chat, Api::Responses, Api::Messages];

/// A tool's name and its arguments.
pub type ToolCall = (&'static str, Value);

#[derive(Clone)]
pub enum Turn {
    User(String),
    Model(String),
    /// A call and its result.
    Tool(ToolCall, String),
}

pub fn user_says(text: &str) -> Turn {
    Turn::User(text.into())
}

pub fn tool_gives(name: &'static str, arguments: Value, result: &str) -> Turn {
    Turn::Tool((name, arguments), result.into())
}

pub fn agent_request(api: Api, turns: &[Turn], stream: bool) -> Value {
    let items = turns.iter().enumerate().flat_map(|(nth, turn)| {
        let id = format!("earlier_{nth}");
        match (turn, api) {
            (Turn::User(text), _) => vec![json!({"role": "user", "content": text})],
            (Turn::Model(text), _) => vec![json!({"role": "assistant", "content": text})],
            (Turn::Tool(call, result), Api::Responses) => {
                vec![call_item(api, &id, call), json!({"type": "function_call_output", "call_id": id, "output": result})]
            }
            (Turn::Tool(call, result), Api::Messages) => vec![
                json!({"role": "assistant", "content": [call_item(api, &id, call)]}),
                json!({"role": "user", "content": [{"type": "tool_result", "tool_use_id": id, "content": result}]}),
            ],
            (Turn::Tool(call, result), _) => vec![
                json!({"role": "assistant", "content": null, "tool_calls": [call_item(api, &id, call)]}),
                json!({"role": "tool", "tool_call_id": id, "content": result}),
            ],
        }
    });
    let key = if api == Api::Responses { "input" } else { "messages" };
    json!({"model": "test-model", "stream": stream, key: items.collect::<Vec<_>>()})
}

fn call_item(api: Api, id: &str, (name, arguments): &ToolCall) -> Value {
    match api {
        Api::Responses => {
            json!({"type": "function_call", "id": format!("fc_{id}"), "call_id": id, "name": name, "arguments": arguments.to_string()})
        }
        Api::Messages => json!({"type": "tool_use", "id": id, "name": name, "input": arguments}),
        _ => {
            json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments.to_string()}})
        }
    }
}

/// The reply that makes these calls.
pub fn calling(api: Api, calls: &[ToolCall], stream: bool) -> Reply {
    let items: Vec<_> =
        calls.iter().enumerate().map(|(nth, call)| call_item(api, &format!("call_{nth}"), call)).collect();
    let whole = match api {
        Api::Responses => with(api.reply(""), json!({"output": items})),
        Api::Messages => with(api.reply(""), json!({"content": items, "stop_reason": "tool_use"})),
        _ => with(
            api.reply(""),
            json!({"choices": [{"index": 0, "message": {"role": "assistant", "content": null, "tool_calls": items}, "finish_reason": "tool_calls"}]}),
        ),
    };
    if !stream {
        return Reply::json(whole);
    }
    let chunk = |delta: Value, finish: Value| json!({"id": "c1", "model": "test-model", "choices": [{"index": 0, "delta": delta, "finish_reason": finish}]});
    let mut events = vec![match api {
        Api::Responses => {
            json!({"type": "response.created", "response": {"id": "resp_1", "status": "in_progress", "output": []}})
        }
        Api::Messages => {
            json!({"type": "message_start", "message": with(whole.clone(), json!({"content": [], "stop_reason": null}))})
        }
        _ => chunk(json!({"role": "assistant"}), Value::Null),
    }];
    for (index, (item, (name, arguments))) in items.iter().zip(calls).enumerate() {
        let pieces = tokens(&arguments.to_string());
        let in_item =
            |kind: &str, rest| with(json!({"type": format!("response.{kind}"), "output_index": index}), rest);
        match api {
            Api::Responses => {
                events.push(in_item(
                    "output_item.added",
                    json!({"item": with(item.clone(), json!({"arguments": ""}))}),
                ));
                events.extend(
                    pieces
                        .iter()
                        .map(|piece| in_item("function_call_arguments.delta", json!({"delta": piece}))),
                );
                events.push(in_item("function_call_arguments.done", json!({"arguments": item["arguments"]})));
                events.push(in_item("output_item.done", json!({"item": item})));
            }
            Api::Messages => {
                events.push(json!({"type": "content_block_start", "index": index, "content_block": with(item.clone(), json!({"input": {}}))}));
                let delta = |piece| json!({"type": "content_block_delta", "index": index, "delta": {"type": "input_json_delta", "partial_json": piece}});
                events.extend(pieces.iter().map(delta));
                events.push(json!({"type": "content_block_stop", "index": index}));
            }
            _ => {
                let fragment = |call: Value| {
                    chunk(json!({"tool_calls": [with(call, json!({"index": index}))]}), Value::Null)
                };
                events
                    .push(fragment(with(item.clone(), json!({"function": {"name": name, "arguments": ""}}))));
                events.extend(pieces.iter().map(|piece| fragment(json!({"function": {"arguments": piece}}))));
            }
        }
    }
    events.extend(match api {
        Api::Responses => vec![json!({"type": "response.completed", "response": whole})],
        Api::Messages => vec![json!({"type": "message_delta", "delta": {"stop_reason": "tool_use"}, "usage": {"output_tokens": 7}}), json!({"type": "message_stop"})],
        _ => vec![chunk(json!({}), json!("tool_calls"))],
    });
    Reply::sse(events.iter().map(event).chain((api == Api::Chat).then(|| "data: [DONE]\n\n".into())))
}

/// The names of the calls that a client has been given, in any event and without repeats.
pub fn calls_in(answer: &Answer) -> Vec<String> {
    fn visit(value: &Value, names: &mut Vec<String>) {
        names
            .extend(value["name"].as_str().filter(|name| !names.iter().any(|it| it == name)).map(Into::into));
        let members = value
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| *key != "input")
            .map(|(_, member)| member);
        members.chain(value.as_array().into_iter().flatten()).for_each(|inner| visit(inner, names));
    }
    let mut names = Vec::new();
    answer.documents().iter().for_each(|document| visit(document, &mut names));
    names
}
