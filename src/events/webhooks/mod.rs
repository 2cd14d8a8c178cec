//! Webhooks: events noticed on the workers, kept in the store, and sent from a thread of their own.

mod courier;
mod event;
mod outbox;
mod receiver;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

pub use event::Lookout;
pub use receiver::Receiver;

use super::Metrics;
use crate::gate::CounterHasher;
use crate::store::Store;
use courier::{Courier, Posting};
use event::Event;

/// Events between the workers and the store, which is where they wait while it is down.
const MAX_QUEUED: usize = 4096;
const TICK: Duration = Duration::from_millis(250);
/// At a stop: the time to put what is queued in the outbox, and then for attempts to end.
const TIME_TO_POST: Duration = Duration::from_secs(10);
const TIME_TO_DELIVER: Duration = Duration::from_secs(2);

pub struct Webhooks {
    store: Arc<Store>,
    meters: Meters,
    round: Arc<AtomicU64>,
    queue: mpsc::Sender<Event>,
    /// `None` says to stop.
    receivers: watch::Sender<Option<Vec<Receiver>>>,
    /// Taken by the thread, which starts when a policy first has a webhook.
    unread: Arc<Mutex<Option<mpsc::Receiver<Event>>>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Clone)]
struct Meters {
    attempts: IntCounterVec,
    waiting: IntGaugeVec,
    dropped: IntCounter,
}

impl Meters {
    const RESULTS: [&str; 2] = ["delivered", "failed"];

    fn of(metrics: &Metrics) -> Self {
        Self {
            attempts: metrics.webhook_attempts.clone(),
            waiting: metrics.webhook_outbox.clone(),
            dropped: metrics.dropped.with_label_values(&["webhooks"]),
        }
    }

    /// A series at 0 lets `rate()` see the first failure.
    fn start(&self, webhook: &str) {
        for result in Self::RESULTS {
            self.attempts.with_label_values(&[webhook, result]);
        }
    }

    /// A gauge that was left would keep its last value, and any alert on it would never clear.
    fn end(&self, webhook: &str) {
        // Removing fails only for a series that was never made.
        let _ = self.waiting.remove_label_values(&[webhook]);
        for result in Self::RESULTS {
            let _ = self.attempts.remove_label_values(&[webhook, result]);
        }
    }
}

impl Webhooks {
    pub fn new(store: Arc<Store>, metrics: &Metrics) -> Self {
        let (queue, unread) = mpsc::channel(MAX_QUEUED);
        Self {
            store,
            meters: Meters::of(metrics),
            round: Arc::default(),
            queue,
            receivers: watch::Sender::new(Some(Vec::new())),
            unread: Arc::new(Mutex::new(Some(unread))),
            thread: Mutex::default(),
        }
    }

    pub fn lookout(&self, hasher: CounterHasher) -> Lookout {
        Lookout::new(hasher, self.queue.clone(), self.meters.clone(), self.round.clone())
    }

    /// Starts the thread, unless it is running.
    pub fn start(&self) -> io::Result<()> {
        let mut thread = self.thread.lock();
        if thread.is_some() {
            return Ok(());
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let courier = Courier::new(self.store.clone(), self.meters.clone(), self.round.clone());
        let (unread, receivers) = (self.unread.clone(), self.receivers.subscribe());
        let run = move || {
            let queue = unread.lock().take();
            if let Some(queue) = queue {
                runtime.block_on(Office { courier, queue, posting: None }.run(receivers));
            }
            // A look-up of a receiver's name cannot be cancelled, and must not hold up the exit.
            runtime.shutdown_background();
        };
        *thread = Some(std::thread::Builder::new().name("webhooks".into()).spawn(run)?);
        Ok(())
    }

    pub fn serve(&self, receivers: &[Receiver]) {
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
struct Office {
    courier: Courier,
    queue: mpsc::Receiver<Event>,
    posting: Option<Posting>,
}

impl Office {
    async fn run(mut self, mut receivers: watch::Receiver<Option<Vec<Receiver>>>) {
        loop {
            tokio::select! {
                // An event that a new policy raised must meet that policy's receivers.
                biased;
                changed = receivers.changed() => match &*receivers.borrow_and_update() {
                    Some(receivers) if changed.is_ok() => self.courier.serve(receivers),
                    _ => break,
                },
                _ = self.courier.finish_one(), if self.courier.is_busy() => {}
                Some(event) = self.queue.recv(), if self.posting.is_none() => {
                    self.posting = Some(self.courier.accept(event));
                }
                () = sleep(TICK) => {}
            }
            if self.post().await {
                self.courier.dispatch().await;
            }
        }
        self.close().await;
    }

    /// False if the store is down, which it reports itself.
    async fn post(&mut self) -> bool {
        if let Some(posting) = &mut self.posting
            && self.courier.post(posting).await.is_ok()
        {
            self.posting = None;
        }
        self.posting.is_none()
    }

    async fn close(mut self) {
        let post_all = async {
            while self.post().await
                && let Ok(event) = self.queue.try_recv()
            {
                self.posting = Some(self.courier.accept(event));
            }
        };
        let _ = timeout(TIME_TO_POST, post_all).await;
        let lost = self.queue.len() + usize::from(self.posting.is_some());
        if lost > 0 {
            warn!("{lost} webhook events could not be put in the store before the stop");
        }
        let deliver = async {
            self.courier.dispatch().await;
            while self.courier.finish_one().await {}
        };
        let _ = timeout(TIME_TO_DELIVER, deliver).await;
    }
}
