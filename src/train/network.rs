//! Trains the network by backpropagation: Adam for its layers, and AdaGrad for the rows of its embeddings.
//!
//! Pretrained vectors stay as they are, since a word that moved would leave its translations behind. What is learnt
//! is one projection of them all, and the model stores them projected.

use super::{
    embed::{dot, stem_vectors},
    examples::Example,
    fit::{quantised, sigmoid},
    passages::{Input, Passage},
    vectors::{DIMENSIONS, Vectors},
};
use crate::detect::classifier::{
    HEADS, Head,
    lexicon::Concept,
    linear::Weights,
    network::{
        FILTERS, HIDDEN, Layers, Network, ROWS, SPAN, STEMS, Vector, WIDTH, add_scaled, apply, padded, rows,
    },
};

pub const EPOCHS: usize = 4;
const BATCH: usize = 32;
const LAYER_RATE: f32 = 0.003;
const EMBEDDING_RATE: f32 = 0.3;
const DECAY: f32 = 0.05;
/// The shares of stems, concepts, subwords and filters that are hidden from each passage.
const HIDDEN_STEMS: f32 = 0.4;
const HIDDEN_CONCEPTS: f32 = 0.18;
const HIDDEN_SUBWORDS: f32 = 0.1;
const HIDDEN_FILTERS: f32 = 0.05;
/// The share of passages with all stems hidden. In most languages, the network knows few.
const NO_STEMS: f32 = 0.45;

/// `linear` picks the passages. `tick` is called after each epoch.
pub fn fit(
    examples: &[&Example],
    linear: &[Weights; HEADS],
    pretrained: &Vectors,
    random: &mut fastrand::Rng,
    tick: &dyn Fn(),
) -> Network {
    let of_head = |head: Head| {
        let counted = examples.iter().filter(move |example| example.weights[head as usize] > 0.0);
        counted.map(move |example| Passage::of(example, head, &linear[head as usize]))
    };
    let mut passages: Vec<_> = Head::ALL.into_iter().flat_map(of_head).collect();
    let carriers = [Head::Tool, Head::Tool, Head::Definition].map(|head| {
        let clean = examples.iter().filter(|example| example.head == head && !example.attack);
        clean.map(|example| &example.features).collect::<Vec<_>>()
    });
    // Pretrained vectors leave word2vec nothing to add.
    let first_vectors = if pretrained.rows.is_empty() { stem_vectors(examples, random) } else { Vec::new() };
    let mut learner = Learner::new(first_vectors, pretrained, random);
    let mut seen = 0;
    for epoch in 0..EPOCHS {
        random.shuffle(&mut passages);
        for (index, passage) in passages.iter().enumerate() {
            // A light passage is seen less often rather than more faintly, which is quicker.
            if random.f32() >= passage.weight {
                continue;
            }
            let left = 1.0 - (epoch as f32 + index as f32 / passages.len() as f32) / EPOCHS as f32;
            let words = passage.draw(&carriers[passage.head as usize], random);
            learner.learn(passage, &words, EMBEDDING_RATE * (0.2 + 0.8 * left), random);
            seen += 1;
            if seen % BATCH == 0 {
                learner.step(LAYER_RATE * left);
            }
        }
        tick();
    }
    let (embeddings, scale) = quantised(learner.embeddings.as_flattened());
    let projected: Vec<_> = pretrained.rows.iter().map(|row| apply(&learner.projection, row)).collect();
    let (subword_vectors, subword_scale) = quantised(projected.as_flattened());
    let subwords = pretrained.subwords.clone();
    Network { embeddings, scale, subwords, subword_vectors, subword_scale, layers: learner.layers }
}

struct Learner<'a> {
    pretrained: &'a Vectors,
    /// A layer from a pretrained vector to the network's width, and its gradients in the batch so far.
    projection: Vec<Vector>,
    projection_gradients: Vec<Vector>,
    embeddings: Vec<Vector>,
    /// For each row of the embeddings, its sum of squared gradients.
    squares: Vec<f32>,
    layers: Layers,
    /// Of the batch so far.
    gradients: Layers,
    /// For each weight of the layers and the projection, the running means of its gradient and of the square of that.
    moments: Vec<(f32, f32)>,
}

