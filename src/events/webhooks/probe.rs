//! The detection and deduplication of events, with no thread and no delivery, for the simulation.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use serde_json::Value;
use tokio::sync::mpsc;

use super::detector::{ThresholdDetector, alert_period};
use super::dispatcher::Dispatcher;
use super::event::Event;
use super::metrics::WebhookMetrics;
use super::outbox::Delivery;
use super::receiver::Receiver;
use super::resets::ResetTimes;
use crate::events::exchange::Exchange;
use crate::events::metrics::Metrics;
use crate::gate::{CounterHasher, LogEntry, Observer};
use crate::policy::Policy;
use crate::store::{Check, Namespace, Store, Unavailable};

/// One node's webhooks. The policy needs a `webhooks` entry with an `http://` loopback URL.
pub struct AlertProbe {
    store: Arc<Store>,
    resets: Arc<ResetTimes>,
    detector: RefCell<ThresholdDetector>,
    dispatching: tokio::sync::Mutex<(Dispatcher, mpsc::Receiver<Event>)>,
}

impl AlertProbe {
    pub fn new(store: Arc<Store>, policy: &Policy) -> Self {
        let metrics = WebhookMetrics::of(&Metrics::new().unwrap());
        let (epoch, resets) =
            (Arc::<AtomicU64>::default(), Arc::new(ResetTimes::new(store.clone())));
        let (hasher, (sender, queue)) = (CounterHasher::new(store.secret()), mpsc::channel(4096));
        let detector =
            ThresholdDetector::new(hasher, sender, metrics.clone(), epoch.clone(), resets.clone());
        let mut dispatcher = Dispatcher::new(store.clone(), metrics, epoch, resets.clone());
        let webhooks = policy.reporting.webhooks.iter();
        let receivers = webhooks.map(|webhook| Receiver::new(webhook, None).unwrap());
        dispatcher.set_receivers(&receivers.collect::<Vec<_>>());
        Self { store, resets, detector: detector.into(), dispatching: (dispatcher, queue).into() }
    }

    /// What the admin API does after it resets a counter.
    pub async fn note_reset(&self, check: &Check<'_>) -> Result<(), Unavailable> {
        self.resets.record(check.counter, alert_period(check.rule, self.store.now()).end).await
    }

    /// The bodies that would be sent for the requests that were observed since the last call.
    pub async fn take_new(&self) -> Result<Vec<Value>, Unavailable> {
        let (dispatcher, queue) = &mut *self.dispatching.lock().await;
        self.resets.refresh(crate::time::Span::ZERO).await?;
        let mut bodies = Vec::new();
        while let Ok(event) = queue.try_recv() {
            let mut pending = dispatcher.accept(event);
            dispatcher.enqueue(&mut pending).await?;
            let outbox = self.store.list(Namespace::WebhookOutbox).await?;
            for delivery in outbox.into_iter().filter_map(Delivery::read) {
                bodies.push(delivery.body().parse().unwrap());
                delivery.remove(&self.store).await?;
            }
        }
        Ok(bodies)
    }
}

impl Observer for AlertProbe {
    fn reads_requests(&self, _: &Policy) -> bool {
        true
    }

    fn observe(&self, entry: &LogEntry<'_, '_>) {
        if let Some(exchange) = Exchange::of(entry) {
            self.detector.borrow_mut().inspect(&exchange);
        }
    }
}
