//! One worker thread's view of the configuration, its origin pool and its requests in flight.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use http::StatusCode;
use tokio::sync::watch;

use super::in_flight::{InFlight, InFlightCounts, StreamKind};
use super::interrupt::Interrupts;
use super::origin::{CircuitBreaker, Pool};
use crate::control::{ActiveConfig, Node};
use crate::events::Recorder;
use crate::http::HeadLimits;
use crate::policy::Policy;
use crate::time::Span;
use crate::turn::yield_to_ready_tasks;

/// How the proxy is asked to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Waits for everything in flight, up to `drain_timeout`.
    Exit,
    /// Follows `Proxy::finish_in_flight`. New callers wait meanwhile, so it waits only for finite
    /// exchanges that began after that call.
    Replace,
    Now,
}

/// What the workers have in common.
pub struct Shared {
    pub node: Arc<Node>,
    /// The total size of the request bodies that are buffered.
    pub buffered_bytes: Arc<AtomicUsize>,
    pub breaker: CircuitBreaker,
}

/// The state that the connections on one thread share.
pub struct Worker {
    pub shared: Arc<Shared>,
    pub recorder: Recorder,
    current: RefCell<Rc<WorkerConfig>>,
    stop: watch::Receiver<Option<Stop>>,
    is_draining: Cell<bool>,
    pub interrupts: Interrupts,
    pub in_flight_counts: Rc<InFlightCounts>,
}

/// The active configuration in an `Rc`, so that a request takes it with no atomic operation.
pub struct WorkerConfig {
    pub config: Arc<ActiveConfig>,
    pub pool: Rc<Pool>,
}

impl WorkerConfig {
    pub fn policy(&self) -> &Policy {
        &self.config.loaded.rules.policy
    }
}

/// The listener's limits, copied so that an idle connection holds no policy.
#[derive(Clone, Copy)]
pub struct ListenLimits {
    pub head: HeadLimits,
    pub header_timeout: Span,
    pub body_timeout: Span,
    pub idle_timeout: Span,
    pub max_connections: usize,
    pub max_streams: u32,
    pub max_resets: usize,
}

impl Worker {
    pub fn new(shared: Arc<Shared>, stop: watch::Receiver<Option<Stop>>) -> Self {
        let config = shared.node.config();
        let current = WorkerConfig { pool: Rc::new(Pool::new(&config.loaded)), config };
        Self {
            recorder: shared.node.events.recorder(),
            shared,
            current: RefCell::new(Rc::new(current)),
            stop,
            is_draining: Cell::new(false),
            interrupts: Interrupts::default(),
            in_flight_counts: Rc::default(),
        }
    }

    /// The configuration in force, after applying any reload.
    pub fn current(&self) -> Rc<WorkerConfig> {
        let mut current = self.current.borrow_mut();
        if !self.shared.node.is_active(&current.config) {
            let config = self.shared.node.config();
            if config.loaded.origin != current.config.loaded.origin {
                self.shared.breaker.succeeded();
            }
            let kept =
                Some(current.pool.clone()).filter(|pool| pool.is_reusable_for(&config.loaded));
            let pool = kept.unwrap_or_else(|| Rc::new(Pool::new(&config.loaded)));
            *current = Rc::new(WorkerConfig { config, pool });
        }
        current.clone()
    }

    /// As of the last request or sweep.
    pub fn listen(&self) -> ListenLimits {
        let current = self.current.borrow();
        let listen = &current.policy().listen;
        ListenLimits {
            head: HeadLimits {
                size: listen.max_header_size.0,
                fields: listen.max_headers,
                uri: listen.max_uri_length,
            },
            header_timeout: listen.header_timeout,
            body_timeout: listen.body_timeout,
            idle_timeout: listen.idle_timeout,
            max_connections: listen.max_connections,
            max_streams: listen.max_streams,
            max_resets: listen.max_resets,
        }
    }

    pub fn in_flight(&self, kind: StreamKind) -> InFlight {
        self.in_flight_counts.begin(kind)
    }

    fn has_other_exchanges(&self) -> bool {
        self.in_flight_counts.total() > 1
    }

    /// Whether a request should yield before it is decided. Redis has batches of its own.
    pub fn batches_decisions(&self) -> bool {
        self.has_other_exchanges() && !self.shared.node.store().is_shared()
    }

    /// [`yield_to_ready_tasks`], unless the caller's is the only exchange in flight.
    pub async fn yield_to_other_exchanges(&self) {
        if self.has_other_exchanges() {
            yield_to_ready_tasks().await;
        }
    }

    /// From here on, each response says that its connection closes.
    pub fn start_draining(&self) {
        self.is_draining.set(true);
    }

    pub fn stop(&self) -> Option<Stop> {
        *self.stop.borrow()
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.get()
    }

    pub async fn until_stop(&self) -> Stop {
        let mut stop = self.stop.clone();
        stop.wait_for(Option::is_some).await.ok().and_then(|stop| *stop).unwrap_or(Stop::Now)
    }

    pub fn count_malformed(&self, status: StatusCode) {
        self.shared.node.events.metrics.malformed.with_label_values(&[status.as_str()]).inc();
    }
}
