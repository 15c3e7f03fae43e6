//! The API dialects. Each folder has its routes, its readers, and the shapes of its errors and answers.

mod api;
mod chat;
mod messages;
mod responses;
#[cfg(test)]
mod tests;

use http::HeaderMap;

use self::api::Api;
use super::{
    json::Json,
    reply,
    request::{Prompt, RequestError},
};

/// The shape of an API's requests and replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Chat,
    Completions,
    Responses,
    Messages,
}

impl Dialect {
    pub const ALL: [Self; 4] = [Self::Chat, Self::Completions, Self::Responses, Self::Messages];

    pub fn api(self) -> &'static dyn Api {
        match self {
            Self::Chat => &chat::Chat::Messages,
            Self::Completions => &chat::Chat::Legacy,
            Self::Responses => &responses::Responses,
            Self::Messages => &messages::Messages,
        }
    }

    /// The dialect that a client speaks, where its path does not say.
    pub fn of_headers(headers: &HeaderMap) -> Self {
        if headers.contains_key("anthropic-version") { Self::Messages } else { Self::Chat }
    }

    pub fn read_request(self, body: &str) -> Result<Prompt, RequestError> {
        self.api().read_request(Json::strict(body)?.root())
    }

    pub fn reply_reader(self) -> reply::Reader {
        reply::Reader::new(self.api().reply_format())
    }
}
