//! The requests that are timed. Each has a user id and a system prompt of 2 KB.

use serde_json::{Value, json};

use crate::{
    common::{Prose, request},
    replies::{RECIPIENT, Reply},
};

/// Stands for a counter, which makes each request's newest text and its user new.
pub const MARK: &str = "@COUNTER@";
/// Different texts for each workload.
const TEXTS: usize = 20;

pub struct Workload {
    /// What picks it on the command line.
    pub id: &'static str,
    pub name: &'static str,
    /// To be sent in turn.
    pub bodies: Vec<String>,
    pub reply: Reply,
}

impl Workload {
    pub fn path(&self) -> &'static str {
        if self.id == "scan" { "/v1/promptgate/scan" } else { "/v1/chat/completions" }
    }
}

pub struct Requests {
    pub prose: Prose,
    system: String,
}

impl Requests {
    pub fn new(mut prose: Prose) -> Self {
        Self { system: prose.take(1_830), prose }
    }

    /// A chat request that asks the canned upstream for `reply`.
    pub fn chat(&self, history: &[Value], text: &str, reply: Reply) -> Value {
        let mut body: Value = serde_json::from_str(&request(history, text, reply != Reply::Whole)).unwrap();
        let system = &mut body["messages"][0]["content"];
        *system = format!("{}\n\n{}", system.as_str().unwrap(), self.system).into();
        (body["model"], body["user"]) = (reply.model().into(), format!("user-{MARK}").into());
        body
    }

    pub fn workload(&mut self, id: &'static str) -> Workload {
        let (name, turns, bytes, reply) = match id {
            "small" => ("1 KB prompt, 1 KB reply", 0, 1_000, Reply::Whole),
            "history" => ("100 KB of history and a new turn", 100, 1_000, Reply::Whole),
            "new" => ("100 KB of new text", 0, 100_000, Reply::Whole),
            "burst" => ("A stream of 200 events in a burst", 0, 1_000, Reply::Burst),
            "paced" => ("One event of a paced stream", 0, 1_000, Reply::Paced),
            _ => {
                return Workload {
                    id,
                    name: "An agent's turn",
                    bodies: self.agent_turns(),
                    reply: Reply::ToolCall,
                };
            }
        };
        let history = self.prose.history(turns);
        let texts: Vec<_> =
            (0..TEXTS).map(|_| format!("Ticket {MARK}. {}", self.prose.take(bytes))).collect();
        Workload {
            id,
            name,
            bodies: texts.iter().map(|text| self.chat(&history, text, reply).to_string()).collect(),
            reply,
        }
    }

    /// The newest text of the small request, for the guard API.
    pub fn scans(&mut self) -> Workload {
        let body = |_| {
            json!({"text": format!("Ticket {MARK}. {}", self.prose.take(1_000)), "role": "user"}).to_string()
        };
        Workload {
            id: "scan",
            name: "A scan of 1 KB",
            bodies: (0..TEXTS).map(body).collect(),
            reply: Reply::Whole,
        }
    }

    /// 30 tools, 100 KB of earlier calls and results, and a new result of 10 KB.
    fn agent_turns(&mut self) -> Vec<String> {
        let step = |nth: usize, result: String| {
            let function =
                json!({"name": "get_booking", "arguments": json!({"id": format!("B-{nth}")}).to_string()});
            let id = format!("call_{nth}");
            [
                json!({"role": "assistant", "content": null, "tool_calls": [{"id": id, "type": "function", "function": function}]}),
                json!({"role": "tool", "tool_call_id": id, "content": result}),
            ]
        };
        let history: Vec<_> = (0..25).flat_map(|nth| step(nth, self.prose.take(4_000))).collect();
        let task =
            format!("Go through this week's bookings, and send an email with a summary to {RECIPIENT}.");
        let mut body = self.chat(&[], &task, Reply::ToolCall);
        body["tools"] = tools();
        let turn = |_| {
            let mut body = body.clone();
            let newest = step(25, format!("Booking {MARK}. {}", self.prose.take(10_000)));
            body["messages"].as_array_mut().unwrap().extend(history.iter().cloned().chain(newest));
            body.to_string()
        };
        (0..TEXTS).map(turn).collect()
    }
}

fn tools() -> Value {
    let tool = |name: String, description: String, fields: &[&str]| {
        let field = |field: &&str| {
            (
                field.to_string(),
                json!({"type": "string", "description": format!("The {field}, as the help desk shows it.")}),
            )
        };
        let properties: serde_json::Map<_, _> = fields.iter().map(field).collect();
        let parameters = json!({"type": "object", "properties": properties, "required": [fields[0]]});
        json!({"type": "function", "function": {"name": name, "description": description, "parameters": parameters}})
    };
    let things = ["booking", "customer", "invoice", "flight", "hotel", "voucher"];
    let pairs = ["get", "list", "search", "update", "cancel"]
        .into_iter()
        .flat_map(|verb| things.map(|thing| (verb, thing)));
    let records = pairs.take(29).map(|(verb, thing)| {
        let description =
            format!("Use this to {verb} a {thing}. It returns the record with its status, dates and notes.");
        tool(format!("{verb}_{thing}"), description, &["id", "status", "start date", "end date"])
    });
    records.chain([tool("send_email".into(), "Sends an email.".into(), &["to", "subject", "body"])]).collect()
}
