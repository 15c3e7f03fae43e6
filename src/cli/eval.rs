//! `promptgate eval`: recall and false positives on labelled rows, or on whole agent runs.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Instant,
};

use serde_json::json;

use super::rows::{self, Columns};
use crate::{
    config::Config,
    detect::{Detector, Scan},
    net::BoxError,
    train::evaluation::{Report, Row},
};

#[derive(clap::Args)]
pub struct Args {
    /// JSON lines, JSON, CSV or TSV, gzipped or not, or folders of them. A row is like {"text": "...", "label": 1, "role": "user"}
    #[arg(required = true, value_name = "FILES")]
    files: Vec<PathBuf>,
    /// Use this app's policy
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// List the missed attacks, the blocked benign rows, and the rules that fire on benign rows
    #[arg(long)]
    errors: bool,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    columns: Columns,
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    let (runs, others) = super::runs::read(&args.files)?;
    if !runs.is_empty() {
        if let Some(other) = others.first() {
            return Err(format!("{} holds no runs; evaluate rows and runs apart", other.display()).into());
        }
        let local = super::inspector::LocalInspector::new(config, args.app.as_deref(), false)?;
        return super::runs::print(&local, &runs, args.errors, args.json).map(|()| ExitCode::SUCCESS);
    }
    let (_, settings) = config.policy(args.app.as_deref())?;
    let detector = Detector::new(settings).map_err(|problem| config.source.locate(problem))?;
    let rows = rows::read(&args.files, &args.columns)?;
    let mut report = Report::default();
    let started = Instant::now();
    let errors: Vec<_> = rows.iter().filter_map(|row| Some((row, report.add(&detector, row)?))).collect();
    let scanned = rows.iter().filter(|row| detector.reads(row.role));
    let megabytes = scanned.map(|row| row.text.len()).sum::<usize>() as f64 / 1e6;
    let speed = megabytes / started.elapsed().as_secs_f64().max(1e-9);
    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json {
        let mut document = json!({"version": 1, "skipped": report.skipped, "mb_per_second": speed});
        document["groups"] = json!(report.groups);
        document["rules"] = json!(report.rules);
        if args.errors {
            document["errors"] = errors.iter().map(|(row, scan)| error_json(row, scan)).collect();
        }
        writeln!(out, "{document:#}")?;
    } else {
        if args.errors {
            print_errors(&mut out, &errors, &report)?;
        }
        writeln!(
            out,
            "{report}\nScanned {megabytes:.1} MB at {speed:.0} MB/s on one core, start-up included."
        )?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn error_json(row: &Row, scan: &Scan) -> serde_json::Value {
    let findings = scan
        .findings
        .iter()
        .map(|it| json!({"rule": it.rule.id, "start": it.span.start, "end": it.span.end}));
    let findings: Vec<_> = findings.collect();
    json!({"label": u8::from(row.attack), "role": row.role, "source": row.source, "score": scan.score,
        "findings": findings, "text": row.text})
}

fn print_errors(out: &mut impl Write, errors: &[(&Row, Scan)], report: &Report) -> io::Result<()> {
    for (row, scan) in errors {
        let worst = scan.findings.iter().max_by_key(|finding| finding.severity).filter(|_| !row.attack);
        let (verdict, text) = match worst {
            Some(finding) => (format!("blocked by {}", finding.rule.id), &row.text[finding.span.clone()]),
            None => ("missed".into(), &row.text[..]),
        };
        let excerpt = &text[..text.floor_char_boundary(200)];
        writeln!(
            out,
            "{verdict}  {:.2}  {} {}  {excerpt:?}",
            scan.score,
            row.source.escape_debug(),
            row.role
        )?;
    }
    let mut noisy: Vec<_> = report.rules.iter().filter(|(_, found)| found.benign > 0).collect();
    noisy.sort_by_key(|(_, found)| std::cmp::Reverse(found.benign));
    writeln!(out, "\n{:40} {:>7} {:>7}", "rules found in benign rows", "benign", "attacks")?;
    for (rule, found) in noisy {
        writeln!(out, "{rule:40} {:>7} {:>7}", found.benign, found.attacks)?;
    }
    writeln!(out)
}

/// The rows of files and folders that use the usual names for their columns.
pub(super) fn read_rows(paths: &[PathBuf]) -> Result<Vec<Row>, BoxError> {
    rows::read(paths, &Columns::default())
}
