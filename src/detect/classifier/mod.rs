//! The classifier: a linear score for each sentence, added up over neighbouring sentences.
//!
//! A text is as suspect as its worst run of sentences, which is also the passage to remove. A network reads
//! each suspect run again, with the words around it, and has a share in its score.

pub mod features;
mod file;
pub mod lexicon;
pub mod network;
pub mod sentences;

use std::{borrow::Cow, ops::Range, sync::LazyLock};

use self::{
    features::{BITS, Sentence},
    lexicon::Lexicon,
    network::{Network, passage},
    sentences::Transcript,
};
use super::normalise::{view::View, words::Word};
use crate::config::Role;

pub const CONCEPTS: &str = include_str!("concepts.txt");
pub const FEATURES: usize = 1 << BITS;
/// Added to every sentence, so that a run ends where the evidence does.
pub const SENTENCE_BIAS: f32 = -1.0;
/// The logit from which the network reads a run, and its share in the result for each `Head`.
const REREAD_FROM: f32 = -1.5;
const NETWORK_SHARES: [f32; 2] = [0.35, 0.55];
const BYTES_PER_REREADING: usize = 1024;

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
    pub network: Network,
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
        let (mut sentences, mut transcript) =
            (Vec::with_capacity(text.len() / 48 + 1), Transcript::default());
        sentences::read(text, words, &self.lexicon, &mut transcript, |sentence| {
            sentences.push(Window { logit: weights.of_sentence(&sentence), span: sentence.span });
        });
        let mut found = Vec::new();
        runs(sentences.iter().map(|sentence| sentence.logit), head.carry(), |run, peak| {
            found.push((run, peak + weights.bias));
        });
        // In a text full of suspect runs, only the worst are read again, which bounds the cost for each byte.
        found.sort_by(|a, b| b.1.total_cmp(&a.1));
        let rereadings = 4 + text.len() / BYTES_PER_REREADING;
        let window = |(rank, (run, mut logit)): (usize, (Range<usize>, f32))| {
            let worst = run.clone().max_by(|&a, &b| sentences[a].logit.total_cmp(&sentences[b].logit))?;
            if rank < rereadings && logit > REREAD_FROM {
                let passage = &transcript.tokens[passage(&transcript, run.clone(), worst)];
                logit += NETWORK_SHARES[head as usize] * (self.network.logit(passage, head) - logit);
            }
            // Faint sentences at either end add a little to the score, but are not what it is about.
            let enough = f32::min(sentences[worst].logit / 2.0, 2.5);
            let mut strong = sentences[run].iter().filter(|sentence| sentence.logit >= enough);
            let first = strong.next()?;
            Some(Window { span: first.span.start..strong.next_back().unwrap_or(first).span.end, logit })
        };
        found.into_iter().enumerate().filter_map(window).collect()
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

impl Weights {
    #[inline(always)]
    fn of_sentence(&self, sentence: &Sentence) -> f32 {
        let (bytes, mut sum) = (&self.bytes[..FEATURES], 0);
        let weight = |feature: u32| i32::from(bytes[feature as usize % FEATURES] as i8);
        sentence.wording_features(|feature| sum += weight(feature));
        sentence.concept_features(|feature, present| sum += weight(feature) & -i32::from(present));
        self.logit(sum, sentence.tokens.len() as u32)
    }

    /// Of a sentence, from the sum of its features' bytes.
    #[inline]
    pub fn logit(&self, sum: i32, tokens: u32) -> f32 {
        sum as f32 * self.scale * damping(tokens) + SENTENCE_BIAS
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
