//! Opening and closing the store, and its thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::client::{Client, Task};
use super::connection::{CallError, RedisConnector};
use super::discovery::Discovery;
use super::supervisor::Supervisor;
use crate::store::{Health, OpenError, Secret, StoreSettings, Unavailable};
use crate::time::Clock;

/// A client of Redis, and the thread that does its I/O.
pub struct RedisStore {
    pub client: Arc<Client>,
    closing: watch::Sender<bool>,
    /// Dropping this stops the thread at once, as if the node were killed.
    _alive: oneshot::Sender<()>,
    thread: Mutex<Option<JoinHandle<Result<(), Unavailable>>>>,
}

/// Finds what is wrong with a URL and its certificates, without connecting.
pub fn check(url: &str, settings: &StoreSettings) -> Result<(), OpenError> {
    RedisConnector::new(url, settings).map(drop)
}

impl RedisStore {
    /// Succeeds if Redis is down, and fails if it refuses this node or a setting is wrong.
    pub fn open(
        url: &str,
        settings: &StoreSettings,
        secret: &Secret,
        clock: &Clock,
    ) -> Result<Self, OpenError> {
        let (tasks, queue) = mpsc::unbounded_channel();
        let client =
            Arc::new(Client::new(RedisConnector::new(url, settings)?, settings, clock, tasks)?);
        let (closing, mut is_closing) = watch::channel(false);
        let (alive, dropped) = oneshot::channel();
        let cannot_start = |error| OpenError(format!("cannot start the store: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(cannot_start)?;
        let (report, started) = std::sync::mpsc::channel();
        let (shared, fingerprint) = (client.clone(), secret.fingerprint());
        let work = move || {
            let (client, dispatcher) = (shared.clone(), shared);
            runtime.spawn(spawn_tasks(queue));
            runtime.spawn(async move { dispatcher.dispatch().await });
            let supervisor = Supervisor::new(client.clone(), fingerprint);
            let mut discovery = Discovery::new(client.clone());
            let supervise = async {
                _ = report.send(supervisor.start(&mut discovery).await);
                tokio::select! {
                    biased;
                    _ = is_closing.wait_for(|closing| *closing) => {}
                    () = supervisor.run(&mut discovery) => {}
                }
                supervisor.finish(&mut discovery).await
            };
            let finished = runtime.block_on(async {
                tokio::select! {
                                    biased;
                                    _ = dropped => Ok(()),
                finished = supervise => finished,
                                }
            });
            let slots: Vec<_> = client.router.slots().collect();
            client.take_down(&slots, &CallError::Unreachable("it is closed".into()));
            // A DNS lookup cannot be interrupted, and is not worth waiting for.
            runtime.shutdown_background();
            finished
        };
        let thread = thread::Builder::new().name("store-redis".into()).spawn(work);
        let thread = Mutex::new(Some(thread.map_err(cannot_start)?));
        let started =
            started.recv().map_err(|_| OpenError("the store's thread has ended".into()))?;
        let store = &settings.location;
        started.map_err(|error| OpenError(format!("cannot use the store {store}: {error}")))?;
        Ok(Self { client, closing, _alive: alive, thread })
    }

    pub fn health(&self) -> Health {
        let Client { state, fallback, calls, .. } = &*self.client;
        Health {
            available: state.lock().breaker.is_all_up(),
            counters: fallback.tables.counters(),
            overflowed: fallback.tables.overflowed(),
            calls: calls.load(Relaxed),
        }
    }

    /// Fails if some charges could not be delivered.
    pub fn shut_down(&self) -> Result<(), Unavailable> {
        let mut thread = self.thread.lock();
        self.closing.send_replace(true);
        let panicked = |_| Err(Unavailable("the store's thread has failed".into()));
        let finished =
            thread.take().map_or(Ok(()), |thread| thread.join().unwrap_or_else(panicked));
        finished.inspect_err(|Unavailable(cause)| tracing::error!("{cause}"))
    }
}

async fn spawn_tasks(mut queue: mpsc::UnboundedReceiver<Task>) {
    while let Some(task) = queue.recv().await {
        tokio::spawn(task);
    }
}
