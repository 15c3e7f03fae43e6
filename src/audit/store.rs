//! The store's connections, transactions and schema versions.

use std::{
    ops::Deref,
    path::Path,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
};

use tokio::sync::{Mutex as AsyncMutex, MutexGuard as AsyncGuard, Semaphore, SemaphorePermit};

use super::{
    Error,
    connection::Connection,
    sql::{Sql, failed},
    sqlite::Sqlite,
};
use crate::config::{self, AuditUrl};

/// Each version's script for SQLite and for PostgreSQL. A released script never changes.
const MIGRATIONS: [(&str, &str); 2] = [
    (include_str!("migrations/1.sqlite.sql"), include_str!("migrations/1.postgres.sql")),
    (include_str!("migrations/2.sqlite.sql"), include_str!("migrations/2.postgres.sql")),
];

const READERS: usize = 4;

/// The stored events. It connects when first used, and again after a failure.
pub struct Store {
    url: AuditUrl,
    idle: Mutex<Vec<Connection>>,
    readers: Semaphore,
    /// Writers queue here, where turns are fair, so that a long deletion cannot starve new events.
    writer: AsyncMutex<Option<Connection>>,
    /// An idle connection to the SQLite file, which outlives the others and cleans up if the file is displaced.
    /// Its lock is the turn to connect: two that both set up a new file fail instead of waiting for each other.
    anchor: AsyncMutex<Option<Sqlite>>,
    reopened: AtomicBool,
}

impl Store {
    pub(super) fn new(config: &config::Audit) -> Result<Self, Error> {
        match config.location().map_err(failed)? {
            AuditUrl::Off => Err(Error::Off),
            url => Ok(Self {
                url,
                idle: Mutex::default(),
                readers: Semaphore::new(READERS),
                writer: AsyncMutex::default(),
                anchor: AsyncMutex::default(),
                reopened: AtomicBool::new(false),
            }),
        }
    }

    /// A store that a gateway has written, for commands. A missing file is an error, not a new store.
    pub fn existing(config: &config::Audit) -> Result<Self, Error> {
        let store = Self::new(config)?;
        match &store.url {
            AuditUrl::Sqlite(path) if matches!(path.try_exists(), Ok(false)) => Err(failed(format!(
                "there is no audit store at {}; run this in the gateway's working folder, or give --audit-url",
                path.display()
            ))),
            _ => Ok(store),
        }
    }

    /// Where it is, without credentials.
    pub fn url(&self) -> &AuditUrl {
        &self.url
    }

    pub(super) async fn read(&self) -> Result<Reading<'_>, Error> {
        let permit = self.readers.acquire().await.map_err(failed)?;
        let idle = std::iter::from_fn(|| self.idle().pop()).find(|connection| !connection.is_lost());
        let connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(Reading { store: self, connection, _permit: permit })
    }

    pub(super) async fn write(&self) -> Result<Writing<'_>, Error> {
        let mut slot = self.writer.lock().await;
        let connection = match slot.take().filter(|connection| !connection.is_lost()) {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        connection.begin().await?;
        // A newer replica may have migrated since this connection was opened.
        pending(connection.integer(Sql::new("SELECT version FROM audit_meta")).await?)?;
        Ok(Writing { slot, connection })
    }

    /// Closes idle connections, which folds SQLite's log into its file.
    pub async fn close(&self) {
        let mut connections = std::mem::take(&mut *self.idle());
        connections.extend(self.writer.try_lock().ok().and_then(|mut slot| slot.take()));
        connections
            .extend(self.anchor.try_lock().ok().and_then(|mut slot| slot.take()).map(Connection::Sqlite));
        let _ = tokio::task::spawn_blocking(move || drop(connections)).await;
    }

    /// Whether the SQLite file has been displaced since this was last asked.
    pub(super) fn was_reopened(&self) -> bool {
        self.reopened.swap(false, Ordering::Relaxed)
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let connecting = async {
            let _turn = match &self.url {
                AuditUrl::Sqlite(path) => Some(self.anchor_at(path).await?),
                _ => None,
            };
            let connection = Connection::open(&self.url).await?;
            migrate(&connection).await?;
            Ok(connection)
        };
        connecting.await.map_err(|cause: Error| failed(format!("cannot open {}: {cause}", self.url)))
    }

    async fn anchor_at(&self, path: &Path) -> Result<AsyncGuard<'_, Option<Sqlite>>, Error> {
        let mut anchor = self.anchor.lock().await;
        if let Some(old) = anchor.as_ref().filter(|anchor| anchor.is_displaced()) {
            old.make_way().await;
            *anchor = None;
            self.reopened.store(true, Ordering::Relaxed);
        }
        if anchor.is_none() {
            *anchor = Some(Sqlite::open(path.into()).await?);
        }
        Ok(anchor)
    }
}

/// A borrowed connection. Unless it is given back with `done`, it is closed: it may be broken or busy.
pub(super) struct Reading<'a> {
    store: &'a Store,
    connection: Connection,
    _permit: SemaphorePermit<'a>,
}

impl Reading<'_> {
    pub fn done<T>(self, value: T) -> Result<T, Error> {
        self.store.idle().push(self.connection);
        Ok(value)
    }
}

impl Deref for Reading<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

/// A transaction. Dropping it rolls it back.
pub(super) struct Writing<'a> {
    connection: Connection,
    slot: AsyncGuard<'a, Option<Connection>>,
}

impl Writing<'_> {
    pub async fn commit(mut self) -> Result<(), Error> {
        self.connection.script("COMMIT").await?;
        if self.connection.is_sqlite() && self.connection.is_lost() {
            return Err(failed("the file was deleted or replaced during a write"));
        }
        *self.slot = Some(self.connection);
        Ok(())
    }
}

impl Deref for Writing<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

async fn migrate(connection: &Connection) -> Result<(), Error> {
    if pending(version(connection).await?)?.is_empty() {
        return Ok(());
    }
    // Another replica may get there first, so the version is read again under the lock.
    connection.begin().await?;
    for (sqlite, postgres) in pending(version(connection).await?)? {
        connection.script(if connection.is_sqlite() { *sqlite } else { *postgres }).await?;
    }
    connection.script(format!("UPDATE audit_meta SET version = {}; COMMIT", MIGRATIONS.len())).await
}

async fn version(connection: &Connection) -> Result<i64, Error> {
    let exists = match connection.is_sqlite() {
        true => "SELECT count(*) FROM sqlite_schema WHERE name = 'audit_meta'",
        false => {
            "SELECT count(*) FROM pg_tables WHERE tablename = 'audit_meta' AND schemaname = current_schema"
        }
    };
    match connection.integer(Sql::new(exists)).await? {
        0 => Ok(0),
        _ => connection.integer(Sql::new("SELECT version FROM audit_meta")).await,
    }
}

fn pending(version: i64) -> Result<&'static [(&'static str, &'static str)], Error> {
    usize::try_from(version).ok().and_then(|version| MIGRATIONS.get(version..)).ok_or_else(|| {
        failed(format!(
            "its schema is version {version} and this promptgate knows only up to {}; upgrade promptgate",
            MIGRATIONS.len()
        ))
    })
}
