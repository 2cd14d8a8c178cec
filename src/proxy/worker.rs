//! One worker thread: its view of the rules, its origin pool, and its draining.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{error, warn};

use super::accept::{Acceptor, Handed};
use super::origin::Pool;
use super::{Shared, Stop, connection};
use crate::control::ActiveConfig;
use crate::events::Recorder;
use crate::http::HeadLimits;
use crate::policy::Policy;
use crate::time::Span;

/// Enough that a turn of many requests is not broken up by asking the kernel for more.
const TASKS_BETWEEN_POLLS: u32 = 256;
const BETWEEN_SWEEPS: Duration = Duration::from_millis(250);
const BETWEEN_DRAIN_CHECKS: Duration = Duration::from_millis(2);
/// A draining worker closes its idle connections after this many checks with nothing in flight,
/// which take about 250 ms. A request that is already on its way arrives sooner, and its response
/// says that the connection closes. By the clock, a stalled process would seem quiet too.
const QUIET_CHECKS: u32 = 80;

/// Where a worker's connections come from.
pub enum Feed {
    Accepting(Acceptor, std::net::TcpListener),
    Handed(UnboundedReceiver<Handed>),
}

pub struct Worker {
    pub shared: Arc<Shared>,
    pub recorder: Recorder,
    current: RefCell<Rc<Current>>,
    stop: watch::Receiver<Option<Stop>>,
    is_draining: Cell<bool>,
    /// By [`Lasting`].
    busy: [Rc<()>; 2],
}

/// What is in force, behind a count that no other thread touches.
pub struct Current {
    pub config: Arc<ActiveConfig>,
    pub pool: Rc<Pool>,
}

impl Current {
    pub fn policy(&self) -> &Policy {
        &self.config.loaded.rules.policy
    }
}

/// The listener's limits, copied so that an idle connection holds no policy.
#[derive(Clone, Copy)]
pub struct ListenLimits {
    pub head: HeadLimits,
    pub header_timeout: Span,
    pub idle_timeout: Span,
    pub max_connections: usize,
    pub max_streams: u32,
    pub max_resets: usize,
}

#[derive(Clone, Copy)]
pub enum Lasting {
    Briefly,
    /// A WebSocket, an event stream or a gRPC stream.
    Indefinitely,
}

/// Something in flight, which a drain waits for until this is dropped.
pub struct Busy {
    _counted: Rc<()>,
}

impl Worker {
    /// The thread drops its `stop` receiver last of all.
    pub fn spawn(
        shared: Arc<Shared>,
        index: usize,
        feed: Feed,
        stop: watch::Receiver<Option<Stop>>,
    ) -> io::Result<()> {
        let (tell, started) = std::sync::mpsc::channel();
        let work = move || {
            let mut builder = Builder::new_current_thread();
            builder.enable_all().event_interval(TASKS_BETWEEN_POLLS);
            let runtime = match builder.build_local(LocalOptions::default()) {
                Ok(runtime) => runtime,
                Err(error) => return drop(tell.send(error)),
            };
            drop(tell);
            let config = shared.node.config();
            let current = Current { pool: Rc::new(Pool::new(&config.loaded)), config };
            let worker = Rc::new(Self {
                recorder: shared.node.events.recorder(),
                shared,
                current: RefCell::new(Rc::new(current)),
                stop: stop.clone(),
                is_draining: Cell::new(false),
                busy: Default::default(),
            });
            // As a task of its own it is not polled each time that any other is.
            let _ = runtime.block_on(runtime.spawn_local(worker.serve(index, feed)));
            runtime.shutdown_background();
            drop(stop);
        };
        std::thread::Builder::new().name("worker".into()).spawn(work)?;
        started.recv().map_or(Ok(()), Err)
    }

    async fn serve(self: Rc<Self>, index: usize, feed: Feed) {
        let worker = self.clone();
        tokio::task::spawn_local(async move {
            loop {
                sleep(BETWEEN_SWEEPS).await;
                worker.current().pool.sweep();
            }
        });
        match feed {
            Feed::Accepting(acceptor, listener) => {
                if let Err(cause) = acceptor.run(&self, listener).await {
                    error!("cannot watch the listening socket: {cause}");
                }
            }
            Feed::Handed(mut handed) => {
                while let Some(Handed { socket, from, seat }) = handed.recv().await {
                    if let Ok(socket) = tokio::net::TcpStream::from_std(socket) {
                        connection::start(&self, socket, from, seat);
                    }
                }
            }
        }
        self.drain(index).await;
    }

    async fn drain(&self, index: usize) {
        self.is_draining.set(true);
        let mut quiet_checks = 0;
        let deadline = Instant::now() + self.current().policy().listen.drain_timeout.duration();
        let count = |lasting: Lasting| Rc::strong_count(&self.busy[lasting as usize]) - 1;
        loop {
            let in_flight = match *self.stop.borrow() {
                Some(Stop::Now) => return,
                Some(Stop::Replace) => count(Lasting::Briefly),
                _ => count(Lasting::Briefly) + count(Lasting::Indefinitely),
            };
            quiet_checks = if in_flight > 0 { 0 } else { quiet_checks + 1 };
            if self.shared.census.of_worker(index) + in_flight == 0 || quiet_checks > QUIET_CHECKS {
                return;
            }
            if in_flight > 0 && Instant::now() >= deadline {
                return warn!(
                    in_flight,
                    "drain_timeout has passed, so what is in flight is cut off"
                );
            }
            sleep(BETWEEN_DRAIN_CHECKS).await;
        }
    }

    pub fn current(&self) -> Rc<Current> {
        let mut current = self.current.borrow_mut();
        if !self.shared.node.is_active(&current.config) {
            let config = self.shared.node.config();
            if config.loaded.origin != current.config.loaded.origin {
                self.shared.breaker.succeeded();
            }
            let kept = Some(current.pool.clone()).filter(|pool| pool.suits(&config.loaded));
            let pool = kept.unwrap_or_else(|| Rc::new(Pool::new(&config.loaded)));
            *current = Rc::new(Current { config, pool });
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
            idle_timeout: listen.idle_timeout,
            max_connections: listen.max_connections,
            max_streams: listen.max_streams,
            max_resets: listen.max_resets,
        }
    }

    pub fn busy(&self, lasting: Lasting) -> Busy {
        Busy { _counted: self.busy[lasting as usize].clone() }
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
