//! Sums up the current bills: what is owed, and which quotas have the largest share spent.

use std::collections::BTreeMap;

use super::contract::Unavailable;
use super::facade::{Backend, Store};
use super::memory::{SHARDS, Tables};
use crate::billing::{Bill, Currency, Money, Periods, Usage, UsageQuery};
use crate::limit::Amount;
use crate::time::Moment;

/// What one pass over the bills of the current periods found.
#[derive(Clone, Debug)]
pub struct BillSummary {
    /// When the pass began.
    pub time: Moment,
    pub bills: usize,
    /// Whether they had to be fetched from another process.
    pub is_remote: bool,
    pub owed: BTreeMap<Currency, Money>,
    /// Each with its share spent, the fullest first.
    ranked: Vec<(f64, Usage)>,
    wanted: usize,
}

impl BillSummary {
    /// The fullest quotas, by the terms of each one's latest charge.
    pub fn fullest(&self) -> impl Iterator<Item = &Usage> {
        self.ranked.iter().map(|(_, usage)| usage)
    }

    fn add(&mut self, bill: &Bill, used: Amount) {
        self.bills += 1;
        for line in bill.ledger.lines(used) {
            *self.owed.entry(line.price.currency).or_default() += &line.amount;
        }
        self.rank(bill, used);
    }

    /// Copies the bill only if it ranks.
    fn rank(&mut self, bill: &Bill, used: Amount) {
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
                    self.add(bill, quota.used);
                }
            }
        }
    }
}

impl Store {
    /// Looks at every current bill, so do not call it from a thread that serves callers.
    pub async fn summarize_bills(&self, fullest: usize) -> Result<BillSummary, Unavailable> {
        let now = self.now();
        let mut summary = BillSummary {
            time: now,
            bills: 0,
            is_remote: matches!(self.backend, Backend::Redis(_)),
            owed: BTreeMap::new(),
            ranked: Vec::new(),
            wanted: fullest,
        };
        match &self.backend {
            Backend::Memory(memory) => summary.scan(&memory.tables, now),
            Backend::Embedded(folder) => summary.scan(folder.tables(), now),
            Backend::Redis(redis) => {
                let add = |usage: &Usage| summary.add(&usage.bill, usage.used);
                redis.scan_usage(&current_bills(now), add).await?;
            }
        }
        Ok(summary)
    }

    /// About how many bills [`Store::summarize_bills`] would fetch from another process.
    pub async fn estimate_remote_bills(&self) -> Result<usize, Unavailable> {
        match &self.backend {
            Backend::Memory(_) | Backend::Embedded(_) => Ok(0),
            Backend::Redis(redis) => redis.estimate_usage(current_bills(self.now())).await,
        }
    }
}

fn current_bills(now: Moment) -> UsageQuery {
    UsageQuery { periods: Periods::Holding(now), ..UsageQuery::default() }
}
