//! The counters behind one lock.

use std::hint::black_box;

use hashbrown::HashTable;

use super::quota::QuotaCounter;
use crate::limit::{Amount, Counter, Retry, Rule};
use crate::store::{Adjustment, Check, CounterId, CounterState, Settlement};
use crate::time::{Moment, Span};

/// A change to a window at least this long, or to a ban, is saved without waiting for the close.
const LONG_WINDOW: Span = Span::MINUTE;

/// Any counter but a quota: a rate, a concurrency limit or a ban.
#[derive(Clone, Debug)]
pub struct TimedCounter {
    pub id: CounterId,
    pub expires: Moment,
    pub counter: Counter,
}

impl TimedCounter {
    #[inline(always)]
    fn advance(&mut self, rule: &Rule, now: Moment) {
        // Whether or not a sweep has come by yet, an expired counter is an unused one.
        if self.expires <= now {
            self.counter = Counter::unused(rule, now);
        }
        self.counter.advance(rule, now);
    }
}

/// One lock's counters. The fields that a decision writes come first, to share the lock's cache line.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Shard {
    /// The latest time any decision here was made at. No later decision is made at an earlier one.
    pub latest: Moment,
    /// The highest version of any quota counter here.
    pub version: u64,
    /// In a store that saves its counters, the version up to which it has.
    pub saved: Option<u64>,
    /// When a saved copy of the timed counters goes out of date, by a change or by an expiry.
    pub windows_due: Moment,
    /// No counter here expires before this.
    pub sweep_due: Moment,
    pub swept_at: Moment,
    pub timed: HashTable<TimedCounter>,
    pub quotas: HashTable<QuotaCounter>,
}

impl Shard {
    pub fn len(&self) -> usize {
        self.timed.len() + self.quotas.len()
    }

    #[inline(always)]
    fn timed(&mut self, id: CounterId) -> Option<&mut TimedCounter> {
        self.timed.find_mut(id.table_hash(), |timed| timed.id == id)
    }

    #[inline(always)]
    fn quota(&mut self, id: CounterId) -> Option<&mut QuotaCounter> {
        self.quotas.find_mut(id.table_hash(), |quota| quota.id == id)
    }

    /// Starts to bring a check's counter into the processor's cache. Done for a whole batch in one
    /// short loop, the waits for memory overlap.
    #[inline(always)]
    pub fn prefetch(&self, check: &Check<'_>) {
        let hash = check.counter.table_hash();
        if let Rule::Quota { .. } = check.rule {
            let quota = self.quotas.iter_hash(hash).next();
            black_box(quota.and_then(QuotaCounter::bill).map(|bill| bill.credit));
        } else if let Some(TimedCounter { counter: Counter::Sliding(log), .. }) =
            self.timed.iter_hash(hash).next()
        {
            black_box(log.ends());
        }
    }

    /// Whether the cost fits the counter `id`, or `None` if there is no such counter.
    #[inline(always)]
    pub fn fits(&mut self, id: CounterId, check: &Check<'_>, now: Moment) -> Option<bool> {
        if let Rule::Quota { limit, .. } = check.rule {
            return self.quota(id).map(|quota| quota.fits(limit, check.cost));
        }
        let timed = self.timed(id)?;
        timed.advance(&check.rule, now);
        Some(timed.counter.fits(&check.rule, check.cost, now))
    }

    /// Whether `id` holds anything that time has not released.
    pub fn is_live(&mut self, id: CounterId, now: Moment) -> bool {
        self.quota(id).is_some() || self.timed(id).is_some_and(|timed| timed.expires > now)
    }

    /// Starts the timed counter `to` as a copy of `from`.
    pub fn copy(&mut self, from: CounterId, to: CounterId) {
        if let Some(timed) = self.timed(from).cloned() {
            self.insert_timed(TimedCounter { id: to, ..timed });
        }
    }

