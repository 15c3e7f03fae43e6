//! The SQLite driver, run on the blocking pool.

use std::{
    fs::OpenOptions,
    io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use rusqlite::{Connection, OpenFlags, params_from_iter, types::ValueRef};

use super::{
    Error,
    connection::{Row, Sql, Value, failed},
};

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// A commit waits for the disk, and deleted text is overwritten.
const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
                       PRAGMA journal_size_limit = 16000000; PRAGMA cache_size = -8000";

pub struct Sqlite(Arc<Mutex<Connection>>);

impl Sqlite {
    pub async fn open(path: PathBuf) -> Result<Self, Error> {
        let opening = tokio::task::spawn_blocking(move || {
            // An absolute path cannot be mistaken for one of SQLite's `file:` URIs.
            let path = std::path::absolute(path).map_err(failed)?;
            create_private(&path).map_err(|cause| failed(format!("cannot create the file: {cause}")))?;
            connect(&path).map_err(failed)
        });
        Ok(Self(Arc::new(Mutex::new(opening.await.map_err(failed)??))))
    }

    pub async fn query(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        self.run(move |connection| {
            let mut statement = connection.prepare(&sql.text)?;
            let columns = statement.column_count();
            let rows = statement.query_map(params_from_iter(&sql.params), |row| {
                (0..columns).map(|column| row.get_ref(column).map(value)).collect::<Result<_, _>>().map(Row)
            })?;
            rows.collect()
        })
        .await
    }

    pub async fn script(&self, script: String) -> Result<(), Error> {
        self.run(move |connection| connection.execute_batch(&script)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let connection = self.0.clone();
        let work = move || work(&connection.lock().unwrap_or_else(PoisonError::into_inner));
        tokio::task::spawn_blocking(work).await.map_err(failed)?.map_err(failed)
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    if connection.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? == 0 {
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
    }
    connection.execute_batch(PRAGMAS)?;
    Ok(connection)
}

/// SQLite gives its side files the permissions of this one. An existing file is not opened here, because
/// closing it would release the locks that this process holds on it.
fn create_private(path: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => Err(cause),
        _ => Ok(()),
    }
}

fn value(value: ValueRef) -> Value {
    match value {
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(bytes) => Value::Text(String::from_utf8_lossy(bytes).into()),
        _ => Value::Null,
    }
}
