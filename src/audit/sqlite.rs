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
    sql::{Row, Sql, Value, failed},
};

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// A commit waits for the disk, and deleted text is overwritten.
const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
                       PRAGMA journal_size_limit = 16000000; PRAGMA cache_size = -8000";

/// SQLite's write-ahead log and the index of it, which it finds by the database's name.
const SIDE_FILES: [&str; 2] = ["-wal", "-shm"];

pub struct Sqlite {
    connection: Arc<Mutex<Connection>>,
    path: PathBuf,
    /// The files that were at these paths when they were opened.
    file: Option<FileId>,
    side_files: [Option<FileId>; 2],
}

/// A device and an inode.
type FileId = (u64, u64);

impl Sqlite {
    pub async fn open(path: PathBuf) -> Result<Self, Error> {
        let opening = tokio::task::spawn_blocking(move || {
            // An absolute path cannot be mistaken for one of SQLite's `file:` URIs.
            let path = std::path::absolute(path).map_err(failed)?;
            create_private(&path).map_err(|cause| failed(format!("cannot create the file: {cause}")))?;
            let file = file_id(&path);
            let connection = Arc::new(Mutex::new(connect(&path).map_err(failed)?));
            let side_files = side_paths(&path).map(|side| file_id(&side));
            Ok(Self { connection, path, file, side_files })
        });
        opening.await.map_err(failed)?
    }

    /// Whether the file has been deleted, emptied or replaced. SQLite would go on writing to it unawares.
    pub fn is_displaced(&self) -> bool {
        file_id(&self.path) != self.file || is_empty(&self.path)
    }

    /// Makes way for the file that is now at the path. A log left there would be applied to that file and
    /// corrupt it, so it is folded into the old one, which may only have been renamed, and then removed.
    pub async fn make_way(&self) {
        if file_id(&self.path) == self.file {
            // It was emptied. Once it is unlinked, nothing that is still open can write to its successor.
            let _ = std::fs::remove_file(&self.path);
        } else {
            let _ = self.query(Sql::new("PRAGMA wal_checkpoint(TRUNCATE)")).await;
        }
        for (path, ours) in side_paths(&self.path).iter().zip(self.side_files) {
            if ours.is_some() && file_id(path) == ours {
                let _ = std::fs::remove_file(path);
            }
        }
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
        let connection = self.connection.clone();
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
    // The first read creates the side files.
    connection.query_row("PRAGMA schema_version", [], |_| Ok(()))?;
    Ok(connection)
}

/// They lie beside the file that a link leads to.
fn side_paths(path: &Path) -> [PathBuf; 2] {
    let real = path.canonicalize().unwrap_or_else(|_| path.into());
    SIDE_FILES.map(|ending| {
        let mut name = real.clone().into_os_string();
        name.push(ending);
        name.into()
    })
}

fn is_empty(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.len() == 0)
}

#[cfg(unix)]
fn file_id(path: &Path) -> Option<FileId> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Windows lets nobody delete or replace a database that is open.
#[cfg(not(unix))]
fn file_id(_: &Path) -> Option<FileId> {
    None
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
