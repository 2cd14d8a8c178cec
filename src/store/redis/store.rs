//! Opening and closing the store, and its thread.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::client::{Client, Task};
use super::connection::{CallError, Connector, RedisUrl, Topology};
use super::protocol::Handshake;
use super::supervisor::Supervisor;
use super::usage;
use crate::store::{Health, OpenError, Secret, StoreSettings, Unavailable, Usage};
use crate::time::Clock;

pub struct RedisStore {
    pub client: Arc<Client>,
    closing: watch::Sender<bool>,
    /// Dropping this stops the thread where it stands.
    _alive: oneshot::Sender<()>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// Finds what is wrong with a URL and its certificates, without connecting.
pub fn check(url: &str, ca: Option<&Path>) -> Result<(), OpenError> {
    Connector::new(address(url)?, ca).map(drop)
}

fn address(url: &str) -> Result<RedisUrl, OpenError> {
    RedisUrl::parse(url).map_err(|cause| OpenError(format!("the store's URL {cause}")))
}

impl RedisStore {
    /// A Redis that is down is no error. One that refuses this node is.
    pub fn open(
        url: &str,
        settings: &StoreSettings,
        secret: &Secret,
        clock: &Clock,
    ) -> Result<Self, OpenError> {
        let address = address(url)?;
        let (tasks, queue) = mpsc::unbounded_channel();
        let client = Client::new(settings, address.topology == Topology::Cluster, clock, tasks)?;
        let client = Arc::new(client);
        let supervisor = Supervisor {
            client: client.clone(),
            connector: Connector::new(address, settings.ca.as_deref())?,
            handshake: Handshake::new(client.keys.clone(), secret.fingerprint()),
        };
        let (closing, is_closing) = watch::channel(false);
        let (alive, dropped) = oneshot::channel();
        let cannot_start = |error| OpenError(format!("cannot start the store: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(cannot_start)?;
        let (report, first_try) = std::sync::mpsc::channel();
        let work = move || {
            runtime.spawn(spawn_tasks(queue));
            runtime.block_on(async {
                let result = supervisor.connect().await;
                if let Err(error) = &result {
                    supervisor.client.breaker.stay_open(error);
                }
                _ = report.send(result);
                tokio::select! {
                    biased;
                    _ = dropped => {}
                    () = supervisor.run(is_closing) => {}
                }
            });
            supervisor.client.breaker.stay_open(&CallError::Unreachable("it is closed".into()));
            // A look-up of a host's name cannot be interrupted, and is not worth waiting for.
            runtime.shutdown_background();
        };
        let thread = thread::Builder::new().name("store-redis".into()).spawn(work);
        let thread = Mutex::new(Some(thread.map_err(cannot_start)?));
        match first_try.recv().map_err(|_| OpenError("the store's thread has ended".into()))? {
            Ok(()) => {}
            Err(error @ CallError::Unreachable(_)) => client.report_outage(&error),
            Err(error) => {
                let store = &settings.location;
                return Err(OpenError(format!("cannot use the store {store}: {error}")));
            }
        }
        Ok(Self { client, closing, _alive: alive, thread })
    }

    pub async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable> {
        let account = account.map(str::to_owned);
        self.client.run(|client| usage::usage(client, account)).await
    }

    pub fn health(&self) -> Health {
        let Client { breaker, fallback, calls, .. } = &*self.client;
        Health {
            available: breaker.is_up(),
            counters: fallback.tables.counters(),
            overflowed: fallback.tables.overflowed(),
            calls: calls.load(Relaxed),
        }
    }

    pub fn close(&self) {
        let mut thread = self.thread.lock();
        self.closing.send_replace(true);
        // This fails only if the thread panicked, which it has reported itself.
        _ = thread.take().map(JoinHandle::join);
    }
}

async fn spawn_tasks(mut queue: mpsc::UnboundedReceiver<Task>) {
    while let Some(task) = queue.recv().await {
        tokio::spawn(task);
    }
}
