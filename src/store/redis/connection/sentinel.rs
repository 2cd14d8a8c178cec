//! Asking the Sentinels where the primary is.
//!
//! Each Sentinel is polled on its own connection and at its own pace, so a silent one delays nothing.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use redis::cmd;
use tokio::time::{Instant, sleep, timeout_at};

use super::connector::{CONNECT_TIMEOUT, Connection, RedisConnector};
use super::error::{CallError, most_specific, within};
use super::url::{Credentials, Host};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// At startup, how long the other Sentinels have to correct the first that answers.
const STARTUP_GRACE: Duration = Duration::from_millis(200);

/// What one Sentinel knows.
#[derive(Clone)]
struct SentinelView {
    primary: Host,
    /// Rises with each failover.
    epoch: u64,
}

type Report = Result<SentinelView, CallError>;

/// The Sentinels of one primary, and what each last reported.
pub struct Sentinels {
    polls: SelectAll<BoxStream<'static, (usize, Report)>>,
    reports: Vec<Option<Report>>,
    /// The view that this node follows.
    current: Option<SentinelView>,
}

struct Poller {
    connector: Arc<RedisConnector>,
    host: Host,
    name: String,
    credentials: Credentials,
    connection: Option<Connection>,
}

impl Sentinels {
    pub fn new(connector: &Arc<RedisConnector>, name: &str, credentials: &Credentials) -> Self {
        let poll = |(index, host): (usize, &Host)| {
            let poller = Poller {
                connector: connector.clone(),
                host: host.clone(),
                name: name.into(),
                credentials: credentials.clone(),
                connection: None,
            };
            let next = move |(mut poller, pause): (Poller, Duration)| async move {
                sleep(pause).await;
                Some(((index, poller.ask().await), (poller, POLL_INTERVAL)))
            };
            stream::unfold((poller, Duration::ZERO), next).boxed()
        };
        let hosts = &connector.url.hosts;
        let polls = stream::select_all(hosts.iter().enumerate().map(poll));
        Self { polls, reports: vec![None; hosts.len()], current: None }
    }

    /// The primary, at startup. Fails once every Sentinel has.
    pub async fn find_primary(&mut self) -> Result<Host, CallError> {
        while self.reports.iter().any(Option::is_none) && self.views().next().is_none() {
            self.receive().await;
        }
        let deadline = Instant::now() + STARTUP_GRACE;
        while self.reports.iter().any(Option::is_none)
            && timeout_at(deadline, self.receive()).await.is_ok()
        {}
        self.choose(true).ok_or_else(|| self.failure())
    }

    /// Waits for the next report of any Sentinel. Returns the primary if that has changed, and an
    /// error if no Sentinel knows of any.
    pub async fn poll(&mut self, is_current_down: bool) -> Result<Option<Host>, CallError> {
        self.receive().await;
        if self.views().next().is_none() {
            return Err(self.failure());
        }
        Ok(self.choose(is_current_down))
    }

    fn failure(&self) -> CallError {
        let errors = self.reports.iter().flatten().filter_map(|report| report.clone().err());
        most_specific(errors).unwrap_or(CallError::Unreachable("no Sentinel answers".into()))
    }

    async fn receive(&mut self) {
        if let Some((index, report)) = self.polls.next().await {
            self.reports[index] = Some(report);
        }
    }

    fn views(&self) -> impl Iterator<Item = &SentinelView> {
        self.reports.iter().flatten().flatten()
    }

    /// Follows the latest failover, and returns the primary if it changed. A lower epoch is believed
    /// only while the current primary is down: it comes from a stale Sentinel, or a re-created one.
    fn choose(&mut self, is_current_down: bool) -> Option<Host> {
        let latest = self.views().max_by_key(|view| view.epoch)?.clone();
        let follows = self.current.as_ref().is_none_or(|current| {
            let is_abandoned = self.views().all(|view| view.primary != current.primary);
            latest.epoch > current.epoch
                || is_abandoned && (latest.epoch == current.epoch || is_current_down)
        });
        if !follows {
            return None;
        }
        let previous = self.current.replace(latest.clone());
        previous.is_none_or(|view| view.primary != latest.primary).then_some(latest.primary)
    }
}

impl Poller {
    async fn ask(&mut self) -> Report {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let view = within(CONNECT_TIMEOUT, self.query(&connection)).await?;
        self.connection = Some(connection);
        Ok(view)
    }

    async fn connect(&self) -> Result<Connection, CallError> {
        match self.connector.connect(&self.host, &self.credentials).await {
            // Sentinels often share their primary's password.
            Err(CallError::Setting(_)) if self.credentials.password.is_none() => {
                self.connector.connect(&self.host, &self.connector.url.credentials).await
            }
            result => result,
        }
    }

    /// The epoch is read first, so that a new epoch is never paired with the old address.
    async fn query(&self, connection: &Connection) -> Report {
        let name = &self.name;
        let unknown =
            || CallError::Setting(format!("the Sentinels watch no primary named `{name}`"));
        let fields: Vec<(String, String)> =
            match connection.query(cmd("SENTINEL").arg("MASTER").arg(name)).await {
                Err(error) if error.to_string().contains("No such master") => return Err(unknown()),
                fields => fields?,
            };
        let epoch = fields.iter().find(|(field, _)| field == "config-epoch");
        let epoch = epoch.and_then(|(_, epoch)| epoch.parse().ok()).unwrap_or_default();
        let address: Option<(String, u16)> =
            connection.query(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name)).await?;
        let (name, port) = address.ok_or_else(unknown)?;
        Ok(SentinelView { primary: Host { name, port }, epoch })
    }
}
