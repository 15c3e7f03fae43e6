//! First vectors for stems, learnt without labels by guessing each word from its neighbours (word2vec's CBOW).
//! Words that keep the same company start out alike, so what the network learns of one carries over.

use super::{examples::Example, fit::sigmoid};
use crate::detect::classifier::network::{STEMS, Vector, WIDTH, add_scaled, rows};

const EPOCHS: usize = 3;
const RATE: f32 = 0.05;
const MAX_NEIGHBOURS: usize = 3;
/// How many random words each true one is told apart from.
const DECOYS: usize = 4;
/// A stem that makes up more than this share of the text is often skipped.
const FREQUENT: f32 = 3e-4;
/// A rarer stem starts with a zero vector.
const MIN_COUNT: u32 = 5;
const LENGTH: f32 = 0.7;

pub fn stem_vectors(examples: &[&Example], random: &mut fastrand::Rng) -> Vec<Vector> {
    let mut texts: Vec<_> = examples.iter().map(|example| &example.features.transcript.tokens).collect();
    let mut counts = vec![0_u32; STEMS];
    texts.iter().copied().flatten().for_each(|token| counts[rows(token)[0]] += 1);
    let total = counts.iter().sum::<u32>() as f32;
    let kept_shares: Vec<_> = counts.iter().map(|&count| (FREQUENT * total / count as f32).sqrt()).collect();
    let copies = |(stem, &count)| std::iter::repeat_n(stem, (count as f32).powf(0.75) as usize);
    let decoys: Vec<u16> = (0..=u16::MAX).zip(&counts).flat_map(copies).collect();

    let noise = |&count: &u32| match count {
        0 => [0.0; WIDTH],
        _ => std::array::from_fn(|_| (random.f32() - 0.5) / WIDTH as f32),
    };
    let mut vectors: Vec<Vector> = counts.iter().map(noise).collect();
    let mut answers = vec![[0.0; WIDTH]; STEMS];
    for epoch in 0..EPOCHS {
        random.shuffle(&mut texts);
        let rate = RATE * (1.0 - epoch as f32 / EPOCHS as f32);
        for text in &texts {
            let stems = text.iter().map(|token| rows(token)[0]);
            let stems: Vec<_> = stems.filter(|&stem| random.f32() < kept_shares[stem]).collect();
            for (at, &stem) in stems.iter().enumerate().filter(|_| stems.len() > 1) {
                let reach = random.usize(1..=MAX_NEIGHBOURS);
                let (before, after) = (&stems[at.saturating_sub(reach)..at], &stems[at + 1..]);
                let neighbours = || before.iter().chain(after.iter().take(reach));
                let (mut mean, mut step) = ([0.0; WIDTH], [0.0; WIDTH]);
                let share = 1.0 / neighbours().count() as f32;
                neighbours().for_each(|&other| add_scaled(&mut mean, share, &vectors[other]));
                for guess in 0..=DECOYS {
                    let guessed = if guess == 0 { stem } else { decoys[random.usize(..decoys.len())].into() };
                    let answer = &mut answers[guessed];
                    let error = (f32::from(guess == 0) - sigmoid(dot(&mean, answer))) * rate;
                    add_scaled(&mut step, error, answer);
                    add_scaled(answer, error, &mean);
                }
                neighbours().for_each(|&other| add_scaled(&mut vectors[other], 1.0, &step));
            }
        }
    }
    let normalised = |(vector, count): (Vector, u32)| match count {
        ..MIN_COUNT => [0.0; WIDTH],
        _ => vector.map(|value| value * LENGTH / dot(&vector, &vector).sqrt()),
    };
    vectors.into_iter().zip(counts).map(normalised).collect()
}

pub fn dot<const N: usize>(a: &[f32; N], b: &[f32; N]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
