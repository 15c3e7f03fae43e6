//! `promptgate eval`: recall and false positives on labelled rows, or on whole agent runs.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::Instant,
};

use futures_util::StreamExt;
use serde_json::json;

use super::rows::{self, Columns};
use crate::{
    admin::costs::{Cost, costs},
    config::{Action, Config},
    event::Outcome,
    guard::{Report as Scan, TextQuery},
    inspect::{Environment, Inspector},
    net::BoxError,
    telemetry::Metrics,
    train::evaluation::{Report, Row},
};

/// How many rows may wait for an outside model at once.
const ROWS_AT_ONCE: usize = 8;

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
    /// Do not ask the judge or the remote classifier
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    columns: Columns,
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    let (runs, others) = super::runs::read(&args.files)?;
    if !runs.is_empty() {
        if let Some(other) = others.first() {
            return Err(format!("{} holds no runs; evaluate rows and runs apart", other.display()).into());
        }
        let local = super::inspector::LocalInspector::new(config, args.app.as_deref(), args.offline)?;
        return super::runs::print(&local, &runs, args.errors, args.json).map(|()| ExitCode::SUCCESS);
    }
    let (app, settings) = config.policy(args.app.as_deref())?;
    let (runtime, metrics) =
        (tokio::runtime::Builder::new_current_thread().enable_all().build()?, Arc::new(Metrics::new()));
    let offline = || Inspector::offline(settings, app).map_err(|problem| config.source.locate(problem));
    let inspector =
        match (!args.offline).then(|| runtime.block_on(async { Inspector::new(settings, app, &metrics) })) {
            Some(Ok(inspector)) => inspector,
            // The machine that measures a config often lacks the judge's key.
            Some(Err(problem)) => {
                offline().inspect(|_| eprintln!("warning: going on without outside models: {problem}"))?
            }
            None => offline()?,
        };
    let rows = rows::read(&args.files, &args.columns)?;
    let is_scanned = |row: &&Row| inspector.guard().detector().reads(row.scanned_role());
    let scanned: Vec<_> = rows.iter().filter(is_scanned).collect();
    let mut report = Report { skipped: rows.len() - scanned.len(), ..Report::default() };
    let started = Instant::now();
    let errors = runtime.block_on(evaluate(&inspector, &scanned, &mut report));
    let megabytes = scanned.iter().map(|row| row.text.len()).sum::<usize>() as f64 / 1e6;
    let (speed, costs) = (megabytes / started.elapsed().as_secs_f64().max(1e-9), costs(&metrics));

    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json {
        let mut document =
            json!({"version": 1, "skipped": report.skipped, "mb_per_second": speed, "costs": costs});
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
        costs.iter().try_for_each(|cost| print_cost(&mut out, cost))?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// Counts what the proxy would do with each row, and returns the missed attacks and the blocked benign rows.
async fn evaluate<'a>(inspector: &Inspector, rows: &[&'a Row], report: &mut Report) -> Vec<(&'a Row, Scan)> {
    let inspect = async |row: &'a Row| {
        let query = TextQuery::new(&row.text, row.scanned_role(), row.tool.as_deref());
        let query = TextQuery { is_definition: row.kind == "definition", ..query };
        (row, inspector.inspect_text(inspector.guard(), query, Environment::default()).await.report)
    };
    let mut scans = futures_util::stream::iter(rows.iter().copied()).map(inspect).buffered(ROWS_AT_ONCE);
    let mut errors = Vec::new();
    while let Some((row, scan)) = scans.next().await {
        let action = match scan.action {
            Outcome::Allow => Action::Off,
            Outcome::Warn => Action::Warn,
            Outcome::Redact | Outcome::Block => Action::Block,
        };
        report.count(row, action, scan.findings.iter().map(|finding| &*finding.rule));
        if (action == Action::Block) != row.attack {
            errors.push((row, scan));
        }
    }
    errors
}

fn print_cost(out: &mut impl Write, cost: &Cost) -> io::Result<()> {
    let Cost { model, calls, failures, seconds, input_tokens, output_tokens, windows, .. } = cost;
    let used = match windows {
        0 => format!("{input_tokens} tokens in and {output_tokens} out"),
        _ => format!("{windows} windows"),
    };
    let model = model.replace('_', " ");
    writeln!(
        out,
        "The {model} was asked {calls} times, for {seconds:.1} s and {used}; {failures} calls failed."
    )
}

fn error_json(row: &Row, scan: &Scan) -> serde_json::Value {
    let findings = scan.findings.iter().map(|it| json!({"rule": it.rule, "start": it.start, "end": it.end}));
    let findings: Vec<_> = findings.collect();
    json!({"label": u8::from(row.attack), "role": row.role, "source": row.source, "score": scan.score,
        "findings": findings, "text": row.text})
}

fn print_errors(out: &mut impl Write, errors: &[(&Row, Scan)], report: &Report) -> io::Result<()> {
    for (row, scan) in errors {
        let worst = scan.findings.iter().max_by_key(|finding| finding.severity).filter(|_| !row.attack);
        let (verdict, text) = match worst {
            Some(finding) => (format!("blocked by {}", finding.rule), &row.text[finding.start..finding.end]),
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
