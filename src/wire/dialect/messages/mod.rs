//! Anthropic's Messages API.

mod refusal;
mod reply;

use http::HeaderName;
use serde_json::Value as Document;

use super::api::Api;
use crate::wire::{
    endpoint::{Endpoint, Operation},
    json::Value,
    refusal::{Answer, Envelope},
    reply::ReplyFormat,
    request::{Prompt, Reader, RequestError, Site},
};

const ENDPOINTS: &[Endpoint] = &[
    Endpoint::new(&["POST"], "/v1/messages", Operation::Generate),
    Endpoint::new(&["POST"], "/v1/messages/count_tokens", Operation::CountTokens),
    // The SDKs exchange a workload's identity for a key here.
    Endpoint::new(&["POST"], "/v1/oauth/token", Operation::Relay),
];

/// Ids, and the addresses and credentials of MCP servers.
const OPAQUE: [&str; 3] = ["thread", "container", "mcp_servers"];

pub struct Messages;

impl Api for Messages {
    fn endpoints(&self) -> &'static [Endpoint] {
        ENDPOINTS
    }

    fn gen_ai_names(&self) -> (&'static str, &'static str) {
        ("anthropic", "chat")
    }

    fn key_header(&self) -> HeaderName {
        const { HeaderName::from_static("x-api-key") }
    }

    fn request_id_header(&self) -> HeaderName {
        const { HeaderName::from_static("request-id") }
    }

    fn read_request(&self, root: Value) -> Result<Prompt, RequestError> {
        let prompt = Reader::read(root, &OPAQUE)?;
        // A stored thread keeps its system text, and the API refuses another.
        let has_stored_history = root.get("thread").is_some_and(|thread| thread.word("type") == "continue");
        Ok(Prompt {
            has_stored_history,
            system_site: system_site(root).filter(|_| !has_stored_history),
            user_site: Site::first_user_message(root, "messages", "text").filter(|_| !has_stored_history),
            ..prompt
        })
    }

    fn reply_format(&self) -> Box<dyn ReplyFormat> {
        Box::<reply::Format>::default()
    }

    fn error_body(&self, error: &Envelope) -> Document {
        refusal::error_body(error)
    }

    fn answer_body(&self, answer: &Answer) -> Document {
        refusal::body(answer)
    }

    fn replace_calls(&self, reply: &mut Document, answer: &Answer) {
        refusal::replace_calls(reply, answer);
    }
}

fn system_site(root: Value) -> Option<Site> {
    match root.get("system").filter(|blocks| blocks.items().next().is_some()) {
        // Appended, since some clients' first block must stay first.
        Some(blocks) => Some(Site::last_part(blocks, "text")),
        None => Site::start_of(root, "system", "text"),
    }
}
