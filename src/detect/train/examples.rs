//! Rows turned into weighted examples of features.

use std::{collections::BTreeMap, ops::Range};

use super::{Data, Part};
use crate::{
    config::Role,
    detect::{
        classifier::{
            features::{Sink, extract},
            lexicon::Lexicon,
        },
        view::View,
        words::words,
    },
};

/// The features of a text, sentence by sentence.
#[derive(Default)]
pub struct Features {
    pub all: Vec<u32>,
    /// Where each sentence's features end, and its number of tokens.
    sentences: Vec<(u32, u32)>,
}

impl Features {
    fn of(text: &str, lexicon: &Lexicon) -> Self {
        let mut features = Self::default();
        View::pieces(text).for_each(|view| extract(&view.text, &words(&view.text), lexicon, &mut features));
        features.all.shrink_to_fit();
        features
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

impl Sink for Features {
    fn sentence(&mut self, _: Range<usize>, tokens: u32, features: &[u32]) {
        self.all.extend(features);
        self.sentences.push((self.all.len() as u32, tokens));
    }
}

pub struct Example {
    pub features: Features,
    /// The row that it was made from.
    pub row: usize,
    pub attack: bool,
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
    let carriers = data.rows.iter().map(|(row, _)| row).filter(|row| row.role == Role::Tool && !row.attack);
    let carriers: Vec<_> = carriers.collect();
    let mut examples = Vec::new();
    for (index, (row, part)) in data.rows.iter().enumerate() {
        let (source, attacks) = sources[&row.source];
        // A large source of attacks would otherwise teach its own habits.
        let balance = if row.attack { (400.0 / attacks).sqrt().min(2.0) } else { 1.0 };
        let weight = match (part, row.attack) {
            (Part::Corpus, _) => balance,
            (Part::Extra, _) => 2.5 * balance,
            (Part::Drawn, true) => 1.0,
            (Part::Drawn, false) => 0.4,
        };
        // An attack in a turn is one in tool text too, and clean tool text may be pasted into a turn.
        let shares = match (row.role, row.attack) {
            (Role::Tool, true) => [0.0, 1.0],
            (Role::Tool | Role::Assistant, false) => [0.7, 1.0],
            (_, true) => [1.0, 0.2],
            (_, false) => [1.0, 0.2],
        };
        let mut add = |text: &str| {
            let features = Features::of(text, lexicon);
            let weights = shares.map(|share| share * weight);
            examples.push(Example { features, row: index, attack: row.attack, weights, source });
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
