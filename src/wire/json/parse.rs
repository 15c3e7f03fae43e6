//! The JSON grammar, with bounds on depth and size.

use std::{collections::HashSet, ops::Range};

use super::{Json, Kind, Node, Value};

const MAX_DEPTH: usize = 128;
/// A node takes 16 bytes, however short its value. This is room for 100,000 messages of 20 values.
const MAX_VALUES: usize = 2_000_000;

/// Why a text is not acceptable JSON.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum JsonError {
    #[error("invalid JSON at byte {at}: expected {expected}")]
    Syntax { at: usize, expected: &'static str },
    #[error("duplicate JSON key {0:?}")]
    DuplicateKey(String),
    #[error("JSON nesting depth is over the limit of {MAX_DEPTH}")]
    TooDeep,
    #[error("JSON has more than {MAX_VALUES} keys and values")]
    TooLarge,
}

/// With `wanted`, only the leaves that touch those ranges are kept.
pub(super) fn parse<'a>(
    text: &'a str,
    strict: bool,
    wanted: Option<&[Range<usize>]>,
) -> Result<Json<'a>, JsonError> {
    if u32::try_from(text.len()).is_err() {
        return Err(JsonError::TooLarge);
    }
    let at = if text.starts_with('\u{feff}') { 3 } else { 0 };
    let mut parser = Parser { text, at, strict, wanted, nodes: Vec::with_capacity(64) };
    parser.value(0)?;
    match parser.peek() {
        None => Ok(Json { text, nodes: parser.nodes }),
        Some(_) => Err(parser.expected("the end of the text")),
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    strict: bool,
    wanted: Option<&'a [Range<usize>]>,
    nodes: Vec<Node>,
}

impl Parser<'_> {
    fn value(&mut self, depth: usize) -> Result<(), JsonError> {
        if self.nodes.len() >= MAX_VALUES {
            return Err(JsonError::TooLarge);
        }
        match self.peek() {
            Some(b'"') => self.string(),
            Some(b'{') => self.container(Kind::Object, b'}', depth),
            Some(b'[') => self.container(Kind::Array, b']', depth),
            _ => self.scalar(),
        }
    }

    fn container(&mut self, kind: Kind, close: u8, depth: usize) -> Result<(), JsonError> {
        if depth >= MAX_DEPTH {
            return Err(JsonError::TooDeep);
        }
        let index = self.nodes.len();
        self.push(kind, self.at);
        self.at += 1;
        let mut more = !self.eat(close);
        while more {
            if kind == Kind::Object {
                if self.peek() != Some(b'"') {
                    return Err(self.expected("a key in double quotes"));
                }
                self.string()?;
                if !self.eat(b':') {
                    return Err(self.expected("a colon"));
                }
            }
            self.value(depth + 1)?;
            more = self.eat(b',');
            if !more && !self.eat(close) {
                return Err(self.expected("a comma or a closing bracket"));
            }
        }
        if self.wanted.is_some() {
            return Ok(());
        }
        self.nodes[index] = Node { end: self.at as u32, next: self.nodes.len() as u32, ..self.nodes[index] };
        if self.strict && kind == Kind::Object { self.check_keys(index) } else { Ok(()) }
    }

    fn check_keys(&self, index: usize) -> Result<(), JsonError> {
        let object = Value { text: self.text, nodes: &self.nodes, index };
        let keys = || object.members().map(|(key, _)| key);
        let short_and_plain = object
            .entries()
            .enumerate()
            .all(|(nth, (key, _))| nth < 8 && key.node().kind == Kind::PlainString);
        let duplicate = if short_and_plain {
            keys()
                .enumerate()
                .find(|(nth, key)| keys().take(*nth).any(|earlier| earlier == *key))
                .map(|(_, key)| key)
        } else {
            let mut seen = HashSet::new();
            keys().find(|key| !seen.insert(key.clone()))
        };
        duplicate.map_or(Ok(()), |key| Err(JsonError::DuplicateKey(key.chars().take(64).collect())))
    }

    #[inline(always)]
    fn string(&mut self) -> Result<(), JsonError> {
        let (bytes, start, mut kind) = (self.text.as_bytes(), self.at, Kind::PlainString);
        self.at += 1;
        loop {
            // A string with an escape or of some length is probably long, and is crossed in wider steps.
            let limit = bytes.len().min(self.at + if kind == Kind::PlainString { 64 } else { 0 });
            self.at += plain_run(&bytes[self.at..limit]);
            if self.at == limit {
                self.at += long_plain_run(&bytes[self.at..]);
            }
            match &bytes[self.at..] {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => self.at += 2,
                [b'\\', b'u', a, b, c, d, ..]
                    if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) =>
                {
                    self.at += 6;
                }
                [b'\\', ..] => return Err(self.expected("a valid escape")),
                [_, ..] => return Err(self.expected("an escape in place of a control character")),
                [] => return Err(self.expected("a closing quote")),
            }
            kind = Kind::EscapedString;
        }
        self.at += 1;
        self.push(kind, start);
        Ok(())
    }

    fn scalar(&mut self) -> Result<(), JsonError> {
        let (start, rest) = (self.at, &self.text.as_bytes()[self.at..]);
        let (kind, length) = match rest {
            [b'n', b'u', b'l', b'l', ..] | [b't', b'r', b'u', b'e', ..] => (Kind::Literal, 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Kind::Literal, 5),
            _ => {
                let python = || {
                    ["NaN", "Infinity", "-Infinity"]
                        .into_iter()
                        .find(|word| rest.starts_with(word.as_bytes()))
                };
                let length = number_length(rest).or_else(|| python().filter(|_| !self.strict).map(str::len));
                (Kind::Number, length.ok_or_else(|| self.expected("a value"))?)
            }
        };
        self.at += length;
        self.push(kind, start);
        Ok(())
    }

    #[inline]
    fn push(&mut self, kind: Kind, start: usize) {
        if let Some(wanted) = &mut self.wanted {
            *wanted = &wanted[wanted.iter().take_while(|range| range.end <= start).count()..];
            if matches!(kind, Kind::Object | Kind::Array)
                || wanted.first().is_none_or(|range| range.start >= self.at)
            {
                return;
            }
        }
        let next = self.nodes.len() as u32 + 1;
        self.nodes.push(Node { start: start as u32, end: self.at as u32, next, kind });
    }

    /// The next byte after any white space.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(b' ' | b'\t' | b'\n' | b'\r') => self.at += 1,
                other => return other.copied(),
            }
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[cold]
    fn expected(&self, expected: &'static str) -> JsonError {
        JsonError::Syntax { at: self.at, expected }
    }
}

