//! What a dialect must supply.

use http::HeaderName;
use serde_json::Value as Document;

use crate::wire::{
    endpoint::Endpoint,
    json::Value,
    refusal::{Answer, Envelope},
    reply::ReplyFormat,
    request::{Prompt, RequestError},
};

pub trait Api: Sync {
    fn endpoints(&self) -> &'static [Endpoint];

    /// The provider's name and the operation's in OpenTelemetry's GenAI conventions.
    fn gen_ai_names(&self) -> (&'static str, &'static str);

    /// The header in which the provider expects its key.
    fn key_header(&self) -> HeaderName;

    /// The header from which the SDKs read a request's id.
    fn request_id_header(&self) -> HeaderName;

    fn read_request(&self, root: Value) -> Result<Prompt, RequestError>;

    fn reply_format(&self) -> Box<dyn ReplyFormat>;

    fn error_body(&self, error: &Envelope) -> Document;

    fn answer_body(&self, answer: &Answer) -> Document;

    /// Takes the calls out of a whole reply and adds the answer, leaving a message that can be replayed.
    fn replace_calls(&self, reply: &mut Document, answer: &Answer);
}
