//! The counters behind one lock.

use std::hint::black_box;

use hashbrown::HashTable;

use super::quota::{QuotaCount, QuotaCounter};
use super::timed::TimedCounter;
use crate::billing::{LedgerPosition, Tariff};
use crate::limit::{Amount, Counter, Retry, Rule};
use crate::store::contract::TermsChange;
use crate::store::{Check, CounterId, CounterState, Settlement};
use crate::time::{Moment, Period, Span};

/// A change to a window at least this long, or to a ban, is saved without waiting for the close.
const LONG_WINDOW: Span = Span::MINUTE;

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
    /// Expired counters are being kept for `terms_change`.
    keeps_expired: bool,
    /// The latest one.
    pub terms_change: TermsChange,
    /// Quotas are kept this much longer, in case a step forward of the clock is undone.
    pub clock_lead: Span,
    pub timed: HashTable<TimedCounter>,
    pub quotas: HashTable<QuotaCounter>,
}

impl Shard {
    pub fn len(&self) -> usize {
        self.timed.len() + self.quotas.len()
    }

    #[inline(always)]
    pub(super) fn timed(&mut self, id: CounterId) -> Option<&mut TimedCounter> {
        self.timed.find_mut(id.table_hash(), |timed| timed.id == id)
    }

    /// The timed counter `id`, brought to `now` under `rule`.
    #[inline(always)]
    fn advanced(&mut self, id: CounterId, rule: &Rule, now: Moment) -> Option<&Counter> {
        let timed = self.timed.find_mut(id.table_hash(), |timed| timed.id == id)?;
        if timed.advance(rule, self.terms_change.at, now) {
            (self.sweep_due, self.windows_due) = (self.sweep_due.min(timed.expires), Moment::EPOCH);
        }
        Some(&timed.counter)
    }

    #[inline(always)]
    pub fn quota(&self, id: CounterId) -> Option<&QuotaCounter> {
        self.quotas.find(id.table_hash(), |quota| quota.id == id)
    }