/// How many bytes come before a quote, backslash or control character, tested eight at a time.
#[inline]
fn plain_run(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // Sets a byte's top bit if it is below `limit`. Bytes after the first hit may be wrong; none is read.
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let hits = below(word, 0x20) | below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1);
        if hits & (ONES << 7) != 0 {
            return index * 8 + (hits & (ONES << 7)).trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|byte| !matches!(byte, 0..0x20 | b'"' | b'\\')).count()
}

/// The same for long strings: the test of a whole block has no early exit, so it compiles to vector code.
fn long_plain_run(bytes: &[u8]) -> usize {
    let is_special = |byte: &u8| (*byte < 0x20) | (*byte == b'"') | (*byte == b'\\');
    let is_plain = |block: &&[u8; 32]| !block.iter().fold(false, |found, byte| found | is_special(byte));
    let whole = bytes.as_chunks().0.iter().take_while(is_plain).count() * 32;
    whole + plain_run(&bytes[whole..])
}

fn number_length(bytes: &[u8]) -> Option<usize> {
    let digits = |from: usize| {
        let count = bytes.get(from..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(from + count)
    };
    let first = usize::from(bytes.first() == Some(&b'-'));
    let mut end = if bytes.get(first) == Some(&b'0') { first + 1 } else { digits(first)? };
    if bytes.get(end) == Some(&b'.') {
        end = digits(end + 1)?;
    }
    if matches!(bytes.get(end), Some(b'e' | b'E')) {
        end = digits(end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_serde_json_on_mutated_documents() {
        let seed =
            r#"{"a":[1,-0.5e+3,true,null,false],"long string here":"x\n\u00e9é\\","c":{"d":[]}, "e":{}}"#;
        let mut random = fastrand::Rng::with_seed(1);
        let (mut valid, mut invalid) = (0, 0);
        for _ in 0..20_000 {
            let mut chars: Vec<char> = seed.chars().collect();
            let at = random.usize(..chars.len());
            match random
                .choice("{}[]\",:\\ 01.e-u\n\u{1}".chars().map(Some).chain([None]).collect::<Vec<_>>())
            {
                Some(Some(c)) if random.bool() => chars.insert(at, c),
                Some(Some(c)) => chars[at] = c,
                _ => drop(chars.remove(at)),
            }
            let text: String = chars.into_iter().collect();
            let expected = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
            assert_eq!(Json::lenient(&text).is_ok(), expected, "{text}");
            *if expected { &mut valid } else { &mut invalid } += 1;
        }
        assert!(valid > 1000 && invalid > 1000);
    }

    #[test]
    fn duplicate_keys_are_refused_however_they_are_spelled() {
        let many: String = (0..20).map(|n| format!("\"k{n}\":0,")).collect();
        for text in [r#"{"a":1,"a":2}"#, r#"[{"a":1,"\u0061":2}]"#, &format!("{{\"a\":0,{many}\"a\":0}}")] {
            assert_eq!(Json::strict(text).err(), Some(JsonError::DuplicateKey("a".into())));
        }
        assert!(Json::strict(r#"{"a":{"a":1},"A":2}"#).is_ok());
    }

    #[test]
    fn depth_and_size_are_bounded() {
        let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
        assert!(Json::strict(&nested(MAX_DEPTH)).is_ok());
        assert_eq!(Json::strict(&nested(MAX_DEPTH + 1)).err(), Some(JsonError::TooDeep));
        assert_eq!(Json::strict(&format!("[{}0]", "0,".repeat(MAX_VALUES))).err(), Some(JsonError::TooLarge));
    }

    #[test]
    fn only_replies_may_hold_infinity() {
        assert!(Json::lenient("[-Infinity,NaN]").is_ok());
        assert!(Json::strict("[-Infinity]").is_err());
    }
}
