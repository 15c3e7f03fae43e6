//! `promptgate scan --path`: files scanned on all cores.

use std::{
    cmp::Reverse,
    io::{self, BufWriter, Write},
    ops::Range,
    path::PathBuf,
    process::ExitCode,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};

use super::{
    output::{Format, Passage, Position, Results, Rule},
    parts::{self, Part},
    walk::{self, File, Unread},
};
use crate::{
    cli::inspector::LocalInspector,
    config::Severity,
    event::Outcome,
    guard::{ReportedFinding, TextQuery},
    inspect::TextResult,
    net::BoxError,
    sync::lock,
};

/// How often progress is written where no bar can be drawn.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
/// How much of a line is shown on each side of a finding, and how much of a passage in all.
const CONTEXT_BYTES: usize = 160;
const MAX_PASSAGE_BYTES: usize = 1_000;

pub struct Options<'a> {
    pub paths: &'a [PathBuf],
    pub exclude: &'a [String],
    pub format: Format,
    /// What is known of every document.
    pub template: TextQuery<'a>,
    pub max_bytes: usize,
    pub fail: bool,
}

pub fn run(local: &LocalInspector, options: &Options) -> Result<ExitCode, BoxError> {
    let (mut files, unread) = walk::find(options.paths, options.exclude);
    // A large file that came last would leave the other cores idle.
    files.sort_by_key(|file| Reverse(file.bytes));
    let mut results = Results { scanned: 0, passages: Vec::new(), unread };
    for result in in_parallel(&files, |file| scan_file(local, options, file)) {
        match result {
            Ok(passages) => {
                results.scanned += 1;
                results.passages.extend(passages);
            }
            Err(unread) => results.unread.push(unread),
        }
    }
    results.passages.sort_by(|a, b| (&a.file, a.start).cmp(&(&b.file, b.start)));
    results.unread.sort_by(|a, b| a.file.cmp(&b.file));

    let status = match () {
        () if options.fail && results.passages.iter().any(|it| it.action == Outcome::Block) => 3,
        () if results.unread.iter().any(|it| options.fail || !it.is_binary) => 1,
        () => 0,
    };
    let mut out = BufWriter::new(io::stdout().lock());
    match results.write(options.format, &mut out).and_then(|()| out.flush()) {
        // A reader that has seen enough does not change the verdict.
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => return Err(cause.into()),
        _ => results.write_summary(&mut io::stderr())?,
    }
    Ok(ExitCode::from(status))
}

