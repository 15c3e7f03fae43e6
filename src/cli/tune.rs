//! `promptgate groups`, `mark` and `snippet`: settle many false positives at once.

use std::{
    io::{self, Write},
    process::ExitCode,
    str::FromStr,
};

use super::events::{Source, block_on};
use crate::{
    admin::tuning::{self, Snippet},
    audit::{Filter, Group, GroupBy, Mark, Store, Stored, json_line},
    config::{Config, DEFAULT_APP, unknown},
    net::BoxError,
    text::preview,
};

#[derive(clap::Args)]
pub struct GroupsArgs {
    /// passage, rule or tool
    #[arg(long, default_value = "passage")]
    by: GroupBy,
    /// Only the largest N
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
    limit: u16,
    /// Write each group as a line of JSON
    #[arg(long)]
    jsonl: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(clap::Args)]
pub struct MarkArgs {
    /// false_positive, attack, or none to remove the mark
    #[arg(value_name = "MARK")]
    new_mark: NewMark,
    #[command(flatten)]
    events: Events,
}

#[derive(clap::Args)]
pub struct SnippetArgs {
    /// Print the admin API's JSON instead of TOML
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    events: Events,
}

/// Events named by their ids, or by filters.
#[derive(clap::Args)]
struct Events {
    /// The events' ids. Without any, give filters, such as --cause
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    #[command(flatten)]
    source: Source,
}

#[derive(Clone, Copy)]
struct NewMark(Option<Mark>);

impl FromStr for NewMark {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(mark) => Ok(Self(Some(mark))),
            Err(_) if text.eq_ignore_ascii_case("none") => Ok(Self(None)),
            Err(_) => Err(unknown("mark", text, ["false_positive", "attack", "none"])),
        }
    }
}

impl Events {
    /// The filter, unless there are ids instead.
    fn filter(&self) -> Result<Option<&Filter>, BoxError> {
        let filter = &self.source.filter;
        if filter.has_blank() || self.ids.is_empty() == filter.is_everything() {
            return Err(
                "give either the ids of events, or a filter such as --cause from `promptgate groups`".into(),
            );
        }
        Ok(self.ids.is_empty().then_some(filter))
    }

    async fn by_id(&self, store: &Store) -> Result<Vec<Stored>, BoxError> {
        let mut events = Vec::new();
        for id in &self.ids {
            events.push(store.event(*id).await?.ok_or_else(|| format!("there is no event {id}"))?);
        }
        Ok(events)
    }
}

pub fn groups(args: GroupsArgs, config: &Config) -> Result<ExitCode, BoxError> {
    let store = args.source.open(config)?;
    block_on(async {
        let found = store.groups(&args.source.filter, args.by, 0, args.limit.into()).await?;
        let mut out = io::stdout().lock();
        if args.jsonl {
            return Ok(found.groups.iter().try_for_each(|group| json_line(&mut out, group))?);
        }
        writeln!(
            out,
            "{:>7} {:>7} {:>8} {:>6}  {:32}  TEXT",
            "EVENTS", "STOPPED", "UNMARKED", "USERS", "CAUSE"
        )?;
        for Group { cause, label, events, users, stopped, false_positives, attacks, .. } in &found.groups {
            let (unmarked, cause) = (events - false_positives - attacks, preview(cause, 300));
            let text = if args.by == GroupBy::Passage { preview(label, 90) } else { String::new() };
            writeln!(out, "{events:>7} {stopped:>7} {unmarked:>8} {users:>6}  {cause:32}  {text}")?;
        }
        match found.total {
            0 => eprintln!("No events match."),
            total if total > args.limit.into() => {
                eprintln!("These are the largest of {total}; --limit shows more.")
            }
            _ => {}
        }
        Ok(())
    })
}

pub fn mark(
    MarkArgs { new_mark: NewMark(mark), events }: MarkArgs,
    config: &Config,
) -> Result<ExitCode, BoxError> {
    let (filter, store) = (events.filter()?, events.source.open(config)?);
    block_on(async {
        let marked = match filter {
            Some(filter) => store.mark_all(filter, None, mark).await?,
            None => {
                for stored in events.by_id(&store).await? {
                    store.mark(stored.id, mark).await?;
                }
                events.ids.len()
            }
        };
        Ok(writeln!(io::stdout(), "Events marked: {marked}")?)
    })
}

/// Standard output is TOML, with the explanation as comments.
pub fn snippet(SnippetArgs { json, events }: SnippetArgs, config: &Config) -> Result<ExitCode, BoxError> {
    let (filter, store) = (events.filter()?, events.source.open(config)?);
    block_on(async {
        let events = match filter {
            Some(filter) => tuning::sample(&store, filter).await?,
            None => events.by_id(&store).await?.into_iter().map(|stored| stored.event).collect(),
        };
        let policy = |app: &str| {
            config.policies().find(|(name, _)| name.unwrap_or(DEFAULT_APP) == app).map(|(_, it)| it)
        };
        let (snippet, mut out) = (tuning::narrowest(&events, policy), io::stdout().lock());
        if json {
            return Ok(json_line(&mut out, &snippet)?);
        }
        let Snippet { toml, explanation, caveat, events, .. } = snippet;
        writeln!(out, "# {explanation}")?;
        let Some(toml) = toml else { return Ok(()) };
        match caveat {
            Some(caveat) => writeln!(out, "# Not verified: {caveat}.")?,
            None if events == 1 => writeln!(out, "# Verified: every flagged text of the event now passes.")?,
            None => {
                writeln!(out, "# Verified: every flagged text of the newest {events} events now passes.")?
            }
        }
        Ok(write!(out, "{toml}")?)
    })
}
