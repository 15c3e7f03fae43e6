//! The PostgreSQL driver, with TLS and a deadline on every exchange.

use std::{fmt::Write, path::PathBuf, time::Duration};

use tokio::task::AbortHandle;
use tokio_postgres::{
    Client,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    Error, certificate,
    sql::{Row, Sql, Value, failed},
};
use crate::{config::PostgresUrl, net};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Postgres {
    client: Client,
    socket: AbortHandle,
}

impl Postgres {
    pub async fn open(url: &PostgresUrl) -> Result<Self, Error> {
        let ca_file = url.ca_file.clone().or_else(|| default_ca_file().filter(|_| url.seeks_ca_file));
        let tls = certificate::client_tls(url.verify, ca_file.as_deref()).map_err(failed)?;
        let connecting = url.config.connect(MakeRustlsConnect::new(tls));
        let (client, socket) = within(CONNECT_TIMEOUT, connecting).await?;
        let encoding = socket.parameter("server_encoding").unwrap_or("UTF8");
        if !matches!(encoding, "UTF8" | "SQL_ASCII") {
            return Err(failed(format!("the database's encoding is {encoding}; it must be UTF8")));
        }
        Ok(Self { client, socket: tokio::spawn(socket).abort_handle() })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Prepares nothing by name, so it takes one round trip and works through a transaction pooler.
    pub async fn query(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        let mut parts = sql.text.split('?');
        let mut text = String::from(parts.next().unwrap_or_default());
        for (number, part) in (1..).zip(parts) {
            write!(text, "${number}{part}").map_err(failed)?;
        }
        let params: Vec<_> =
            sql.params.iter().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)).collect();
        let rows = within(QUERY_TIMEOUT, self.client.query_typed(&text, &params)).await?;
        rows.iter().map(row).collect::<Result<_, _>>().map_err(|error| failed(net::causes(&error)))
    }

    pub async fn script(&self, script: &str) -> Result<(), Error> {
        within(QUERY_TIMEOUT, self.client.batch_execute(script)).await
    }
}

impl Drop for Postgres {
    /// Left alone, the socket's task would wait for ever for a silent server.
    fn drop(&mut self) {
        self.socket.abort();
    }
}

/// Where libpq looks when the URL names no `sslrootcert`.
fn default_ca_file() -> Option<PathBuf> {
    let named = std::env::var_os("PGSSLROOTCERT").filter(|path| !path.is_empty() && path != "system");
    let in_home = || std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
    named.map(PathBuf::from).or_else(|| in_home().filter(|path| path.exists()))
}

async fn within<T>(
    limit: Duration,
    exchange: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, Error> {
    match tokio::time::timeout(limit, exchange).await {
        // A server error's detail may quote a row, and rows hold hostile text.
        Ok(result) => result.map_err(|error| match error.as_db_error() {
            Some(error) => failed(error.message()),
            None => failed(net::causes(&error)),
        }),
        Err(_) => Err(failed(format!("no answer in {} s", limit.as_secs()))),
    }
}

fn row(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let values = row.columns().iter().enumerate().map(|(at, column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(at)?.map(Value::Integer),
            _ => row.try_get::<_, Option<String>>(at)?.map(Value::Text),
        };
        Ok(value.unwrap_or(Value::Null))
    });
    values.collect::<Result<_, _>>().map(Row)
}
