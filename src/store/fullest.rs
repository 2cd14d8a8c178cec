//! Finds the billed quotas with the largest share spent.

use super::contract::Unavailable;
use super::facade::{Backend, Store};
use super::memory::{SHARDS, Tables};
use crate::billing::{Bill, Periods, Usage, UsageQuery};
use crate::limit::Amount;
use crate::time::Moment;

/// The fullest quotas of the current periods, by the terms of each one's latest charge.
#[derive(Clone, Debug)]
pub struct Fullest {
    /// Each with its share spent, the fullest first.
    ranked: Vec<(f64, Usage)>,
    wanted: usize,
    /// How many bills had to be fetched from another process to find them.
    pub fetched: usize,
}

impl Fullest {
    pub fn usage(&self) -> impl Iterator<Item = &Usage> {
        self.ranked.iter().map(|(_, usage)| usage)
    }

    /// Copies the bill only if it ranks.
    fn consider(&mut self, bill: &Bill, used: Amount) {
        let quota = bill.ledger.terms.quota;
        if used.is_zero() {
            return;
        }
        let share = used.millionths() as f64 / bill.ledger.allowed(quota).millionths() as f64;
        if self.ranked.len() < self.wanted || self.ranked.last().is_some_and(|last| share > last.0)
        {
            let rank = self.ranked.partition_point(|(other, _)| *other >= share);
            self.ranked.insert(rank, (share, Usage { bill: bill.clone(), used }));
            self.ranked.truncate(self.wanted);
        }
    }

    fn scan(&mut self, tables: &Tables, now: Moment) {
        for index in 0..SHARDS {
            for quota in tables.lock(index).quotas.iter().filter(|quota| quota.period_end > now) {
                if let Some(bill) = quota.bill().filter(|bill| bill.period.contains(now)) {
                    self.consider(bill, quota.used);
                }
            }
        }
    }
}

impl Store {
    /// Looks at every current bill, so do not call it from a thread that serves callers.
    pub async fn fullest(&self, wanted: usize) -> Result<Fullest, Unavailable> {
        let (mut fullest, now) = (Fullest { ranked: Vec::new(), wanted, fetched: 0 }, self.now());
        match &self.backend {
            Backend::Memory(memory) => fullest.scan(&memory.tables, now),
            Backend::Embedded(folder) => fullest.scan(folder.tables(), now),
            Backend::Redis(_) => {
                let query = UsageQuery { periods: Periods::Holding(now), ..UsageQuery::default() };
                let mut pages = self.usage_pages(query).await?;
                while let Some(page) = pages.next(self).await? {
                    fullest.fetched += page.len();
                    page.iter().for_each(|usage| fullest.consider(&usage.bill, usage.used));
                }
            }
        }
        Ok(fullest)
    }
}
