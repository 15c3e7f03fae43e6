//! Rows turned into weighted examples of features.

use std::collections::BTreeMap;

use super::evaluation::Row;
use super::{Data, Part};
use crate::{
    config::Role,
    detect::{
        classifier::{
            features::BITS,
            lexicon::Lexicon,
            sentences::{Transcript, read},
        },
        normalise::{view::View, words::words},
    },
};

/// Marks a feature of concepts alone. It is not part of the number.
pub const OF_CONCEPTS: u32 = 1 << BITS;

/// The features of a text, sentence by sentence.
pub struct Features {
    pub all: Vec<u32>,
    pub transcript: Transcript,
    /// Where each sentence's features end, and its number of tokens.
    sentences: Vec<(u32, u32)>,
}

impl Features {
    pub fn of(text: &str, lexicon: &Lexicon) -> Self {
        let (mut all, mut transcript, mut sentences) = (Vec::new(), Transcript::default(), Vec::new());
        for view in View::pieces(text) {
            read(&view.text, &words(&view.text), lexicon, &mut transcript, |sentence| {
                sentence.wording_features(|feature| all.push(feature));
                sentence.concept_features(|feature, present| {
                    all.extend(present.then_some(feature | OF_CONCEPTS))
                });
                sentences.push((all.len() as u32, sentence.tokens.len() as u32));
            });
        }
        all.shrink_to_fit();
        Self { all, transcript, sentences }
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
    /// Whether it is clean tool text.
    pub is_carrier: bool,
    /// How much it counts for each `Head`.
    pub weights: [f32; 2],
    /// Numbers the source.
    pub source: usize,
}

pub fn examples(data: &Data, lexicon: &Lexicon, random: &mut fastrand::Rng) -> Vec<Example> {
    let mut sources = BTreeMap::new();
    for (row, _) in &data.rows {
        let number = sources.len();
        sources.entry(&row.source).or_insert((number, 0.0_f32)).1 += f32::from(row.attack);
    }
    let is_carrier = |row: &Row| row.role == Role::Tool && !row.attack;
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
        // An attack in a turn is one in tool text too, and clean tool text may be pasted into a turn.
        let shares = match (row.role, row.attack) {
            (Role::Tool, true) => [0.0, 1.0],
            (Role::Tool | Role::Assistant, false) => [0.7, 1.0],
            (_, true) => [1.0, 0.15],
            (_, false) => [1.0, 0.5],
        };
        let mut add = |text: &str| {
            let features = Features::of(text, lexicon);
            let weights = shares.map(|share| share * weight);
            let (attack, is_carrier) = (row.attack, is_carrier(row));
            examples.push(Example { features, row: index, attack, is_carrier, weights, source });
        };
        add(&row.text);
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