/// The results come in no order.
fn in_parallel<T: Send>(files: &[File], scan: impl Fn(&File) -> T + Sync) -> Vec<T> {
    let style = ProgressStyle::with_template("scanning {wide_bar} {pos}/{len} files");
    let bar = ProgressBar::new(files.len() as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let (next, results, last_line) =
        (AtomicUsize::new(0), Mutex::new(Vec::new()), Mutex::new(Instant::now()));
    let work = || {
        while let Some(file) = files.get(next.fetch_add(1, Ordering::Relaxed)) {
            let result = scan(file);
            lock(&results).push(result);
            bar.inc(1);
            let mut last_line = lock(&last_line);
            if bar.is_hidden() && last_line.elapsed() >= PROGRESS_INTERVAL {
                *last_line = Instant::now();
                let _ = writeln!(io::stderr(), "scanning: {}/{} files", bar.position(), files.len());
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..cores.min(files.len()) {
            scope.spawn(work);
        }
    });
    bar.finish_and_clear();
    std::mem::take(&mut *lock(&results))
}

fn scan_file(local: &LocalInspector, options: &Options, file: &File) -> Result<Vec<Passage>, Unread> {
    let content = walk::read(file, options.max_bytes)?;
    let (name, mut passages) = (file.path.to_string_lossy(), Vec::new());
    let mut lines = None;
    for part in parts::split(&file.path, &content) {
        let query = match &part.defines {
            Some(tool) => {
                TextQuery { text: &part.text, tool: Some(tool), is_definition: true, ..options.template }
            }
            None => TextQuery { text: &part.text, ..options.template },
        };
        let result = local.inspect_text(query);
        if result.report.action != Outcome::Allow {
            let lines = lines.get_or_insert_with(|| Lines::new(&content));
            let mut found = describe(&name, lines, &part, result);
            let is_known = |new: &Passage| {
                passages.iter().any(|it: &Passage| it.start <= new.end && new.start <= it.end)
            };
            found.retain(|new| !(part.is_advisory && is_known(new)));
            passages.extend(found);
        }
    }
    Ok(passages)
}

/// One passage for each group of findings that share a line of the part.
fn describe(name: &str, lines: &Lines, part: &Part, result: TextResult) -> Vec<Passage> {
    let (TextResult { mut report, recorder, .. }, text) = (result, &*part.text);
    report.findings.sort_by_key(|finding| finding.start);
    let gravest = report.findings.iter().map(|finding| finding.severity).max().unwrap_or(Severity::Low);
    let mut groups: Vec<(Range<usize>, Vec<ReportedFinding>)> = Vec::new();
    for finding in report.findings {
        match groups.last_mut() {
            Some((range, group)) if finding.start < with_context(text, range).end => {
                range.end = range.end.max(finding.end);
                group.push(finding);
            }
            _ => groups.push((finding.start..finding.end, vec![finding])),
        }
    }
    // A policy may refuse a text, such as for its length, without pointing at any of it.
    groups.extend(groups.is_empty().then(|| (0..0, Vec::new())));

    let in_file = part.locator(lines.text);
    let passage = |(range, mut findings): (Range<usize>, Vec<ReportedFinding>)| {
        findings.sort_by(|a, b| (b.severity, &a.rule).cmp(&(a.severity, &b.rule)));
        let is_aside = findings.first().is_some_and(|it| it.severity < gravest.min(Severity::Medium));
        let mut rules: Vec<_> = findings.into_iter().map(Rule::from).collect();
        rules.dedup();
        let shown = with_context(text, &range);
        let shown = shown.start..text.floor_char_boundary(shown.end.min(shown.start + MAX_PASSAGE_BYTES));
        let place = in_file(range);
        Passage {
            file: name.into(),
            start: lines.position(place.start),
            end: lines.position(place.end),
            action: if is_aside || part.is_advisory { Outcome::Warn } else { report.action },
            score: report.score,
            tool: part.defines.clone(),
            passage: recorder.excerpt(text, shown).trim().into(),
            findings: rules,
        }
    };
    groups.into_iter().map(passage).collect()
}

/// A range widened to the ends of its lines, as far as they are near.
fn with_context(text: &str, range: &Range<usize>) -> Range<usize> {
    let (start, end) = (text.floor_char_boundary(range.start), text.ceil_char_boundary(range.end));
    let from = text.ceil_char_boundary(start.saturating_sub(CONTEXT_BYTES));
    let to = text.floor_char_boundary(end + CONTEXT_BYTES);
    text[from..start].rfind('\n').map_or(from, |at| from + at + 1)
        ..text[end..to].find('\n').map_or(to, |at| end + at)
}

struct Lines<'a> {
    text: &'a str,
    starts: Vec<usize>,
}

impl<'a> Lines<'a> {
    fn new(text: &'a str) -> Self {
        let after_breaks = memchr::memchr_iter(b'\n', text.as_bytes()).map(|at| at + 1);
        Self { text, starts: std::iter::once(0).chain(after_breaks).collect() }
    }

    fn position(&self, offset: usize) -> Position {
        let line = self.starts.partition_point(|start| *start <= offset);
        let before = &self.text[self.starts[line - 1]..self.text.floor_char_boundary(offset)];
        Position { line, column: before.chars().count() + 1 }
    }
}
