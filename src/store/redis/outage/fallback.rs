//! A node's own copy of the counters, from which it decides when `on_failure` is `local`.
//!
//! Redis reports only the total of a sliding window. So the copy logs this node's charges as they
//! happen, and then matches that total in the way that frees nothing early.

use crate::limit::{Amount, Counter, Rate, Rule, SlidingEntry, SlidingLog};
use crate::store::memory::{Billing, QuotaCounter, Tables, TimedCounter};
use crate::store::redis::protocol::{CounterSpec, Step, StepAction, StepResult};
use crate::store::{Check, CounterState, Receipt, Settlement};
use crate::time::{Moment, Span};

/// The counters as Redis last reported them, plus what this node has charged since.
#[derive(Debug)]
pub struct LocalFallback {
    pub tables: Tables,
    max_counters: usize,
}

impl LocalFallback {
    pub fn new(max_counters: usize) -> Self {
        Self { tables: Tables::new(max_counters, Span::ZERO), max_counters }
    }

    /// Updates a counter from Redis's reply to `step`. Other nodes' requests in flight are left out,
    /// since this node would not hear of their end.
    pub fn learn(&self, step: &Step, result: &StepResult, now: Moment) {
        let CounterSpec { id, ref rule, ref bill, bounded, .. } = step.target;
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
                // A late correction can be for a period that a longer one has replaced.
                if period.end < quota.end() && period.end <= now {
                    return;
                }
                (quota.used, quota.period_end) = (result.quota().0, period.end);
                quota.billing =
                    quota.billing.take().or_else(|| Some(Billing::new(bill.clone()?, now)));
                if let Some(billing) = &mut quota.billing {
                    let bill = billing.edit();
                    (bill.period, bill.ledger) = (period, result.ledger(&step.target).into_owned());
                }
            }
            return;
        }
        let mut counter = result.counter(rule);
        if let Some(known) = shard.timed.find_mut(id.table_hash(), |timed| timed.id == id) {
            let previous = log_of(&mut known.counter, rule).map(|(log, _)| std::mem::take(log));
            if let Some((previous, (reported, rate))) = previous.zip(log_of(&mut counter, rule)) {
                *reported = reconcile(previous, own_charge(step, result, now), reported, rate, now);
            }
            (known.expires, known.counter) = (counter.expires(rule, now), counter);
        } else if let expires = counter.expires(rule, now)
            && has_room
            && expires > now
        {
            shard.insert_timed(TimedCounter { id, expires, counter });
        }
    }

    /// Applies a step that Redis has not confirmed: adds its `amount`, and refunds its `back`
    /// unless that is a lease.
    pub fn apply(&self, step: &Step, now: Moment) -> Option<CounterState> {
        let receipt = Receipt {
            position: step.position,
            ..Receipt::new(step.target.id, step.at, step.hold.0)
        };
        let charged = if step.action == StepAction::Settle { step.back } else { Amount::ZERO };
        let CounterSpec { rule, charge, .. } = step.target;
        let settlement = Settlement { receipt, rule, charged, due: step.amount, charge };
        self.tables.settle(&[settlement], now, |_| {}).pop()
    }

    pub fn used(&self, target: &CounterSpec, now: Moment) -> Amount {
        let step = Step::new(StepAction::Read, target.clone(), Amount::ZERO);
        self.tables.read(&Check { overflow: None, ..step.as_check() }, now).used
    }
}

fn log_of<'a>(counter: &'a mut Counter, rule: &Rule) -> Option<(&'a mut SlidingLog, Rate)> {
    match (counter, *rule) {
        (Counter::Sliding(log), Rule::Sliding(rate)) => Some((log, rate)),
        (Counter::Ban(ban), Rule::Ban { after, .. }) => Some((&mut ban.strikes, after)),
        _ => None,
    }
}

/// What `step` added to a log in Redis.
fn own_charge(step: &Step, result: &StepResult, now: Moment) -> SlidingEntry {
    let (at, amount) = match (step.action, result.taken) {
        (StepAction::Release, _) => (step.at.min(now), step.amount),
        (StepAction::Settle, _) => (now, step.amount),
        (_, Some(_)) if matches!(step.target.rule, Rule::Ban { .. }) => (now, Amount::ONE),
        (_, taken) => (now, taken.unwrap_or_default()),
    };
    SlidingEntry { at, amount }
}

/// Adds `own` to `log`, and makes its total that of `reported`. Units that are missing are dated as
/// late as they could be, and a surplus is taken from the oldest.
fn reconcile(
    mut log: SlidingLog,
    own: SlidingEntry,
    reported: &SlidingLog,
    rate: Rate,
    now: Moment,
) -> SlidingLog {
    let Some((_, newest)) = reported.ends() else { return SlidingLog::default() };
    if !own.amount.is_zero() {
        log.charge(rate, own.amount, own.at);
    }
    log.advance(rate.window, now);
    let total = reported.used();
    if log.used() < total {
        log.charge(rate, total - log.used(), newest);
    }
    while log.used() > total
        && let Some((oldest, _)) = log.ends()
    {
        log.refund(rate.window, log.used() - total, oldest);
    }
    log
}
