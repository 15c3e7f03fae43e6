//! OpenAI's chat completions, and the legacy completions that share their replies' shape.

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

const CHAT: &[Endpoint] = &[Endpoint::new(&["POST"], "/v1/chat/completions", Operation::Generate)];
const LEGACY: &[Endpoint] = &[Endpoint::new(&["POST"], "/v1/completions", Operation::Generate)];

#[derive(PartialEq)]
pub enum Chat {
    Messages,
    /// One prompt, and no roles.
    Legacy,
}

impl Api for Chat {
    fn endpoints(&self) -> &'static [Endpoint] {
        if self.is_legacy() { LEGACY } else { CHAT }
    }

    fn gen_ai_names(&self) -> (&'static str, &'static str) {
        ("openai", if self.is_legacy() { "text_completion" } else { "chat" })
    }

    fn key_header(&self) -> HeaderName {
        http::header::AUTHORIZATION
    }

    fn request_id_header(&self) -> HeaderName {
        const { HeaderName::from_static("x-request-id") }
    }

    fn read_request(&self, root: Value) -> Result<Prompt, RequestError> {
        let prompt = Reader::read(root, &[])?;
        // Hardening would change what a bare prompt is continued with.
        if self.is_legacy() {
            return Ok(prompt);
        }
        Ok(Prompt {
            system_site: system_site(root),
            user_site: Site::first_user_message(root, "messages", "text"),
            ..prompt
        })
    }

    fn reply_format(&self) -> Box<dyn ReplyFormat> {
        Box::new(reply::Format::new(self.is_legacy()))
    }

    fn error_body(&self, error: &Envelope) -> Document {
        error.openai_body()
    }

    fn answer_body(&self, answer: &Answer) -> Document {
        refusal::body(answer, self.is_legacy())
    }

    fn replace_calls(&self, reply: &mut Document, answer: &Answer) {
        refusal::replace_calls(reply, answer);
    }
}

impl Chat {
    fn is_legacy(&self) -> bool {
        *self == Self::Legacy
    }
}

/// Some templates refuse a second system message, so an existing first one is joined.
fn system_site(root: Value) -> Option<Site> {
    let messages = root.get("messages")?;
    match messages.items().next()? {
        first if matches!(&*first.word("role"), "system" | "developer") => {
            Site::start_of(first, "content", "text")
        }
        _ => Some(Site::first_item(messages, r#"{"role":"system","content":""#)),
    }
}
