//! The counts that the dashboard draws, taken from the metrics.

use std::collections::BTreeMap;

/// Request counts at one time, or over an interval. Counts of 0 are left out to save memory.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub admitted: u64,
    /// By cause.
    pub refusals: BTreeMap<String, u64>,
    pub exceeded: BTreeMap<Exceeded, u64>,
}

/// The labels of one `limit_exceeded_total` series.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Exceeded {
    pub limit: String,
    pub effect: String,
}

impl Totals {
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            admitted: self.admitted.saturating_sub(earlier.admitted),
            refusals: increases(&self.refusals, &earlier.refusals),
            exceeded: increases(&self.exceeded, &earlier.exceeded),
        }
    }

    pub fn add(&mut self, more: &Self) {
        self.admitted += more.admitted;
        add(&mut self.refusals, &more.refusals);
        add(&mut self.exceeded, &more.exceeded);
    }
}

fn increases<K: Clone + Ord>(
    now: &BTreeMap<K, u64>,
    earlier: &BTreeMap<K, u64>,
) -> BTreeMap<K, u64> {
    let rise = |(key, count): (&K, &u64)| {
        let rise = count.saturating_sub(earlier.get(key).copied().unwrap_or(0));
        (rise > 0).then(|| (key.clone(), rise))
    };
    now.iter().filter_map(rise).collect()
}

fn add<K: Clone + Ord>(sums: &mut BTreeMap<K, u64>, more: &BTreeMap<K, u64>) {
    for (key, count) in more {
        *sums.entry(key.clone()).or_default() += count;
    }
}
