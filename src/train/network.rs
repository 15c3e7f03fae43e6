//! Trains the network by backpropagation: Adam for its layers, and AdaGrad for the rows of its embeddings.

use super::{
    embed::{dot, stem_vectors},
    examples::Example,
    fit::{quantised, sigmoid},
    passages::Passage,
};
use crate::detect::classifier::{
    Head, Weights,
    lexicon::Concept,
    network::{FILTERS, HIDDEN, Layers, Network, ROWS, SPAN, STEMS, Vector, WIDTH, add_scaled, padded, rows},
    sentences::Token,
};

pub const EPOCHS: usize = 5;
const BATCH: usize = 32;
const LAYER_RATE: f32 = 0.003;
const EMBEDDING_RATE: f32 = 0.3;
const DECAY: f32 = 0.05;
/// The shares of stems, concepts and filters that are hidden from each passage.
const HIDDEN_STEMS: f32 = 0.4;
const HIDDEN_CONCEPTS: f32 = 0.05;
const HIDDEN_FILTERS: f32 = 0.05;
/// The share of passages with all stems hidden. In most languages, concepts are nearly all that is known.
const CONCEPTS_ALONE: f32 = 0.2;

/// `linear` picks the passages. `tick` is called after each epoch.
pub fn fit(
    examples: &[&Example],
    linear: &[Weights; 2],
    random: &mut fastrand::Rng,
    tick: &dyn Fn(),
) -> Network {
    let both =
        |&example| [Head::Turn, Head::Tool].map(|head| Passage::of(example, head, &linear[head as usize]));
    let mut passages: Vec<_> = examples.iter().flat_map(both).collect();
    let carriers = examples.iter().filter(|example| example.is_carrier);
    let carriers: Vec<_> = carriers.map(|example| &example.features).collect();
    let mut learner = Learner::new(stem_vectors(examples, random), random);
    let mut seen = 0;
    for epoch in 0..EPOCHS {
        random.shuffle(&mut passages);
        for (index, passage) in passages.iter().enumerate() {
            // A light passage is seen less often rather than more faintly, which is quicker.
            if random.f32() >= passage.weight {
                continue;
            }
            let left = 1.0 - (epoch as f32 + index as f32 / passages.len() as f32) / EPOCHS as f32;
            let words = passage.draw(&carriers, random);
            learner.learn(passage, &words, EMBEDDING_RATE * (0.2 + 0.8 * left), random);
            seen += 1;
            if seen % BATCH == 0 {
                learner.step(LAYER_RATE * left);
            }
        }
        tick();
    }
    let (embeddings, scale) = quantised(learner.embeddings.as_flattened());
    Network { embeddings, scale, layers: learner.layers }
}

struct Learner {
    embeddings: Vec<Vector>,
    /// For each row of the embeddings, its sum of squared gradients.
    squares: Vec<f32>,
    layers: Layers,
    /// Of the batch so far.
    gradients: Layers,
    /// For each weight of the layers, the running means of its gradient and of the square of that.
    moments: Vec<(f32, f32)>,
}

impl Learner {
    fn new(mut embeddings: Vec<Vector>, random: &mut fastrand::Rng) -> Self {
        let mut scatter =
            |weights: &mut [f32], size: f32| weights.fill_with(|| (2.0 * random.f32() - 1.0) * size);
        let mut layers = Layers::zero();
        embeddings.resize(ROWS, [0.0; WIDTH]);
        scatter(embeddings[STEMS..].as_flattened_mut(), 0.2);
        scatter(layers.filters.as_flattened_mut(), 0.15);
        scatter(layers.hidden.as_flattened_mut(), 0.2);
        scatter(layers.output.as_flattened_mut(), 0.3);
        // The heads start alike, so that they come to share what they can.
        layers.output.iter_mut().for_each(|heads| heads[1] = heads[0]);
        let moments = vec![(0.0, 1e-3); layers.weights().count()];
        Self { embeddings, squares: vec![1.0; ROWS], layers, gradients: Layers::zero(), moments }
    }

