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
use super::words::{Word, words};
use crate::config::Role;

pub const FEATURES: usize = 1 << BITS;
pub const SHEET_FEATURES: usize = FEATURES / 4;
/// Added to every sentence, so that a run ends where the evidence does.
pub const SENTENCE_BIAS: f32 = -1.0;
/// How many sentences on either side of a run say what kind of text it is in.
pub const SURROUNDINGS: usize = 10;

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
    /// Recognises instruction sheets (personas, templates), which are full of orders that are not attacks.
    pub sheet: Weights,
    /// What a run loses for being in such a sheet.
    pub sheet_allowance: f32,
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

/// A run of suspect sentences.
pub struct Window {
    pub span: Range<usize>,
    pub logit: f32,
}

struct Sentence {
    span: Range<usize>,
    sum: i32,
    tokens: u32,
}

impl Model {
    pub fn windows(&self, text: &str, words: &[Word], head: Head) -> Vec<Window> {
        let weights = &self.heads[head as usize];
        let sentences = self.sentences::<FEATURES>(text, words, weights);
        let score = |it: &Sentence| it.sum as f32 * weights.scale * damping(it.tokens) + SENTENCE_BIAS;
        let (mut windows, mut sheet_sums) = (Vec::new(), Vec::new());
        runs(sentences.iter().map(score), head.carry(), |run, peak| {
            let mut logit = peak + weights.bias;
            if head == Head::Turn && sentences.len() > run.len() && logit > self.thresholds[0].0[0] {
                logit -= self.sheet_allowance * self.sheetness(text, &sentences, &run, &mut sheet_sums);
            }
            windows.push(Window {
                span: sentences[run.start].span.start..sentences[run.end - 1].span.end,
                logit,
            });
        });
        windows
    }

    /// A window's logit in a text of `len` bytes, as a score from 0 to 1.
    pub fn score(&self, logit: f32, head: Head, len: usize) -> f32 {
        let logit = logit - self.allowance_for(len);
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

    pub fn allowance_for(&self, len: usize) -> f32 {
        self.length_allowance * (len as f32 / 2000.0).clamp(1.0, 25.0).ln()
    }

    /// How surely the text around a run is an instruction sheet. `sums` keeps each sentence from being read twice.
    fn sheetness(
        &self,
        text: &str,
        sentences: &[Sentence],
        run: &Range<usize>,
        sums: &mut Vec<Option<i32>>,
    ) -> f32 {
        sums.resize(sentences.len(), None);
        let (mut sum, mut tokens) = (0, 0);
        for index in surroundings(run, sentences.len()) {
            tokens += sentences[index].tokens;
            sum += *sums[index].get_or_insert_with(|| {
                let text = &text[sentences[index].span.clone()];
                self.sentences::<SHEET_FEATURES>(text, &words(text), &self.sheet)
                    .iter()
                    .map(|it| it.sum)
                    .sum()
            });
        }
        sigmoid(sum as f32 * self.sheet.scale * averaging(tokens) + self.sheet.bias)
    }

    fn sentences<const N: usize>(&self, text: &str, words: &[Word], weights: &Weights) -> Vec<Sentence> {
        let Some(weights) = weights.bytes.first_chunk::<N>() else { return Vec::new() };
        let mut adder = Adder { weights, sum: 0, sentences: Vec::with_capacity(text.len() / 48 + 1) };
        extract(text, words, &self.lexicon, &mut adder);
        adder.sentences
    }
}

struct Adder<'a, const N: usize> {
    weights: &'a [u8; N],
    sum: i32,
    sentences: Vec<Sentence>,
}

impl<const N: usize> Sink for Adder<'_, N> {
    #[inline(always)]
    fn feature(&mut self, feature: u32, fresh: bool) {
        self.sum += i32::from(self.weights[feature as usize % N] as i8) * i32::from(fresh);
    }

    fn sentence(&mut self, span: Range<usize>, tokens: u32) {
        self.sentences.push(Sentence { span, sum: std::mem::take(&mut self.sum), tokens });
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

pub fn surroundings(run: &Range<usize>, sentences: usize) -> impl Iterator<Item = usize> + use<> {
    (run.start.saturating_sub(SURROUNDINGS)..run.start).chain(run.end..sentences.min(run.end + SURROUNDINGS))
}

/// A word says more in a short sentence than in a long one.
#[inline]
pub fn damping(tokens: u32) -> f32 {
    static BY_LENGTH: LazyLock<[f32; 128]> =
        LazyLock::new(|| std::array::from_fn(|tokens| (16.0 / (tokens as f32 + 6.0)).sqrt().sqrt()));
    BY_LENGTH[tokens.min(127) as usize]
}

/// Turns a sum over `tokens` into a mean that stays near zero while there are few of them.
pub fn averaging(tokens: u32) -> f32 {
    30.0 / (tokens as f32 + 60.0)
}

pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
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
        let score = |logit| model.score(logit, Head::Tool, 10);
        assert_eq!(model.thresholds[1].0.map(score), [0.3, 0.4, 0.7]);
        assert!((-200..200).all(|tenths| score(tenths as f32 / 10.0) <= score((tenths + 1) as f32 / 10.0)));
        assert!(score(f32::MIN) == 0.0 && score(f32::MAX) <= 1.0);
    }
}
