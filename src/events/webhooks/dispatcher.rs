//! Moves events into the outbox, and from there to their receivers when they are due.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::task::JoinSet;
use tracing::{info, warn};

use super::event::{Event, Threshold};
use super::metrics::WebhookMetrics;
use super::outbox::{Delivery, LONGEST_WAIT, claim_expiry};
use super::receiver::{DeliveryError, Receiver};
use super::resets::ResetTimes;
use crate::limit::Amount;
use crate::policy::EventKind;
use crate::store::{Document, Namespace, Secret, Store, Unavailable};
use crate::time::{Moment, Span};

/// For each receiver. Flags may fill three quarters of it.
pub const MAX_DELIVERIES: usize = 4000;
const MAX_IN_FLIGHT: usize = 4;
/// How often the outbox is read for what other nodes left in it.
const READ_EVERY: Span = Span::seconds(30);
/// How soon this node learns of a reset that another made, if no event makes it ask sooner.
const READ_RESETS_EVERY: Span = Span::seconds(2);

/// One node's view of the outbox, and its attempts in flight.
pub struct Dispatcher {
    store: Arc<Store>,
    metrics: WebhookMetrics,
    dedup_epoch: Arc<AtomicU64>,
    resets: Arc<ResetTimes>,
    /// Random, so that no other node's deliveries have this one's names.
    identity: String,
    accepted: u64,
    queues: HashMap<String, ReceiverQueue>,
    attempts: JoinSet<(String, Attempt)>,
    last_read: Moment,
    next_read: Moment,
    /// The deliveries in the outbox that this version cannot read.
    unreadable: usize,
}

/// The deliveries for one receiver. Each has its own queue, so a slow one delays no other.
struct ReceiverQueue {
    receiver: Arc<Receiver>,
    ready: VecDeque<Delivery>,
    in_flight: usize,
    /// How many are in the outbox: the count at the last read, adjusted since.
    deliveries: usize,
    was_full: bool,
    is_failing: bool,
    /// No attempt starts before this, which the receiver asked for with `Retry-After`.
    paused_until: Moment,
}

enum Attempt {
    Delivered,
    Failed {
        cause: DeliveryError,
        next: Option<Moment>,
    },
    /// Another node has it, or the store is down.
    NotMade,
}

/// An event that is being put in the outbox. If the store fails, it is resumed where it stopped.
pub struct PendingEvent {
    event: Event,
    sender: String,
    /// The receivers for which no delivery is stored yet.
    webhooks: Vec<String>,
    /// A claim failed, but the store may have kept it. A duplicate is better than a lost event.
    is_claim_uncertain: bool,
}

impl Dispatcher {
    pub fn new(
        store: Arc<Store>,
        metrics: WebhookMetrics,
        dedup_epoch: Arc<AtomicU64>,
        resets: Arc<ResetTimes>,
    ) -> Self {
        let identity = Secret::generate_text().unwrap_or_default().chars().take(12).collect();
        Self {
            store,
            metrics,
            dedup_epoch,
            resets,
            identity,
            accepted: 0,
            queues: HashMap::new(),
            attempts: JoinSet::new(),
            last_read: Moment::EPOCH,
            next_read: Moment::EPOCH,
            unreadable: 0,
        }
    }

    /// Deliveries are stored under the receiver's name, so waiting ones use a new URL or secret.
    pub fn set_receivers(&mut self, receivers: &[Receiver]) {
        let is_kept = |name: &str| receivers.iter().any(|receiver| receiver.webhook.name == name);
        for (name, queue) in self.queues.extract_if(|name, _| !is_kept(name)) {
            self.metrics.remove_series(&name);
            if queue.deliveries > 0 {
                warn!(
                    waiting = queue.deliveries,
                    "the webhook `{name}` is gone from the policy; its waiting events will expire \
                     unsent unless that name comes back"
                );
            }
        }
        for receiver in receivers.iter().cloned().map(Arc::new) {
            self.metrics.add_series(&receiver.webhook.name);
            let queue = self.queues.entry(receiver.webhook.name.clone()).or_insert_with(|| {
                // A new receiver is told of the thresholds that counters are already past.
                self.dedup_epoch.fetch_add(1, Relaxed);
                ReceiverQueue::new(receiver.clone())
            });
            if queue.receiver.webhook.url.0 != receiver.webhook.url.0 {
                queue.paused_until = Moment::EPOCH;
            }
            queue.receiver = receiver;
        }
        self.next_read = Moment::EPOCH;
    }