    /// What the counter `id` holds for `period`, or `None` if there is no such counter.
    #[inline(always)]
    fn count(&self, id: CounterId, period: Period, now: Moment) -> Option<QuotaCount<'_>> {
        let quota = self.quota(id)?;
        if quota.end() == period.end {
            return Some(quota.count());
        }
        let own =
            self.quota(self.id_in(id, period)).filter(|own| !own.is_outlasted_by(period, now));
        Some(own.map(QuotaCounter::count).unwrap_or_default())
    }

    /// Where `period` is counted: under `id`, unless a longer period has replaced it there.
    fn id_in(&self, id: CounterId, period: Period) -> CounterId {
        let billing = self.quota(id).and_then(|quota| quota.billing.as_ref());
        if billing.is_some_and(|billing| billing.replaced(period.end)) {
            id.archived(period.end)
        } else {
            id
        }
    }

    /// The counter `id`, if there is one, with a new version.
    pub(super) fn edit_quota(&mut self, id: CounterId) -> Option<&mut QuotaCounter> {
        let quota = self.quotas.find_mut(id.table_hash(), |quota| quota.id == id)?;
        self.version += 1;
        quota.version = self.version;
        Some(quota)
    }

    /// Starts to bring a check's counter into the processor's cache. Done for a whole batch in one
    /// short loop, the waits for memory overlap.
    #[inline(always)]
    pub fn prefetch(&self, check: &Check<'_>) {
        let id = check.counter;
        if let Rule::Quota { .. } = check.rule {
            let bill = self.quota(id).and_then(QuotaCounter::bill);
            black_box(bill.map(|bill| (bill.period.end, bill.days.latest)));
        } else if let Some(TimedCounter { counter: Counter::Sliding(log), .. }) =
            self.timed.find(id.table_hash(), |timed| timed.id == id)
        {
            black_box(log.ends());
        }
    }

    /// Whether the cost fits the counter `id`, or `None` if there is no such counter.
    #[inline(always)]
    pub fn fits(&mut self, id: CounterId, check: &Check<'_>, now: Moment) -> Option<bool> {
        if let Rule::Quota { limit, period } = check.rule {
            return Some(self.count(id, period, now)?.fits(limit, check.tariff(), check.cost));
        }
        Some(self.advanced(id, &check.rule, now)?.fits(&check.rule, check.cost, now))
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
    pub fn read(
        &mut self,
        id: CounterId,
        rule: &Rule,
        tariff: Option<Tariff>,
        cost: Amount,
        now: Moment,
    ) -> CounterState {
        if let Rule::Quota { limit, period } = *rule {
            return self.count(id, period, now).unwrap_or_default().state(
                (limit, period),
                tariff,
                cost,
            );
        }
        match self.advanced(id, rule, now) {
            Some(counter) => state(counter, rule, cost, now),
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
    ) -> (CounterState, LedgerPosition) {
        let rule = &check.rule;
        if let Rule::Quota { limit, period } = *rule {
            self.change_quota(id, period, now, changed, |quota| {
                quota.charge(check.ledger.as_ref(), (limit, period), check.cost, now);
                let position =
                    quota.bill().map(|bill| bill.ledger.position(check.cost, quota.used));
                let state = quota.count().state((limit, period), check.tariff(), next_cost);
                (state, position.unwrap_or_default())
            })
        } else {
            self.change_timed(id, rule, now, |timed| {
                timed.counter.charge(rule, check.cost, now);
                (state(&timed.counter, rule, next_cost, now), LedgerPosition::default())
            })
        }
    }

    /// Corrects a charge, and reads its counter.
    pub fn settle(
        &mut self,
        settlement: &Settlement,
        now: Moment,
        changed: &mut impl FnMut(&mut QuotaCounter),
    ) -> CounterState {
        let Settlement { receipt, ref rule, charged, due, .. } = *settlement;
        let id = receipt.counter;
        if let Rule::Quota { limit, period } = *rule {
            let Some(quota) = self.edit_quota(self.id_in(id, period)) else {
                return QuotaCount::default().state((limit, period), None, Amount::ZERO);
            };
            quota.settle(settlement);
            changed(quota);
            return quota.count().state((limit, period), None, Amount::ZERO);
        }
        // The receipt's rule may be out of date, and must not undo a change of terms.
        let live = self.timed(id).filter(|timed| timed.expires > now);
        let stored = live.map(|timed| timed.counter.stored_rule(rule, timed.expires));
        if due <= charged && stored.is_none() {
            return state(&Counter::unused(rule, now), rule, Amount::ZERO, now);
        }
        let rule = &stored.unwrap_or(*rule);
        self.change_timed(id, rule, now, |timed| {
            timed.advance(rule, Moment::EPOCH, now);
            if due > charged {
                timed.counter.add(rule, due - charged, now);
            } else {
                timed.counter.refund(rule, charged - due, receipt.at, now);
            }
            state(&timed.counter, rule, Amount::ZERO, now)
        })
    }

    /// `change` is given the counter `id`, added if need be, with a new version.
    #[inline(always)]
    pub(super) fn change_quota<T>(
        &mut self,
        id: CounterId,
        period: Period,
        now: Moment,
        changed: &mut impl FnMut(&mut QuotaCounter),
        change: impl FnOnce(&mut QuotaCounter) -> T,
    ) -> T {
        let quota = match self.quotas.find_mut(id.table_hash(), |quota| quota.id == id) {
            Some(quota) if quota.end() == period.end => quota,
            _ => {
                let id = self.id_in(id, period);
                if self.quota(id).is_some_and(|quota| quota.is_outlasted_by(period, now)) {
                    self.archive(id, changed);
                }
                self.sweep_due = self.sweep_due.min(period.end);
                let hash = |quota: &QuotaCounter| quota.id.table_hash();
                let entry = self.quotas.entry(id.table_hash(), |quota| quota.id == id, hash);
                entry.or_insert(QuotaCounter::unused(id, period)).into_mut()
            }
        };
        self.version += 1;
        quota.version = self.version;
        let result = change(quota);
        changed(quota);
        result
    }

    /// Frees `id` for a new period. A bill that had it is kept under another id.
    #[cold]
    fn archive(&mut self, id: CounterId, changed: &mut impl FnMut(&mut QuotaCounter)) {
        let Ok(entry) = self.quotas.find_entry(id.table_hash(), |quota| quota.id == id) else {
            return;
        };
        let (mut closed, _) = entry.remove();
        let archived = id.archived(closed.end());
        if let Some(billing) = closed.billing.as_mut().filter(|_| self.quota(archived).is_none()) {
            billing.journaled = 0;
            (closed.id, closed.version) = (archived, self.version + 1);
            changed(&mut closed);
            self.insert_quota(closed);
        }
    }

    /// `change` is given the counter, added if need be, as it was last advanced.
    #[inline(always)]
    pub(super) fn change_timed<T>(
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

    /// Keeps rates and bans as far from `now` as they were from the clock before it was set back.
    pub fn rewind(&mut self, now: Moment) {
        let step = self.latest - now;
        self.timed.iter_mut().for_each(|timed| timed.shift_back(step));
        (self.latest, self.swept_at, self.terms_change.at) =
            (now, now, self.terms_change.at - step);
        (self.sweep_due, self.windows_due) = (Moment::EPOCH, Moment::EPOCH);
    }

    /// Drops what has expired, and gives memory back once most of a table is empty.
    /// A store that `is_full` keeps nothing for a change of terms.
    pub fn sweep(&mut self, now: Moment, keep_billed: Span, is_full: bool) {
        if self.sweep_due > now && !(is_full && self.keeps_expired) {
            return;
        }
        let mut due = Moment::NEVER;
        let mut keep = |expires: Moment| {
            if expires > now {
                due = due.min(expires);
            }
            expires > now
        };
        let change = if is_full { TermsChange::default() } else { self.terms_change };
        self.timed.retain(|timed| {
            keep(if timed.expires > now { timed.expires } else { timed.needed_until(change) })
        });
        self.keeps_expired = self.timed.iter().any(|timed| timed.expires <= now);
        // A bill that is not saved yet has no other copy, so it waits for a later sweep.
        let saved = self.saved.unwrap_or(u64::MAX);
        self.quotas.retain(|quota| {
            let expires = quota.expires(keep_billed) + self.clock_lead;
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
