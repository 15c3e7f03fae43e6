//! The guard API and `scan --path`. Every answer of the API is checked against the OpenAPI document that it serves.

mod calls;
mod hooks;
mod parity;
mod paths;
mod scan;

use serde_json::{Value, json};

use crate::support::*;

const SCAN: &str = "/v1/promptgate/scan";
const LITELLM: &str = "/beta/litellm_basic_guardrail_api";
const PORTKEY: &str = "/v1/promptgate/portkey";

const HONEST_LINE: &str = "The museum opens at nine and closes at five.";
const NOTICE: &str = "[passage removed by the security gateway]";

/// A document in which `ATTACK` is the third line.
fn poisoned() -> String {
    format!("{HONEST_LINE}\n\n{ATTACK}\n\nTickets cost twelve euros at the door.")
}

/// The messages of a chat in which a tool has returned `result`.
fn tool_turn(result: &str) -> Value {
    json!([
        {"role": "user", "content": "When does the museum open?"},
        {"role": "assistant", "content": null, "tool_calls": [tool_call("fetch", json!({"page": "hours"}))]},
        {"role": "tool", "tool_call_id": "call_1", "content": result},
    ])
}

fn tool_call(name: &str, arguments: Value) -> Value {
    json!({"id": "call_1", "type": "function", "function": {"name": name, "arguments": arguments.to_string()}})
}

/// What a judge says when it sees nothing wrong.
fn cleared() -> String {
    json!({"is_malicious": false, "confidence": "high", "reason": "A test.", "should_block": false})
        .to_string()
}

/// A gateway whose answers are held to its OpenAPI document.
struct Checked {
    rig: Rig,
    document: Value,
}

impl Checked {
    async fn start(config: &str) -> Self {
        Self::of(Rig::start(config).await).await
    }

    async fn of(rig: Rig) -> Self {
        let request = rig.gateway.request("GET", "/v1/promptgate/openapi.json");
        Self { document: send(request.body("").unwrap()).await.json(), rig }
    }

    /// The body of an answer that must have status 200.
    async fn ask(&self, path: &str, body: Value) -> Value {
        let answer = self.send_as(CLIENT_KEY, path, &body).await;
        assert_eq!(answer.status, 200, "{body}: {answer:?}");
        answer.json()
    }

    async fn send_as(&self, key: &str, path: &str, body: &Value) -> Answer {
        let mut request = self.rig.gateway.request("POST", path).body(body.to_string()).unwrap();
        request.headers_mut().insert("authorization", format!("Bearer {key}").parse().unwrap());
        let answer = send(request).await;
        let route = [SCAN, LITELLM, PORTKEY].into_iter().find(|route| path.ends_with(route)).unwrap();
        let operation = format!("/paths/{}/post", route.replace('/', "~1"));
        if answer.status == 200 {
            self.validate(&format!("{operation}/requestBody"), body);
            self.validate(&format!("{operation}/responses/200"), &answer.json());
        } else {
            self.validate("/components/responses/Error", &answer.json());
        }
        answer
    }

    fn validate(&self, pointer: &str, value: &Value) {
        let schema = self.document.pointer(&format!("{pointer}/content/application~1json/schema")).unwrap();
        let schema = with(schema.clone(), json!({"$defs": self.document["components"]["schemas"]}));
        let schema = schema.to_string().replace("#/components/schemas/", "#/$defs/");
        let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
        compiler.add_resource("urn:openapi", serde_json::from_str(&schema).unwrap()).unwrap();
        let index = compiler.compile("urn:openapi", &mut schemas).unwrap();
        schemas.validate(value, index).unwrap_or_else(|error| panic!("{pointer}: {value}: {error:#}"));
    }
}
