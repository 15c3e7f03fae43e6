//! Growing texts, and decoded copies of them that can tell where each of their parts came from.

use std::ops::Range;

/// The end of a growing text: the part that is still in memory. Offsets always count from the very start.
#[derive(Clone, Copy)]
pub struct Tail<'a> {
    pub text: &'a str,
    /// Where `text` begins.
    pub base: usize,
    /// No more text follows.
    pub is_complete: bool,
}

impl<'a> Tail<'a> {
    pub fn whole(text: &'a str) -> Self {
        Self { text, base: 0, is_complete: true }
    }

    pub fn end(&self) -> usize {
        self.base + self.text.len()
    }

    pub fn starting_at(&self, start: usize) -> &'a str {
        &self.text[start - self.base..]
    }

    pub fn slice(&self, range: Range<usize>) -> &'a str {
        &self.text[range.start - self.base..range.end - self.base]
    }

    /// Up to `length` bytes that end at `end`.
    pub fn before(&self, end: usize, length: usize) -> &'a str {
        let text = &self.text[..end - self.base];
        &text[text.ceil_char_boundary(text.len().saturating_sub(length))..]
    }
}

/// How many bytes of the source an escape or a character takes, and what it reads as, if anything.
pub type Unit = (usize, Option<char>);

/// A way to decode a text.
pub trait Decoder: Default {
    /// Whether a unit that starts with this byte may read as something other than itself.
    fn is_special(byte: u8) -> bool;

    /// The unit that `rest` starts with, after the decoded text `before`. `None` if that depends on text that
    /// is still to come. It must not look further back than `MIN_HISTORY` bytes.
    fn unit(rest: &str, before: &str, is_complete: bool) -> Option<Unit>;
}

const MIN_HISTORY: usize = 64;

/// The decoded copy of a growing text.
///
/// It keeps no table of offsets, which could be many times the size of the text. Few texts ever need an offset
/// mapped back, so that is done by decoding again from the last point that was settled.
#[derive(Clone, Default)]
pub struct Decoded<D> {
    text: String,
    base: usize,
    /// How much of the source has been decoded.
    pub read: usize,
    settled: Position,
    decoder: std::marker::PhantomData<D>,
}

#[derive(Clone, Copy, Default)]
struct Position {
    source: usize,
    decoded: usize,
}

impl<D: Decoder> Decoded<D> {
    /// Decodes what is new in `source`, short of a unit that is not yet whole.
    pub fn extend(&mut self, source: Tail) {
        let mut rest = source.starting_at(self.read);
        self.text.reserve(rest.len());
        loop {
            let (ordinary, special) = rest.split_at(length_before(rest.as_bytes(), D::is_special));
            self.text.push_str(ordinary);
            rest = special;
            if rest.is_empty() {
                break;
            }
            let Some((length, reads_as)) = D::unit(rest, &self.text, source.is_complete) else { break };
            self.text.extend(reads_as);
            rest = &rest[length..];
        }
        self.read = source.end() - rest.len();
    }

    pub fn tail(&self, is_complete: bool) -> Tail<'_> {
        Tail { text: &self.text, base: self.base, is_complete }
    }

    /// Turns ranges of the decoded text, in order of their starts, into ranges of the source. They never cut a
    /// unit, and neither begin nor end with one that reads as nothing.
    pub fn map_back<'r>(&self, source: Tail, ranges: impl Iterator<Item = &'r mut Range<usize>>) {
        let mut at = self.settled;
        for range in ranges {
            at = self.skip_dropped(source, self.walk(source, at, range.start));
            *range = at.source..self.walk(source, at, range.end).source;
        }
    }

    /// Promises that no range will start before `offset`, and returns where that is in the source.
    pub fn settle(&mut self, source: Tail, offset: usize) -> usize {
        self.settled = match offset == self.base + self.text.len() {
            true => Position { source: self.read, decoded: offset },
            false => self.skip_dropped(source, self.walk(source, self.settled, offset)),
        };
        self.settled.source
    }

    /// Lets go of the text that lies more than `history` bytes before `offset`, which must be settled.
    pub fn forget(&mut self, offset: usize, history: usize) {
        let history = history.max(MIN_HISTORY);
        if offset - self.base > 2 * history {
            let cut = self.text.floor_char_boundary(offset - self.base - history);
            self.text.drain(..cut);
            self.text.shrink_to(4 * history.max(self.text.len()));
            self.base += cut;
        }
    }

    fn skip_dropped(&self, source: Tail, mut at: Position) -> Position {
        while let Some((length, None)) = self.unit_at(source, at) {
            at.source += length;
        }
        at
    }

    fn walk(&self, source: Tail, mut at: Position, to: usize) -> Position {
        while at.decoded < to {
            let rest = source.starting_at(at.source).as_bytes();
            // No unit reads as more bytes than it takes, so the source is at least this long.
            let (consumed, produced) = match length_before(&rest[..to - at.decoded], D::is_special) {
                0 => {
                    let (length, reads_as) = self.unit_at(source, at).expect("it was decoded before");
                    (length, reads_as.map_or(0, char::len_utf8))
                }
                ordinary => (ordinary, ordinary),
            };
            at = Position { source: at.source + consumed, decoded: at.decoded + produced };
        }
        at
    }

    /// `None` at an ordinary byte.
    fn unit_at(&self, source: Tail, at: Position) -> Option<Unit> {
        let rest = source.starting_at(at.source);
        let before = &self.text[..at.decoded - self.base];
        rest.bytes().next().filter(|byte| D::is_special(*byte)).and_then(|_| D::unit(rest, before, true))
    }
}

/// The number of bytes before the first that is `wanted`. Blocks are tested without a branch, so that the
/// compiler uses vector instructions.
#[inline]
pub fn length_before(bytes: &[u8], wanted: impl Fn(u8) -> bool) -> usize {
    const BLOCK: usize = 16;
    let is_clear = |block: &&[u8; BLOCK]| !block.iter().fold(false, |any, byte| any | wanted(*byte));
    let clear = bytes.as_chunks().0.iter().take_while(is_clear).count() * BLOCK;
    clear + bytes[clear..].iter().take_while(|byte| !wanted(**byte)).count()
}

/// The JSON escape whose backslash `rest` follows; the backslash is not counted. `Err` if it is cut short, and
/// `Ok(None)` if there is none. Half of a surrogate pair reads as U+FFFD.
pub fn json_escape(rest: &str) -> Result<Option<(usize, char)>, CutShort> {
    let reads_as = match *rest.as_bytes().first().ok_or(CutShort)? {
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        b'b' | b'f' => ' ',
        same @ (b'"' | b'\\' | b'/') => char::from(same),
        b'u' => {
            let code = hex_number(&rest[1..], 4)?;
            return Ok(code.map(|code| (5, char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER))));
        }
        _ => return Ok(None),
    };
    Ok(Some((1, reads_as)))
}

/// The text ends where more of it is needed to tell.
pub struct CutShort;

/// The value of the `digits` hex digits that `text` starts with.
pub fn hex_number(text: &str, digits: usize) -> Result<Option<u32>, CutShort> {
    let found = text.bytes().take(digits).take_while(u8::is_ascii_hexdigit).count();
    match found == digits {
        true => Ok(u32::from_str_radix(&text[..digits], 16).ok()),
        false if found == text.len() => Err(CutShort),
        false => Ok(None),
    }
}
