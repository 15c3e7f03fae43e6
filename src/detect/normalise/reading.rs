//! A part of a view, spelt as it would be without its disguise.

use std::ops::Range;

use super::view::{Offsets, View};

#[derive(Default)]
pub struct Reading {
    pub text: String,
    pub offsets: Offsets,
    /// Where the part ends, if it is read backwards.
    pub reversed_from: Option<usize>,
}

impl Reading {
    /// The bytes of the view's original that `span` of this reading came from.
    pub fn original(&self, view: &View, span: Range<usize>) -> Range<usize> {
        view.original(match self.reversed_from {
            Some(end) => end - span.end..end - span.start,
            None => self.offsets.span_in(&view.text, span),
        })
    }
}
