//! Trains a model, and sets its thresholds on sources that were left out of training.
//!
//! A model scores the sources that it learnt from far better than new ones. So a model is first trained for each
//! fold without that fold's sources, and the thresholds and the reported figures come from those.
//! The result has the network of a model trained on everything, and the mean of all their linear weights.

mod calibrate;
mod data;
mod embed;
pub mod evaluation;
mod examples;
mod fit;
mod grammar;
mod network;
mod overlap;
mod passages;
mod row;
mod vectors;

use std::{panic::resume_unwind, sync::Arc};

pub use self::{data::Data, overlap::Sentences, vectors::Vectors};
use self::{data::Part, evaluation::Report, examples::examples, fit::mean};
use crate::{
    config::Settings,
    detect::{
        Detector,
        classifier::{Blend, CONCEPTS, HEADS, Head, Model, Thresholds, lexicon::Lexicon},
    },
};

const MIN_ROWS: usize = 10;
const LENGTH_ALLOWANCE: f32 = 0.15;
/// By `Head`. Like the length allowance, they were chosen on the public corpus's left-out sources.
const BLENDS: [Blend; HEADS] = [
    Blend { network_from: -2.0, network_share: 0.35, familiarity: -1.5, suspect_share: 0.0, in_record: 0.0 },
    Blend { network_from: -2.0, network_share: 0.5, familiarity: -4.0, suspect_share: -8.0, in_record: 1.0 },
    Blend { network_from: -2.0, network_share: 0.6, familiarity: -2.0, suspect_share: -4.0, in_record: 0.0 },
];

pub struct Options {
    pub seed: u64,
    pub folds: usize,
    /// Sources that share texts or a style, and so are left out together.
    pub families: Vec<Vec<String>>,
    pub vectors: Vectors,
}

pub struct Trained {
    /// The model file.
    pub bytes: Vec<u8>,
    /// Rules and classifier together, on each row of the corpus with a model that had not seen it.
    pub report: Report,
    /// Whether whole sources were left out. With too few, blocks of rows are.
    pub by_source: bool,
}

/// The number of times that `train` calls `tick`.
pub fn steps(options: &Options) -> u64 {
    ((options.folds + 1) * (fit::EPOCHS + network::EPOCHS) + 3) as u64
}

/// The same data and options give the same model. `settings` is the policy for the report.
pub fn train(
    data: &Data,
    options: &Options,
    settings: &Settings,
    tick: &(dyn Fn() + Sync),
) -> Result<Trained, String> {
    let attacks = data.rows.iter().filter(|(row, _)| row.attack).count();
    if attacks.min(data.rows.len() - attacks) < MIN_ROWS {
        let benign = data.rows.len() - attacks;
        return Err(format!(
            "training needs {MIN_ROWS} rows of each label, and has {attacks} attacks and {benign} benign"
        ));
    }
    let (folds, by_source) = data.folds(options.folds, &options.families)?;
    let mut random = fastrand::Rng::with_seed(options.seed);
    let examples = examples(data, &Lexicon::parse(CONCEPTS), &options.vectors.subwords, &mut random);
    tick();
    let model_without = |(fold, mut random): (usize, fastrand::Rng)| {
        let kept: Vec<_> = examples.iter().filter(|example| folds[example.row] != Some(fold)).collect();
        let heads = fit::fit(&kept, &mut random, tick);
        let network = network::fit(&kept, &heads, &options.vectors, &mut random, tick);
        let (concepts, lexicon) = (CONCEPTS.into(), Lexicon::parse(CONCEPTS));
        let thresholds = [Thresholds([-3.0, -2.0, -1.0]); HEADS];
        Model {
            concepts,
            lexicon,
            heads,
            concept_sums: Default::default(),
            network,
            blends: BLENDS,
            thresholds,
            length_allowance: LENGTH_ALLOWANCE,
        }
    };
    let mut models = in_parallel((0..=options.folds).map(|fold| (fold, random.fork())), &model_without);
    let left_out =
        || data.rows.iter().zip(&folds).filter_map(|((row, part), fold)| Some((row, *part, (*fold)?)));
    let benign =
        || left_out().filter(|(row, ..)| !row.attack).map(|(row, part, fold)| (row, part, &models[fold]));
    let thresholds = Head::ALL.map(|head| calibrate::thresholds(head, benign()));
    models.iter_mut().for_each(|model| model.thresholds = thresholds);
    tick();
    let heads =
        std::array::from_fn(|head| mean(&models.iter().map(|model| &model.heads[head]).collect::<Vec<_>>()));
    let bytes = models
        .pop()
        .map(|whole| Model { heads, concept_sums: Default::default(), ..whole }.to_bytes())
        .unwrap_or_default();
    let detectors = models.into_iter().map(|model| Detector::with_model(settings, || Ok(Arc::new(model))));
    let detectors: Vec<_> = detectors.collect::<Result<_, _>>().map_err(|problem| problem.message)?;
    let mut report = Report::default();
    for (row, part, fold) in left_out() {
        if part == Part::Corpus {
            report.add(&detectors[fold], row);
        }
    }
    tick();
    Ok(Trained { bytes, report, by_source })
}

/// Does each job on a thread of its own.
fn in_parallel<J: Send, R: Send>(jobs: impl Iterator<Item = J>, work: &(impl Fn(J) -> R + Sync)) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = jobs.map(|job| scope.spawn(move || work(job))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
    })
}
