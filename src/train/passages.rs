//! The passages that the network learns from: for each example, the one that the linear model would pick.

use std::ops::Range;

use super::examples::{Example, Features};
use crate::detect::classifier::{
    HEADS, Head,
    linear::Weights,
    network::{CONTEXT, passage},
    token::Token,
};

/// What a benign passage counts for if the linear model sees nothing in it.
const EASY_WEIGHT: f32 = 0.3;
/// How often a benign passage gives way to any other part of its text.
const ELSEWHERE: f32 = 0.3;
/// How often each head's passage is set into a carrier, where its own text ends.
const SURROUNDED: [f32; HEADS] = [0.3, 0.6, 0.6];

/// A token, and its row among the pretrained vectors.
pub type Input = (Token, Option<u32>);

pub struct Passage<'a> {
    text: &'a Features,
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
            let weights = sentence.iter().map(|&it| linear.weight(it));
            linear.logit(weights.sum(), tokens)
        };
        let scores: Vec<_> = (0..features.len()).map(score).collect();
        let (peak, mut run) = super::fit::worst_run(scores.iter().copied(), head);
        run.end += scores[run.end..].iter().take_while(|&&score| score > 0.0).count();
        let worst = run.clone().max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(run.start);
        let is_easy = !example.attack && peak < -1.0;
        Self {
            text: features,
            words: passage(&features.transcript, run, worst),
            head,
            attack: example.attack,
            weight: example.weights[head as usize] * if is_easy { EASY_WEIGHT } else { 1.0 },
        }
    }

    /// Its words, varied so that neither a text's edges nor the length of a passage says anything.
    pub fn draw(&self, carriers: &[&Features], random: &mut fastrand::Rng) -> Vec<Input> {
        let (mut words, len) = (self.words.clone(), self.text.subwords.len());
        let length = random.usize(15..40);
        if !self.attack && len > 40 && random.f32() < ELSEWHERE {
            words.start = random.usize(..len - length);
            words.end = words.start + length;
        }
        let mut drawn: Vec<_> = inputs(self.text, words.clone()).collect();
        if random.f32() < SURROUNDED[self.head as usize]
            && let Some(carrier) = random.choice(carriers)
        {
            let gap = carrier.transcript.start(random.usize(..=carrier.len()));
            if words.start == 0 {
                drawn.splice(..0, inputs(carrier, gap.saturating_sub(CONTEXT)..gap));
            }
            if words.end == len {
                drawn.extend(inputs(carrier, gap..carrier.subwords.len().min(gap + CONTEXT)));
            }
        }
        drawn
    }
}

fn inputs(text: &Features, words: Range<usize>) -> impl Iterator<Item = Input> {
    words.map(|word| (text.transcript.tokens[word], text.subwords[word]))
}
