//! What a node's threads share, and how they hand work to the store's thread.

use std::collections::{BTreeMap, HashMap};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::task::Poll;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc, oneshot};

use super::handoff::{self, Receiver};
use super::operation::{Operation, OperationKind, OperationResult};
use crate::store::redis::cache::{ConcurrencyHolds, LeaseCache, RefusalCache};
use crate::store::redis::connection::{CallError, RedisConnector, Slot, SlotRouter};
use crate::store::redis::outage::{Backlog, LocalFallback, OutageTracker, RecentWrites};
use crate::store::redis::protocol::{
    HashTag, HoldId, IdempotencyToken, RedisKeys, ServerClock, Step, StepAction, TokenPool,
};
use crate::store::{CounterId, OnFailure, OpenError, Secret, StoreSettings, Unavailable};
use crate::time::Clock;

/// The least time allowed for a call that no request waits on.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(2);

/// Work for the store's thread.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// One node's client of Redis.
pub struct Client {
    pub settings: StoreSettings,
    pub keys: RedisKeys,
    pub time: ServerClock,
    pub router: SlotRouter,
    pub fallback: LocalFallback,
    pub state: Mutex<ClientState>,
    /// Never lock `state` while this is held.
    pub refusals: RwLock<RefusalCache>,
    /// Notified whenever an operation that asked for leases has ended.
    pub lease_answered: Notify,
    /// Notified when slots go down or get a new owner.
    pub slots_changed: Notify,
    pub calls: AtomicU64,
    /// In microseconds.
    pub terms_changed_at: AtomicI64,
    /// Random, so that a restarted process is a new node.
    pub id: String,
    /// Never lock `state` while this is held.
    pub(super) recent: Mutex<RecentWrites>,
    pub(super) has_queued: Notify,
    pub(super) has_logged_foreign_value: AtomicBool,
    /// Tasks that are queued or running.
    unfinished: AtomicUsize,
    next_hold: AtomicU64,
    /// Bounded by the requests in flight, each of which starts at most one task at a time.
    tasks: mpsc::UnboundedSender<Task>,
}

/// One lock guards all of this, so that a slot goes down or comes up in one step. No request is
/// decided locally before the fallback has every unconfirmed charge, and none is sent to Redis ahead
/// of the debts.
pub struct ClientState {
    pub breaker: OutageTracker,
    pub leases: LeaseCache,
    pub concurrency: ConcurrencyHolds,
    /// Set if Redis refused this node for its secret or format before it ever accepted it.
    pub refusal: Option<CallError>,
    /// Operations for slots that are up, in the order that they will be sent.
    pub(super) queue: Vec<Operation>,
    /// By serial number.
    pub(super) in_flight: BTreeMap<u64, PendingCall>,
    pub(super) backlogs: HashMap<HashTag, Backlog>,
    pub(super) tokens: TokenPool,
}

/// Operations that were sent in one script call.
pub(super) struct PendingCall {
    pub token: IdempotencyToken,
    pub operations: Vec<Operation>,
}

impl Client {
    pub fn new(
        connector: RedisConnector,
        settings: &StoreSettings,
        clock: &Clock,
        tasks: mpsc::UnboundedSender<Task>,
    ) -> Result<Self, OpenError> {
        let router = SlotRouter::new(connector);
        let state = ClientState {
            breaker: OutageTracker::new(router.slots().count()),
            leases: LeaseCache::default(),
            concurrency: ConcurrencyHolds::default(),
            refusal: None,
            queue: Vec::new(),
            in_flight: BTreeMap::new(),
            backlogs: HashMap::new(),
            tokens: TokenPool::default(),
        };
        Ok(Self {
            settings: settings.clone(),
            keys: RedisKeys::new(&settings.prefix)?,
            time: ServerClock::new(clock),
            terms_changed_at: AtomicI64::new(0),
            router,
            fallback: LocalFallback::new(settings.max_counters),
            state: Mutex::new(state),
            refusals: RwLock::default(),
            lease_answered: Notify::new(),
            slots_changed: Notify::new(),
            calls: AtomicU64::new(0),
            id: Secret::generate_text()?[..16].into(),
            recent: Mutex::default(),
            has_queued: Notify::new(),
            has_logged_foreign_value: AtomicBool::new(false),
            unfinished: AtomicUsize::new(0),
            next_hold: AtomicU64::new(HoldId::FIRST.0),
            tasks,
        })
    }

    pub fn new_hold(&self) -> HoldId {
        HoldId(self.next_hold.fetch_add(1, Relaxed))
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout.duration()
    }

    pub fn background_timeout(&self) -> Duration {
        self.timeout().max(BACKGROUND_TIMEOUT)
    }

    pub fn keeps_fallback(&self) -> bool {
        self.settings.on_failure == OnFailure::Local
    }

