//! Opening a pipelined connection to one server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates, Value, cmd,
};

use super::error::{CallError, within};
use super::server_info::{ServerInfo, ServerRun};
use super::tls::TlsFiles;
use super::url::{Credentials, Host, RedisUrl, Topology};
use crate::store::{OpenError, StoreSettings};

/// For connecting to one server and logging in.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For finding out whether a server that could not be reached expects the other transport.
const DIAGNOSIS_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection to one server. Commands are pipelined in the order they are sent. Clones share it.
#[derive(Clone)]
pub struct Connection {
    inner: MultiplexedConnection,
    pub run: ServerRun,
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.inner.clone()).await
    }

    /// Sends a command for a slot that this server is importing.
    pub async fn query_asking<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let mut pipeline = redis::pipe();
        pipeline.cmd("ASKING").add_command(command.clone());
        let mut replies = self.inner.clone().send_packed_commands(&pipeline, 0, 2).await?;
        Ok(T::from_redis_value(replies.pop().unwrap_or(Value::Nil).extract_error()?)?)
    }
}

/// Opens connections with the transport and credentials of one URL.
pub struct RedisConnector {
    pub url: RedisUrl,
    tls_files: TlsFiles,
    /// The last that could be read. A half-written renewal does not replace them.
    certificates: Mutex<TlsCertificates>,
    has_connected: AtomicBool,
    has_warned_of_eviction: AtomicBool,
}

impl RedisConnector {
    /// Checks the URL and reads the certificates, without connecting.
    pub fn new(url: &str, settings: &StoreSettings) -> Result<Self, OpenError> {
        let url =
            RedisUrl::parse(url).map_err(|cause| OpenError(format!("the store's URL {cause}")))?;
        let tls_files = TlsFiles::new(settings, url.tls)?;
        Ok(Self {
            url,
            certificates: Mutex::new(tls_files.read()?),
            tls_files,
            has_connected: AtomicBool::new(false),
            has_warned_of_eviction: AtomicBool::new(false),
        })
    }

    pub fn is_cluster(&self) -> bool {
        self.url.topology == Topology::Cluster
    }

    /// Connects to a server that holds data, and checks that it is one that headgate can use.
    pub async fn connect_to_data(&self, host: &Host) -> Result<Connection, CallError> {
        let mut connection = self.connect(host, &self.url.credentials).await?;
        within(CONNECT_TIMEOUT, async {
            let info = match connection.query(&cmd("INFO")).await {
                Ok(text) => ServerInfo(text),
                // INFO is optional, so the ACL user may lack it.
                Err(error) if error.code().is_some() => ServerInfo(String::new()),
                Err(error) => return Err(error.into()),
            };
            info.validate(self.is_cluster())?;
            info.warn_of_eviction(&self.has_warned_of_eviction);
            connection.run = info.run().unwrap_or_default();
            if self.url.database != 0 {
                connection.query::<()>(cmd("SELECT").arg(self.url.database)).await?;
            }
            Ok::<_, CallError>(connection)
        })
        .await
    }

    /// Connects and logs in.
    pub async fn connect(
        &self,
        host: &Host,
        credentials: &Credentials,
    ) -> Result<Connection, CallError> {
        // The client library reports every failed AUTH as a wrong password, even from a server
        // that only has too many clients. So AUTH is sent here.
        let greeting = match credentials {
            Credentials { user: None, password: None } => cmd("PING"),
            Credentials { user, password } => {
                cmd("AUTH").arg(user).arg(password.as_deref().unwrap_or_default()).take()
            }
        };
        let attempt = within(CONNECT_TIMEOUT, async {
            let connection = self.open(host, self.url.tls).await?;
            match connection.query::<()>(&greeting).await {
                // A Sentinel's user needs no PING. A command that is needed fails later.
                Err(error) if error.code() != Some("NOPERM") => Err(error),
                _ => Ok(connection),
            }
        });
        match attempt.await {
            Ok(connection) => {
                self.has_connected.store(true, Relaxed);
                Ok(connection)
            }
            Err(error) if self.has_connected.load(Relaxed) => Err(error),
            Err(error) => Err(self.diagnose_transport(host).await.unwrap_or(error)),
        }
    }

    /// A server that expects the other of TCP and TLS only hangs up or stays silent, like one that
    /// is restarting. This tries the other transport, without credentials, to tell the two apart.
    async fn diagnose_transport(&self, host: &Host) -> Option<CallError> {
        let ping = async { self.open(host, !self.url.tls).await?.query::<()>(&cmd("PING")).await };
        let reply = tokio::time::timeout(DIAGNOSIS_TIMEOUT, ping).await.ok()?;
        let has_answered = reply.err().is_none_or(|error| {
            let text = error.to_string();
            matches!(error.code(), Some("NOAUTH" | "NOPERM" | "DENIED"))
                || ["invalid peer certificate", "fatal alert"].iter().any(|tls| text.contains(tls))
        });
        let advice = match self.url.tls {
            true => "it does not speak TLS on that port; start the store's URL with redis",
            false => "it speaks TLS on that port; start the store's URL with rediss",
        };
        has_answered.then(|| CallError::Setting(advice.into()))
    }

    async fn open(&self, host: &Host, tls: bool) -> RedisResult<Connection> {
        let (host, port) = (host.name.clone(), host.port);
        let address = match tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        let info = address
            .into_connection_info()?
            .set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name())
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = match tls {
            true => redis::Client::build_with_tls(info, self.current_certificates())?,
            false => redis::Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024);
        let inner = client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(Connection { inner, run: ServerRun::default() })
    }

    fn current_certificates(&self) -> TlsCertificates {
        let mut certificates = self.certificates.lock();
        if let Ok(current) = self.tls_files.read() {
            *certificates = current;
        }
        certificates.clone()
    }
}
