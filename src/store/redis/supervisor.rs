//! The store's background work: a heartbeat and recovery for each primary, expiring leases, and
//! the last delivery at shutdown.

use std::cell::{Cell, RefCell};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::sleep;

use super::client::{Client, ClientState};
use super::connection::{CallError, Primary, Slot, SlotMap, most_specific, within};
use super::discovery::Discovery;
use super::protocol::{Handshake, HashTag};
use crate::store::Unavailable;
use crate::time::Moment;

/// The longest that an expired lease waits to be released.
const TICK: Duration = Duration::from_millis(100);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The least time between attempts to reach a primary.
const RETRY: Duration = Duration::from_millis(250);

/// Runs on the store's thread, and decides when slots are up.
pub struct Supervisor {
    client: Arc<Client>,
    /// Of this node's secret.
    fingerprint: String,
    /// Whether Redis has ever accepted this node's secret and format.
    is_verified: Cell<bool>,
    /// Whether it has since refused them.
    is_mismatched: Cell<bool>,
    has_started: Cell<bool>,
    /// The kinds of error that have been logged in this outage, other than the first.
    logged: RefCell<Vec<Discriminant<CallError>>>,
}

impl Supervisor {
    pub fn new(client: Arc<Client>, fingerprint: String) -> Self {
        Self {
            client,
            fingerprint,
            is_verified: Cell::new(false),
            is_mismatched: Cell::new(false),
            has_started: Cell::new(false),
            logged: RefCell::default(),
        }
    }

    /// Tries every primary once. Fails only with an error that prevents startup.
    pub async fn start(&self, discovery: &mut Discovery) -> Result<(), CallError> {
        let result = match discovery.find_primaries().await {
            Ok(()) => self.recover_all().await,
            Err(error) => {
                self.client.take_down(&self.client.router.slots().collect::<Vec<_>>(), &error);
                Err(error)
            }
        };
        self.has_started.set(true);
        let (is_all_up, is_all_down) = {
            let breaker = &self.client.state.lock().breaker;
            (breaker.is_all_up(), breaker.is_all_down())
        };
        let unassigned = || CallError::Moving("the Cluster has not assigned them".into());
        match result.err().or_else(|| (!is_all_up).then(unassigned)) {
            Some(error) if error.prevents_startup() => return Err(error),
            Some(error) => {
                self.client.log_outage(if is_all_down { "" } else { " for some slots" }, &error)
            }
            None => {}
        }
        Ok(())
    }

    /// Never returns.
    pub async fn run(&self, discovery: &mut Discovery) {
        tokio::join!(discovery.follow_changes(), self.watch_primaries(), self.maintain_holds());
    }

    /// Each primary is watched by itself, so that a silent one delays no other.
    async fn watch_primaries(&self) {
        let (mut watchers, mut watched) = (FuturesUnordered::new(), Vec::new());
        loop {
            for primary in self.client.router.primaries() {
                if !watched.contains(&primary.host)
                    && !self.client.router.slots_of(&primary).is_empty()
                {
                    watched.push(primary.host.clone());
                    watchers.push(async move {
                        self.watch(&primary).await;
                        primary.host.clone()
                    });
                }
            }
            tokio::select! {
                Some(host) = watchers.next() => watched.retain(|other| *other != host),
                () = self.client.slots_changed.notified() => {}
                () = sleep(RETRY) => {}
            }
        }
    }

    /// Returns once the primary owns no slot.
    async fn watch(&self, primary: &Arc<Primary>) {
        let mut last_heartbeat = Instant::now();
        loop {
            let changed = self.client.slots_changed.notified();
            let slots = self.client.router.slots_of(primary);
            if slots.is_empty() {
                return;
            }
            let (down, up) = self.split_by_state(slots);
            if let Some(slot) = up.first()
                && last_heartbeat.elapsed() >= HEARTBEAT
            {
                let generation = self.client.state.lock().breaker.generation(*slot);
                if let Err(error) = self.heartbeat(primary).await
                    && self.client.state.lock().breaker.generation(*slot) == generation
                {
                    self.fail(primary, &error);
                }
                last_heartbeat = Instant::now();
            } else if !down.is_empty() {
                // The error is recorded in the breaker, and the next round tries again.
                _ = self.recover(primary).await;
                sleep(RETRY).await;
            } else {
                _ = tokio::time::timeout(
                    HEARTBEAT.saturating_sub(last_heartbeat.elapsed()),
                    changed,
                )
                .await;
            }
        }
    }

