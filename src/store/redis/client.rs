//! What a node's threads share, and the one way that steps reach Redis.
//!
//! Every call runs on the store's own thread, so it ends whatever becomes of the request that began
//! it. Calls start in the order they were queued. Whoever ends a lease or a slot queues the step
//! before unlocking, so that no later step for the same hold can overtake it.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use redis::{Cmd, FromRedisValue};
use tokio::sync::{Notify, mpsc, oneshot};

use super::cache::{ConcurrencyHolds, LeaseCache, RefusalCache};
use super::connection::{CallError, Connection, within};
use super::outage::{Backlog, Breaker, LocalFallback};
use super::protocol::{HashTag, HoldId, KeyNames, Reply, ServerClock, Step, TokenPool};
use crate::store::{CounterId, OnFailure, OpenError, Secret, StoreSettings, Unavailable};
use crate::time::{Clock, Moment};

/// The least time allowed for a call that no caller waits on.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// The most steps in a call that is not a decision, so that none holds Redis up for long.
const STEPS_PER_CALL: usize = 64;

pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

pub struct Client {
    pub settings: StoreSettings,
    pub keys: KeyNames,
    pub time: ServerClock,
    pub breaker: Breaker,
    pub fallback: LocalFallback,
    pub leases: Mutex<LeaseCache>,
    /// Rung whenever a call that asked for leases has ended.
    pub lease_answered: Notify,
    pub refusals: RwLock<RefusalCache>,
    pub slots: Mutex<ConcurrencyHolds>,
    pub backlog: Mutex<Backlog>,
    pub calls: AtomicU64,
    /// Jobs that are queued or running.
    pub unfinished: AtomicUsize,
    /// Random, so that a restarted process is a new node.
    pub id: String,
    is_cluster: bool,
    pub tokens: Mutex<TokenPool>,
    next_hold: AtomicU64,
    met_foreign_value: AtomicBool,
    /// As long as there are requests in flight, each of which waits for its job.
    tasks: mpsc::UnboundedSender<Task>,
}

impl Client {
    pub fn new(
        settings: &StoreSettings,
        is_cluster: bool,
        clock: &Clock,
        tasks: mpsc::UnboundedSender<Task>,
    ) -> Result<Self, OpenError> {
        Ok(Self {
            settings: settings.clone(),
            keys: KeyNames::new(&settings.prefix)?,
            time: ServerClock::new(clock),
            breaker: Breaker::new(),
            fallback: LocalFallback::new(settings.max_counters),
            leases: Mutex::default(),
            lease_answered: Notify::new(),
            refusals: RwLock::default(),
            slots: Mutex::default(),
            backlog: Mutex::default(),
            calls: AtomicU64::new(0),
            unfinished: AtomicUsize::new(0),
            id: Secret::generate_text()?[..16].into(),
            is_cluster,
            tokens: Mutex::default(),
            next_hold: AtomicU64::new(HoldId::FIRST.0),
            met_foreign_value: AtomicBool::new(false),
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

    /// Steps can share a call if this is the same for their counters.
    pub fn scope(&self, counter: CounterId) -> HashTag {
        if self.is_cluster { HashTag::of(counter) } else { HashTag::default() }
    }

    /// Cuts steps into calls, keeping the order of those for any one counter.
    pub fn split(&self, steps: Vec<Step>) -> Vec<Vec<Step>> {
        let mut scopes = BTreeMap::<HashTag, Vec<Step>>::new();
        for step in steps {
            scopes.entry(self.scope(step.target.id)).or_default().push(step);
        }
        scopes.values().flat_map(|steps| steps.chunks(STEPS_PER_CALL).map(<[_]>::to_vec)).collect()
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
        async { receiver.await.unwrap_or_else(|_| Err(Unavailable("it is closed".into()))) }
    }

    /// Sends steps that nobody waits for.
    pub fn post(self: &Arc<Self>, steps: Vec<Step>) {
        for steps in self.split(steps) {
            drop(self.run(|client| async move {
                client.call(&steps, false, client.background_timeout()).await
            }));
        }
    }

    /// Counts what was spent from ended leases as known, in case Redis does not answer.
    pub fn note_releases(&self, releases: &[Step]) {
        for step in releases.iter().filter(|_| self.keeps_fallback()) {
            self.fallback.add(&step.target, step.amount, self.time.now());
        }
    }

    pub fn release(self: &Arc<Self>, end: impl FnOnce(&mut LeaseCache) -> Vec<Step>) {
        let mut leases = self.leases.lock();
        let releases = end(&mut leases);
        self.note_releases(&releases);
        self.post(releases);
    }

    /// Runs steps of one scope. If that fails, what is owed among them reaches Redis later, and the
    /// rest is as if it had never been sent.
    pub async fn call(
        self: &Arc<Self>,
        steps: &[Step],
        patient: bool,
        timeout: Duration,
    ) -> Result<Reply, Unavailable> {
        let connection = self.breaker.connection().inspect_err(|_| self.postpone(steps))?;
        let reply = self.call_on(&connection, steps, patient, timeout).await;
        let reply = reply.inspect_err(|error| self.fail(&connection, error))?;
        self.learn(steps, &reply);
        Ok(reply)
    }

    pub fn postpone(&self, steps: &[Step]) {
        self.backlog
            .lock()
            .steps
            .extend(steps.iter().filter(|step| step.must_be_delivered()).cloned());
    }

    fn learn(self: &Arc<Self>, steps: &[Step], reply: &Reply) {
        let parts = || steps.iter().zip(&reply.results);
        for (step, result) in parts() {
            if self.keeps_fallback() {
                self.fallback.learn(step, result, reply.now);
            }
            if step.must_be_delivered() {
                self.refusals.write().forget(step.target.id);
            }
        }
        if self.settings.leases {
            self.release(|leases| {
                parts().filter_map(|(step, result)| leases.learn(step, result, reply)).collect()
            });
        }
    }

    pub async fn query<T: FromRedisValue>(self: &Arc<Self>, query: &Cmd) -> Result<T, Unavailable> {
        let connection = self.breaker.connection()?;
        self.watch(&connection, connection.query(query)).await
    }

    /// Awaits a call other than steps. It too begins an outage if it fails.
    pub async fn watch<T>(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        call: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, Unavailable> {
        self.calls.fetch_add(1, Relaxed);
        let result = within(self.background_timeout(), call).await;
        Ok(result.inspect_err(|error| self.fail(connection, error))?)
    }

    pub fn fail(self: &Arc<Self>, connection: &Arc<Connection>, error: &CallError) {
        if let CallError::Data(_) = error {
            self.report_foreign_value(error);
        } else if self.breaker.open(connection, error) {
            self.report_outage(error);
            self.release(|leases| leases.end_by(Moment::NEVER));
        }
    }

    pub fn report_outage(&self, error: &CallError) {
        let meanwhile = match self.settings.on_failure {
            OnFailure::Local => "this node enforces limits from the counts it last knew",
            OnFailure::Allow => "every request is admitted",
            OnFailure::Deny => "requests that meet a limit get 503",
        };
        let store = &self.settings.location;
        tracing::error!("the store {store} is unavailable: {error}; until it is back, {meanwhile}");
    }

    /// One bad key is no outage, and its requests must not flood the log.
    pub fn report_foreign_value(&self, error: &CallError) {
        if !self.met_foreign_value.swap(true, Relaxed) {
            tracing::error!(
                "a key under `{}` holds a value that headgate did not write, so `on_failure` \
                 applies to its requests: {error}",
                self.settings.prefix
            );
        }
    }
}
