//! The counts that a node last knew, from which it decides when `on_failure` is `local`.

use crate::limit::{Amount, Rule};
use crate::store::memory::{Billing, QuotaCounter, Tables, TimedCounter};
use crate::store::redis::protocol::{CounterSpec, HoldId, Step, StepResult};
use crate::store::{Receipt, Settlement};
use crate::time::{Moment, Span};

#[derive(Debug)]
pub struct LocalFallback {
    pub tables: Tables,
    max_counters: usize,
}

impl LocalFallback {
    pub fn new(max_counters: usize) -> Self {
        Self { tables: Tables::new(max_counters, Span::ZERO), max_counters }
    }

    /// Replaces a counter with what Redis says of it. Other nodes' requests in flight are left out,
    /// since this node would not hear of their end.
    pub fn learn(&self, step: &Step, result: &StepResult, now: Moment) {
        let CounterSpec { id, ref rule, ref bill, bounded } = step.target;
        if step.target.is_concurrency() {
            return;
        }
        let has_room = bounded || self.tables.counters() < self.max_counters;
        let mut shard = self.tables.lock(Tables::shard_of(id));
        if let Rule::Quota { period, .. } = *rule {
            if has_room && shard.quotas.find(id.table_hash(), |quota| quota.id == id).is_none() {
                shard.insert_quota(QuotaCounter::unused(id, period));
            }
            if let Some(quota) = shard.quotas.find_mut(id.table_hash(), |quota| quota.id == id) {
                let (used, credit) = result.quota();
                quota.used = used;
                quota.billing = quota.billing.take().or_else(|| bill.clone().map(Billing::new));
                if let Some(billing) = &mut quota.billing {
                    billing.set_credit(credit);
                }
            }
            return;
        }
        let known = shard.timed.find_entry(id.table_hash(), |timed| timed.id == id);
        let was_known = known.map(|entry| entry.remove()).is_ok();
        let counter = result.counter(rule);
        let expires = counter.expires(rule, now);
        if (was_known || has_room) && expires > now {
            shard.insert_timed(TimedCounter { id, expires, counter });
        }
    }

    /// Counts what no answer from Redis has shown: a slot, or what was spent from a lease.
    pub fn add(&self, target: &CounterSpec, amount: Amount, now: Moment) {
        let receipt = Receipt { counter: target.id, at: now, token: HoldId::LOCAL.0 };
        let added = Settlement { receipt, rule: target.rule, charged: Amount::ZERO, due: amount };
        self.tables.settle(&[added], now, |_| {});
    }
}
