//! A failure as the client's response: an error, or an ordinary answer if the policy prefers that.

use http::Response;

use crate::{
    proxy::{
        Body,
        error::{Failure, Side},
        record::Record,
    },
    wire::{endpoint::Operation, refusal::Answer},
};

pub fn refusal(record: &Record, failure: &Failure) -> Response<Body> {
    record.count(failure);
    let dialect = record.identity.dialect;
    match answer_for(record, failure) {
        Some(answer) if record.declared().is_some_and(|declared| declared.wants_stream) => {
            Body::text(dialect.reply_reader().answer_events(&answer, Default::default()), "text/event-stream")
        }
        Some(answer) => Body::text(dialect.api().answer_body(&answer).to_string(), "application/json"),
        None => failure.response(dialect, &record.id).map(|body| bytes::Bytes::from(body).into()),
    }
}

/// The message that stands in for a block, if the policy prefers one to an error.
pub(super) fn answer_for<'a>(record: &'a Record, failure: &'a Failure) -> Option<Answer<'a>> {
    let wants_answer = record.operation() == Some(Operation::Generate);
    (record.app().settings.refusal.as_reply && wants_answer && failure.code.side() == Side::Policy)
        .then(|| answer(record, &failure.message))
}

/// `text` as the answer to this request.
pub(super) fn answer<'a>(record: &'a Record, text: &'a str) -> Answer<'a> {
    let declared = record.declared();
    Answer {
        text,
        model: declared.and_then(|it| it.model.as_deref()).unwrap_or_default(),
        request_id: &record.id,
        previous: declared.map_or("", |it| &it.previous_response),
        ..Answer::default()
    }
}
