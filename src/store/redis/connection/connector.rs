//! One pipelined connection to each primary, whatever the topology.

use std::path::Path;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates, cmd,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::error::{CallError, within};
use super::url::{Credentials, Host, RedisUrl, Topology};
use crate::store::OpenError;

/// For one host. A Sentinel or a Cluster's seed that takes longer is passed over.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a call follows a Cluster's redirection. Its ticket makes any such repeat harmless.
const CLUSTER_RETRIES: u32 = 4;

pub enum Connection {
    Single { connection: MultiplexedConnection, host: Host },
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, CallError> {
        Ok(self.query_raw(command).await?)
    }

    pub async fn query_raw<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single { connection, .. } => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }
}

pub struct Connector {
    address: RedisUrl,
    certificates: Option<TlsCertificates>,
}

impl Connector {
    pub fn new(address: RedisUrl, ca: Option<&Path>) -> Result<Self, OpenError> {
        if ca.is_some() && !address.tls {
            let text =
                "`store.ca` is set, but the store's URL is not for TLS; start it with rediss";
            return Err(OpenError(text.into()));
        }
        Ok(Self { address, certificates: ca.map(read_certificates).transpose()? })
    }

    pub async fn open(&self) -> Result<Connection, CallError> {
        let RedisUrl { topology, hosts, credentials, database, .. } = &self.address;
        let host = match topology {
            Topology::Cluster => return self.open_cluster().await,
            Topology::Standalone => hosts[0].clone(),
            Topology::Sentinel { name, credentials } => {
                self.find_primary(name, credentials).await?
            }
        };
        Ok(Connection::Single {
            connection: self.connect(&host, credentials, *database).await?,
            host,
        })
    }

    /// Where the Sentinels say the primary is, if that is not where `connection` leads. A demoted primary
    /// takes writes, and loses them, until it is told of the change.
    pub async fn moved(&self, connection: &Connection) -> Option<Host> {
        let (Topology::Sentinel { name, credentials }, Connection::Single { host, .. }) =
            (&self.address.topology, connection)
        else {
            return None;
        };
        self.find_primary(name, credentials).await.ok().filter(|primary| primary != host)
    }

    async fn open_cluster(&self) -> Result<Connection, CallError> {
        let RedisUrl { hosts, credentials, .. } = &self.address;
        let seeds: Result<Vec<_>, _> =
            hosts.iter().map(|host| self.info(host, credentials, 0)).collect();
        let mut builder = ClusterClientBuilder::new(seeds?)
            .connection_timeout(CONNECT_TIMEOUT)
            .tcp_settings(TcpSettings::default().set_nodelay(true))
            .retries(CLUSTER_RETRIES)
            .min_retry_wait(1)
            .max_retry_wait(20);
        if let Some(certificates) = &self.certificates {
            builder = builder.certs(certificates.clone());
        }
        match builder.build()?.get_async_connection().await {
            Ok(connection) => Ok(Connection::Cluster(connection)),
            // The Cluster client hides why its seeds failed, and a wrong setting must be told apart.
            Err(error) => {
                let mut seed = self.connect(&hosts[0], credentials, 0).await?;
                let mut slots = cmd("CLUSTER");
                within(CONNECT_TIMEOUT, slots.arg("SLOTS").exec_async(&mut seed)).await?;
                Err(error.into())
            }
        }
    }

    /// Asks every Sentinel at once, and believes the one that has seen the latest failover.
    async fn find_primary(&self, name: &str, credentials: &Credentials) -> Result<Host, CallError> {
        let asks = self.address.hosts.iter().map(|sentinel| {
            within(CONNECT_TIMEOUT, async move {
                match self.ask(sentinel, name, credentials).await {
                    // Sentinels often share their primary's password.
                    Err(CallError::Setting(_)) if credentials.password.is_none() => {
                        self.ask(sentinel, name, &self.address.credentials).await
                    }
                    reply => reply,
                }
            })
        });
        let replies = futures_util::future::join_all(asks).await;
        let latest = replies.into_iter().max_by_key(|reply| match reply {
            Ok(view) => (2, view.epoch),
            Err(error) => (u8::from(matches!(error, CallError::Setting(_))), 0),
        });
        latest.unwrap_or(Err(CallError::Unreachable("no Sentinel".into()))).map(|view| view.primary)
    }

    async fn ask(
        &self,
        sentinel: &Host,
        name: &str,
        credentials: &Credentials,
    ) -> Result<SentinelView, CallError> {
        let mut connection = self.connect(sentinel, credentials, 0).await?;
        let mut locate = cmd("SENTINEL");
        locate.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
        let Some((host, port)) = locate.query_async(&mut connection).await? else {
            return Err(CallError::Setting(format!(
                "the Sentinels watch no primary named `{name}`"
            )));
        };
        let mut describe = cmd("SENTINEL");
        let fields: Vec<(String, String)> =
            describe.arg("MASTER").arg(name).query_async(&mut connection).await?;
        let epoch = fields.iter().find(|(field, _)| field == "config-epoch");
        let epoch = epoch.and_then(|(_, epoch)| epoch.parse().ok()).unwrap_or_default();
        Ok(SentinelView { primary: Host { name: host, port }, epoch })
    }

    async fn connect(
        &self,
        host: &Host,
        credentials: &Credentials,
        database: u16,
    ) -> Result<MultiplexedConnection, CallError> {
        let info = self.info(host, credentials, database)?;
        let client = match &self.certificates {
            Some(certificates) => redis::Client::build_with_tls(info, certificates.clone())?,
            None => redis::Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024);
        Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
    }

    fn info(
        &self,
        host: &Host,
        credentials: &Credentials,
        database: u16,
    ) -> Result<ConnectionInfo, CallError> {
        let (host, port) = (host.name.clone(), host.port);
        let address = match self.address.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        let mut settings =
            RedisConnectionInfo::default().set_db(database.into()).set_skip_set_lib_name();
        if let Some(user) = &credentials.user {
            settings = settings.set_username(user);
        }
        if let Some(password) = &credentials.password {
            settings = settings.set_password(password);
        }
        let info = address.into_connection_info()?.set_redis_settings(settings);
        Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
    }
}

/// What one Sentinel knows.
struct SentinelView {
    primary: Host,
    epoch: u64,
}

fn read_certificates(path: &Path) -> Result<TlsCertificates, OpenError> {
    let failed = |cause: &dyn std::fmt::Display| {
        OpenError(format!("cannot read `store.ca` from {}: {cause}", path.display()))
    };
    let pem = std::fs::read(path).map_err(|error| failed(&error))?;
    let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&pem).to_vec();
    if !matches!(CertificateDer::pem_slice_iter(&pem).next(), Some(Ok(_))) {
        return Err(failed(&"it holds no certificate in PEM form"));
    }
    Ok(TlsCertificates { client_tls: None, root_cert: Some(pem) })
}
