//! `promptgate events`: lists, follows, exports and deletes stored events.

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
    time::Duration,
};

use crate::{
    audit::{Cursor, Filter, Format, Marked, Store},
    config::{self, AuditUrl, Config},
    net::BoxError,
};

/// How many events are read at a time.
pub(super) const STEP: usize = 500;
const TABLE_ROWS: usize = 50;
const FOLLOW_EVERY: Duration = Duration::from_millis(300);
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// table, jsonl, csv, or training: the marked events, as input for `promptgate train`
    #[arg(long, default_value = "table")]
    format: Format,
    /// Only the newest N [default: 50 for a table, otherwise all]
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// Keep printing events as they arrive
    #[arg(long, short)]
    follow: bool,
    /// Delete the events that the filters select, instead of printing them
    #[arg(long, conflicts_with_all = ["format", "limit", "follow"])]
    delete: bool,
    /// Let --delete run without a filter
    #[arg(long, requires = "delete")]
    all: bool,
    #[command(flatten)]
    source: Source,
}

/// Which store is read, and which of its events.
#[derive(clap::Args)]
pub(super) struct Source {
    /// The store, in place of the config's [audit] url
    #[arg(long, env = "PROMPTGATE_AUDIT_URL", value_name = "URL", hide_env_values = true)]
    audit_url: Option<String>,
    #[command(flatten, next_help_heading = "Filters")]
    pub filter: Filter,
}

impl Source {
    pub fn open(&self, config: &Config) -> Result<Store, BoxError> {
        // Parsed here because clap would repeat a bad value, password and all.
        let audit = match self.audit_url.as_deref().map(str::parse::<AuditUrl>).transpose()? {
            Some(url) => config::Audit { url, ..config::Audit::default() },
            None => config.root.audit.clone(),
        };
        Ok(Store::existing(&audit)?)
    }
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    let store = args.source.open(config)?;
    block_on(async {
        match args.delete {
            true => delete(&store, &args).await,
            false => print(&store, args).await,
        }
    })
}

pub(super) fn block_on(command: impl Future<Output = Result<(), BoxError>>) -> Result<ExitCode, BoxError> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)?;
    Ok(ExitCode::SUCCESS)
}

async fn delete(store: &Store, args: &Args) -> Result<(), BoxError> {
    let filter = &args.source.filter;
    if filter.has_blank() || args.all != filter.is_everything() {
        return Err("--delete needs either a filter such as --user ID, or --all".into());
    }
    let deleted = store.delete(filter).await?;
    Ok(writeln!(io::stdout(), "Events deleted: {deleted}")?)
}

/// Prints oldest first, so that following simply carries on.
async fn print(store: &Store, Args { format, limit, follow, source, .. }: Args) -> Result<(), BoxError> {
    let mut filter = source.filter;
    if format == Format::Training {
        filter.mark.get_or_insert(Marked::Any);
    }
    let limit = limit.or((format == Format::Table).then_some(TABLE_ROWS));
    let mut end = store.last_id().await?;
    let mut after = match limit {
        Some(limit) => store.id_before_newest(&filter, end, limit).await?,
        None => 0,
    };
    let left_out = after > 0;

    let mut out = BufWriter::new(io::stdout());
    format.write_header(&mut out)?;
    let (mut printed, mut skipped) = (0_u64, 0_u64);
    loop {
        let events = store.events(&filter, Cursor::After(after), STEP).await?;
        let due = &events[..events.partition_point(|event| event.id <= end)];
        for event in due {
            *if format.write(&mut out, event)? { &mut printed } else { &mut skipped } += 1;
        }
        if let Some(last) = due.get(STEP - 1) {
            after = last.id;
            continue;
        }
        out.flush()?;
        if !follow {
            break;
        }
        after = end;
        while end == after {
            tokio::time::sleep(FOLLOW_EVERY).await;
            match store.last_id().await {
                // A new SQLite file counts from the start.
                Ok(id) if id < after => (after, end) = (0, id),
                Ok(id) => end = id,
                // A restart of the database need not end the watch.
                Err(error) => {
                    eprintln!("{error}; trying again");
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }
    if skipped > 0 {
        eprintln!("Left out as replies, or for having no stored text or mark: {skipped}");
    } else if printed == 0 && !left_out {
        eprintln!("No events match.");
    } else if left_out && format == Format::Table {
        eprintln!("These are the newest {printed}; --limit shows more.");
    }
    Ok(())
}
