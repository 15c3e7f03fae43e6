//! `promptgate replay`: which stored decisions a config would change.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Write},
    process::ExitCode,
};

use serde::Serialize;

use super::events::{STEP, Source, block_on};
use crate::{
    admin::tuning::Trial,
    audit::{Cursor, Mark, Stored, json_line},
    config::{Config, DEFAULT_APP},
    event::Outcome,
    net::BoxError,
    text::preview,
};

#[derive(clap::Args)]
pub struct Args {
    /// Write each change as a line of JSON
    #[arg(long)]
    jsonl: bool,
    #[command(flatten)]
    source: Source,
}

/// A decision that the config would make differently.
#[derive(Serialize)]
struct Change<'a> {
    id: i64,
    app: &'a str,
    mark: Option<Mark>,
    before: Outcome,
    after: Outcome,
    score_before: f32,
    score_after: f32,
    text: &'a str,
}

#[derive(Default)]
struct Summary {
    replayed: u64,
    changes: BTreeMap<(Outcome, Outcome), u64>,
    freed_false_positives: u64,
    freed_attacks: u64,
    skipped: BTreeMap<String, u64>,
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    let store = args.source.open(config)?;
    let mut trials = HashMap::new();
    for (name, settings) in config.policies() {
        let name = name.unwrap_or(DEFAULT_APP);
        trials.insert(name, Trial::new(name, settings).map_err(|problem| config.source.locate(problem))?);
    }
    block_on(async {
        let (mut out, mut summary, mut after) = (io::stdout(), Summary::default(), 0);
        while let events = store.events(&args.source.filter, Cursor::After(after), STEP).await?
            && let Some(last) = events.last()
        {
            after = last.id;
            for stored in &events {
                match replay(stored, &trials) {
                    Ok(change) if !summary.add(&change) => {}
                    Ok(change) if args.jsonl => json_line(&mut out, &change)?,
                    Ok(Change { id, app, mark, before, after, text, .. }) => {
                        let (mark, text) = (mark.map_or("", Mark::as_str), preview(text, 70));
                        writeln!(out, "{id:>7}  {before:>6} -> {after:6}  {app:12}  {mark:14}  {text}")?;
                    }
                    Err(reason) => *summary.skipped.entry(reason).or_default() += 1,
                }
            }
        }
        Ok(if args.jsonl { summary.write(&mut io::stderr()) } else { summary.write(&mut out) }?)
    })
}

/// Scans an event's texts again, or says why that would prove nothing.
fn replay<'a>(stored: &'a Stored, trials: &HashMap<&str, Trial>) -> Result<Change<'a>, String> {
    let Stored { id, mark, event, .. } = stored;
    let decision = &event.decision;
    let trial = trials.get(&*event.app).ok_or("the config has no such app")?;
    let (after, score_after) = trial.replay(decision).map_err(|why| why.to_string())?;
    Ok(Change {
        id: *id,
        app: &event.app,
        mark: *mark,
        before: decision.action,
        after,
        score_before: decision.score,
        score_after,
        text: decision.spans.first().and_then(|span| span.text.as_deref()).unwrap_or_default(),
    })
}

impl Summary {
    /// Counts a replayed event, and says whether its decision changes.
    fn add(&mut self, &Change { before, after, mark, .. }: &Change) -> bool {
        self.replayed += 1;
        if before == after {
            return false;
        }
        *self.changes.entry((before, after)).or_default() += 1;
        match mark.filter(|_| before > Outcome::Warn && after <= Outcome::Warn) {
            Some(Mark::FalsePositive) => self.freed_false_positives += 1,
            Some(Mark::Attack) => self.freed_attacks += 1,
            None => {}
        }
        true
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let changed: u64 = self.changes.values().sum();
        writeln!(out, "{changed} of {} replayed decisions would change.", self.replayed)?;
        for ((before, after), count) in self.changes.iter().rev() {
            writeln!(out, "{count:>7}  {before} -> {after}")?;
        }
        for (count, what) in [(self.freed_false_positives, "false positive"), (self.freed_attacks, "attack")]
        {
            if count > 0 {
                writeln!(out, "{count:>7}  marked {what}, and would now pass")?;
            }
        }
        self.skipped
            .iter()
            .try_for_each(|(reason, count)| writeln!(out, "{count:>7}  not replayed: {reason}"))
    }
}
