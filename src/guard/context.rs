//! What the checks on a reply know of its request.

use std::{borrow::Cow, ops::Range, sync::Arc};

use super::request::{assessment::Assessment, mask::Originals};
use crate::{
    config::Role,
    event::Origin,
    wire::{Request, request::Span},
};

/// Every span of a request with its origin, turn, tool and verdict. It shares the body, and copies none of it.
#[derive(Default)]
pub struct RequestContext {
    pub request: Arc<Request>,
    pub assessment: Assessment,
    /// The values that were masked, by placeholder.
    pub originals: Originals,
}

/// A stretch of a span that has one origin.
pub struct Excerpt<'a> {
    pub span: &'a Span,
    /// The span's index.
    pub index: usize,
    pub origin: Origin,
    /// Where the stretch begins in the span's text.
    pub offset: usize,
    pub text: Cow<'a, str>,
}

impl RequestContext {
    /// The spans that `wanted` picks, in order, each cut where a document begins or ends in it.
    pub fn excerpts<'a>(&'a self, wanted: impl Fn(&Span) -> bool + 'a) -> impl Iterator<Item = Excerpt<'a>> {
        let spans = self.request.prompt.spans.iter().enumerate().filter(move |(_, span)| wanted(span));
        spans.flat_map(|(index, span)| {
            let (text, own) = (span.text(&self.request.body), Origin::of_role(span.role));
            let Some(document) = self.assessment.document(index) else {
                return vec![Excerpt { span, index, origin: own, offset: 0, text }];
            };
            let stretches = [
                (own, 0..document.start),
                (Origin::ThirdParty, document.clone()),
                (own, document.end..text.len()),
            ];
            let excerpt = |(origin, range): (Origin, Range<usize>)| Excerpt {
                span,
                index,
                origin,
                offset: range.start,
                text: slice(&text, range),
            };
            stretches.into_iter().filter(|(_, range)| !range.is_empty()).map(excerpt).collect()
        })
    }

    /// All the text of one role, documents included, with a line break between spans.
    pub fn text_of(&self, role: Role) -> String {
        let Request { body, prompt, .. } = &*self.request;
        prompt
            .spans
            .iter()
            .filter(|span| span.role == role)
            .map(|span| span.text(body))
            .collect::<Vec<_>>()
            .join("\n")
    }

    /// The app's own system text, without the documents in it.
    pub fn app_text(&self) -> String {
        let own = self.excerpts(|span| span.role == Role::System).filter(|it| it.origin == Origin::App);
        own.map(|excerpt| excerpt.text).collect::<Vec<_>>().join("\n")
    }
}

fn slice<'a>(text: &Cow<'a, str>, range: Range<usize>) -> Cow<'a, str> {
    match text {
        Cow::Borrowed(text) => Cow::Borrowed(&text[range]),
        Cow::Owned(text) => text[range].to_owned().into(),
    }
}
