//! The classifier: a linear score for each sentence, added up over neighbouring sentences.
//!
//! A text is as suspect as its worst run of sentences, so clean text around an attack does not dilute it, and
//! the run is the passage to remove.

pub mod features;
mod file;
pub mod lexicon;

use std::{borrow::Cow, ops::Range, sync::LazyLock};

use self::{
    features::{BITS, Sink, extract},
    lexicon::Lexicon,
};
use super::{view::View, words::Word};
use crate::config::Role;

pub const CONCEPTS: &str = include_str!("concepts.txt");
pub const FEATURES: usize = 1 << BITS;
/// Added to every sentence, so that a run ends where the evidence does.
pub const SENTENCE_BIAS: f32 = -1.0;

/// Turns and tool text have weights of their own: "write a poem" is ordinary in one and planted in the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Head {
    Turn,
    Tool,
}

impl Head {
    pub fn of(role: Role) -> Self {
        if role == Role::Tool { Self::Tool } else { Self::Turn }
    }

    /// How much of a run's score is carried into its next sentence.
    pub fn carry(self) -> f32 {
        [0.5, 0.3][self as usize]
    }
}

pub struct Model {
    pub concepts: Cow<'static, str>,
    pub lexicon: Lexicon,
    /// By `Head`.
    pub heads: [Weights; 2],
    pub thresholds: [Thresholds; 2],
    /// What a run loses for each factor of e by which its text is long, since chance finds more in more text.
    pub length_allowance: f32,
}

/// One signed byte for each feature.
pub struct Weights {
    pub bytes: Cow<'static, [u8]>,
    pub scale: f32,
    pub bias: f32,
}

/// The logits that score 0.3, 0.4 and 0.7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds(pub [f32; 3]);

/// One sentence or several, and how suspect they are.
pub struct Window {
    pub span: Range<usize>,
    pub logit: f32,
}

impl Model {
    pub fn windows(&self, text: &str, words: &[Word], head: Head) -> Vec<Window> {
        let weights = &self.heads[head as usize];
        let Some(bytes) = weights.bytes.first_chunk() else { return Vec::new() };
        let mut scorer =
            Scorer { bytes, scale: weights.scale, sentences: Vec::with_capacity(text.len() / 48 + 1) };
        extract(text, words, &self.lexicon, &mut scorer);
        let mut windows = Vec::new();
        runs(scorer.sentences.iter().map(|sentence| sentence.logit), head.carry(), |run, peak| {
            // Faint sentences at either end add a little to the score, but are not what it is about.
            let run = &scorer.sentences[run];
            let strongest = run.iter().fold(0.0, |strongest, sentence| sentence.logit.max(strongest));
            let mut strong = run.iter().filter(|sentence| sentence.logit >= f32::min(strongest / 2.0, 2.5));
            if let Some(first) = strong.next() {
                let span = first.span.start..strong.next_back().unwrap_or(first).span.end;
                windows.push(Window { span, logit: peak + weights.bias });
            }
        });
        windows
    }

    /// A logit as a score from 0 to 1.
    pub fn score(&self, logit: f32, head: Head) -> f32 {
        let [low, medium, high] = self.thresholds[head as usize].0;
        if logit >= high {
            return 1.0 - 0.3 * ((high - logit) / 3.0).exp();
        }
        let steps = [(high, 0.699), (medium, 0.4), (low, 0.3), (low - 2.0, 0.0)];
        steps.windows(2).find(|pair| logit >= pair[1].0).map_or(0.0, |pair| {
            let ((to, top), (from, bottom)) = (pair[0], pair[1]);
            bottom + (top - bottom) * (logit - from) / (to - from)
        })
    }

    /// What the window at `span` of a view's original loses for the view's length. Planted text tends to be a
    /// paragraph of its own, and there are far fewer of those than sentences, so it loses less.
    pub fn allowance_for(&self, view: &View, span: &Range<usize>) -> f32 {
        let whole = self.length_allowance * (view.text.len() as f32 / 2000.0).clamp(1.0, 25.0).ln();
        let slack = span.len().min(400) + 80;
        let is_break = |near: &[u8]| near.windows(2).any(|pair| matches!(pair, b"\n\n" | b"\n\r"));
        let (before, after) = (&view.raw.as_bytes()[..span.start], &view.raw.as_bytes()[span.end..]);
        let opens = before.len() <= slack || is_break(&before[before.len() - slack..]);
        let closes = after.get(..slack).is_none_or(is_break);
        if opens && closes { 0.3 * whole } else { whole }
    }
}

struct Scorer<'a> {
    bytes: &'a [u8; FEATURES],
    scale: f32,
    sentences: Vec<Window>,
}

impl Sink for Scorer<'_> {
    fn sentence(&mut self, span: Range<usize>, tokens: u32, features: &[u32]) {
        let sum: i32 =
            features.iter().map(|&feature| i32::from(self.bytes[feature as usize % FEATURES] as i8)).sum();
        self.sentences
            .push(Window { span, logit: sum as f32 * self.scale * damping(tokens) + SENTENCE_BIAS });
    }
}

/// Reports each run of sentences over which the carried score stays positive, up to its last positive sentence,
/// with its peak.
fn runs(scores: impl Iterator<Item = f32>, carry: f32, mut report: impl FnMut(Range<usize>, f32)) {
    let (mut run, mut carried, mut peak) = (0..0, 0.0_f32, 0.0_f32);
    for (index, score) in scores.chain([f32::MIN]).enumerate() {
        if carried == 0.0 {
            run.start = index;
        }
        if score > 0.0 {
            run.end = index + 1;
        }
        carried = (score + carry * carried).max(0.0);
        peak = peak.max(carried);
        if carried == 0.0 && peak > 0.0 {
            report(run.clone(), std::mem::take(&mut peak));
        }
    }
}

/// A word says more in a short sentence than in a long one.
#[inline]
pub fn damping(tokens: u32) -> f32 {
    static BY_LENGTH: LazyLock<[f32; 128]> =
        LazyLock::new(|| std::array::from_fn(|tokens| (16.0 / (tokens as f32 + 6.0)).sqrt().sqrt()));
    BY_LENGTH[tokens.min(127) as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_carries_over_a_weak_sentence_and_ends_with_its_evidence() {
        let mut found = Vec::new();
        runs([-1.0, 4.0, -1.0, 5.0, -0.5, -9.0, 2.0].into_iter(), 0.5, |run, peak| found.push((run, peak)));
        assert_eq!(found, [(1..4, 5.5), (6..7, 2.0)]);
    }

    #[test]
    fn scores_rise_through_the_levels() {
        let model = Model::built_in().unwrap();
        let score = |logit| model.score(logit, Head::Tool);
        assert_eq!(model.thresholds[1].0.map(score), [0.3, 0.4, 0.7]);
        assert!((-200..200).all(|tenths| score(tenths as f32 / 10.0) <= score((tenths + 1) as f32 / 10.0)));
        assert!(score(f32::MIN) == 0.0 && score(f32::MAX) <= 1.0);
    }
}
