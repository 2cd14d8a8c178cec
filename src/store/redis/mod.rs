//! The store of a fleet: counters in Redis, decided by one script on Redis's clock.
//!
//! `admit` and `change` turn the contract into steps, `node` sends them, and `lua/` runs them.
//! `leases` and `refusals` keep requests away from Redis. `breaker`, `mirror`, `backlog` and
//! `tickets` see a node through an outage, and `upkeep` ends it.

mod address;
mod admit;
mod backlog;
mod bills;
mod breaker;
mod change;
mod exchange;
mod fault;
mod join;
mod keys;
mod leases;
mod link;
mod mirror;
mod node;
mod refusals;
mod script;
mod shelves;
mod slots;
mod spanning;
mod standing;
mod step;
mod tickets;
mod timebase;
mod upkeep;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::{Health, OpenError, Secret, StoreSettings, Unavailable, Usage};
use crate::time::Clock;
use address::{Address, Topology};
use fault::Fault;
use join::Membership;
use link::Dialer;
use node::{Job, Node};
use upkeep::Upkeep;

pub struct RedisStore {
    pub node: Arc<Node>,
    closing: watch::Sender<bool>,
    /// Dropping this stops the thread where it stands.
    _alive: oneshot::Sender<()>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// Finds what is wrong with a URL and its certificates, without connecting.
pub fn check(url: &str, ca: Option<&Path>) -> Result<(), OpenError> {
    Dialer::new(address(url)?, ca).map(drop)
}

fn address(url: &str) -> Result<Address, OpenError> {
    Address::parse(url).map_err(|cause| OpenError(format!("the store's URL {cause}")))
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
        let (jobs, queue) = mpsc::unbounded_channel();
        let node = Node::new(settings, address.topology == Topology::Cluster, clock, jobs)?;
        let node = Arc::new(node);
        let upkeep = Upkeep {
            node: node.clone(),
            dialer: Dialer::new(address, settings.ca.as_deref())?,
            membership: Membership::new(secret.fingerprint()),
        };
        let (closing, is_closing) = watch::channel(false);
        let (alive, dropped) = oneshot::channel();
        let cannot_start = |error| OpenError(format!("cannot start the store: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(cannot_start)?;
        let (report, first_try) = std::sync::mpsc::channel();
        let work = move || {
            runtime.spawn(start_jobs(queue));
            runtime.block_on(async {
                let result = upkeep.connect().await;
                if let Err(fault) = &result {
                    upkeep.node.breaker.stay_open(fault);
                }
                _ = report.send(result);
                tokio::select! {
                    biased;
                    _ = dropped => {}
                    () = upkeep.run(is_closing) => {}
                }
            });
            upkeep.node.breaker.stay_open(&Fault::Unreachable("it is closed".into()));
            // A look-up of a host's name cannot be interrupted, and is not worth waiting for.
            runtime.shutdown_background();
        };
        let thread = thread::Builder::new().name("store-redis".into()).spawn(work);
        let thread = Mutex::new(Some(thread.map_err(cannot_start)?));
        match first_try.recv().map_err(|_| OpenError("the store's thread has ended".into()))? {
            Ok(()) => {}
            Err(fault @ Fault::Unreachable(_)) => node.report_outage(&fault),
            Err(fault) => {
                let store = &settings.location;
                return Err(OpenError(format!("cannot use the store {store}: {fault}")));
            }
        }
        Ok(Self { node, closing, _alive: alive, thread })
    }

    pub async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable> {
        let account = account.map(str::to_owned);
        self.node.run(|node| bills::usage(node, account)).await
    }

    pub fn health(&self) -> Health {
        let Node { breaker, mirror, calls, .. } = &*self.node;
        Health {
            available: breaker.is_up(),
            counters: mirror.tables.counters(),
            overflowed: mirror.tables.overflowed(),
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

async fn start_jobs(mut queue: mpsc::UnboundedReceiver<Job>) {
    while let Some(job) = queue.recv().await {
        tokio::spawn(job);
    }
}
