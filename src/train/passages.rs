//! The passages that the network learns from: for each example, the one that the linear model would pick.

use std::ops::Range;

use super::examples::{Example, Features};
use crate::detect::classifier::{
    FEATURES, Head, Weights,
    network::{CONTEXT, passage},
    sentences::Token,
};

/// What a benign passage counts for if the linear model sees nothing in it.
const EASY_WEIGHT: f32 = 0.3;
/// How often a benign passage gives way to any other part of its text.
const ELSEWHERE: f32 = 0.3;
/// How often each head's passage is set into clean tool text, where its own text ends.
const SURROUNDED: [f32; 2] = [0.3, 0.6];

pub struct Passage<'a> {
    text: &'a [Token],
    words: Range<usize>,
    pub head: Head,
    pub attack: bool,
    pub weight: f32,
}

impl<'a> Passage<'a> {
    pub fn of(example: &'a Example, head: Head, linear: &Weights) -> Self {
        let features = &example.features;
        let score = |index| {
            let (sentence, tokens) = features.sentence(index);
            let weights = sentence.iter().map(|&it| i32::from(linear.bytes[it as usize % FEATURES] as i8));
            linear.logit(weights.sum(), tokens)
        };
        let scores: Vec<_> = (0..features.len()).map(score).collect();
        let (peak, mut run) = super::fit::worst_run(scores.iter().copied(), head);
        run.end += scores[run.end..].iter().take_while(|&&score| score > 0.0).count();
        let worst = run.clone().max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(run.start);
        let is_easy = !example.attack && peak < -1.0;
        Self {
            text: &features.transcript.tokens,
            words: passage(&features.transcript, run, worst),
            head,
            attack: example.attack,
            weight: example.weights[head as usize] * if is_easy { EASY_WEIGHT } else { 1.0 },
        }
    }

    /// Its words, varied so that neither a text's edges nor the length of a passage says anything.
    pub fn draw(&self, carriers: &[&Features], random: &mut fastrand::Rng) -> Vec<Token> {
        let mut words = self.words.clone();
        let length = random.usize(15..40);
        if !self.attack && self.text.len() > 40 && random.f32() < ELSEWHERE {
            words.start = random.usize(..self.text.len() - length);
            words.end = words.start + length;
        }
        let (mut before, mut after): (&[_], &[_]) = (&[], &[]);
        if random.f32() < SURROUNDED[self.head as usize]
            && let Some(carrier) = random.choice(carriers)
        {
            let text = &carrier.transcript;
            (before, after) = text.tokens.split_at(text.start(random.usize(..=carrier.len())));
        }
        let context = |is_edge: bool| if is_edge { CONTEXT } else { 0 };
        let before = &before[before.len().saturating_sub(context(words.start == 0))..];
        let after = &after[..after.len().min(context(words.end == self.text.len()))];
        [before, &self.text[words], after].concat()
    }
}