    /// Adds a counter that is not here yet.
    pub fn insert_timed(&mut self, timed: TimedCounter) {
        self.sweep_due = self.sweep_due.min(timed.expires);
        self.timed.insert_unique(timed.id.table_hash(), timed, |timed| timed.id.table_hash());
    }

    /// Adds a counter that is not here yet.
    pub fn insert_quota(&mut self, quota: QuotaCounter) {
        self.sweep_due = self.sweep_due.min(quota.period_end);
        self.version = self.version.max(quota.version);
        self.quotas.insert_unique(quota.id.table_hash(), quota, |quota| quota.id.table_hash());
    }

    /// The state of `id` as a request that costs `cost` would find it.
    #[inline(always)]
    pub fn read(&mut self, id: CounterId, rule: &Rule, cost: Amount, now: Moment) -> CounterState {
        if let Rule::Quota { limit, period } = *rule {
            return match self.quota(id) {
                Some(quota) => quota.state(limit, period, cost),
                None => QuotaCounter::unused(id, period).state(limit, period, cost),
            };
        }
        match self.timed(id) {
            Some(timed) => {
                timed.advance(rule, now);
                state(&timed.counter, rule, cost, now)
            }
            None => state(&Counter::unused(rule, now), rule, cost, now),
        }
    }

    /// Charges a check that `fits` has just looked at, and reads the counter for `next_cost`.
    #[inline(always)]
    pub fn charge(
        &mut self,
        id: CounterId,
        check: &Check<'_>,
        next_cost: Amount,
        now: Moment,
        changed: &mut impl FnMut(&mut QuotaCounter),
    ) -> CounterState {
        let rule = &check.rule;
        if let Rule::Quota { limit, period } = *rule {
            let quota = self.change_quota(QuotaCounter::unused(id, period));
            quota.used += check.cost;
            quota.period_end = quota.period_end.max(period.end);
            if let Some(ledger) = check.ledger {
                quota.bill_to(ledger, limit, period);
            }
            changed(quota);
            quota.state(limit, period, next_cost)
        } else {
            self.change_timed(id, rule, now, |timed| {
                timed.counter.charge(rule, check.cost, now);
                state(&timed.counter, rule, next_cost, now)
            })
        }
    }

    pub fn settle(
        &mut self,
        settlement: &Settlement,
        now: Moment,
        changed: &mut impl FnMut(&mut QuotaCounter),
    ) {
        let Settlement { receipt, ref rule, charged, due } = *settlement;
        let id = receipt.counter;
        if let Rule::Quota { period, .. } = *rule {
            if self.quota(id).is_some() {
                let quota = self.change_quota(QuotaCounter::unused(id, period));
                quota.used = quota.used - charged + due;
                changed(quota);
            }
        } else if due > charged || self.timed(id).is_some() {
            self.change_timed(id, rule, now, |timed| {
                timed.advance(rule, now);
                if due > charged {
                    timed.counter.add(rule, due - charged, now);
                } else {
                    timed.counter.refund(rule, charged - due, receipt.at, now);
                }
            });
        }
    }

    pub fn adjust(
        &mut self,
        check: &Check<'_>,
        adjustment: Adjustment,
        now: Moment,
        changed: &mut impl FnMut(&mut QuotaCounter),
    ) {
        let id = check.counter;
        match (check.rule, adjustment, check.ledger) {
            (Rule::Quota { limit, period }, Adjustment::Credit(credit), Some(ledger)) => {
                let quota = self.change_quota(QuotaCounter::unused(id, period));
                let billing = quota.bill_to(ledger, limit, period);
                billing.set_credit(billing.bill.credit + credit);
                changed(quota);
            }
            (Rule::Quota { period, .. }, Adjustment::Reset, _) => {
                let quota = self.change_quota(QuotaCounter::unused(id, period));
                quota.used = Amount::ZERO;
                changed(quota);
            }
            (Rule::Concurrent { .. }, ..) | (_, Adjustment::Credit(_), _) => {}
            (ref rule, Adjustment::Reset, _) => {
                self.change_timed(id, rule, now, |timed| {
                    timed.counter = Counter::unused(rule, now)
                });
            }
        }
    }

