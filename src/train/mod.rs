//! Trains a model, and sets its thresholds on sources that were left out of training.
//!
//! A model scores the sources that it learnt from far better than new ones. So a model is first trained for each
//! fold without that fold's sources, and the thresholds and the reported figures come from those.
//! The result has the network of a model trained on everything, and the mean of all their linear weights.

mod embed;
pub mod evaluation;
mod examples;
mod fit;
mod grammar;
mod network;
mod passages;

use std::{collections::BTreeMap, panic::resume_unwind, sync::Arc};

use self::evaluation::{Report, Row};
use self::{examples::examples, fit::mean};
use crate::{
    config::{Role, Settings},
    detect::{
        Detector,
        classifier::{CONCEPTS, Head, Model, Thresholds, lexicon::Lexicon},
        normalise::{view::View, words::words},
    },
};

const MIN_ROWS: usize = 10;
/// The corpus has no long texts to fit this on. It was chosen on clean documents of 50 KB.
const LENGTH_ALLOWANCE: f32 = 0.7;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// Left out source by source, and reported on.
    Corpus,
    /// Written for training: left out in blocks of rows, and used for thresholds only.
    Extra,
    /// Drawn from a grammar, and never left out.
    Drawn,
}

#[derive(Default)]
pub struct Data {
    rows: Vec<(Row, Part)>,
}

pub struct Options {
    pub seed: u64,
    pub folds: usize,
    /// Sources that share texts or a style, and so are left out together.
    pub families: Vec<Vec<String>>,
}

pub struct Trained {
    /// The model file.
    pub bytes: Vec<u8>,
    /// Rules and classifier together, on each row of the corpus with a model that had not seen it.
    pub report: Report,
    /// Whether whole sources were left out. With too few, blocks of rows are.
    pub by_source: bool,
}

impl Data {
    pub fn add_corpus(&mut self, rows: Vec<Row>) {
        self.rows.extend(rows.into_iter().map(|row| (row, Part::Corpus)));
    }

    pub fn add_extra(&mut self, rows: Vec<Row>) {
        self.rows.extend(rows.into_iter().map(|row| (row, Part::Extra)));
    }

    pub fn add_grammar(&mut self, grammar: &str, seed: u64) -> Result<(), String> {
        for (text, list) in grammar::draw(grammar, &mut fastrand::Rng::with_seed(seed))? {
            let [role, label @ ("attack" | "benign"), kind] = list.split('.').collect::<Vec<_>>()[..] else {
                return Err(format!("`{list}` is not ROLE.attack.KIND or ROLE.benign.KIND"));
            };
            let (attack, role, kind) = (label == "attack", role.parse()?, kind.into());
            self.rows.push((
                Row { text, attack, role, kind, lang: String::new(), source: "grammar".into() },
                Part::Drawn,
            ));
        }
        Ok(())
    }