    /// The slots that are down, and those that are up.
    fn split_by_state(&self, slots: Vec<Slot>) -> (Vec<Slot>, Vec<Slot>) {
        let breaker = &self.client.state.lock().breaker;
        slots.into_iter().partition(|slot| breaker.cause(*slot).is_some())
    }

    fn handshake(&self, timeout: Duration) -> Handshake<'_> {
        let Client { router, keys, time, .. } = &*self.client;
        Handshake { router, keys, time, timeout }
    }

    fn owns_claim(&self, primary: &Arc<Primary>) -> bool {
        let router = &self.client.router;
        let owner = router.owner(router.slot_of(&self.client.keys.meta()));
        owner.is_some_and(|owner| Arc::ptr_eq(&owner, primary))
    }

    async fn claim_prefix(&self) -> Result<(), CallError> {
        let handshake = self.handshake(self.client.background_timeout());
        match handshake.claim_prefix(&self.fingerprint).await {
            Ok(()) => {
                self.is_verified.set(true);
                self.is_mismatched.set(false);
                self.client.state.lock().refusal = None;
                Ok(())
            }
            Err(error @ CallError::Mismatch(_)) => {
                self.is_mismatched.set(true);
                // A node that was accepted keeps to `on_failure`, so that a stray node which claims
                // an emptied Redis does not stop the fleet.
                if !self.is_verified.get() {
                    self.client.state.lock().refusal = Some(error.clone());
                }
                Err(error)
            }
            // The claim's slot says nothing about the others.
            Err(CallError::Moving(_)) if !self.is_mismatched.get() => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn heartbeat(&self, primary: &Arc<Primary>) -> Result<(), CallError> {
        let router = &self.client.router;
        if router.connector.is_cluster() {
            let map = SlotMap::fetch(&router.connection(primary).await?, &primary.host).await?;
            // Idle slots must follow a reshard too, since their old primary may be shut down next.
            let owned = router.slots_of(primary);
            for (range, host) in map.owners.into_iter().filter(|(_, host)| *host != primary.host) {
                let moved: Vec<_> =
                    range.map(Slot).filter(|slot| owned.binary_search(slot).is_ok()).collect();
                let owner = router.primary(&host);
                if !moved.is_empty() && router.connection(&owner).await.is_ok() {
                    router.assign(moved, &owner);
                }
            }
        }
        if self.owns_claim(primary) { self.claim_prefix().await } else { Ok(()) }
    }

    async fn recover_all(&self) -> Result<(), CallError> {
        let primaries = self.client.router.primaries();
        let results = join_all(primaries.iter().map(|primary| self.recover(primary))).await;
        most_specific(results.into_iter().filter_map(Result::err)).map_or(Ok(()), Err)
    }

    /// Brings up the primary's slots that are down, if it is usable.
    async fn recover(&self, primary: &Arc<Primary>) -> Result<(), CallError> {
        let result = self.try_recover(primary).await;
        if let Err(error) = &result {
            self.fail(primary, error);
            self.log_new_cause(error);
        }
        result
    }

    async fn try_recover(&self, primary: &Arc<Primary>) -> Result<(), CallError> {
        let client = &self.client;
        client.router.connection(primary).await?;
        if self.owns_claim(primary) || self.is_mismatched.get() {
            self.claim_prefix().await?;
        } else if !self.is_verified.get()
            && let Err(error @ CallError::Mismatch(_)) = self.claim_prefix().await
        {
            // Any other error is another primary's, and this one is used without that check.
            return Err(error);
        }
        let (mut slots, _) = self.split_by_state(client.router.slots_of(primary));
        let tag = self.probe(&mut slots).await?;
        while let Err((slot, error)) = client.catch_up(&slots).await {
            let CallError::Moving(_) = error else { return Err(error) };
            client.take_down(&[slot], &error);
            slots.retain(|other| *other != slot);
        }
        // A Redis that answers, but too slowly for requests, would begin a new outage at once.
        if let Some(tag) = tag.filter(|_| self.has_started.get()) {
            self.handshake(client.timeout()).probe(tag).await?;
        }
        // Slots that got another owner meanwhile are left to that one's recovery.
        let (still_down, _) = self.split_by_state(client.router.slots_of(primary));
        slots.retain(|slot| still_down.binary_search(slot).is_ok());
        if !slots.is_empty() && client.bring_up(&slots) && self.has_started.get() {
            self.logged.take();
            tracing::info!("the store {} is available again", client.settings.location);
        }
        Ok(())
    }

    /// Probes one of `slots`, and each that was being moved. Removes those that still are, and
    /// returns a tag that works.
    async fn probe(&self, slots: &mut Vec<Slot>) -> Result<Option<HashTag>, CallError> {
        let (client, mut working) = (&self.client, None);
        for tag in HashTag::all() {
            let slot = client.slot(tag);
            let Ok(position) = slots.binary_search(&slot) else { continue };
            let was_moving =
                matches!(client.state.lock().breaker.cause(slot), Some(CallError::Moving(_)));
            if working.is_some() && !was_moving {
                continue;
            }
            match self.handshake(client.background_timeout()).probe(tag).await {
                Ok(()) => working = Some(tag),
                Err(error @ CallError::Moving(_)) => {
                    client.take_down(&[slots.remove(position)], &error);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(working)
    }

    fn fail(&self, primary: &Arc<Primary>, error: &CallError) {
        match self.client.router.slots_of(primary).first() {
            Some(slot) if !matches!(error, CallError::Moving(_)) => self.client.fail(*slot, error),
            _ => {}
        }
    }

    /// An outage is logged when it begins. This adds a line if it turns out to need an operator.
    fn log_new_cause(&self, error: &CallError) {
        let (client, mut logged) = (&self.client, self.logged.borrow_mut());
        if !self.has_started.get()
            || !error.prevents_startup()
            || logged.contains(&discriminant(error))
        {
            return;
        }
        logged.push(discriminant(error));
        if client.state.lock().refusal.is_some() {
            let store = &client.settings.location;
            tracing::error!(
                "cannot use the store {store}: {error}; requests that meet a limit get 503"
            );
        } else {
            client.log_outage("", error);
        }
    }

    async fn maintain_holds(&self) {
        let client = &self.client;
        loop {
            sleep(TICK).await;
            let now = client.time.monotonic();
            client.refusals.write().sweep(now);
            client.post_now(|ClientState { leases, concurrency, breaker, .. }| {
                let is_up = |counter| breaker.cause(client.counter_slot(counter)).is_none();
                let mut steps = leases.end_by(now);
                steps.extend(concurrency.renewals(|counter, is_due| is_due && is_up(counter)));
                steps
            });
        }
    }

    /// Releases the node's leases, and makes a last attempt to deliver its backlog.
    pub async fn finish(&self, discovery: &mut Discovery) -> Result<(), Unavailable> {
        let client = &self.client;
        self.drain().await;
        client.post_now(|state| state.leases.end_by(Moment::NEVER));
        self.drain().await;
        if client.backlog_len() == 0 && !client.has_recent_writes() {
            return Ok(());
        }
        // Redis may have restarted, and lost recent writes, since the last heartbeat.
        let check = async |primary: &Arc<Primary>| {
            if let Err(error) = within(HEARTBEAT, self.heartbeat(primary)).await {
                self.fail(primary, &error);
            }
        };
        join_all(client.router.primaries().iter().map(check)).await;
        let mut result = Ok(());
        if !client.state.lock().breaker.is_all_up() {
            let found = discovery.refresh().await;
            result = self.recover_all().await.and(found);
            self.drain().await;
        }
        let left = client.backlog_len();
        if left == 0 {
            return Ok(());
        }
        let cause = result.err().map_or("Redis failed".into(), |error| error.to_string());
        Err(Unavailable(format!(
            "{left} changes to counters never reached Redis, and are lost: {cause}"
        )))
    }

    /// Every call has a timeout, so this ends.
    async fn drain(&self) {
        while !self.client.is_idle() {
            self.client.flush();
            sleep(Duration::from_millis(1)).await;
        }
    }
}
