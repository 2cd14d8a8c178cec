//! The webhooks' thread, from its start to its stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::detector::{ThresholdDetector, alert_period};
use super::dispatcher::{Dispatcher, PendingEvent};
use super::event::Event;
use super::metrics::WebhookMetrics;
use super::receiver::Receiver;
use super::resets::ResetTimes;
use crate::events::metrics::Metrics;
use crate::gate::CounterHasher;
use crate::store::{Check, Store, Unavailable};

/// Events on their way from the workers to the store. They wait here while the store is down.
const MAX_QUEUED: usize = 4096;
const TICK: Duration = Duration::from_millis(250);
/// At a stop: the time to put what is queued in the outbox, and then for attempts to end.
const ENQUEUE_TIMEOUT: Duration = Duration::from_secs(10);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(2);

/// The handle on the thread that delivers events.
pub struct Webhooks {
    store: Arc<Store>,
    metrics: WebhookMetrics,
    /// Incremented to make every detector forget what it has raised.
    dedup_epoch: Arc<AtomicU64>,
    resets: Arc<ResetTimes>,
    queue: mpsc::Sender<Event>,
    /// `None` stops the thread.
    receivers: watch::Sender<Option<Vec<Receiver>>>,
    /// Taken by the thread, which starts when a policy first has a webhook.
    unread: Arc<Mutex<Option<mpsc::Receiver<Event>>>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Webhooks {
    pub fn new(store: Arc<Store>, metrics: &Metrics) -> Self {
        let (queue, unread) = mpsc::channel(MAX_QUEUED);
        Self {
            resets: Arc::new(ResetTimes::new(store.clone())),
            store,
            metrics: WebhookMetrics::of(metrics),
            dedup_epoch: Arc::default(),
            queue,
            receivers: watch::Sender::new(Some(Vec::new())),
            unread: Arc::new(Mutex::new(Some(unread))),
            thread: Mutex::default(),
        }
    }

    pub fn detector(&self, hasher: CounterHasher) -> ThresholdDetector {
        ThresholdDetector::new(
            hasher,
            self.queue.clone(),
            self.metrics.clone(),
            self.dedup_epoch.clone(),
            self.resets.clone(),
        )
    }

    pub async fn note_reset(&self, check: &Check<'_>) -> Result<(), Unavailable> {
        let until = alert_period(check.rule, self.store.now()).end;
        self.resets.record(check.counter, until).await
    }

    /// Starts the thread, unless it is running.
    pub fn start(&self) -> io::Result<()> {
        let mut thread = self.thread.lock();
        if thread.is_some() {
            return Ok(());
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let dispatcher = Dispatcher::new(
            self.store.clone(),
            self.metrics.clone(),
            self.dedup_epoch.clone(),
            self.resets.clone(),
        );
        let (unread, receivers) = (self.unread.clone(), self.receivers.subscribe());
        let run = move || {
            let queue = unread.lock().take();
            if let Some(queue) = queue {
                runtime.block_on(Worker { dispatcher, queue, pending: None }.run(receivers));
            }
            // A look-up of a receiver's name cannot be cancelled, and must not hold up the exit.
            runtime.shutdown_background();
        };
        *thread = Some(std::thread::Builder::new().name("webhooks".into()).spawn(run)?);
        Ok(())
    }

    pub fn set_receivers(&self, receivers: &[Receiver]) {
        self.receivers.send_replace(Some(receivers.to_vec()));
    }

    pub fn close(&self) {
        self.receivers.send_replace(None);
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
    }
}

/// The thread's own state.
struct Worker {
    dispatcher: Dispatcher,
    queue: mpsc::Receiver<Event>,
    pending: Option<PendingEvent>,
}

impl Worker {
    async fn run(mut self, mut receivers: watch::Receiver<Option<Vec<Receiver>>>) {
        loop {
            tokio::select! {
                // An event that a new policy raised must go to that policy's receivers.
                biased;
                changed = receivers.changed() => match &*receivers.borrow_and_update() {
                    Some(receivers) if changed.is_ok() => self.dispatcher.set_receivers(receivers),
                    _ => break,
                },
                _ = self.dispatcher.finish_one(), if self.dispatcher.is_busy() => {}
                Some(event) = self.queue.recv(), if self.pending.is_none() => {
                    self.pending = Some(self.dispatcher.accept(event));
                }
                () = sleep(TICK) => {}
            }
            if self.enqueue().await {
                self.dispatcher.dispatch().await;
            }
        }
        self.close().await;
    }

    /// False if the store is down, which the store logs itself.
    async fn enqueue(&mut self) -> bool {
        if let Some(pending) = &mut self.pending
            && self.dispatcher.enqueue(pending).await.is_ok()
        {
            self.pending = None;
        }
        self.pending.is_none()
    }

    async fn close(mut self) {
        let enqueue_all = async {
            while self.enqueue().await
                && let Ok(event) = self.queue.try_recv()
            {
                self.pending = Some(self.dispatcher.accept(event));
            }
        };
        let _ = timeout(ENQUEUE_TIMEOUT, enqueue_all).await;
        let lost = self.queue.len() + usize::from(self.pending.is_some());
        if lost > 0 {
            warn!("{lost} webhook events could not be put in the store before the stop");
        }
        let deliver = async {
            self.dispatcher.dispatch().await;
            while self.dispatcher.finish_one().await {}
        };
        let _ = timeout(DELIVERY_TIMEOUT, deliver).await;
    }
}
