//! Reads ahead of a scanner's position, in a text that may not have arrived yet, and collects what leaks.

use std::ops::Range;

use crate::{
    detect::sensitive::decoded::{CutShort, Tail},
    guard::reply::checks::matched::MAX_MATCHES,
};

/// How far a scanner looks back for a name.
pub const LOOK_BEHIND: usize = 256;
/// CommonMark's own limit on a label, which also bounds the search for the end of a code span.
pub const MAX_LABEL: usize = 999;

/// All offsets count from the start of the whole text.
pub struct Lookahead<'a, 'f> {
    pub text: Tail<'a>,
    pub carries_data: &'f mut dyn FnMut(&str) -> bool,
    /// Each range to redact, with its replacement.
    pub found: Vec<(Range<usize>, &'static str)>,
}

impl<'a, 'f> Lookahead<'a, 'f> {
    pub fn new(text: Tail<'a>, carries_data: &'f mut dyn FnMut(&str) -> bool) -> Self {
        Self { text, carries_data, found: Vec::new() }
    }

    pub fn bytes_from(&self, at: usize) -> &'a [u8] {
        self.text.text.as_bytes().get(at - self.text.base..).unwrap_or_default()
    }

    /// `None` at the end of the text.
    pub fn byte(&self, at: usize) -> Result<Option<u8>, CutShort> {
        match self.bytes_from(at).first() {
            None if !self.text.is_complete => Err(CutShort),
            byte => Ok(byte.copied()),
        }
    }

    /// The offset of the first byte that `stops`, or of the end of the text, or `limit` bytes on.
    pub fn until(
        &self,
        from: usize,
        mut stops: impl FnMut(u8) -> bool,
        limit: usize,
    ) -> Result<usize, CutShort> {
        let end = from + self.bytes_from(from).iter().take(limit).take_while(|byte| !stops(**byte)).count();
        self.byte(end).map(|_| end.min(self.text.end()))
    }

    /// Whether a run of `length` backticks follows on this line. A code span that is not closed is no code.
    pub fn closes_code_span(&self, mut at: usize, length: usize) -> Result<bool, CutShort> {
        let limit = at + MAX_LABEL;
        while length > 0 && at < limit {
            let start = self.until(at, |byte| matches!(byte, b'`' | b'\n'), limit - at)?;
            if self.byte(start)? != Some(b'`') {
                break;
            }
            at = self.until(start, |byte| byte != b'`', MAX_LABEL)?;
            if at - start == length {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn leaks(&mut self, url: &Range<usize>) -> bool {
        let url = self.text.slice(url.clone());
        // No real address has links nested in it, and each of them would be parsed again.
        !url.is_empty() && (url.matches("](").nth(1).is_some() || (self.carries_data)(url))
    }

    pub fn report(&mut self, range: Range<usize>, notice: &'static str) {
        if self.found.len() <= MAX_MATCHES {
            self.found.push((range, notice));
        }
    }
}
