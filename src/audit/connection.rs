//! One connection to either database.

use super::{
    Error,
    postgres::Postgres,
    sql::{Row, Sql},
    sqlite::Sqlite,
};
use crate::config::AuditUrl;

/// Dropping a connection rolls back its open transaction.
pub enum Connection {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

impl Connection {
    pub async fn open(url: &AuditUrl) -> Result<Self, Error> {
        match url {
            AuditUrl::Off => Err(Error::Off),
            AuditUrl::Sqlite(path) => Sqlite::open(path.clone()).await.map(Self::Sqlite),
            AuditUrl::Postgres(url) => Postgres::open(url).await.map(Self::Postgres),
        }
    }

    pub fn is_sqlite(&self) -> bool {
        matches!(self, Self::Sqlite(_))
    }

    /// Whether the server has hung up, or the file is no longer the one at its path.
    pub fn is_lost(&self) -> bool {
        match self {
            Self::Sqlite(sqlite) => sqlite.is_displaced(),
            Self::Postgres(postgres) => postgres.is_closed(),
        }
    }

    pub async fn query(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        match self {
            Self::Sqlite(sqlite) => sqlite.query(sql).await,
            Self::Postgres(postgres) => postgres.query(sql).await,
        }
    }

    /// The first column of every row.
    pub async fn integers(&self, sql: Sql) -> Result<Vec<i64>, Error> {
        Ok(self.query(sql).await?.iter().map(|row| row.integer(0)).collect())
    }

    /// The first column of the first row, or 0.
    pub async fn integer(&self, sql: Sql) -> Result<i64, Error> {
        Ok(self.query(sql).await?.first().map_or(0, |row| row.integer(0)))
    }

    /// Runs statements that have no parameters.
    pub async fn script(&self, script: impl Into<String>) -> Result<(), Error> {
        match self {
            Self::Sqlite(sqlite) => sqlite.script(script.into()).await,
            Self::Postgres(postgres) => postgres.script(&script.into()).await,
        }
    }

    /// Begins a transaction that excludes every other writer, on any replica. Ids therefore become visible
    /// in order, tallies cannot deadlock, and only one replica migrates.
    pub async fn begin(&self) -> Result<(), Error> {
        self.script(match self {
            Self::Sqlite(_) => "BEGIN IMMEDIATE",
            // The timeout frees the lock of a replica that vanished. The key spells "prompt".
            Self::Postgres(_) => {
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '20s'; \
                 SELECT pg_advisory_xact_lock(123636697624692)"
            }
        })
        .await
    }
}

/// Many rows in one statement.
pub struct Insert {
    sql: Sql,
    rows: usize,
}

impl Insert {
    pub fn into_table(table: &str) -> Self {
        Self { sql: Sql::new(format!("INSERT INTO {table} VALUES ")), rows: 0 }
    }

    pub fn row(&mut self, values: String) -> &mut Sql {
        self.rows += 1;
        self.sql.push(if self.rows > 1 { ", (" } else { "(" }).push(values).push(")")
    }

    pub async fn run(self, db: &Connection) -> Result<(), Error> {
        if self.rows > 0 {
            db.query(self.sql).await?;
        }
        Ok(())
    }
}
