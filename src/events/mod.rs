//! What is told of requests once they are decided. Nothing here makes a request wait.

mod metrics;
mod tally;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

pub use metrics::Metrics;

use crate::gate::{Request, Verdict};
use tally::Tally;

pub struct Events {
    pub metrics: Metrics,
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
    pub fn new() -> Result<Self, prometheus::Error> {
        Ok(Self { metrics: Metrics::new()? })
    }

    pub fn recorder(&self) -> Recorder {
        Recorder { tally: self.metrics.new_tally() }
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
