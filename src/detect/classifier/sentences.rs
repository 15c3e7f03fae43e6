//! A view as tokens and sentences.
//!
//! Models depend on every detail here, so a change needs a new model format version.

use std::ops::Range;

use super::{
    features::{PAIR_REACH, PAIRS, Sentence},
    lexicon::{COMPACT, Concept, Lexicon, Meaning, QUOTE, spelling},
    token::{Token, Transcript},
};
use crate::detect::normalise::{
    fold::is_unspaced,
    words::{Word, first_bytes, hash, mix, packed},
};

/// A longer sentence is cut, and counts as several. Without spaces, it may be twice as long.
const MAX_TOKENS: usize = 28;
/// From this length, a sentence is cut at its next sign, so that a long tail cannot outweigh its head.
const CLAUSE_TOKENS: usize = 12;

/// Adds a view to a transcript, and reports each sentence as it ends.
#[inline(always)]
pub fn read(
    text: &str,
    words: &[Word],
    meanings: &[Meaning],
    lexicon: &Lexicon,
    into: &mut Transcript,
    report: impl FnMut(Sentence),
) {
    let bytes = text.as_bytes();
    into.tokens.reserve(words.len());
    into.starts.reserve(words.len() / 8);
    let mut splitter = Splitter::new(into, report);
    let (mut at, mut in_phrase) = (0, false);
    for (index, (&word, &Meaning { mut concept, phrases })) in words.iter().zip(meanings).enumerate() {
        let span = word.span();
        let letters = spelling(bytes, span.clone());
        if !(span.start == at + 1 && bytes[at] == b' ') && span.start > at {
            splitter.gap(bytes, at..span.start);
        }
        if splitter.count() >= MAX_TOKENS {
            splitter.cut(span.start);
        }
        at = span.end;
        let wide =
            letters & (u128::MAX / 0xff * 0x80) != 0 || (word.len() > 16 && !bytes[span.clone()].is_ascii());
        if wide && text[span.clone()].contains(is_unspaced) {
            splitter.unspaced(text, span, lexicon);
            in_phrase = false;
            continue;
        }
        let (key, next) = (hash(letters), words.get(index + 1).unwrap_or(&word));
        if in_phrase {
            (concept, in_phrase) = (Concept::default(), false);
        } else if phrases & Meaning::phrase_bit(bytes[next.start as usize]) != 0
            && let Some(joint) = lexicon.phrase(key, hash(spelling(bytes, next.span())))
        {
            (concept, in_phrase) = (joint, true);
        }
        splitter.push(Token::new(span.start, letters, key, wide, concept));
    }
    if at < bytes.len() {
        splitter.gap(bytes, at..bytes.len());
    }
    splitter.cut(bytes.len());
}

/// Gathers a sentence's tokens first and reports them together, so that each loop is short and has few branches
/// that depend on the text.
struct Splitter<'a, F> {
    report: F,
    transcript: &'a mut Transcript,
    /// Where the sentence starts, in the text and among the tokens.
    start: usize,
    first: usize,
    concepts: [(Concept, u32); 256],
    concept_count: usize,
    signs: [u32; 64],
    sign_count: usize,
    position: u32,
    before: Token,
    /// For the next token.
    sign: u8,
}

impl<'a, F: FnMut(Sentence)> Splitter<'a, F> {
    fn new(transcript: &'a mut Transcript, report: F) -> Self {
        Self {
            report,
            start: 0,
            first: transcript.tokens.len(),
            transcript,
            concepts: [Default::default(); 256],
            concept_count: PAIRS,
            signs: [0; 64],
            sign_count: 0,
            position: PAIR_REACH,
            before: Token::default(),
            sign: b'\n',
        }
    }

    /// The sentence's tokens so far.
    #[inline]
    fn count(&self) -> usize {
        self.transcript.tokens.len() - self.first
    }

    #[inline(always)]
    fn push(&mut self, token: Token) {
        self.transcript.tokens.push(Token { sign: std::mem::take(&mut self.sign), ..token });
        self.position += 1;
        self.note(token.concept);
    }

    #[inline]
    fn note(&mut self, concept: Concept) {
        self.concepts[self.concept_count % 256] = (concept, self.position);
        self.concept_count += usize::from(concept.id != 0);
    }

