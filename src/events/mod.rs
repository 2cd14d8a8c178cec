//! What is told of requests once they are decided. Nothing here makes a request wait.

mod audit;
mod line;
mod log_file;
mod logs;
mod metrics;
mod pseudonym;
mod scrub;
mod tally;
mod totals;
mod webhooks;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

pub use audit::{AdminAction, Entry, Target, verify};
pub use line::{VERSION as ACCESS_LOG_VERSION, cost_name};
pub use metrics::Metrics;
pub use pseudonym::Pseudonym;
pub use scrub::REMOVED;
pub use tally::Effect;
pub use totals::Totals;
pub use webhooks::Receiver;

use crate::gate::{CounterHasher, Request, Verdict};
use crate::policy::Policy;
use crate::source::FileError;
use crate::store::Store;
use line::Line;
use logs::{Logs, Queue};
use tally::Tally;
use webhooks::{Lookout, Webhooks};

pub struct Events {
    pub metrics: Metrics,
    hasher: CounterHasher,
    logs: Arc<Logs>,
    webhooks: Webhooks,
}

/// A decided request, at the moment that its response starts or its caller hangs up.
pub struct Exchange<'a, 'v> {
    /// The headers that the policy logs are as the limits saw them, not as the origin did.
    pub request: Request<'a>,
    pub verdict: &'a Verdict<'v>,
    /// `None` if the caller hung up first.
    pub status: Option<StatusCode>,
    /// How long the origin took to start its response, if it did.
    pub origin_time: Option<Duration>,
}

impl Events {
    pub fn new(store: Arc<Store>) -> Result<Self, prometheus::Error> {
        let metrics = Metrics::new()?;
        Ok(Self {
            hasher: CounterHasher::new(store.secret()),
            webhooks: Webhooks::new(store.clone(), &metrics),
            logs: Logs::new(store, &metrics),
            metrics,
        })
    }

    /// Puts a policy's logs and webhooks in force. If a log cannot be opened, nothing changes.
    pub fn configure(
        &self,
        policy: &Policy,
        receivers: &[Receiver],
        entry: &Entry<'_>,
    ) -> Result<(), FileError> {
        if !receivers.is_empty() {
            let started = self.webhooks.start();
            started.map_err(|cause| FileError(format!("cannot start the webhooks: {cause}")))?;
        }
        self.logs.configure(&policy.reporting, entry)?;
        self.webhooks.serve(receivers);
        Ok(())
    }

    /// Whether a policy's logs can be opened.
    pub fn try_logs(&self, policy: &Policy) -> Result<(), FileError> {
        self.logs.try_opening(&policy.reporting)
    }

    /// Puts an admin action that has taken effect in the audit log, if there is one. It returns once
    /// the entry is on disk, so it is not for a thread that serves callers.
    pub fn audit(&self, action: AdminAction<'_>) {
        self.note(&Entry::Admin(action));
    }

    /// Like [`Events::audit`], for any entry.
    pub fn note(&self, entry: &Entry<'_>) {
        self.logs.note(entry);
    }

    pub fn recorder(&self) -> Recorder {
        let ((access, audit), hasher) = (self.logs.new_queues(), self.hasher);
        let lookout = self.webhooks.lookout(hasher);
        let follower = Follower { hasher, line: Line::default(), access, audit, lookout };
        Recorder { tally: self.metrics.new_tally(), follower: RefCell::new(follower) }
    }

    /// Writes out what is queued. Blocks, so call it outside any runtime, once no request is left.
    pub fn close(&self) {
        self.webhooks.close();
        self.logs.close();
    }
}

/// One worker's way in, which shares nothing with the other workers'.
pub struct Recorder {
    tally: Arc<Mutex<Tally>>,
    follower: RefCell<Follower>,
}

/// The part of a recorder that only a policy with logs or webhooks uses.
struct Follower {
    hasher: CounterHasher,
    line: Line,
    access: Queue,
    audit: Queue,
    lookout: Lookout,
}

impl Recorder {
    pub fn record(&self, exchange: &Exchange<'_, '_>) {
        self.tally.lock().count(exchange);
        if exchange.verdict.policy.reporting.follows_requests {
            self.follower.borrow_mut().follow(exchange);
        }
    }
}

impl Follower {
    #[inline(never)]
    fn follow(&mut self, exchange: &Exchange<'_, '_>) {
        let settings = &exchange.verdict.policy.reporting;
        if !settings.webhooks.is_empty() {
            self.lookout.look(exchange);
        }
        let is_audited = settings.audit_log.as_ref().is_some_and(|log| log.requests);
        if is_audited || settings.access_log.is_some() {
            let members = self.line.of(exchange, &self.hasher);
            if is_audited {
                self.audit.push(&[members, br#","event":"request""#]);
            }
            if settings.access_log.is_some() {
                self.access.push(&[line::OPENING, members, b"}"]);
            }
        }
    }
}