    pub fn accept(&mut self, event: Event) -> PendingEvent {
        self.accepted += 1;
        let wanting =
            self.queues.iter().filter(|(_, queue)| queue.receiver.webhook.wants(event.kind));
        let webhooks = wanting.map(|(name, _)| name.clone()).collect();
        let sender = format!("{}-{}", self.identity, self.accepted);
        PendingEvent { event, sender, webhooks, is_claim_uncertain: false }
    }

    /// The delivery is stored before the event is claimed, so a crash between the two loses nothing.
    pub async fn enqueue(&mut self, pending: &mut PendingEvent) -> Result<(), Unavailable> {
        if !self.identify(&mut pending.event).await? {
            return Ok(());
        }
        let event = &pending.event;
        let room =
            if event.kind == EventKind::Flag { MAX_DELIVERIES / 4 * 3 } else { MAX_DELIVERIES };
        while let Some(name) = pending.webhooks.last() {
            match self.queues.get_mut(name) {
                None => {}
                Some(queue) if queue.deliveries >= room => {
                    queue.was_full |= event.recurs_until.is_some();
                    self.metrics.dropped.inc();
                }
                Some(queue) => {
                    let store = &self.store;
                    let delivery =
                        Delivery::new(event, &queue.receiver.webhook, &pending.sender, store.now());
                    delivery.put(store).await?;
                    let is_first = match event.recurs_until {
                        Some(until) => delivery.is_first(store, until).await,
                        None => Ok(true),
                    };
                    pending.is_claim_uncertain |= is_first.is_err();
                    if is_first? || pending.is_claim_uncertain {
                        queue.deliveries += 1;
                        queue.ready.push_back(delivery);
                    } else {
                        delivery.remove(store).await?;
                    }
                }
            }
            pending.webhooks.pop();
            pending.is_claim_uncertain = false;
        }
        Ok(())
    }

    /// Gives an alert or exhaustion the id of this occurrence. False if a reset has outdated it.
    ///
    /// The first occurrence keeps the id that the detector gave it. Version 1 nodes use that id for
    /// every occurrence, so an upgrade or a mixed fleet sends no duplicate.
    async fn identify(&self, event: &mut Event) -> Result<bool, Unavailable> {
        let (Some(Threshold { counter, allowed }), Some(until)) =
            (event.threshold, event.recurs_until)
        else {
            return Ok(true);
        };
        self.resets.refresh(if self.store.is_shared() { Span::ZERO } else { READ_EVERY }).await?;
        match self.resets.latest(counter) {
            Some(reset) if reset > event.created_at => return Ok(false),
            Some(reset) => event.distinguish(&format!("{allowed} {}", reset.micros())),
            None if self.is_first_level(&event.id, allowed, until).await? => {}
            None => event.distinguish(&allowed.to_string()),
        }
        event.threshold = None;
        Ok(true)
    }

    /// Whether `allowed` is the first for which any node raised the event.
    async fn is_first_level(
        &self,
        event_id: &str,
        allowed: Amount,
        until: Moment,
    ) -> Result<bool, Unavailable> {
        let (name, text) = (format!("level {event_id}"), allowed.to_string());
        let first = Document { name, text, expires: claim_expiry(until, self.store.now()) };
        if self.store.claim(Namespace::Claims, first.clone()).await? {
            return Ok(true);
        }
        let stored = self.store.get(Namespace::Claims, &first.name).await?;
        Ok(stored.is_none_or(|stored| stored.text == first.text))
    }

    /// Starts the attempts that are due and have room.
    pub async fn dispatch(&mut self) {
        let now = self.store.now();
        if now >= self.next_read && !self.queues.is_empty() && self.read_outbox(now).await.is_err()
        {
            // What is ready may since have been sent by another node.
            return;
        }
        if !self.queues.is_empty() {
            let max_age = if self.store.is_shared() { READ_RESETS_EVERY } else { READ_EVERY };
            // The store logs its own outage.
            let _ = self.resets.refresh(max_age).await;
        }
        for (name, queue) in &mut self.queues {
            while queue.in_flight < MAX_IN_FLIGHT
                && now >= queue.paused_until
                && let Some(delivery) = queue.ready.pop_front()
            {
                queue.in_flight += 1;
                let (name, store, receiver) =
                    (name.clone(), self.store.clone(), queue.receiver.clone());
                self.attempts
                    .spawn(async move { (name, attempt(delivery, &store, &receiver).await) });
            }
            self.metrics.waiting.with_label_values(&[name]).set(queue.deliveries as i64);
        }
    }