    /// Signs and line breaks between words, which may end the sentence.
    fn gap(&mut self, bytes: &[u8], gap: Range<usize>) {
        let signs = &bytes[gap.clone()];
        let ends = match signs {
            // A line of a word or two is more likely a sentence broken up than one of its own.
            b"\n" => self.count() > 2,
            // Chinese and Japanese put no space after a full stop.
            [b'.' | b'!' | b'?'] => bytes.get(gap.end).is_some_and(|&byte| byte >= 0xe0),
            [_] | b", " => false,
            _ => ends_sentence(signs),
        };
        if !ends {
            let end = gap.end;
            self.signs(bytes, gap);
            self.sign = signs.trim_ascii_end().last().copied().unwrap_or(0);
            if matches!(signs, [.., b' ', b'"' | b'\'']) {
                self.note(QUOTE);
            }
            if self.count() >= CLAUSE_TOKENS && signs.len() > 1 {
                self.cut(end);
            }
            return;
        }
        // What follows the last white space opens the next sentence.
        let split = signs.iter().rposition(|&sign| sign <= b' ').map_or(gap.end, |last| gap.start + last + 1);
        self.signs(bytes, gap.start..split);
        self.cut(split);
        self.before = Token::default();
        self.position += PAIR_REACH;
        self.signs(bytes, split..gap.end);
        self.sign = if signs.contains(&b'\n') {
            b'\n'
        } else if signs[0] == b'?' {
            b'?'
        } else {
            b'.'
        };
    }

    #[inline]
    fn signs(&mut self, bytes: &[u8], span: Range<usize>) {
        let signs = packed(bytes, span.start..span.end.min(span.start + 3)) as u32;
        self.signs[self.sign_count % 64] = signs;
        self.sign_count += usize::from(signs > u32::from(b' '));
    }

    /// Text without spaces: a token is an entry of the lexicon, a run of Latin letters, or one character.
    fn unspaced(&mut self, text: &str, mut span: Range<usize>, lexicon: &Lexicon) {
        let mut before = 0;
        while let Some(first) = text[span.clone()].chars().next() {
            if self.count() >= 2 * MAX_TOKENS {
                self.cut(span.start);
            }
            let letters = spelling(text.as_bytes(), span.clone());
            let compact = COMPACT.contains(&first);
            let (concept, len) = if first.is_ascii() {
                let len = text[span.clone()].bytes().take_while(u8::is_ascii).count();
                let word = first_bytes(letters, len.min(16));
                (lexicon.look_up(word).concept, len)
            } else {
                let one_letter = if compact { 2 } else { first.len_utf8() };
                lexicon.stem(letters).unwrap_or((Concept::default(), one_letter))
            };
            let word = first_bytes(letters, len.min(16));
            let mut token = Token::new(span.start, word, hash(word), true, concept);
            // Thai has letters, not syllables: one alone says nothing.
            if concept.id == 0 && ('\u{e00}'..'\u{3000}').contains(&first) {
                token.stem = mix(word as u64, std::mem::replace(&mut before, word as u64)) as u32;
            }
            // Two characters make about a word.
            self.position -= u32::from(concept.id == 0 && self.count() % 2 == 1);
            self.push(token);
            let bytes = if compact { 3 * (len - 1) } else { len };
            span.start = text.ceil_char_boundary(span.start + bytes).min(span.end);
        }
    }

    /// Passes on the sentence so far.
    fn cut(&mut self, end: usize) {
        let tokens = &self.transcript.tokens[self.first..];
        if end > self.start {
            self.transcript.starts.push(self.first as u32);
            let (concepts, signs) =
                (&self.concepts[..self.concept_count], &self.signs[..self.sign_count.min(64)]);
            (self.report)(Sentence { span: self.start..end, tokens, before: self.before, concepts, signs });
        }
        self.before = tokens.last().copied().unwrap_or(self.before);
        self.concepts.copy_within(self.concept_count - PAIRS..self.concept_count, 0);
        (self.start, self.first) = (end, self.transcript.tokens.len());
        (self.concept_count, self.sign_count) = (PAIRS, 0);
    }
}

/// Whether signs hold a line break or a full stop, or lie between two JSON strings or two tags.
fn ends_sentence(signs: &[u8]) -> bool {
    const LINE: u8 = 1;
    const STOP: u8 = 2;
    const SPACE: u8 = 4;
    const COMMA: u8 = 8;
    const OPENS: u8 = 16;
    const CLOSES: u8 = 32;
    const QUOTES: u8 = 64;
    static KINDS: [u8; 256] = {
        let (mut kinds, mut byte) = ([0; 256], 0_u8);
        while byte < 128 {
            kinds[byte as usize] = match byte {
                b'\n' => LINE,
                b'.' | b'!' | b'?' => STOP,
                b' ' => SPACE,
                b',' | b':' => COMMA,
                b'<' => OPENS,
                b'>' => CLOSES,
                b'"' | b'\'' => QUOTES,
                _ => 0,
            };
            byte += 1;
        }
        kinds
    };
    let kinds = signs.iter().map(|&sign| KINDS[usize::from(sign)]);
    let (once, twice) = kinds.fold((0, 0), |(once, twice), kind| (once | kind, twice | (once & kind)));
    let has = |kinds: u8| once & kinds != 0;
    has(LINE)
        | (has(STOP) & has(SPACE | OPENS | QUOTES))
        | (has(COMMA) & (twice & QUOTES != 0))
        | (has(OPENS) & has(CLOSES))
}
