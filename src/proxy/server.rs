//! Starts the worker threads, and drains them at a stop.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::in_flight::StreamKind;
use super::listener::{ConnectionCounts, ConnectionSource};
use super::origin::CircuitBreaker;
use super::worker::{Shared, Stop, Worker};
use crate::control::Node;

/// Enough that a batch of requests is not broken up by polling the kernel for more.
const TASKS_BETWEEN_POLLS: u32 = 512;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(2);
/// A draining worker closes its idle connections after this many checks with nothing in flight,
/// which take about 250 ms. A request that is already on its way arrives sooner, and its response
/// says that the connection closes. Checks are counted rather than time, since time also passes
/// while the process is not scheduled.
const QUIET_CHECKS: u32 = 80;
/// What an interrupted exchange has to tell its caller.
const LAST_WRITE_TIME: Duration = Duration::from_millis(50);

/// The running workers.
pub struct Proxy {
    stop: watch::Sender<Option<Stop>>,
    /// Asks each worker to reply when what it has in flight now has finished.
    finish_requests: Vec<mpsc::UnboundedSender<oneshot::Sender<()>>>,
}

impl Proxy {
    pub fn start(node: &Arc<Node>, listeners: Vec<TcpListener>) -> io::Result<Self> {
        let threads = match node.config().loaded.rules.policy.threads {
            Some(threads) => usize::from(threads.get()),
            None => std::thread::available_parallelism().map_or(1, usize::from),
        };
        let shared = Arc::new(Shared {
            node: node.clone(),
            buffered_bytes: Arc::default(),
            breaker: CircuitBreaker::new(node.events.metrics.origin_up.clone()),
        });
        let counts = Arc::new(ConnectionCounts::new(threads, &node.events.metrics));
        let stop = watch::Sender::new(None);
        let mut finish_requests = Vec::new();
        for (index, source) in ConnectionSource::for_workers(listeners, &counts)?.enumerate() {
            let (shared, counts, stop) = (shared.clone(), counts.clone(), stop.subscribe());
            let (sender, requests) = mpsc::unbounded_channel();
            finish_requests.push(sender);
            spawn_worker(stop.clone(), async move || {
                let worker = Rc::new(Worker::new(shared, stop));
                tokio::task::spawn_local(sweep(worker.clone(), counts.clone(), index));
                tokio::task::spawn_local(report_finished(worker.clone(), requests));
                source.serve(&worker).await;
                drain(&worker, || counts.of_worker(index)).await;
                interrupt_the_rest(&worker).await;
            })?;
        }
        Ok(Self { stop, finish_requests })
    }

    /// Returns when everything that is in flight now has finished. The proxy goes on serving.
    pub async fn finish_in_flight(&self) {
        let ask = |worker: &mpsc::UnboundedSender<_>| {
            let (reply, finished) = oneshot::channel();
            let _ = worker.send(reply);
            finished
        };
        futures_util::future::join_all(self.finish_requests.iter().map(ask)).await;
    }

    /// Returns when every worker has ended, and every charge is on record.
    pub async fn stop(&self, stop: Stop) {
        self.stop.send_replace(Some(stop));
        self.stop.closed().await;
    }
}

/// Runs `work` on a new thread, which drops `stop` only after all its tasks.
fn spawn_worker(
    stop: watch::Receiver<Option<Stop>>,
    work: impl AsyncFnOnce() + Send + 'static,
) -> io::Result<()> {
    let (report, started) = std::sync::mpsc::channel();
    let run = move || {
        let mut builder = Builder::new_current_thread();
        builder.enable_all().event_interval(TASKS_BETWEEN_POLLS);
        let runtime = match builder.build_local(LocalOptions::default()) {
            Ok(runtime) => runtime,
            Err(error) => return drop(report.send(error)),
        };
        drop(report);
        // As a task of its own it is not polled each time that any other is.
        let _ = runtime.block_on(runtime.spawn_local(work()));
        runtime.shutdown_background();
        drop(stop);
    };
    std::thread::Builder::new().name("worker".into()).spawn(run)?;
    started.recv().map_or(Ok(()), Err)
}

async fn sweep(worker: Rc<Worker>, counts: Arc<ConnectionCounts>, index: usize) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        counts.heartbeat(index);
        let current = worker.current();
        current.pool.sweep();
        let (gate, rules) = (&worker.shared.node.gate, &current.config.loaded.rules);
        worker.interrupts.raise_for_revoked(|identity| gate.has_access(rules, identity));
    }
}

async fn report_finished(
    worker: Rc<Worker>,
    mut requests: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
) {
    while let Some(reply) = requests.recv().await {
        worker.in_flight_counts.mark();
        while worker.in_flight_counts.before_mark() > 0 && !reply.is_closed() {
            sleep(DRAIN_CHECK_INTERVAL).await;
        }
        let _ = reply.send(());
    }
}

async fn drain(worker: &Worker, open_connections: impl Fn() -> usize) {
    worker.start_draining();
    let mut quiet_checks = 0;
    let deadline = Instant::now() + worker.current().policy().listen.drain_timeout.duration();
    loop {
        let in_flight = match worker.stop() {
            Some(Stop::Now) => return,
            Some(Stop::Replace) => worker.in_flight_counts.since_mark(StreamKind::Finite),
            _ => worker.in_flight_counts.total(),
        };
        quiet_checks = if in_flight > 0 { 0 } else { quiet_checks + 1 };
        if open_connections() + in_flight == 0 || quiet_checks > QUIET_CHECKS {
            return;
        }
        if in_flight > 0 && Instant::now() >= deadline {
            return warn!(in_flight, "drain_timeout has passed, so what is in flight is cut off");
        }
        sleep(DRAIN_CHECK_INTERVAL).await;
    }
}

/// Lets queued requests be answered, and streams be reset, before their tasks are dropped.
async fn interrupt_the_rest(worker: &Worker) {
    if worker.in_flight_counts.total() > 0 {
        worker.interrupts.raise_all();
        sleep(LAST_WRITE_TIME).await;
    }
}
