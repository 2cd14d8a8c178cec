//! The counts that the dashboard draws, read off the metrics.

use std::collections::BTreeMap;

/// Holds no count of 0, so a quiet stretch of time takes no room.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub admitted: u64,
    /// By cause.
    pub refusals: BTreeMap<String, u64>,
    pub exceeded: BTreeMap<Exceeded, u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Exceeded {
    pub limit: String,
    pub effect: String,
}

impl Totals {
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            admitted: self.admitted.saturating_sub(earlier.admitted),
            refusals: risen(&self.refusals, &earlier.refusals),
            exceeded: risen(&self.exceeded, &earlier.exceeded),
        }
    }

    pub fn add(&mut self, more: &Self) {
        self.admitted += more.admitted;
        add(&mut self.refusals, &more.refusals);
        add(&mut self.exceeded, &more.exceeded);
    }
}

fn risen<K: Clone + Ord>(now: &BTreeMap<K, u64>, earlier: &BTreeMap<K, u64>) -> BTreeMap<K, u64> {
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
