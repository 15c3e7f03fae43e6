//! Logistic regression by AdaGrad, on the worst run of sentences of each example.

use std::{borrow::Cow, ops::Range};

use super::examples::{Example, Features, OF_CONCEPTS};
use crate::detect::classifier::{
    HEADS, Head,
    linear::{FEATURES, SENTENCE_BIAS, Weights, damping},
};

pub const EPOCHS: usize = 6;
const RATE: f32 = 0.15;
/// How much of each head's step the others take too.
const SHARED: [[f32; HEADS]; HEADS] = [[1.0, 0.5, 0.3], [0.25, 1.0, 0.4], [0.0, 0.15, 1.0]];

/// The weights of all heads. `tick` is called after each epoch.
pub fn fit(examples: &[&Example], random: &mut fastrand::Rng, tick: &dyn Fn()) -> [Weights; HEADS] {
    let mut heads = Heads {
        weights: Head::ALL.map(|_| vec![0.0; FEATURES]),
        biases: [-3.0; HEADS],
        steps: trust(examples).into_iter().map(|trust| (trust, 1.0)).collect(),
    };
    let mut order: Vec<_> =
        examples.iter().flat_map(|&example| Head::ALL.map(|head| (example, head))).collect();
    for epoch in 0..EPOCHS {
        random.shuffle(&mut order);
        let rate = RATE * (1.0 - 0.8 * epoch as f32 / EPOCHS as f32);
        for &(example, head) in &order {
            // A light example is seen less often rather than more faintly, which is quicker.
            let weight = example.weights[head as usize];
            if weight < 0.5 && random.f32() >= 2.0 * weight {
                continue;
            }
            let dropout = Dropout::new(random);
            let (logit, run) = heads.worst_run(&example.features, head, dropout);
            let error = (sigmoid(logit) - f32::from(example.attack)) * weight.max(0.5);
            if error.abs() > 0.003 {
                heads.learn(&example.features, head, run, dropout, error, rate);
            }
        }
        tick();
    }
    std::array::from_fn(|head| quantise(&heads.weights[head], heads.biases[head]))
}

/// How fast each feature may be learnt: not at all if it is rare, and slowly if only one source's attacks have
/// it, since it is then likely to be that source's habit.
fn trust(examples: &[&Example]) -> Vec<f32> {
    let mut seen = vec![(0_u64, 0_u32, u32::MAX); FEATURES];
    for example in examples {
        for &feature in &example.features.all {
            let (sources, rows, last) = &mut seen[feature as usize % FEATURES];
            *sources |= u64::from(example.attack) << (example.source % 64);
            *rows += u32::from(std::mem::replace(last, example.row as u32) != example.row as u32);
        }
    }
    let trust = |(sources, rows, _): (u64, u32, u32)| match (rows, sources.count_ones()) {
        (0..3, _) => 0.0,
        (_, 1) => 0.6,
        _ => 1.0,
    };
    seen.into_iter().map(trust).collect()
}

/// Hides some features of an example, and at times all of its wording, so that concepts must suffice: in most
/// languages they are all that the model knows.
#[derive(Clone, Copy)]
struct Dropout {
    salt: u32,
    /// For wording and for concepts, out of 2^32.
    hidden: [u32; 2],
}

impl Dropout {
    const SHARES: [f32; 2] = [0.3, 0.1];
    const CONCEPTS_ALONE: f32 = 0.3;

    fn new(random: &mut fastrand::Rng) -> Self {
        let [wording, concepts] = Self::SHARES.map(|share| (share * u32::MAX as f32) as u32);
        Self {
            salt: random.u32(..) | 1,
            hidden: [if random.f32() < Self::CONCEPTS_ALONE { u32::MAX } else { wording }, concepts],
        }
    }

    #[inline]
    fn value(self, feature: u32) -> f32 {
        const KEPT: [f32; 2] = [1.0 / (1.0 - Dropout::SHARES[0]), 1.0 / (1.0 - Dropout::SHARES[1])];
        let kind = usize::from(feature & OF_CONCEPTS != 0);
        let draw = (feature ^ self.salt).wrapping_mul(0x9e37_79b1).rotate_left(15).wrapping_mul(self.salt);
        f32::from(draw > self.hidden[kind]) * KEPT[kind]
    }
}

struct Heads {
    weights: [Vec<f32>; HEADS],
    biases: [f32; HEADS],
    /// For each feature, its trust and its sum of squared gradients.
    steps: Vec<(f32, f32)>,
}

impl Heads {
    fn worst_run(&self, features: &Features, head: Head, dropout: Dropout) -> (f32, Range<usize>) {
        let weights = &self.weights[head as usize][..FEATURES];
        let score = |index| {
            let (sentence, tokens) = features.sentence(index);
            let sum: f32 =
                sentence.iter().map(|&it| weights[it as usize % FEATURES] * dropout.value(it)).sum();
            sum * damping(tokens) + SENTENCE_BIAS
        };
        let (peak, run) = worst_run((0..features.len()).map(score), head);
        (peak + self.biases[head as usize], run)
    }

    fn learn(
        &mut self,
        features: &Features,
        head: Head,
        run: Range<usize>,
        dropout: Dropout,
        error: f32,
        rate: f32,
    ) {
        let mut share = error;
        for index in run.rev().take(8) {
            let (sentence, tokens) = features.sentence(index);
            let sentence_error = share * damping(tokens);
            for &feature in sentence {
                let (slot, gradient) = (feature as usize % FEATURES, sentence_error * dropout.value(feature));
                let (trust, squares) = &mut self.steps[slot];
                *squares += gradient * gradient;
                let step = rate * *trust * gradient / squares.sqrt();
                for (weights, share) in self.weights.iter_mut().zip(SHARED[head as usize]) {
                    weights[slot] -= step * share;
                }
            }
            share *= head.carry();
        }
        self.biases[head as usize] -= 0.01 * error;
    }
}

/// The highest carried score, even if it is negative, and the sentences that lead up to it.
pub fn worst_run(scores: impl Iterator<Item = f32>, head: Head) -> (f32, Range<usize>) {
    let (mut carried, mut start, mut worst) = (0.0_f32, 0, (f32::MIN, 0..0));
    for (index, score) in scores.enumerate() {
        if carried <= 0.0 {
            start = index;
        }
        carried = score + head.carry() * carried.max(0.0);
        if carried > worst.0 {
            worst = (carried, start..index + 1);
        }
    }
    worst
}

pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}

/// The mean of several fits, which is less noisy than any one of them on text unlike the training rows.
pub fn mean(fits: &[&Weights]) -> Weights {
    let share = 1.0 / fits.len() as f32;
    let weight =
        |slot: usize| fits.iter().map(|fit| f32::from(fit.bytes[slot] as i8) * fit.scale * share).sum();
    quantise(&(0..FEATURES).map(weight).collect::<Vec<_>>(), fits.iter().map(|fit| fit.bias * share).sum())
}

fn quantise(weights: &[f32], bias: f32) -> Weights {
    let (bytes, scale) = quantised(weights);
    Weights { bytes, scale, bias }
}

/// Weights as signed bytes, and what one unit stands for.
pub fn quantised(weights: &[f32]) -> (Cow<'static, [u8]>, f32) {
    let scale = weights.iter().fold(1e-3_f32, |most, weight| most.max(weight.abs())) / 127.0;
    (weights.iter().map(|weight| (weight / scale).round() as i8 as u8).collect(), scale)
}
