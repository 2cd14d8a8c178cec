//! What a run saw, and its report as JSON.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::histogram::Histogram;

/// The most requests that a run traces.
pub const MAX_TRACED: usize = 100_000;

#[derive(Default)]
pub struct Tally {
    pub elapsed: Duration,
    pub statuses: BTreeMap<u16, u64>,
    /// Requests with no answer, by cause.
    pub failures: BTreeMap<String, u64>,
    /// Connections opened in place of one that the server closed.
    pub reconnects: u64,
    /// Requests sent again because a kept-alive connection closed before any of the answer came.
    pub resent: u64,
    /// From when a request was due to the end of its answer.
    pub latency: Histogram,
    /// From when a request was due to when it left.
    pub lateness: Histogram,
    /// The start of the run, from the Unix epoch, so that the traces of several runs can be merged.
    pub started: Duration,
    /// From sending to answer, counted from the start of the run.
    pub admitted: Vec<Range<Duration>>,
}

impl Tally {
    /// Times are in seconds.
    pub fn to_json(&self) -> String {
        let seconds = |duration: Duration| duration.as_secs_f64().to_string();
        let spans: Vec<_> = (self.admitted.iter())
            .map(|span| format!("[{},{}]", seconds(span.start), seconds(span.end)))
            .collect();
        object([
            ("seconds", seconds(self.elapsed)),
            ("statuses", object(&self.statuses)),
            ("failures", object(&self.failures)),
            ("reconnects", self.reconnects.to_string()),
            ("resent", self.resent.to_string()),
            ("p50", seconds(self.latency.quantile(0.5))),
            ("p99", seconds(self.latency.quantile(0.99))),
            ("p999", seconds(self.latency.quantile(0.999))),
            ("worst", seconds(self.latency.quantile(1.0))),
            ("lateness_p99", seconds(self.lateness.quantile(0.99))),
            ("started", seconds(self.started)),
            ("admitted", format!("[{}]", spans.join(","))),
        ])
    }
}

/// Names are this program's own or the system's error texts, whose debug form is valid JSON.
fn object(members: impl IntoIterator<Item = (impl ToString, impl ToString)>) -> String {
    let members: Vec<_> = (members.into_iter())
        .map(|(name, value)| format!("{:?}:{}", name.to_string(), value.to_string()))
        .collect();
    format!("{{{}}}", members.join(","))
}
