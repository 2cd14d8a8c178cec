//! Charges that a node made locally during an outage, merged for each counter.
//!
//! All of them are added to Redis when it is back, so that an outage refills no limit and lifts no ban.

use std::collections::BTreeMap;

use super::fallback::LocalFallback;
use crate::limit::{Amount, BanState, Counter, Rule, SlidingEntry, SlidingLog};
use crate::store::redis::protocol::{CounterSpec, Step, StepAction};
use crate::store::{CounterId, CounterState};
use crate::time::{Moment, Span};

/// A longer log is sent in about this many steps, each dated by the last charge that it includes.
const MAX_LOG_STEPS: usize = 32;

/// Past this many steps for one quota, a charge joins the last one on its terms, out of order.
const MAX_QUOTA_STEPS: usize = 64;

/// What one node owes Redis.
#[derive(Debug, Default)]
pub struct Debts {
    /// For each counter, a step for each series of charges on equal terms and one day, in order.
    quotas: BTreeMap<CounterId, Vec<Step>>,
    rates: BTreeMap<CounterId, RateDebt>,
}

/// The local charges to one rate or ban.
#[derive(Debug)]
struct RateDebt {
    target: CounterSpec,
    /// The time of the first charge.
    since: Moment,
    /// For a bucket, this is a plain sum: the refill is accounted for when it is sent.
    charges: Counter,
}

impl Debts {
    pub fn len(&self) -> usize {
        self.quotas.len() + self.rates.len()
    }

    /// Records a local charge, which left the counter in `state`.
    pub fn charge(&mut self, target: CounterSpec, cost: Amount, state: &CounterState, now: Moment) {
        let rule = target.rule;
        match rule {
            Rule::Quota { .. } => self.owe_quota(Step::new(StepAction::Repay, target, cost)),
            // Slots are renewed instead, for as long as their requests last.
            Rule::Concurrent { .. } => {}
            _ => match (&mut self.rate_debt(target, now).charges, rule) {
                (Counter::Ban(ban), _) if state.reset > now => {
                    **ban = BanState { strikes: SlidingLog::default(), until: state.reset };
                }
                (Counter::Ban(ban), Rule::Ban { after, .. }) => {
                    ban.strikes.charge(after, Amount::ONE, now);
                }
                (charges, _) => charges.add(&rule, cost, now),
            },
        }
    }

    /// Merges the settlement of a local charge into its debt. Returns it if that debt was already sent.
    pub fn settle(&mut self, step: Step, now: Moment) -> Option<Step> {
        let Step { amount, back, at, .. } = step;
        let rule = step.target.rule;
        if step.target.is_quota() {
            self.owe_quota(step);
        } else if back.is_zero() {
            self.rate_debt(step.target, now).charges.add(&rule, amount, now);
        } else if self.rates.get(&step.target.id).is_some_and(|debt| debt.since <= at) {
            match &mut self.rate_debt(step.target, now).charges {
                Counter::Bucket(sum) => sum.spent -= back,
                charges => charges.refund(&rule, back, at, now),
            }
        } else {
            return Some(step);
        }
        None
    }

    /// Adds a charge or a settlement, so that Redis prices it by its own terms.
    fn owe_quota(&mut self, step: Step) {
        let steps = self.quotas.entry(step.target.id).or_default();
        let searched = if steps.len() < MAX_QUOTA_STEPS { 1 } else { steps.len() };
        let same = steps.iter_mut().rev().take(searched).find(|debt| {
            (debt.target.rule, debt.target.charge) == (step.target.rule, step.target.charge)
        });
        let Some(debt) = same else { return steps.push(step) };
        let (spent, back) = (debt.amount + step.amount, debt.back + step.back);
        (debt.amount, debt.back) = (spent - back, back - spent);
        debt.position.overage += step.position.overage;
        if !debt.back.is_zero() {
            (debt.action, debt.target.bill) = (StepAction::Settle, None);
        } else if step.action == StepAction::Repay {
            (debt.action, debt.target) = (StepAction::Repay, step.target);
        }
    }

    fn rate_debt(&mut self, target: CounterSpec, now: Moment) -> &mut RateDebt {
        let rule = target.rule;
        let debt = self.rates.entry(target.id).or_insert_with(|| RateDebt {
            target: target.clone(),
            since: now,
            charges: Counter::unused(&rule, now),
        });
        debt.target = target;
        debt.advance(now);
        debt
    }

    /// Forgets charges that time has released.
    pub fn sweep(&mut self, fallback: &LocalFallback, now: Moment) {
        self.rates.retain(|_, debt| match debt.charges {
            Counter::Bucket(_) => !fallback.used(&debt.target, now).is_zero(),
            ref charges => charges.expires(&debt.target.rule, now) > now,
        });
    }

    /// Empties the debts into the steps that pay them.
    pub fn take_steps(&mut self, fallback: &LocalFallback, now: Moment) -> Vec<Step> {
        let Self { quotas, rates } = std::mem::take(self);
        let rates = rates.into_values().flat_map(|debt| debt.into_steps(fallback, now));
        quotas.into_values().flatten().chain(rates).collect()
    }
}

impl RateDebt {
    fn advance(&mut self, now: Moment) {
        if !matches!((&self.charges, self.target.rule), (Counter::Bucket(_), Rule::Bucket { .. })) {
            self.charges.advance(&self.target.rule, now);
        }
    }

    fn into_steps(mut self, fallback: &LocalFallback, now: Moment) -> Vec<Step> {
        self.advance(now);
        let window = self.target.rule.window().unwrap_or_default();
        let mut entries = match &self.charges {
            Counter::Sliding(log) => coarsen(log, window),
            Counter::Ban(ban) => coarsen(&ban.strikes, window),
            Counter::Fixed(window) => vec![SlidingEntry { at: window.start, amount: window.used }],
            // Redis's bucket has refilled meanwhile too. If it is not yet full, all of the sum is
            // missing from it. If it is full, what the local bucket lacks is missing.
            Counter::Bucket(sum) => {
                vec![SlidingEntry {
                    at: now,
                    amount: sum.spent.min(fallback.used(&self.target, now)),
                }]
            }
            Counter::InFlight(_) => Vec::new(),
        };
        entries.retain(|entry| !entry.amount.is_zero());
        if let Counter::Ban(ban) = &self.charges
            && ban.until > Moment::EPOCH
        {
            entries.insert(0, SlidingEntry { at: ban.until, amount: Amount::ZERO });
        }
        let step = |SlidingEntry { at, amount }| Step {
            at,
            ..Step::new(StepAction::Repay, self.target.clone(), amount)
        };
        entries.into_iter().map(step).collect()
    }
}

fn coarsen(log: &SlidingLog, window: Span) -> Vec<SlidingEntry> {
    let mut entries: Vec<_> = log.entries().copied().collect();
    if entries.len() > MAX_LOG_STEPS {
        let span = Span::from_micros((window.micros() / MAX_LOG_STEPS as i64).max(1));
        entries.dedup_by(|later, kept| {
            let merges = later.at.align_down(span) == kept.at.align_down(span);
            if merges {
                *kept = SlidingEntry { at: later.at, amount: kept.amount + later.amount };
            }
            merges
        });
    }
    entries
}
