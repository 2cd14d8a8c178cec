//! Durations counted in buckets under 1% wide, so that memory does not grow with a run's length.

use std::collections::BTreeMap;
use std::time::Duration;

const SIGNIFICANT_BITS: u32 = 8;

/// Nanoseconds, rounded up to their bucket's top, to how often they occurred.
#[derive(Default)]
pub struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    pub fn record(&mut self, duration: Duration) {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        let dropped_bits = (u64::BITS - nanos.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        *self.0.entry(nanos | ((1 << dropped_bits) - 1)).or_default() += 1;
    }

    /// The least duration that `share` of the samples do not exceed; zero without samples.
    pub fn quantile(&self, share: f64) -> Duration {
        let rank = (self.0.values().sum::<u64>() as f64 * share).ceil() as u64;
        let mut seen = 0;
        for (&nanos, count) in &self.0 {
            seen += count;
            if seen >= rank {
                return Duration::from_nanos(nanos);
            }
        }
        Duration::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_at_most_one_percent_high() {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.record(Duration::from_micros(micros)));
        for (share, micros) in [(0.5, 500), (0.99, 990), (1.0, 1000)] {
            let exact = Duration::from_micros(micros);
            assert!((exact..exact.mul_f64(1.01)).contains(&histogram.quantile(share)));
        }
    }
}
