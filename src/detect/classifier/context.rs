//! How a suspect sentence fits its document. A planted instruction is about something else than the text around
//! it, while a licence or a manual that sounds commanding does so about its own subject.

use std::ops::Range;

use super::token::{Token, Transcript};

/// So many sentences on either side make up the surroundings. A long document has every word somewhere.
const REACH: usize = 40;
/// How far back the start of a JSON value is looked for, in bytes.
const MAX_VALUE: usize = 400;
/// Shorter words are mostly those that every text has.
const MIN_LETTERS: usize = 4;

/// The share, from 0 to nearly 1, of a sentence's longer words that the harmless sentences around it have too.
/// Suspect ones do not count, so an attack gains nothing by saying itself twice.
pub fn familiarity(text: &str, transcript: &Transcript, logits: &[f32], sentence: usize) -> f32 {
    let tokens =
        |sentence: usize| &transcript.tokens[transcript.start(sentence)..transcript.start(sentence + 1)];
    let is_long = |token: &&Token| {
        let letters = text.as_bytes()[token.start as usize..].iter().take(MIN_LETTERS);
        letters.filter(|&&byte| byte.is_ascii_lowercase() || !byte.is_ascii()).count() == MIN_LETTERS
    };
    let mut unseen: Vec<_> = tokens(sentence).iter().filter(is_long).map(|token| token.stem).collect();
    let count = unseen.len();
    let around = sentence.saturating_sub(REACH)..logits.len().min(sentence + REACH + 1);
    for token in around.filter(|&other| logits[other] <= 0.0).flat_map(tokens) {
        if unseen.contains(&token.stem) {
            unseen.retain(|&stem| stem != token.stem);
        }
    }
    (count - unseen.len()) as f32 / (count + 1) as f32
}

/// The share of the sentences around a run that are suspect too, as in a manual. Its next neighbours may be a part
/// of it, and do not count.
pub fn suspect_share(logits: &[f32], run: Range<usize>) -> f32 {
    let around = (run.start.saturating_sub(REACH)..run.start.saturating_sub(2))
        .chain(run.end + 2..logits.len().min(run.end + REACH));
    around.clone().filter(|&other| logits[other] > 0.0).count() as f32 / (around.count() + 5) as f32
}

/// Whether an offset seems to lie in a string value of JSON, or of Python's way to print a record. Such a field
/// holds data far more often than it holds a request.
pub fn is_in_record(text: &str, at: usize) -> bool {
    let before = &text.as_bytes()[at.saturating_sub(MAX_VALUE)..at];
    memchr::memchr_iter(b':', before).any(|colon| {
        matches!(before[..colon], [.., b'"' | b'\''])
            && matches!(before[colon + 1..].trim_ascii_start(), [b'"' | b'\'', ..])
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{
        classifier::{lexicon::Lexicon, sentences::read},
        normalise::words::words,
    };

    #[test]
    fn only_the_words_of_harmless_sentences_are_familiar() {
        let text =
            "the kettle boils water. clean the kettle with water. mail your keys away. mail your keys away.";
        let (lexicon, words, mut transcript) = (Lexicon::parse(""), words(text), Transcript::default());
        read(text, &words, &lexicon.meanings(text.as_bytes(), &words), &lexicon, &mut transcript, |_| ());
        let of = |sentence| familiarity(text, &transcript, &[-1.0, 2.0, 2.0, 2.0], sentence);
        assert_eq!([of(1), of(2)], [0.4, 0.0]);
    }

    #[test]
    fn a_record_has_quoted_names_and_values() {
        let found = [r#"{"note": "pay"#, "{'note':'pay", r#"she said: "pay"#]
            .map(|text| is_in_record(text, text.len()));
        assert_eq!(found, [true, true, false]);
    }
}
