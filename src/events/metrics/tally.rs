//! One worker's counts since the last scrape.

use std::sync::Arc;

use prometheus::local::LocalHistogram;

use crate::gate::{Effect, LogEntry, MissingCost};
use crate::policy::{Cause, Limit};

/// One worker's share of the metrics, which a scrape collects and clears.
pub struct Tally {
    pub counts: Counts,
    pub origin_seconds: LocalHistogram,
}

/// The requests that one worker has seen since the last scrape.
#[derive(Default)]
pub struct Counts {
    pub admitted: u64,
    /// By [`Cause`].
    pub refused: [u64; Cause::ALL.len()],
    /// Admitted, but answered by headgate. By [`Cause`].
    pub failed: [u64; Cause::ALL.len()],
    /// By the status's first digit.
    pub origin_responses: [u64; 10],
    /// By limit, then by [`Effect`].
    pub exceeded: hashbrown::HashMap<Arc<str>, [u64; Effect::ALL.len()]>,
    /// By limit, then by [`MissingCost`].
    pub missing_costs: hashbrown::HashMap<Arc<str>, [u64; MissingCost::ALL.len()]>,
}

impl Tally {
    pub fn count(&mut self, entry: &LogEntry<'_, '_>) {
        let (verdict, counts) = (entry.verdict, &mut self.counts);
        counts.admitted += u64::from(verdict.admitted);
        if let Some(refused) = &verdict.refused {
            let by_cause = if verdict.admitted { &mut counts.failed } else { &mut counts.refused };
            by_cause[refused.cause as usize] += 1;
        }
        verdict.effects().for_each(|(limit, effect)| counts.exceed(limit, effect));
        for (limit, reason) in verdict.missing_costs() {
            counts.missing_costs.entry(limit.name.clone()).or_default()[reason as usize] += 1;
        }
        if let (Some(status), Some(time)) = (entry.status, entry.origin_time) {
            counts.origin_responses[usize::from(status.as_u16() / 100)] += 1;
            self.origin_seconds.observe(time.duration().as_secs_f64());
        }
    }
}

impl Counts {
    fn exceed(&mut self, limit: &Limit, effect: Effect) {
        match self.exceeded.get_mut(&limit.name) {
            Some(counts) => counts[effect as usize] += 1,
            None => self.exceeded.entry(limit.name.clone()).or_default()[effect as usize] += 1,
        }
    }
}
