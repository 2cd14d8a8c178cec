//! The store's thread: it runs calls, watches Redis, and catches up after an outage.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use super::client::Client;
use super::connection::{CallError, Connection, Connector, within};
use super::protocol::Handshake;
use crate::time::Moment;

/// How late a lease is given back, at most, and how soon a late debt is paid.
const TICK: Duration = Duration::from_millis(100);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Between tries to reach Redis, unless it had been working for a heartbeat or more.
const RETRY: Duration = Duration::from_millis(250);
/// For connecting and joining, which on a Cluster may pass over several silent servers.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// An outage ends when the backlog is this short, or after so many rounds of paying it.
const SHORT_BACKLOG: usize = 256;
const MAX_ROUNDS: usize = 4;

pub struct Supervisor {
    pub client: Arc<Client>,
    pub connector: Connector,
    pub handshake: Handshake,
}

impl Supervisor {
    /// Reaches Redis, and sends requests to it from then on.
    pub async fn connect(&self) -> Result<(), CallError> {
        self.reach().await.map(|connection| self.resume(connection))
    }

    /// Joins, and tells Redis what it missed.
    async fn reach(&self) -> Result<Arc<Connection>, CallError> {
        let connection = within(CONNECT_TIMEOUT, async {
            let connection = self.connector.open().await?;
            self.handshake.run(&self.client.time, &connection).await.map(|()| Arc::new(connection))
        });
        let connection = connection.await?;
        for _ in 0..MAX_ROUNDS {
            self.catch_up(&connection).await?;
            if self.client.backlog.lock().len() <= SHORT_BACKLOG {
                break;
            }
        }
        Ok(connection)
    }

    fn resume(&self, connection: Arc<Connection>) {
        // What was spent during the last round is queued ahead of the requests that follow.
        let mut backlog = self.client.backlog.lock();
        self.client.post(backlog.take_steps());
        self.client.breaker.close(connection);
    }

    /// Runs until `closing` turns true, and then gives back what the node holds.
    pub async fn run(&self, closing: watch::Receiver<bool>) {
        tokio::select! {
            () = self.watch_redis(closing) => self.finish().await,
            () = self.maintain_holds() => {}
        }
    }

    async fn watch_redis(&self, mut closing: watch::Receiver<bool>) {
        let (mut connected, mut last_heartbeat) = (Instant::now(), Instant::now());
        loop {
            let pause = if self.client.breaker.is_up() { TICK } else { RETRY };
            tokio::select! {
                _ = closing.wait_for(|closing| *closing) => return,
                () = sleep(pause) => {}
                () = self.client.breaker.opened.notified(), if connected.elapsed() >= HEARTBEAT => {}
            }
            let Ok(connection) = self.client.breaker.connection() else {
                self.reconnect().await;
                connected = Instant::now();
                continue;
            };
            let mut result = self.catch_up(&connection).await;
            if result.is_ok() && last_heartbeat.elapsed() >= HEARTBEAT {
                result = self.heartbeat(&connection).await;
                last_heartbeat = Instant::now();
            }
            if let Err(error) = result {
                self.client.fail(&connection, &error);
            }
        }
    }

    async fn reconnect(&self) {
        let store = &self.client.settings.location;
        // A Redis that answers, but too slowly for requests, would begin a new outage at once.
        let prompt = async {
            let connection = self.reach().await?;
            within(self.client.timeout(), self.handshake.renew(&self.client.time, &connection))
                .await?;
            Ok::<_, CallError>(connection)
        };
        match prompt.await {
            Ok(connection) => {
                self.resume(connection);
                tracing::info!("the store {store} is available again");
            }
            Err(error) => {
                let is_new_cause = self.client.breaker.stay_open(&error);
                if is_new_cause && self.client.breaker.is_refused() {
                    tracing::error!(
                        "cannot use the store {store}: {error}; requests that meet a limit get 503"
                    );
                } else if is_new_cause && !matches!(error, CallError::Unreachable(_)) {
                    self.client.report_outage(&error);
                }
            }
        }
    }

    async fn heartbeat(&self, connection: &Connection) -> Result<(), CallError> {
        within(
            self.client.background_timeout(),
            self.handshake.renew(&self.client.time, connection),
        )
        .await?;
        match self.connector.moved(connection).await {
            Some(host) => Err(CallError::Unreachable(format!("the primary has moved to {host}"))),
            None => Ok(()),
        }
    }

    /// Nothing is lost if this fails: what it has not sent goes back, and what it has is a doubt.
    async fn catch_up(&self, connection: &Connection) -> Result<(), CallError> {
        let client = &self.client;
        let next_doubt = || client.backlog.lock().in_doubt.pop();
        while let Some(call) = next_doubt() {
            let steps = client.resolve(connection, call).await?;
            client.backlog.lock().put_back(steps.into_iter());
        }
        let steps = client.backlog.lock().take_steps();
        let mut calls = client.split(steps).into_iter();
        while let Some(steps) = calls.next() {
            match client.call_on(connection, &steps, false, client.background_timeout()).await {
                Ok(_) => {}
                Err(error @ CallError::Data(_)) => client.report_foreign_value(&error),
                Err(error) => {
                    client.backlog.lock().put_back(calls.flatten());
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    async fn maintain_holds(&self) {
        loop {
            sleep(TICK).await;
            let now = self.client.time.monotonic();
            self.client.release(|leases| leases.end_by(now));
            self.client.refusals.write().sweep(now);
            if self.client.breaker.is_up() {
                let mut slots = self.client.slots.lock();
                self.client.post(slots.renewals());
            }
        }
    }

    async fn finish(&self) {
        let client = &self.client;
        self.drain().await;
        client.release(|leases| leases.end_by(Moment::NEVER));
        self.drain().await;
        if client.backlog.lock().len() == 0 {
            return;
        }
        let result = match client.breaker.connection() {
            Ok(connection) => self.catch_up(&connection).await,
            Err(_) => self.connect().await,
        };
        self.drain().await;
        let left = client.backlog.lock().len();
        if left > 0 {
            let cause = result.err().map_or("Redis failed".into(), |error| error.to_string());
            tracing::error!(
                "{left} changes to counters never reached Redis, and are lost: {cause}"
            );
        }
    }

    /// Every job ends, since each of its calls has a timeout.
    async fn drain(&self) {
        while self.client.unfinished.load(SeqCst) > 0 {
            sleep(Duration::from_millis(1)).await;
        }
    }
}