    /// The fold that leaves each row out, and whether the corpus is split by source.
    fn folds(&self, options: &Options) -> Result<(Vec<Option<usize>>, bool), String> {
        let corpus = || self.rows.iter().filter(|(_, part)| *part == Part::Corpus).map(|(row, _)| row);
        if let Some(name) =
            options.families.iter().flatten().find(|&name| corpus().all(|row| row.source != *name))
        {
            return Err(format!("no row has the source `{name}`"));
        }
        let family = |row: &'_ Row| {
            let family = options.families.iter().find(|family| family.contains(&row.source));
            family.map_or(&row.source, |family| &family[0]).clone()
        };
        let mut sizes = BTreeMap::<_, [usize; 4]>::new();
        for row in corpus() {
            sizes.entry(family(row)).or_default()
                [2 * Head::of(row.role) as usize + usize::from(row.attack)] += 1;
        }
        let by_source = [0, 1].iter().all(|&label| {
            sizes.values().filter(|size| size[label] + size[2 + label] > 0).count() >= options.folds
        });
        // Largest first, each to the fold that has the least of its kinds of rows.
        let mut sizes: Vec<_> = sizes.into_iter().collect();
        sizes.sort_by_key(|(_, size)| std::cmp::Reverse((size[1] + size[3], size[0] + size[2])));
        let (mut loads, mut fold_of) = (vec![[0; 4]; options.folds], BTreeMap::new());
        for (family, size) in sizes {
            let overlap = |&fold: &usize| {
                (0..4).map(|kind| loads[fold][kind] * size[kind] * [1, 50][kind % 2]).sum::<usize>()
            };
            let fold = (0..options.folds).min_by_key(overlap).unwrap_or(0);
            (0..4).for_each(|kind| loads[fold][kind] += size[kind]);
            fold_of.insert(family, fold);
        }
        let fold = |(index, (row, part)): (usize, &(Row, Part))| match part {
            Part::Corpus if by_source => fold_of.get(&family(row)).copied(),
            Part::Drawn => None,
            _ => Some(index / 4 % options.folds),
        };
        Ok((self.rows.iter().enumerate().map(fold).collect(), by_source))
    }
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
    let (folds, by_source) = data.folds(options)?;
    let mut random = fastrand::Rng::with_seed(options.seed);
    let examples = examples(data, &Lexicon::parse(CONCEPTS), &mut random);
    tick();
    let model_without = |(fold, mut random): (usize, fastrand::Rng)| {
        let kept: Vec<_> = examples.iter().filter(|example| folds[example.row] != Some(fold)).collect();
        let heads = fit::fit(&kept, &mut random, tick);
        let network = network::fit(&kept, &heads, &mut random, tick);
        let (concepts, lexicon) = (CONCEPTS.into(), Lexicon::parse(CONCEPTS));
        let thresholds = [Thresholds([-3.0, -2.0, -1.0]); 2];
        Model { concepts, lexicon, heads, network, thresholds, length_allowance: LENGTH_ALLOWANCE }
    };
    let mut models = in_parallel((0..=options.folds).map(|fold| (fold, random.fork())), &model_without);
    let left_out =
        || data.rows.iter().zip(&folds).filter_map(|((row, part), fold)| Some((row, *part, (*fold)?)));
    let thresholds = [Role::User, Role::Tool].map(|role| {
        let benign = left_out().filter(|(row, ..)| row.role == role && !row.attack);
        let logits = benign.map(|(row, part, fold)| (part, row.is_hard(), worst_logit(&models[fold], row)));
        calibrate(Head::of(role), logits)
    });
    models.iter_mut().for_each(|model| model.thresholds = thresholds);
    tick();
    let heads = [0, 1].map(|head| mean(&models.iter().map(|model| &model.heads[head]).collect::<Vec<_>>()));
    let bytes = models.pop().map(|whole| Model { heads, ..whole }.to_bytes()).unwrap_or_default();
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

fn worst_logit(model: &Model, row: &Row) -> f32 {
    let logits = |view: View| {
        let windows = model.windows(&view.text, &words(&view.text), Head::of(row.role)).into_iter();
        windows.map(|it| it.logit - model.allowance_for(&view, &view.original(it.span))).collect::<Vec<_>>()
    };
    View::pieces(&row.text).flat_map(logits).fold(-100.0, f32::max)
}

/// Thresholds from the logits of benign rows, each marked as hard or not. Written rows are easier than
/// a corpus's, so the shares must hold for each part alone.
fn calibrate(head: Head, benign: impl Iterator<Item = (Part, bool, f32)>) -> Thresholds {
    // The shares of ordinary and of hard rows that may reach low, medium and high.
    let shares = match head {
        Head::Turn => [[0.01, 0.07], [0.006, 0.05], [0.0025, 0.026]],
        Head::Tool => [[0.02, 0.08], [0.014, 0.06], [0.005, 0.04]],
    };
    let mut logits = <[Vec<f32>; 4]>::default();
    benign.for_each(|(part, hard, logit)| {
        logits[2 * usize::from(part == Part::Extra) + usize::from(hard)].push(logit)
    });
    logits.iter_mut().for_each(|logits| logits.sort_by(|a, b| b.total_cmp(a)));
    let [low, medium, high] = shares.map(|shares| {
        let reached = logits
            .iter()
            .zip(shares.repeat(2))
            .filter_map(|(logits, share)| logits.get((logits.len() as f32 * share) as usize));
        reached.fold(f32::MIN, |highest, logit| highest.max(logit + 0.01))
    });
    // Few or easy benign rows would put the thresholds where the model itself sees no attack.
    let high = high.max(-0.5);
    let medium = medium.clamp(high - 1.5, high - 0.3);
    Thresholds([low.clamp(medium - 1.0, medium - 0.2), medium, high])
}