    /// Undoes an [`Adjustment::Credit`].
    pub fn take_back_credit(&mut self, check: &Check<'_>, credit: Amount) {
        if let (Rule::Quota { period, .. }, Some(_)) = (check.rule, check.ledger)
            && let quota = self.change_quota(QuotaCounter::unused(check.counter, period))
            && let Some(billing) = &mut quota.billing
        {
            billing.set_credit(billing.bill.credit - credit);
        }
    }

    /// The counter that `unused` names, added if need be, with a new version.
    #[inline(always)]
    fn change_quota(&mut self, unused: QuotaCounter) -> &mut QuotaCounter {
        let id = unused.id;
        self.sweep_due = self.sweep_due.min(unused.period_end);
        self.version += 1;
        let entry = self.quotas.entry(
            id.table_hash(),
            |quota| quota.id == id,
            |quota| quota.id.table_hash(),
        );
        let quota = entry.or_insert(unused).into_mut();
        quota.version = self.version;
        quota
    }

    /// `change` is given the counter, added if need be, as it was last advanced.
    #[inline(always)]
    fn change_timed<T>(
        &mut self,
        id: CounterId,
        rule: &Rule,
        now: Moment,
        change: impl FnOnce(&mut TimedCounter) -> T,
    ) -> T {
        let entry = self.timed.entry(
            id.table_hash(),
            |timed| timed.id == id,
            |timed| timed.id.table_hash(),
        );
        let unused =
            || TimedCounter { id, expires: Moment::NEVER, counter: Counter::unused(rule, now) };
        let timed = entry.or_insert_with(unused).into_mut();
        let result = change(timed);
        timed.expires = timed.counter.expires(rule, now);
        self.sweep_due = self.sweep_due.min(timed.expires);
        if matches!(rule, Rule::Ban { .. }) || rule.window() >= Some(LONG_WINDOW) {
            self.windows_due = Moment::EPOCH;
        }
        result
    }

    /// Drops what has expired, and gives memory back once most of a table is empty.
    pub fn sweep(&mut self, now: Moment, keep_billed: Span) {
        if self.sweep_due > now {
            return;
        }
        let mut due = Moment::NEVER;
        let mut keep = |expires: Moment| {
            if expires > now {
                due = due.min(expires);
            }
            expires > now
        };
        self.timed.retain(|timed| keep(timed.expires));
        // A bill that is not saved yet has no other copy, so it waits for a later sweep.
        let saved = self.saved.unwrap_or(u64::MAX);
        self.quotas.retain(|quota| {
            let expires = quota.expires(keep_billed);
            let unsaved = quota.billing.is_some() && quota.version > saved;
            keep(if unsaved { expires.max(now + Span::SECOND) } else { expires })
        });
        self.sweep_due = due;
        self.swept_at = now;
        self.latest = self.latest.max(now);
        if self.timed.capacity() > 8 * self.timed.len().max(8) {
            self.timed.shrink_to(2 * self.timed.len(), |timed| timed.id.table_hash());
        }
        if self.quotas.capacity() > 8 * self.quotas.len().max(8) {
            self.quotas.shrink_to(2 * self.quotas.len(), |quota| quota.id.table_hash());
        }
    }
}

#[inline(always)]
fn state(counter: &Counter, rule: &Rule, cost: Amount, now: Moment) -> CounterState {
    let retry = counter.retry(rule, cost, now);
    CounterState {
        fits: retry == Retry::Now,
        used: counter.used(rule, now),
        allowed: rule.limit(),
        reset: counter.reset(rule, now),
        retry,
        receipt: None,
    }
}