    async fn read_outbox(&mut self, now: Moment) -> Result<(), Unavailable> {
        let documents = self.store.list(Namespace::WebhookOutbox).await?;
        let total = documents.len();
        let mut deliveries: Vec<Delivery> =
            documents.into_iter().filter_map(Delivery::read).collect();
        let unreadable = total - deliveries.len();
        if std::mem::replace(&mut self.unreadable, unreadable) < unreadable {
            warn!("{unreadable} waiting webhook events are in a newer format; upgrade headgate");
        }
        deliveries.sort_by_key(Delivery::due);
        let mut own = HashSet::new();
        for queue in self.queues.values_mut() {
            own.extend(queue.ready.drain(..).map(|delivery| (delivery.name, delivery.attempts)));
            queue.deliveries = 0;
        }
        (self.last_read, self.next_read) = (now, now + READ_EVERY);
        let mut earliest = Moment::NEVER;
        for delivery in deliveries {
            let Some(queue) = self.queues.get_mut(&delivery.webhook) else { continue };
            queue.deliveries += 1;
            if delivery.due() <= now || own.contains(&(delivery.name.clone(), delivery.attempts)) {
                queue.ready.push_back(delivery);
            } else {
                earliest = earliest.min(delivery.due());
            }
        }
        self.read_again_by(earliest);
        for queue in
            self.queues.values_mut().filter(|queue| queue.deliveries <= MAX_DELIVERIES / 4 * 3)
        {
            self.dedup_epoch.fetch_add(std::mem::take(&mut queue.was_full).into(), Relaxed);
        }
        Ok(())
    }

    /// The fuller the outbox, the less often it is read: at most a thousand deliveries a second.
    fn read_again_by(&mut self, due: Moment) {
        let deliveries: usize = self.queues.values().map(|queue| queue.deliveries).sum();
        self.next_read =
            self.next_read.min(due.max(self.last_read + Span::millis(deliveries as i64)));
    }

    /// Waits for one attempt to end. False if none is in flight. Safe to cancel.
    pub async fn finish_one(&mut self) -> bool {
        let Some(ended) = self.attempts.join_next().await else { return false };
        let Ok((name, attempt)) = ended else { return true };
        let Some(queue) = self.queues.get_mut(&name) else { return true };
        queue.in_flight = queue.in_flight.saturating_sub(1);
        match attempt {
            Attempt::NotMade => {}
            Attempt::Delivered => {
                queue.deliveries = queue.deliveries.saturating_sub(1);
                self.metrics.attempts.with_label_values(&[&name, "delivered"]).inc();
                if std::mem::take(&mut queue.is_failing) {
                    info!("the webhook `{name}` is taking events again");
                }
            }
            Attempt::Failed { cause, next } => {
                self.metrics.attempts.with_label_values(&[&name, "failed"]).inc();
                if !std::mem::replace(&mut queue.is_failing, true) && next.is_some() {
                    warn!("the webhook `{name}` failed, and will be tried again: {cause}");
                }
                if let Some(asked) = cause.retry_after() {
                    queue.paused_until = asked.min(self.store.now() + LONGEST_WAIT);
                }
                match next {
                    Some(next) => self.read_again_by(next),
                    None => {
                        queue.deliveries = queue.deliveries.saturating_sub(1);
                        self.metrics.dropped.inc();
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

impl ReceiverQueue {
    fn new(receiver: Arc<Receiver>) -> Self {
        let ready = VecDeque::new();
        Self {
            receiver,
            ready,
            in_flight: 0,
            deliveries: 0,
            was_full: false,
            is_failing: false,
            paused_until: Moment::EPOCH,
        }
    }
}

/// If the store fails after the attempt, the retry that was scheduled beforehand still happens.
async fn attempt(mut delivery: Delivery, store: &Store, receiver: &Receiver) -> Attempt {
    if !delivery.begin_attempt(store, receiver.webhook.timeout).await.unwrap_or(false) {
        return Attempt::NotMade;
    }
    let Err(cause) = receiver.deliver(&delivery.event_id, delivery.body(), || store.now()).await
    else {
        let _ = delivery.remove(store).await;
        return Attempt::Delivered;
    };
    let will_retry = !cause.is_permanent() && delivery.postpone(store.now(), cause.retry_after());
    let next = will_retry.then(|| delivery.due());
    if next.is_some() {
        let _ = delivery.put(store).await;
    } else {
        let Delivery { webhook, event_id, attempts, .. } = &delivery;
        warn!(%event_id, attempts, "gave up on an event for the webhook `{webhook}`: {cause}");
        let _ = delivery.remove(store).await;
    }
    Attempt::Failed { cause, next }
}
