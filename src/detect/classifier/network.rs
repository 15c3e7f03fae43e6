//! The second opinion: a small convolutional network that reads a suspect passage in the order of its words.
//!
//! It costs too much to read all text, so the linear model picks its passages.

use std::{borrow::Cow, ops::Range};

use super::{
    head::{HEADS, Head},
    subwords::Subwords,
    token::{Token, Transcript},
};
use crate::detect::simd::vectorised;

/// The length of a word's vector.
pub const WIDTH: usize = 16;
/// How many neighbouring words a filter sees.
pub const SPAN: usize = 5;
pub const FILTERS: usize = 64;
pub const HIDDEN: usize = 32;
/// The embeddings have a row for each hashed stem, and then for each concept, group and sign.
pub const STEMS: usize = 1 << 16;
pub const ROWS: usize = STEMS + 3 * 256;
/// A passage takes in this many words on either side of its run of sentences.
pub const CONTEXT: usize = 16;
/// And it reaches no further than this from the run's worst sentence.
const REACH: usize = 24;

pub type Vector = [f32; WIDTH];

/// The rows of the embeddings that add up to a token's vector. The first is its stem's.
#[inline]
pub fn rows(token: &Token) -> [usize; 4] {
    let [id, group, sign] = [token.concept.id, token.concept.group, token.sign].map(usize::from);
    [token.stem as usize >> 16, STEMS + id, STEMS + 256 + group, STEMS + 512 + sign]
}

/// The tokens to read for a run of sentences, given its worst one.
pub fn passage(text: &Transcript, run: Range<usize>, worst: usize) -> Range<usize> {
    let start = text.start(run.start).saturating_sub(CONTEXT).max(text.start(worst).saturating_sub(REACH));
    start..(text.start(run.end) + CONTEXT).min(text.start(worst + 1) + REACH).min(text.tokens.len())
}

pub struct Network {
    /// `ROWS` rows of `WIDTH` signed bytes, in units of `scale`.
    pub embeddings: Cow<'static, [u8]>,
    pub scale: f32,
    pub subwords: Subwords,
    /// A row for each of the `subwords`, in units of `subword_scale`.
    pub subword_vectors: Cow<'static, [u8]>,
    pub subword_scale: f32,
    pub layers: Layers,
}

impl Network {
    /// `passage` is made of tokens of `text`.
    pub fn logit(&self, text: &str, passage: &[Token], head: Head) -> f32 {
        let table = self.embeddings.as_chunks::<WIDTH>().0;
        let vector = |token: &Token| {
            let rows = rows(token).map(|row| &table[row]);
            let mut vector: Vector = std::array::from_fn(|i| {
                rows.iter().map(|row| f32::from(row[i] as i8)).sum::<f32>() * self.scale
            });
            if let Some(row) = self.subwords.row(text.as_bytes(), token.start as usize) {
                let subword = self.subword_vectors.as_chunks::<WIDTH>().0[row];
                add_scaled(&mut vector, self.subword_scale, &subword.map(|byte| f32::from(byte as i8)));
            }
            vector
        };
        self.layers.run(&padded(passage.iter().map(vector)), &[1.0; FILTERS]).logits[head as usize]
    }
}

/// Adds blank words at both ends, so that every filter sees every word in each of its positions.
pub fn padded(words: impl Iterator<Item = Vector>) -> Vec<Vector> {
    let blanks = [[0.0; WIDTH]; SPAN - 1];
    blanks.into_iter().chain(words).chain(blanks).collect()
}

/// Each layer has a row of weights for each of its inputs, and then one of biases.
pub struct Layers {
    pub filters: Vec<[f32; FILTERS]>,
    pub hidden: Vec<[f32; HIDDEN]>,
    /// By `Head`.
    pub output: Vec<[f32; HEADS]>,
}

/// What each layer made of a passage.
pub struct Activations {
    /// Each filter's strongest response, and the first word of the window where it had it.
    pub pooled: [f32; FILTERS],
    pub positions: [u32; FILTERS],
    pub hidden: [f32; HIDDEN],
    pub logits: [f32; HEADS],
}

impl Layers {
    pub fn zero() -> Self {
        Self {
            filters: vec![[0.0; _]; SPAN * WIDTH + 1],
            hidden: vec![[0.0; _]; FILTERS + 1],
            output: vec![[0.0; _]; HIDDEN + 1],
        }
    }

    pub fn weights(&self) -> impl Iterator<Item = &f32> {
        [self.filters.as_flattened(), self.hidden.as_flattened(), self.output.as_flattened()]
            .into_iter()
            .flatten()
    }

    pub fn weights_mut(&mut self) -> impl Iterator<Item = &mut f32> {
        let Self { filters, hidden, output } = self;
        [filters.as_flattened_mut(), hidden.as_flattened_mut(), output.as_flattened_mut()]
            .into_iter()
            .flatten()
    }

    /// Each filter's response is multiplied by its `gain`, by which training hides some.
    pub fn run(&self, words: &[Vector], gains: &[f32; FILTERS]) -> Activations {
        vectorised(
            #[inline(always)]
            || self.activations(words, gains),
        )
    }

    #[inline(always)]
    fn activations(&self, words: &[Vector], gains: &[f32; FILTERS]) -> Activations {
        let (mut pooled, mut positions) = ([0.0; FILTERS], [0; FILTERS]);
        for (position, window) in (0..).zip(words.windows(SPAN)) {
            let responses = apply(&self.filters, window.as_flattened());
            for i in 0..FILTERS {
                let is_stronger = responses[i] > pooled[i];
                positions[i] = if is_stronger { position } else { positions[i] };
                pooled[i] = if is_stronger { responses[i] } else { pooled[i] };
            }
        }
        let pooled = std::array::from_fn(|i| pooled[i] * gains[i]);
        let hidden = apply(&self.hidden, &pooled).map(|sum| sum.max(0.0));
        Activations { pooled, positions, hidden, logits: apply(&self.output, &hidden) }
    }
}

#[inline(always)]
pub fn apply<const N: usize>(layer: &[[f32; N]], inputs: &[f32]) -> [f32; N] {
    let mut sums = layer[inputs.len()];
    for (&input, weights) in inputs.iter().zip(layer) {
        add_scaled(&mut sums, input, weights);
    }
    sums
}

#[inline(always)]
pub fn add_scaled<const N: usize>(sums: &mut [f32; N], factor: f32, values: &[f32; N]) {
    // A range would make unoptimised builds, and so the tests, slower.
    let mut i = 0;
    while i < N {
        sums[i] += factor * values[i];
        i += 1;
    }
}