    /// Steps can share a call if their counters have the same scope.
    pub fn scope(&self, counter: CounterId) -> HashTag {
        if self.router.connector.is_cluster() { HashTag::of(counter) } else { HashTag::default() }
    }

    pub fn slot(&self, scope: HashTag) -> Slot {
        if self.router.connector.is_cluster() { scope.slot() } else { Slot::default() }
    }

    pub fn counter_slot(&self, counter: CounterId) -> Slot {
        self.slot(self.scope(counter))
    }

    /// Submits steps of one scope. Call [`Client::flush`] or [`Client::wait`] after unlocking.
    pub fn submit(
        &self,
        state: &mut ClientState,
        steps: Vec<Step>,
        purpose: OperationKind,
    ) -> Receiver<OperationResult> {
        let (sender, receiver) = handoff::channel();
        self.enqueue(state, Operation { steps, purpose, reply_to: Some(sender) });
        receiver
    }

    /// Submits settlements, releases or renewals that nobody waits for, of any scopes.
    pub fn post(&self, state: &mut ClientState, steps: impl IntoIterator<Item = Step>) {
        for step in steps {
            if self.prepare_settlement(state, &step) {
                let steps = vec![step];
                self.enqueue(
                    state,
                    Operation { steps, purpose: OperationKind::Settle, reply_to: None },
                );
            }
        }
    }

    /// Like [`Client::post`], and sends them at once. `steps` runs under the lock, so that nothing
    /// can overtake the release of a lease that it ends.
    pub fn post_now(&self, steps: impl FnOnce(&mut ClientState) -> Vec<Step>) {
        let mut state = self.state.lock();
        let steps = steps(&mut state);
        self.post(&mut state, steps);
        drop(state);
        self.flush();
    }

    /// Frees a concurrency slot on this node. Returns whether Redis needs the step.
    pub fn prepare_settlement(&self, state: &mut ClientState, step: &Step) -> bool {
        if step.action != StepAction::Settle || !step.target.is_concurrency() {
            return true;
        }
        self.fallback.apply(step, self.time.now());
        state.concurrency.remove(step.hold)
    }

    fn enqueue(&self, state: &mut ClientState, operation: Operation) {
        match state.breaker.cause(self.counter_slot(operation.steps[0].target.id)).cloned() {
            None => state.queue.push(operation),
            Some(cause) => self.run_locally(state, operation, &cause, false),
        }
    }

    /// Wakes the store's thread to send what is queued.
    pub fn flush(&self) {
        if !self.state.lock().queue.is_empty() {
            self.has_queued.notify_one();
        }
    }

    /// Waits for a submitted operation. The other tasks that are ready on this thread run before
    /// the queue is flushed, so that all of their operations share one call.
    pub async fn wait(&self, receiver: &mut Receiver<OperationResult>) -> OperationResult {
        let (mut polls, mut flush) = (0, Some(FlushOnDrop(self)));
        let outcome = poll_fn(|cx| {
            let outcome = Pin::new(&mut *receiver).poll(cx);
            match (&outcome, polls) {
                (Poll::Pending, 0) if tokio::task::try_id().is_some() => cx.waker().wake_by_ref(),
                _ => drop(flush.take()),
            }
            polls = 1;
            outcome
        });
        outcome.await.unwrap_or_else(|| Err(closed()))
    }

    /// Submits steps of one scope, and waits for them.
    pub async fn execute(&self, steps: Vec<Step>, purpose: OperationKind) -> OperationResult {
        let mut receiver = self.submit(&mut self.state.lock(), steps, purpose);
        self.wait(&mut receiver).await
    }

    /// Queues work for the store's thread at once. It runs whether or not the result is awaited.
    pub fn run<T, F, W>(
        self: &Arc<Self>,
        work: W,
    ) -> impl Future<Output = Result<T, Unavailable>> + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Unavailable>> + Send + 'static,
        W: FnOnce(Arc<Self>) -> F,
    {
        let (result, receiver) = oneshot::channel();
        let (client, work) = (self.clone(), work(self.clone()));
        self.unfinished.fetch_add(1, SeqCst);
        // Sending fails only once the store is closed, which the receiver then reports.
        _ = self.tasks.send(Box::pin(async move {
            drop(result.send(work.await));
            client.unfinished.fetch_sub(1, SeqCst);
        }));
        async { receiver.await.unwrap_or_else(|_| Err(closed())) }
    }

    /// Whether nothing is queued or waiting for Redis.
    pub fn is_idle(&self) -> bool {
        let state = self.state.lock();
        self.unfinished.load(SeqCst) == 0 && state.queue.is_empty() && state.in_flight.is_empty()
    }
}

struct FlushOnDrop<'a>(&'a Client);

impl Drop for FlushOnDrop<'_> {
    fn drop(&mut self) {
        self.0.flush();
    }
}

fn closed() -> Unavailable {
    Unavailable("it is closed".into())
}
