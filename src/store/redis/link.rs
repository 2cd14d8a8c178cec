//! One pipelined connection to each primary, whatever the topology.

use std::path::Path;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates, cmd,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::address::{Address, Host, Login, Topology};
use super::fault::{Fault, within};
use crate::store::OpenError;

/// For one host. A Sentinel or a Cluster's seed that takes longer is passed over.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a call follows a Cluster's redirection. Its ticket makes any such repeat harmless.
const CLUSTER_RETRIES: u32 = 4;

pub enum Link {
    Single { connection: MultiplexedConnection, host: Host },
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Fault> {
        Ok(self.query_raw(command).await?)
    }

    pub async fn query_raw<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single { connection, .. } => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }
}

pub struct Dialer {
    address: Address,
    certificates: Option<TlsCertificates>,
}

impl Dialer {
    pub fn new(address: Address, ca: Option<&Path>) -> Result<Self, OpenError> {
        if ca.is_some() && !address.tls {
            let text =
                "`store.ca` is set, but the store's URL is not for TLS; start it with rediss";
            return Err(OpenError(text.into()));
        }
        Ok(Self { address, certificates: ca.map(read_certificates).transpose()? })
    }

    pub async fn dial(&self) -> Result<Link, Fault> {
        let Address { topology, hosts, login, database, .. } = &self.address;
        let host = match topology {
            Topology::Cluster => return self.dial_cluster().await,
            Topology::Standalone => hosts[0].clone(),
            Topology::Sentinel { name, login } => self.find_primary(name, login).await?,
        };
        Ok(Link::Single { connection: self.connect(&host, login, *database).await?, host })
    }

    /// Where the Sentinels say the primary is, if that is not where `link` leads. A demoted primary
    /// takes writes, and loses them, until it is told of the change.
    pub async fn moved(&self, link: &Link) -> Option<Host> {
        let (Topology::Sentinel { name, login }, Link::Single { host, .. }) =
            (&self.address.topology, link)
        else {
            return None;
        };
        self.find_primary(name, login).await.ok().filter(|primary| primary != host)
    }

    async fn dial_cluster(&self) -> Result<Link, Fault> {
        let Address { hosts, login, .. } = &self.address;
        let seeds: Result<Vec<_>, _> = hosts.iter().map(|host| self.info(host, login, 0)).collect();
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
            Ok(connection) => Ok(Link::Cluster(connection)),
            // The Cluster client hides why its seeds failed, and a wrong setting must be told apart.
            Err(error) => {
                let mut seed = self.connect(&hosts[0], login, 0).await?;
                let mut slots = cmd("CLUSTER");
                within(CONNECT_TIMEOUT, slots.arg("SLOTS").exec_async(&mut seed)).await?;
                Err(error.into())
            }
        }
    }

    /// Asks every Sentinel at once, and believes the one that has seen the latest failover.
    async fn find_primary(&self, name: &str, login: &Login) -> Result<Host, Fault> {
        let asks = self.address.hosts.iter().map(|sentinel| {
            within(CONNECT_TIMEOUT, async move {
                match self.ask(sentinel, name, login).await {
                    // Sentinels often share their primary's password.
                    Err(Fault::Setting(_)) if login.password.is_none() => {
                        self.ask(sentinel, name, &self.address.login).await
                    }
                    answer => answer,
                }
            })
        });
        let answers = futures_util::future::join_all(asks).await;
        let latest = answers.into_iter().max_by_key(|answer| match answer {
            Ok(view) => (2, view.epoch),
            Err(fault) => (u8::from(matches!(fault, Fault::Setting(_))), 0),
        });
        latest.unwrap_or(Err(Fault::Unreachable("no Sentinel".into()))).map(|view| view.primary)
    }

    async fn ask(&self, sentinel: &Host, name: &str, login: &Login) -> Result<View, Fault> {
        let mut connection = self.connect(sentinel, login, 0).await?;
        let mut locate = cmd("SENTINEL");
        locate.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
        let Some((host, port)) = locate.query_async(&mut connection).await? else {
            return Err(Fault::Setting(format!("the Sentinels watch no primary named `{name}`")));
        };
        let mut describe = cmd("SENTINEL");
        let fields: Vec<(String, String)> =
            describe.arg("MASTER").arg(name).query_async(&mut connection).await?;
        let epoch = fields.iter().find(|(field, _)| field == "config-epoch");
        let epoch = epoch.and_then(|(_, epoch)| epoch.parse().ok()).unwrap_or_default();
        Ok(View { primary: Host { name: host, port }, epoch })
    }

    async fn connect(
        &self,
        host: &Host,
        login: &Login,
        database: u16,
    ) -> Result<MultiplexedConnection, Fault> {
        let info = self.info(host, login, database)?;
        let client = match &self.certificates {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024);
        Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
    }

    fn info(&self, host: &Host, login: &Login, database: u16) -> Result<ConnectionInfo, Fault> {
        let (host, port) = (host.name.clone(), host.port);
        let address = match self.address.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        let mut settings =
            RedisConnectionInfo::default().set_db(database.into()).set_skip_set_lib_name();
        if let Some(user) = &login.user {
            settings = settings.set_username(user);
        }
        if let Some(password) = &login.password {
            settings = settings.set_password(password);
        }
        let info = address.into_connection_info()?.set_redis_settings(settings);
        Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
    }
}

/// What one Sentinel knows.
struct View {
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