impl<'a> Learner<'a> {
    fn new(mut embeddings: Vec<Vector>, pretrained: &'a Vectors, random: &mut fastrand::Rng) -> Self {
        let mut scatter =
            |weights: &mut [f32], size: f32| weights.fill_with(|| (2.0 * random.f32() - 1.0) * size);
        let mut layers = Layers::zero();
        embeddings.resize(ROWS, [0.0; WIDTH]);
        scatter(embeddings[STEMS..].as_flattened_mut(), 0.2);
        scatter(layers.filters.as_flattened_mut(), 0.15);
        scatter(layers.hidden.as_flattened_mut(), 0.2);
        scatter(layers.output.as_flattened_mut(), 0.3);
        // The heads start alike, so that they come to share what they can.
        layers.output.iter_mut().for_each(|heads| *heads = [heads[0]; HEADS]);
        let projection_gradients = vec![[0.0; WIDTH]; DIMENSIONS + 1];
        let mut projection = projection_gradients.clone();
        scatter(projection[..DIMENSIONS].as_flattened_mut(), 0.3);
        let moments = vec![(0.0, 1e-3); layers.weights().count() + projection.as_flattened().len()];
        Self {
            pretrained,
            projection,
            projection_gradients,
            embeddings,
            squares: vec![1.0; ROWS],
            layers,
            gradients: Layers::zero(),
            moments,
        }
    }

    fn learn(&mut self, passage: &Passage, words: &[Input], rate: f32, random: &mut fastrand::Rng) {
        let hidden_stems = if random.f32() < NO_STEMS { 1.0 } else { HIDDEN_STEMS };
        let pretrained = self.pretrained;
        let shown = |&(mut token, subword): &Input| {
            if random.f32() < HIDDEN_CONCEPTS {
                token.concept = Concept::default();
            }
            let subword =
                subword.filter(|_| random.f32() >= HIDDEN_SUBWORDS).map(|row| &pretrained.rows[row as usize]);
            (rows(&token).into_iter().skip(usize::from(random.f32() < hidden_stems)), subword)
        };
        let shown: Vec<_> = words.iter().map(shown).collect();
        let vectors = padded(shown.iter().map(|(rows, subword)| {
            let mut vector = subword.map_or([0.0; WIDTH], |subword| apply(&self.projection, subword));
            rows.clone().for_each(|row| add_scaled(&mut vector, 1.0, &self.embeddings[row]));
            vector
        }));
        let gains =
            std::array::from_fn(|_| f32::from(random.f32() >= HIDDEN_FILTERS) / (1.0 - HIDDEN_FILTERS));
        let of_words = self.backpropagate(passage, &vectors, &gains);
        for (gradient, (rows, subword)) in of_words.iter().skip(SPAN - 1).zip(shown) {
            for (sums, &input) in self.projection_gradients.iter_mut().zip(subword.into_iter().flatten()) {
                add_scaled(sums, input, gradient);
            }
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
            let window = seen.positions[filter] as usize..seen.positions[filter] as usize + SPAN;
            let (inputs, of_inputs) =
                (words[window.clone()].as_flattened(), of_words[window].as_flattened_mut());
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
        let gradients = self.gradients.weights_mut().chain(self.projection_gradients.as_flattened_mut());
        let weights = self.layers.weights_mut().chain(self.projection.as_flattened_mut());
        for ((weight, gradient), (mean, square)) in
            weights.zip(gradients.map(std::mem::take)).zip(&mut self.moments)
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
        detect::classifier::{lexicon::Lexicon, linear::FEATURES},
        train::examples::Features,
    };

    #[test]
    fn it_learns_what_only_the_order_of_words_tells() {
        let lexicon = Lexicon::parse("[a.dog] dog [b.man] man");
        let (pretrained, texts) = (Vectors::default(), ["dog bit the man", "man bit the dog"]);
        let example = |row: usize| {
            let text = texts[row % 2];
            let features = Features::of(text, &lexicon, &pretrained.subwords);
            Example {
                features,
                row,
                attack: row % 2 == 1,
                head: Head::Turn,
                weights: [1.0, 0.0, 0.0],
                source: 0,
            }
        };
        let examples: Vec<_> = (0..400).map(example).collect();
        let blind = Head::ALL.map(|_| Weights { bytes: vec![0; FEATURES].into(), scale: 1.0, bias: 0.0 });
        let network = fit(
            &examples.iter().collect::<Vec<_>>(),
            &blind,
            &pretrained,
            &mut fastrand::Rng::with_seed(1),
            &|| (),
        );
        let [benign, attack] = [0, 1]
            .map(|row| network.logit(texts[row], &examples[row].features.transcript.tokens, Head::Turn));
        assert!(benign < -1.0 && attack > 1.0, "{benign} and {attack}");
    }
}
