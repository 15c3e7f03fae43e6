//! OpenAI's Responses API.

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
    splice::Splice,
    strings::MAX_ID,
};

const ENDPOINTS: &[Endpoint] = &[
    Endpoint::new(&["POST"], "/v1/responses", Operation::Generate),
    Endpoint::new(&["POST"], "/v1/responses/input_tokens", Operation::CountTokens),
    Endpoint::new(&["POST"], "/v1/responses/compact", Operation::Compact),
    Endpoint::new(&["GET"], "/v1/responses/{id}", Operation::Fetch),
    Endpoint::new(&["GET"], "/v1/responses/{id}/input_items", Operation::Fetch),
    Endpoint::new(&["POST"], "/v1/responses/{id}/cancel", Operation::Fetch),
    Endpoint::new(&["DELETE"], "/v1/responses/{id}", Operation::Relay),
];

/// The ids of stored history.
const OPAQUE: [&str; 2] = ["previous_response_id", "conversation"];

pub struct Responses;

impl Api for Responses {
    fn endpoints(&self) -> &'static [Endpoint] {
        ENDPOINTS
    }

    fn gen_ai_names(&self) -> (&'static str, &'static str) {
        ("openai", "chat")
    }

    fn key_header(&self) -> HeaderName {
        http::header::AUTHORIZATION
    }

    fn request_id_header(&self) -> HeaderName {
        const { HeaderName::from_static("x-request-id") }
    }

    fn read_request(&self, root: Value) -> Result<Prompt, RequestError> {
        let mut prompt = Reader::read(root, &OPAQUE)?;
        if let Some((place, id)) =
            root.get("previous_response_id").and_then(|it| Some((it.range(), it.str()?)))
        {
            let earlier = refusal::response_before(&id);
            let as_json = |id: &str| serde_json::json!(Some(id).filter(|id| !id.is_empty())).to_string();
            prompt.repairs.extend(earlier.map(|id| Splice::new(place, as_json(id))));
            prompt.previous_response = earlier.unwrap_or(&id).chars().take(MAX_ID).collect();
        }
        let mut items = root.get("input").into_iter().flat_map(Value::items);
        Ok(Prompt {
            has_stored_history: !prompt.previous_response.is_empty()
                || root.get("conversation").is_some()
                || items.any(|item| item.word("type") == "item_reference"),
            system_site: system_site(root),
            user_site: user_site(root),
            ..prompt
        })
    }

    fn reply_format(&self) -> Box<dyn ReplyFormat> {
        Box::<reply::Format>::default()
    }

    fn error_body(&self, error: &Envelope) -> Document {
        error.openai_body()
    }

    fn answer_body(&self, answer: &Answer) -> Document {
        refusal::body(answer, Vec::new())
    }

    fn replace_calls(&self, reply: &mut Document, answer: &Answer) {
        refusal::replace_calls(reply, answer);
    }
}

fn system_site(root: Value) -> Option<Site> {
    // Instructions could take the place of the stored prompt's own.
    if root.get("instructions").is_none() && root.get("prompt").is_some_and(Value::is_object) {
        return user_site(root);
    }
    // An input item would be stored, and pile up along a chain of responses.
    Site::start_of(root, "instructions", "input_text")
}

fn user_site(root: Value) -> Option<Site> {
    Site::first_user_message(root, "input", "input_text")
}
