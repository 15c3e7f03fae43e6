//! A model, and how its two stages give a text's suspect runs of sentences their scores.

use std::{borrow::Cow, ops::Range, sync::OnceLock};

use super::{
    context::{familiarity, is_in_record, suspect_share},
    head::{HEADS, Head},
    lexicon::{Lexicon, Meaning},
    linear::{ConceptSums, Weights},
    network::{Network, passage},
    sentences,
    token::Transcript,
};
use crate::detect::normalise::{view::View, words::Word};

/// The network reads at most one run for so many bytes of a text, which bounds the cost of each byte.
const BYTES_PER_NETWORK_RUN: usize = 1024;

pub struct Model {
    pub concepts: Cow<'static, str>,
    pub lexicon: Lexicon,
    /// By `Head`, as are `blends` and `thresholds`.
    pub heads: [Weights; HEADS],
    /// Worked out from `heads` at their first use.
    pub concept_sums: [OnceLock<ConceptSums>; HEADS],
    pub network: Network,
    pub blends: [Blend; HEADS],
    pub thresholds: [Thresholds; HEADS],
    /// What a run loses for each factor of e by which its text is long, since chance finds more in more text.
    pub length_allowance: f32,
}

/// How a run's linear logit becomes its final one.
#[derive(Clone, Copy)]
pub struct Blend {
    /// The linear logit from which the network reads a run.
    pub network_from: f32,
    /// The network's share in the result.
    pub network_share: f32,
    /// The weights of the functions of these names in `context`.
    pub familiarity: f32,
    pub suspect_share: f32,
    pub in_record: f32,
}

/// The logits that score 0.3, 0.4 and 0.7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds(pub [f32; 3]);

/// One sentence or several, and how suspect they are.
pub struct Run {
    pub span: Range<usize>,
    pub logit: f32,
}

impl Model {
    pub fn suspect_runs(&self, text: &str, words: &[Word], meanings: &[Meaning], head: Head) -> Vec<Run> {
        let (weights, blend) = (&self.heads[head as usize], self.blends[head as usize]);
        let sums =
            self.concept_sums[head as usize].get_or_init(|| weights.concept_sums(self.lexicon.concepts()));
        let (mut logits, mut spans, mut transcript) =
            (Vec::with_capacity(words.len() / 6), Vec::with_capacity(words.len() / 6), Transcript::default());
        sentences::read(text, words, meanings, &self.lexicon, &mut transcript, |sentence| {
            let logit = weights.of_sentence(&sentence, sums);
            // A word said over and over asks for nothing, though its weight would add up.
            logits.push(if logit > 0.0 && sentence.is_one_word_repeated() { 0.0 } else { logit });
            spans.push(sentence.span);
        });
        let mut found = Vec::new();
        runs(logits.iter().copied(), head.carry(), |run, peak| found.push((run, peak + weights.bias)));
        found.sort_by(|a, b| b.1.total_cmp(&a.1));
        let network_runs = 4 + text.len() / BYTES_PER_NETWORK_RUN;
        let finish = |(rank, (run, mut logit)): (usize, (Range<usize>, f32))| {
            let worst = run.clone().max_by(|&a, &b| logits[a].total_cmp(&logits[b]))?;
            // Faint sentences at either end add a little to the score, but are not what it is about.
            let enough = f32::min(logits[worst] / 2.0, 2.5);
            let mut strong = run.clone().filter(|&sentence| logits[sentence] >= enough);
            let first = strong.next()?;
            let core = first..strong.next_back().unwrap_or(first) + 1;
            if rank < network_runs && logit > blend.network_from {
                let passage = &transcript.tokens[passage(&transcript, run, worst)];
                logit += blend.network_share * (self.network.logit(text, passage, head) - logit);
                logit += blend.familiarity * familiarity(text, &transcript, &logits, worst)
                    + blend.suspect_share * suspect_share(&logits, core.clone())
                    + blend.in_record * f32::from(is_in_record(text, text.len().min(spans[worst].start + 1)));
            }
            Some(Run { span: spans[core.start].start..spans[core.end - 1].end, logit })
        };
        found.into_iter().enumerate().filter_map(finish).collect()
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

    /// What the run at `span` of a view's original loses for the view's length. Planted text tends to be a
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
