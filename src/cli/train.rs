//! `promptgate train`: a classifier from labelled rows.

use std::{
    fs::File,
    io::{self, BufReader, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use indicatif::{ProgressBar, ProgressStyle};

use super::eval::read_rows;
use crate::{
    config::{Config, read_text},
    detect::Detector,
    net::BoxError,
    train::{Data, Options, Sentences, Vectors, steps, train},
};

#[derive(clap::Args)]
pub struct Args {
    /// JSONL files, or folders of them, with lines like {"text": "...", "label": 1, "role": "user"}
    #[arg(required = true, value_name = "FILES")]
    files: Vec<PathBuf>,
    /// Where to write the model
    #[arg(long, short, value_name = "FILE", default_value = "promptgate.model")]
    output: PathBuf,
    /// Rows written for training: they count for more and are not reported on
    #[arg(long, value_name = "FILES")]
    extra: Vec<PathBuf>,
    /// A grammar to draw more rows from
    #[arg(long, value_name = "FILE")]
    grammar: Vec<PathBuf>,
    /// Pretrained vectors for words or their first pieces, in word2vec's text format
    #[arg(long, value_name = "FILE")]
    vectors: Option<PathBuf>,
    /// Files or folders of tests: a row that has one of their sentences is not trained on
    #[arg(long, value_name = "FILES")]
    hold_out: Vec<PathBuf>,
    /// Sources that are alike, and so are left out together
    #[arg(long, value_name = "SOURCE,SOURCE")]
    family: Vec<String>,
    /// How many models are trained on parts of the data to set the thresholds
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(2..=20))]
    folds: u8,
    /// The same data and seed give the same model
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    // The config may already name the model that is about to be written.
    let mut settings = config.root.clone();
    settings.detect.model = None;
    settings.detect.classifier = false;
    Detector::new(&settings).map_err(|problem| config.source.locate(problem))?;
    settings.detect.classifier = true;

    let mut data = Data::default();
    data.add_corpus(read_rows(&args.files)?);
    data.add_extra(read_rows(&args.extra)?);
    for path in &args.grammar {
        let added = read_text(path)
            .map_err(|cause| cause.to_string())
            .and_then(|text| data.add_grammar(&text, args.seed));
        added.map_err(|cause| format!("{}: {cause}", path.display()))?;
    }
    if !args.hold_out.is_empty() {
        let mut tests = Sentences::default();
        for path in &args.hold_out {
            tests.add_files(path).map_err(|cause| format!("{}: {cause}", path.display()))?;
        }
        let _ = writeln!(io::stderr(), "rows held out: {}", data.hold_out(&tests));
    }
    let vectors = args.vectors.as_deref().map(read_vectors).transpose()?.unwrap_or_default();
    let families =
        args.family.iter().map(|family| family.split(',').map(|name| name.trim().into()).collect());
    let options =
        Options { seed: args.seed, folds: args.folds.into(), families: families.collect(), vectors };

    // A running gateway may be watching the model, so it appears whole. Opening the file now fails early.
    let cannot_write = |cause: io::Error| format!("cannot write {}: {cause}", args.output.display());
    let partial = args.output.with_added_extension("partial");
    let mut file = File::create(&partial).map_err(cannot_write)?;
    let written =
        with_progress(steps(&options), |tick| train(&data, &options, &settings, tick)).and_then(|trained| {
            file.write_all(&trained.bytes)
                .and_then(|()| std::fs::rename(&partial, &args.output))
                .map_err(cannot_write)?;
            Ok(trained)
        });
    let trained = written.inspect_err(|_| drop(std::fs::remove_file(&partial)))?;

    let method = match trained.by_source {
        true => "Each row was scanned with a model that had not seen its source.",
        false => "There are too few sources to leave whole ones out, so these figures overstate.",
    };
    let mut out = io::stdout().lock();
    writeln!(out, "{}\n{method} The thresholds were set on the same benign rows.", trained.report)?;
    writeln!(out, "Wrote {}. To use it, set `model` under [detect].", args.output.display())?;
    Ok(ExitCode::SUCCESS)
}

fn read_vectors(path: &Path) -> Result<Vectors, String> {
    let file = File::open(path).map_err(|cause| cause.to_string());
    file.and_then(|file| Vectors::read(BufReader::new(file)))
        .map_err(|cause| format!("{}: {cause}", path.display()))
}

/// Shows a bar on a terminal, and a line for every few steps in a log.
fn with_progress<T>(steps: u64, work: impl FnOnce(&(dyn Fn() + Sync)) -> T) -> T {
    let style = ProgressStyle::with_template("training {wide_bar} {percent}%, {eta} left");
    let bar = ProgressBar::new(steps).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let result = work(&|| {
        bar.inc(1);
        if bar.is_hidden() && (steps - bar.position().min(steps)).is_multiple_of(5) {
            let _ = writeln!(io::stderr(), "training: {}%", 100 * bar.position() / steps);
        }
    });
    bar.finish_and_clear();
    result
}
