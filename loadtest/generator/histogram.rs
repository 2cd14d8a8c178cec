//! Latency percentiles in fixed memory, however long a run lasts.

use std::time::Duration;

const SIGNIFICANT_DIGITS: u8 = 3;
/// A longer duration is recorded as this one.
const LONGEST: Duration = Duration::from_secs(3600);

/// Durations in nanoseconds.
pub struct Histogram(hdrhistogram::Histogram<u64>);

impl Default for Histogram {
    fn default() -> Self {
        let buckets =
            hdrhistogram::Histogram::new_with_max(LONGEST.as_nanos() as u64, SIGNIFICANT_DIGITS);
        Self(buckets.expect("the range and precision are valid constants"))
    }
}

impl Histogram {
    pub fn record(&mut self, duration: Duration) {
        self.0.saturating_record(duration.min(LONGEST).as_nanos() as u64);
    }

    /// The least duration that `share` of the samples do not exceed; zero without samples.
    pub fn quantile(&self, share: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_quantile(share))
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
