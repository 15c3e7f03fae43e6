//! Whether a growing text is JSON, and where in it an offset falls, so that an edit can leave it valid.

use std::ops::Range;

use super::matched::Place;
use crate::detect::sensitive::decoded::{Tail, length_before};

const FENCE: &[u8] = b"```json";

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Within {
    /// Before a document, or between two.
    #[default]
    Nothing,
    /// So many bytes into the fence that models put around JSON.
    Fence(usize),
    /// An object or array, outside its strings.
    Structure,
    String,
    Escape,
    /// Text that is not JSON.
    Prose,
}

/// Follows only strings and brackets, so JSON with a small fault still counts. Prose ends it at its first byte.
#[derive(Clone, Default)]
pub struct JsonPosition {
    /// How far the text has been read. Reading stops where prose begins.
    pub at: usize,
    pub within: Within,
    depth: usize,
}

impl JsonPosition {
    pub fn advance(&mut self, text: Tail, until: usize) {
        while self.at < until && self.within != Within::Prose {
            let rest = &text.text.as_bytes()[self.at - text.base..until - text.base];
            let ordinary = match self.within {
                Within::String => length_before(rest, |byte| (byte == b'"') | (byte == b'\\')),
                _ => 0,
            };
            if ordinary == 0 {
                self.within = self.after(rest[0]);
            }
            self.at += ordinary.max(usize::from(self.within != Within::Prose));
        }
    }

    /// Where `range` stands. Ranges must be asked about in order.
    pub fn place_of(&mut self, text: Tail, range: &Range<usize>) -> Place {
        self.advance(text, range.start);
        let (before, after) = (text.before(range.start, 3), text.starting_at(range.end));
        let is_number = match self.within {
            Within::String => return Place::JsonString,
            Within::Structure => before.ends_with([' ', '\t', '\n', ':', ',', '[']),
            // JSON that is quoted in prose.
            Within::Prose => {
                before.trim_end_matches(' ').ends_with("\":")
                    && text.slice(range.clone()).parse::<u64>().is_ok()
            }
            _ => false,
        };
        let is_whole = !after.starts_with(|c: char| c == '.' || c.is_ascii_alphanumeric());
        if is_number && is_whole { Place::JsonNumber } else { Place::Text }
    }

    fn after(&mut self, byte: u8) -> Within {
        let outside = |depth: usize| if depth == 0 { Within::Nothing } else { Within::Structure };
        match (self.within, byte) {
            (Within::Escape, _) => Within::String,
            (Within::String, b'\\') => Within::Escape,
            (Within::String, _) => outside(self.depth),
            (Within::Fence(3 | 7), b'\n' | b'\r') => Within::Nothing,
            (Within::Fence(read), _) if FENCE.get(read) == Some(&byte.to_ascii_lowercase()) => {
                Within::Fence(read + 1)
            }
            (Within::Fence(_), _) => Within::Prose,
            (Within::Nothing, b'`') => Within::Fence(1),
            (_, b' ' | b'\t' | b'\r' | b'\n') => self.within,
            (_, b'"') => Within::String,
            (_, b'{' | b'[') => {
                self.depth += 1;
                Within::Structure
            }
            (Within::Structure, b'}' | b']') => {
                self.depth -= 1;
                outside(self.depth)
            }
            (Within::Structure, _) if b"0123456789,:+-.Eaeflnrstu".contains(&byte) => Within::Structure,
            _ => Within::Prose,
        }
    }
}