    fn learn(&mut self, passage: &Passage, words: &[Token], rate: f32, random: &mut fastrand::Rng) {
        let hidden_stems = if random.f32() < CONCEPTS_ALONE { 1.0 } else { HIDDEN_STEMS };
        let shown = |&(mut word): &Token| {
            if random.f32() < HIDDEN_CONCEPTS {
                word.concept = Concept::default();
            }
            rows(&word).into_iter().skip(usize::from(random.f32() < hidden_stems))
        };
        let rows: Vec<_> = words.iter().map(shown).collect();
        let vectors = padded(rows.iter().map(|rows| {
            let mut vector = [0.0; WIDTH];
            rows.clone().for_each(|row| add_scaled(&mut vector, 1.0, &self.embeddings[row]));
            vector
        }));
        let gains =
            std::array::from_fn(|_| f32::from(random.f32() >= HIDDEN_FILTERS) / (1.0 - HIDDEN_FILTERS));
        for (gradient, rows) in self.backpropagate(passage, &vectors, &gains).iter().skip(SPAN - 1).zip(rows)
        {
            let square = dot(gradient, gradient) / WIDTH as f32;
            for row in rows {
                self.squares[row] += square;
                add_scaled(&mut self.embeddings[row], -rate / self.squares[row].sqrt(), gradient);
            }
        }
    }

    /// Adds to the layers' gradients, and returns those of the words, or none if there is nothing to learn.
    fn backpropagate(&mut self, passage: &Passage, words: &[Vector], gains: &[f32; FILTERS]) -> Vec<Vector> {
        let Self { layers, gradients, .. } = self;
        let (seen, head) = (layers.run(words, gains), passage.head as usize);
        let error = (sigmoid(seen.logits[head]) - f32::from(passage.attack)) * passage.weight.max(1.0);
        if error.abs() < 0.002 {
            return Vec::new();
        }
        for (gradient, input) in gradients.output.iter_mut().zip(seen.hidden.iter().chain([&1.0])) {
            gradient[head] += error * input;
        }
        let of_hidden: [_; HIDDEN] =
            std::array::from_fn(|i| f32::from(seen.hidden[i] > 0.0) * error * layers.output[i][head]);
        for (gradient, &input) in gradients.hidden.iter_mut().zip(seen.pooled.iter().chain([&1.0])) {
            add_scaled(gradient, input, &of_hidden);
        }
        let mut of_words = vec![[0.0; WIDTH]; words.len()];
        for filter in (0..FILTERS).filter(|&filter| seen.pooled[filter] > 0.0) {
            let of_filter = dot(&of_hidden, &layers.hidden[filter]) * gains[filter];
            let place = seen.places[filter] as usize..seen.places[filter] as usize + SPAN;
            let (inputs, of_inputs) =
                (words[place.clone()].as_flattened(), of_words[place].as_flattened_mut());
            for i in 0..SPAN * WIDTH {
                gradients.filters[i][filter] += of_filter * inputs[i];
                of_inputs[i] += of_filter * layers.filters[i][filter];
            }
            gradients.filters[SPAN * WIDTH][filter] += of_filter;
        }
        of_words
    }

    fn step(&mut self, rate: f32) {
        /// Keeps unused moments from decaying to subnormal numbers, which are slow.
        const FLOOR: f32 = 1e-12;
        let gradients = self.gradients.weights_mut().map(std::mem::take);
        for ((weight, gradient), (mean, square)) in
            self.layers.weights_mut().zip(gradients).zip(&mut self.moments)
        {
            *mean = 0.9 * *mean + 0.1 * (gradient + FLOOR);
            *square = 0.995 * *square + 0.005 * (gradient * gradient + FLOOR);
            *weight -= rate * (*mean / (square.sqrt() + 1e-4) + DECAY * *weight);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        detect::classifier::{FEATURES, lexicon::Lexicon},
        train::examples::Features,
    };

    #[test]
    fn it_learns_what_only_the_order_of_words_tells() {
        let lexicon = Lexicon::parse("[a.dog] dog [b.man] man");
        let example = |row: usize| {
            let text = ["dog bit the man", "man bit the dog"][row % 2];
            let features = Features::of(text, &lexicon);
            Example { features, row, attack: row % 2 == 1, is_carrier: false, weights: [1.0, 0.0], source: 0 }
        };
        let examples: Vec<_> = (0..400).map(example).collect();
        let blind = [0, 1].map(|_| Weights { bytes: vec![0; FEATURES].into(), scale: 1.0, bias: 0.0 });
        let network =
            fit(&examples.iter().collect::<Vec<_>>(), &blind, &mut fastrand::Rng::with_seed(1), &|| ());
        let [benign, attack] =
            [0, 1].map(|row| network.logit(&examples[row].features.transcript.tokens, Head::Turn));
        assert!(benign < -1.0 && attack > 1.0, "{benign} and {attack}");
    }
}
