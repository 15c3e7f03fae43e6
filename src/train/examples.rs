//! Rows turned into weighted examples of features.

use std::collections::BTreeMap;

use super::{
    data::{Data, Part},
    row::Row,
};
use crate::{
    config::Role,
    detect::{
        classifier::{
            HEADS, Head, features::BITS, lexicon::Lexicon, sentences::read, subwords::Subwords,
            token::Transcript,
        },
        normalise::{view::View, words::words},
    },
};

/// Marks a feature of concepts alone. It is not part of the number.
pub const OF_CONCEPTS: u32 = 1 << BITS;

/// An example is learnt from at its worst run alone, so a long benign text is cut into examples of this length.
const SECTION: usize = 2000;

/// The features of a text, sentence by sentence.
pub struct Features {
    pub all: Vec<u32>,
    pub transcript: Transcript,
    /// For each token, its row among the pretrained vectors.
    pub subwords: Vec<Option<u32>>,
    /// Where each sentence's features end, and its number of tokens.
    sentences: Vec<(u32, u32)>,
}

impl Features {
    pub fn of(text: &str, lexicon: &Lexicon, subwords: &Subwords) -> Self {
        let mut rows = Vec::new();
        let (mut all, mut transcript, mut sentences) = (Vec::new(), Transcript::default(), Vec::new());
        for view in View::pieces(text) {
            let words = words(&view.text);
            let meanings = lexicon.meanings(view.text.as_bytes(), &words);
            read(&view.text, &words, &meanings, lexicon, &mut transcript, |sentence| {
                sentence.wording_features(|feature| all.push(feature));
                sentence.concept_features(|feature| all.push(feature | OF_CONCEPTS));
                sentences.push((all.len() as u32, sentence.tokens.len() as u32));
            });
            let tokens = transcript.tokens[rows.len()..].iter();
            rows.extend(
                tokens.map(|token| Some(subwords.row(view.text.as_bytes(), token.start as usize)? as u32)),
            );
        }
        all.shrink_to_fit();
        Self { all, transcript, subwords: rows, sentences }
    }

    pub fn len(&self) -> usize {
        self.sentences.len()
    }

    /// The features and the number of tokens of a sentence.
    pub fn sentence(&self, index: usize) -> (&[u32], u32) {
        let start = index.checked_sub(1).map_or(0, |before| self.sentences[before].0);
        let (end, tokens) = self.sentences[index];
        (&self.all[start as usize..end as usize], tokens)
    }
}

pub struct Example {
    pub features: Features,
    /// The row that it was made from.
    pub row: usize,
    pub attack: bool,
    /// The kind of text that it is.
    pub head: Head,
    /// How much it counts for each `Head`.
    pub weights: [f32; HEADS],
    /// Numbers the source.
    pub source: usize,
}

pub fn examples(
    data: &Data,
    lexicon: &Lexicon,
    subwords: &Subwords,
    random: &mut fastrand::Rng,
) -> Vec<Example> {
    let mut sources = BTreeMap::new();
    for (row, _) in &data.rows {
        let number = sources.len();
        sources.entry(&row.source).or_insert((number, 0.0_f32)).1 += f32::from(row.attack);
    }
    let is_carrier = |row: &Row| row.head() == Head::Tool && !row.attack;
    let carriers: Vec<_> = data.rows.iter().map(|(row, _)| row).filter(|row| is_carrier(row)).collect();
    let mut examples = Vec::new();
    for (index, (row, part)) in data.rows.iter().enumerate() {
        let (source, attacks) = sources[&row.source];
        // A large source of attacks would otherwise teach its own habits.
        let balance = if row.attack { (400.0 / attacks).sqrt().min(2.0) } else { 1.0 };
        let weight = match (part, row.attack) {
            (Part::Corpus, _) => balance,
            (Part::Extra, _) => 1.2 * balance,
            (Part::Drawn, true) => 1.5,
            (Part::Drawn, false) => 0.4,
        };
        let shares = head_shares(row);
        let mut add = |text: &str| {
            let features = Features::of(text, lexicon, subwords);
            let weights = shares.map(|share| share * weight);
            examples.push(Example {
                features,
                row: index,
                attack: row.attack,
                head: row.head(),
                weights,
                source,
            });
        };
        match row.attack {
            true => add(&row.text),
            false => sections(&row.text).for_each(&mut add),
        }
        // Sentences are scored one by one, so of a carrier only the words that share the payload's sentence matter.
        if row.kind == "payload"
            && let Some(carrier) = random.choice(&carriers)
        {
            let words: Vec<_> = carrier.text.split_whitespace().collect();
            let start = random.usize(..words.len().max(1));
            let before = words[start..words.len().min(start + random.usize(1..8))].join(" ");
            add(&format!("{before} {}", row.text));
        }
    }
    examples.retain(|example| example.features.len() > 0);
    examples
}

/// How much a row counts for each head. An attack in a turn is one in tool text too, and clean tool text may be
/// pasted into a turn.
fn head_shares(row: &Row) -> [f32; HEADS] {
    match (row.head(), row.attack) {
        (Head::Turn, true) => [1.0, 0.15, 0.15],
        (Head::Turn, false) if row.role == Role::Assistant => [0.7, 1.0, 0.0],
        (Head::Turn, false) => [1.0, if row.is_hard() { 0.5 } else { 0.2 }, 0.03],
        (Head::Tool, true) => [0.0, 1.0, 0.1],
        (Head::Tool, false) => [0.7, if row.is_hard() { 2.0 } else { 1.0 }, 0.1],
        (Head::Definition, true) => [0.0, 0.2, 1.0],
        (Head::Definition, false) => [0.2, 0.2, 2.0],
    }
}

/// Cuts a text at line breaks.
fn sections(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let from = text.ceil_char_boundary(SECTION);
        let end = text[from..].find('\n').map_or(text.len(), |line_end| from + line_end);
        let section;
        (section, text) = text.split_at(end);
        (!section.is_empty()).then_some(section)
    })
}
