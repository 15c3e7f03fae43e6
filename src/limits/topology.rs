//! Reaching Redis: a single server, a cluster, or the primary that Sentinels name.

use std::time::Duration;

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, InfoDict,
    RedisResult, ScriptInvocation, TlsCertificates, TlsMode,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType},
};

use crate::{
    config::{EnvName, Limits, Problem, RedisNode, RedisUrl},
    net::client_tls,
};

/// For each server that is tried.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The servers that the config names.
pub(super) struct Servers {
    /// The URL's server, and then `redis_nodes`, each with the URL's credentials.
    nodes: Vec<ConnectionInfo>,
    certificates: Option<TlsCertificates>,
    /// The primary's name, and the Sentinels' own password.
    sentinel: Option<(String, Option<String>)>,
}

#[derive(Clone)]
pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Servers {
    pub fn new(url: &RedisUrl, config: &Limits) -> Result<Self, Problem> {
        let unusable = |cause| Problem::at("redis", format!("cannot use Redis at {url}: {cause}"));
        let mut first: ConnectionInfo = url.expose().parse().map_err(unusable)?;
        if let Some(variable) = &config.redis_password_env {
            let settings = first.redis_settings().clone().set_password(variable.read()?);
            first = first.set_redis_settings(settings);
        }
        let tcp = first.tcp_settings().clone().set_nodelay(true);
        let first = first.set_tcp_settings(tcp);
        let others = config.redis_nodes.iter().cloned().map(|RedisNode { host, port }| {
            first.clone().set_addr(match first.addr() {
                ConnectionAddr::TcpTls { .. } => {
                    ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
                }
                _ => ConnectionAddr::Tcp(host, port),
            })
        });
        let sentinel_password = config.redis_sentinel_password_env.as_ref().map(EnvName::read).transpose()?;
        let servers = Self {
            nodes: std::iter::once(first.clone()).chain(others).collect(),
            certificates: config.redis_ca_file.as_deref().map(certificates).transpose()?,
            sentinel: config.redis_sentinel.clone().map(|name| (name, sentinel_password)),
        };
        servers.client(first).map_err(unusable)?;
        Ok(servers)
    }

    /// Connects through the first server that answers, or gives the first one's error.
    pub async fn connect(&self) -> RedisResult<Connection> {
        let mut first_error = None;
        for node in &self.nodes {
            let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.connect_through(node)).await;
            match connected.unwrap_or_else(|elapsed| Err(std::io::Error::from(elapsed).into())) {
                Ok(connection) => return Ok(connection),
                Err(cause) => first_error = first_error.or(Some(cause)),
            }
        }
        Err(first_error.expect("the URL names a server"))
    }

    async fn connect_through(&self, node: &ConnectionInfo) -> RedisResult<Connection> {
        let client = match &self.sentinel {
            Some((name, password)) => {
                self.sentinel(node, name, password.as_deref())?.async_get_client().await?
            }
            None => self.client(node.clone())?,
        };
        // The callers have deadlines of their own.
        let options = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut connection = client.get_multiplexed_async_connection_with_config(&options).await?;
        // A server that forbids INFO is taken for a single one.
        let info = redis::cmd("INFO").arg("server").query_async::<InfoDict>(&mut connection).await.ok();
        let mode = info.and_then(|info| info.get::<String>("redis_mode").or(info.get("server_mode")));
        match mode.as_deref() {
            Some("cluster") => {
                let mut cluster = ClusterClient::builder([node.clone()])
                    .connection_timeout(CONNECT_TIMEOUT)
                    .tcp_settings(node.tcp_settings().clone());
                if let Some(certificates) = &self.certificates {
                    cluster = cluster.certs(certificates.clone());
                }
                cluster.build()?.get_async_connection().await.map(Connection::Cluster)
            }
            Some("sentinel") => {
                let advice = "this is a Sentinel; give the name of its primary in `limits.redis_sentinel`";
                Err((ErrorKind::InvalidClientConfig, advice).into())
            }
            _ => Ok(Connection::Single(connection)),
        }
    }

    fn client(&self, node: ConnectionInfo) -> RedisResult<Client> {
        match &self.certificates {
            Some(certificates) => Client::build_with_tls(node, certificates.clone()),
            None => Client::open(node),
        }
    }

    /// The credentials and the database in `node` are the primary's, while its address is a Sentinel's.
    fn sentinel(
        &self,
        node: &ConnectionInfo,
        name: &str,
        password: Option<&str>,
    ) -> RedisResult<SentinelClient> {
        let primary = node.redis_settings();
        let mut builder =
            SentinelClientBuilder::new([node.addr().clone()], name, SentinelServerType::Master)?
                .set_client_to_redis_db(primary.db())
                .set_client_to_redis_tcp_settings(node.tcp_settings().clone());
        if let Some(username) = primary.username() {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = primary.password() {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if matches!(node.addr(), ConnectionAddr::TcpTls { .. }) {
            builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
        }
        if let Some(certificates) = &self.certificates {
            builder = builder
                .set_client_to_redis_certificates(certificates.clone())
                .set_client_to_sentinel_certificates(certificates.clone());
        }
        builder.build()
    }
}

impl Connection {
    pub fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    pub async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        match self.clone() {
            Self::Single(mut connection) => script.invoke_async(&mut connection).await,
            Self::Cluster(mut connection) => script.invoke_async(&mut connection).await,
        }
    }
}

fn certificates(path: &std::path::Path) -> Result<TlsCertificates, Problem> {
    // The Redis client would accept a file with no certificate in it, and then trust nobody.
    client_tls(Some(path)).map_err(|problem| Problem::at("redis_ca_file", problem.message))?;
    let pem = std::fs::read(path)
        .map_err(|cause| Problem::at("redis_ca_file", format!("cannot read {}: {cause}", path.display())))?;
    Ok(TlsCertificates { client_tls: None, root_cert: Some(pem) })
}
