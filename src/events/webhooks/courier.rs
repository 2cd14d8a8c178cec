//! Moves events into the outbox, and from there to their receivers when they are due.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::task::JoinSet;
use tracing::{info, warn};

use super::event::Event;
use super::outbox::Parcel;
use super::{Meters, Receiver};
use crate::policy::EventKind;
use crate::store::{Namespace, Secret, Store, Unavailable};
use crate::time::{Moment, Span};

/// For each receiver. Flags may fill three quarters of it.
pub const MAX_PARCELS: usize = 4000;
const MAX_IN_FLIGHT: usize = 4;
/// How often the outbox is read for what other nodes left in it.
const READ_EVERY: Span = Span::seconds(30);

pub struct Courier {
    store: Arc<Store>,
    meters: Meters,
    round: Arc<AtomicU64>,
    /// Random, so that no other node's parcels have this one's names.
    identity: String,
    accepted: u64,
    routes: HashMap<String, Route>,
    attempts: JoinSet<(String, Attempt)>,
    last_read: Moment,
    next_read: Moment,
    /// The parcels in the outbox that this version cannot read.
    unreadable: usize,
}

/// What waits for one receiver. One that is slow holds up no other.
struct Route {
    receiver: Arc<Receiver>,
    ready: VecDeque<Parcel>,
    in_flight: usize,
    /// In the outbox, at the last reading and since.
    parcels: usize,
    was_full: bool,
    is_failing: bool,
}

enum Attempt {
    Delivered,
    Failed {
        cause: String,
        next: Option<Moment>,
    },
    /// Another node has it, or the store is down.
    NotMade,
}

/// An event that is being put in the outbox, which can be taken up again if the store fails.
pub struct Posting {
    event: Event,
    sender: String,
    /// The receivers that it is not yet posted to.
    webhooks: Vec<String>,
    /// A claim failed, but may have been kept. A second copy is better than none.
    is_in_doubt: bool,
}

impl Courier {
    pub fn new(store: Arc<Store>, meters: Meters, round: Arc<AtomicU64>) -> Self {
        let identity = Secret::generate_text().unwrap_or_default().chars().take(12).collect();
        Self {
            store,
            meters,
            round,
            identity,
            accepted: 0,
            routes: HashMap::new(),
            attempts: JoinSet::new(),
            last_read: Moment::EPOCH,
            next_read: Moment::EPOCH,
            unreadable: 0,
        }
    }

    /// Parcels go by the receiver's name, so those that wait follow a new URL or secret.
    pub fn serve(&mut self, receivers: &[Receiver]) {
        let is_kept = |name: &str| receivers.iter().any(|receiver| receiver.webhook.name == name);
        for (name, route) in self.routes.extract_if(|name, _| !is_kept(name)) {
            self.meters.end(&name);
            if route.parcels > 0 {
                warn!(
                    waiting = route.parcels,
                    "the webhook `{name}` is gone from the policy; its waiting events will expire \
                     unsent unless that name comes back"
                );
            }
        }
        for receiver in receivers.iter().cloned().map(Arc::new) {
            self.meters.start(&receiver.webhook.name);
            let route = self.routes.entry(receiver.webhook.name.clone());
            route.or_insert_with(|| Route::new(receiver.clone())).receiver = receiver.clone();
        }
        self.next_read = Moment::EPOCH;
    }

    pub fn accept(&mut self, event: Event) -> Posting {
        self.accepted += 1;
        let wanting =
            self.routes.iter().filter(|(_, route)| route.receiver.webhook.wants(event.kind));
        let webhooks = wanting.map(|(name, _)| name.clone()).collect();
        let sender = format!("{}-{}", self.identity, self.accepted);
        Posting { event, sender, webhooks, is_in_doubt: false }
    }

    /// The parcel is kept before the event is claimed, so a crash between the two loses nothing.
    pub async fn post(&mut self, posting: &mut Posting) -> Result<(), Unavailable> {
        let event = &posting.event;
        let room = if event.kind == EventKind::Flag { MAX_PARCELS / 4 * 3 } else { MAX_PARCELS };
        while let Some(name) = posting.webhooks.last() {
            match self.routes.get_mut(name) {
                None => {}
                Some(route) if route.parcels >= room => {
                    route.was_full |= event.recurs_until.is_some();
                    self.meters.dropped.inc();
                }
                Some(route) => {
                    let store = &self.store;
                    let parcel =
                        Parcel::new(event, &route.receiver.webhook, &posting.sender, store.now());
                    parcel.put(store).await?;
                    let is_first = match event.recurs_until {
                        Some(until) => parcel.is_first(store, until).await,
                        None => Ok(true),
                    };
                    posting.is_in_doubt |= is_first.is_err();
                    if is_first? || posting.is_in_doubt {
                        route.parcels += 1;
                        route.ready.push_back(parcel);
                    } else {
                        parcel.remove(store).await?;
                    }
                }
            }
            posting.webhooks.pop();
            posting.is_in_doubt = false;
        }
        Ok(())
    }

