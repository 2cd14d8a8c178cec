//! What is told of requests once they are decided. Nothing here makes a request wait.

mod audit;
mod log_file;
mod logs;
mod metrics;
mod tally;
mod totals;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

pub use audit::{AdminAction, Entry, Target};
pub use metrics::Metrics;
pub use totals::Totals;
pub use webhooks::Receiver;

use crate::gate::{Request, Verdict};
use crate::policy::Policy;
use crate::source::FileError;
use crate::store::Store;
use logs::Logs;
use tally::Tally;

pub struct Events {
    pub metrics: Metrics,
    logs: Arc<Logs>,
}

/// A decided request, at the moment that its response starts or its caller hangs up.
pub struct Exchange<'a, 'v> {
    /// Its headers are those that the origin was sent, if it was admitted.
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
        Ok(Self { logs: Logs::new(store, &metrics), metrics })
    }

    /// Puts a policy's logs and webhooks in force. If a log cannot be opened, nothing changes.
    pub fn configure(
        &self,
        policy: &Policy,
        _receivers: &[Receiver],
        entry: &Entry<'_>,
    ) -> Result<(), FileError> {
        self.logs.configure(&policy.reporting, entry)
    }

    /// Puts an admin action that has succeeded in the audit log, if there is one. It returns once
    /// the entry is on disk, so it is not for a thread that serves callers.
    pub fn audit(&self, action: AdminAction<'_>) {
        self.note(&Entry::Admin(action));
    }

    /// Like [`Events::audit`], for any entry.
    pub fn note(&self, entry: &Entry<'_>) {
        self.logs.note(entry);
    }

    pub fn recorder(&self) -> Recorder {
        Recorder { tally: self.metrics.new_tally() }
    }

    /// Writes out what is queued. Blocks, so call it outside any runtime, once no request is left.
    pub fn close(&self) {
        self.logs.close();
    }
}

/// One worker's way in, which shares nothing with the other workers'.
pub struct Recorder {
    tally: Arc<Mutex<Tally>>,
}

impl Recorder {
    pub fn record(&self, exchange: &Exchange<'_, '_>) {
        self.tally.lock().count(exchange);
    }
}