    /// Starts the attempts that are due and have room.
    pub async fn dispatch(&mut self) {
        let now = self.store.now();
        if now >= self.next_read && !self.routes.is_empty() && self.read_outbox(now).await.is_err()
        {
            // What is ready may since have been sent by another node.
            return;
        }
        for (name, route) in &mut self.routes {
            while route.in_flight < MAX_IN_FLIGHT
                && let Some(parcel) = route.ready.pop_front()
            {
                route.in_flight += 1;
                let (name, store, receiver) =
                    (name.clone(), self.store.clone(), route.receiver.clone());
                self.attempts
                    .spawn(async move { (name, attempt(parcel, &store, &receiver).await) });
            }
            self.meters.waiting.with_label_values(&[name]).set(route.parcels as i64);
        }
    }

    async fn read_outbox(&mut self, now: Moment) -> Result<(), Unavailable> {
        let documents = self.store.list(Namespace::WebhookOutbox).await?;
        let total = documents.len();
        let mut parcels: Vec<Parcel> = documents.into_iter().filter_map(Parcel::read).collect();
        let unreadable = total - parcels.len();
        if std::mem::replace(&mut self.unreadable, unreadable) < unreadable {
            warn!("{unreadable} waiting webhook events are in a newer format; upgrade headgate");
        }
        parcels.sort_by_key(Parcel::due);
        let mut own = HashSet::new();
        for route in self.routes.values_mut() {
            own.extend(route.ready.drain(..).map(|parcel| (parcel.name, parcel.attempts)));
            route.parcels = 0;
        }
        (self.last_read, self.next_read) = (now, now + READ_EVERY);
        let mut earliest = Moment::NEVER;
        for parcel in parcels {
            let Some(route) = self.routes.get_mut(&parcel.webhook) else { continue };
            route.parcels += 1;
            if parcel.due() <= now || own.contains(&(parcel.name.clone(), parcel.attempts)) {
                route.ready.push_back(parcel);
            } else {
                earliest = earliest.min(parcel.due());
            }
        }
        self.read_again_by(earliest);
        for route in self.routes.values_mut().filter(|route| route.parcels <= MAX_PARCELS / 4 * 3) {
            self.round.fetch_add(std::mem::take(&mut route.was_full).into(), Relaxed);
        }
        Ok(())
    }

    /// The fuller the outbox, the less often it is read: at most a thousand parcels a second.
    fn read_again_by(&mut self, due: Moment) {
        let parcels: usize = self.routes.values().map(|route| route.parcels).sum();
        self.next_read = self.next_read.min(due.max(self.last_read + Span::millis(parcels as i64)));
    }

    /// Waits for one attempt to end. False if none is in flight. Safe to cancel.
    pub async fn finish_one(&mut self) -> bool {
        let Some(ended) = self.attempts.join_next().await else { return false };
        let Ok((name, attempt)) = ended else { return true };
        let Some(route) = self.routes.get_mut(&name) else { return true };
        route.in_flight = route.in_flight.saturating_sub(1);
        match attempt {
            Attempt::NotMade => {}
            Attempt::Delivered => {
                route.parcels = route.parcels.saturating_sub(1);
                self.meters.attempts.with_label_values(&[&name, "delivered"]).inc();
                if std::mem::take(&mut route.is_failing) {
                    info!("the webhook `{name}` is taking events again");
                }
            }
            Attempt::Failed { cause, next } => {
                self.meters.attempts.with_label_values(&[&name, "failed"]).inc();
                if !std::mem::replace(&mut route.is_failing, true) {
                    warn!("the webhook `{name}` failed, and will be tried again: {cause}");
                }
                match next {
                    Some(next) => self.read_again_by(next),
                    None => {
                        route.parcels = route.parcels.saturating_sub(1);
                        self.meters.dropped.inc();
                    }
                }
            }
        }
        true
    }

    pub fn is_busy(&self) -> bool {
        !self.attempts.is_empty()
    }
}

impl Route {
    fn new(receiver: Arc<Receiver>) -> Self {
        let ready = VecDeque::new();
        Self { receiver, ready, in_flight: 0, parcels: 0, was_full: false, is_failing: false }
    }
}

/// If the store fails after the attempt, the one that was booked before it stands.
async fn attempt(mut parcel: Parcel, store: &Store, receiver: &Receiver) -> Attempt {
    if !parcel.begin_attempt(store, receiver.webhook.timeout).await.unwrap_or(false) {
        return Attempt::NotMade;
    }
    let Err(cause) = receiver.deliver(parcel.body()).await else {
        let _ = parcel.remove(store).await;
        return Attempt::Delivered;
    };
    let next = parcel.postpone(store.now()).then(|| parcel.due());
    if next.is_some() {
        let _ = parcel.put(store).await;
    } else {
        let Parcel { webhook, event_id, attempts, .. } = &parcel;
        warn!(%event_id, attempts, "gave up on an event for the webhook `{webhook}`: {cause}");
        let _ = parcel.remove(store).await;
    }
    Attempt::Failed { cause: cause.to_string(), next }
}
