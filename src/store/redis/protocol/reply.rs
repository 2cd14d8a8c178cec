//! The reply of `lua/steps.lua`, and the counter states that follow from it.

use super::clock::Monotonic;
use super::step::{Action, BASE, HoldId, Step, longest_hold};
use crate::limit::{Amount, Ban, Bucket, Counter, Entry, Log, Retry, Rule, Window};
use crate::store::redis::connection::CallError;
use crate::store::{CounterState, Receipt};
use crate::time::Moment;

const HEADER_NUMBERS: usize = 2;
const STEP_NUMBERS: usize = 9;
/// The bits of a result's first number.
const FITS: u8 = 1;
const ADMITTED: u8 = 2;
const FAILED: u8 = 4;

/// The reply to one call.
#[derive(Debug)]
pub struct Reply {
    /// Redis's time of the call.
    pub now: Moment,
    /// When the call left this node, which was no later than `now`.
    pub sent: Monotonic,
    /// One for each step that ran.
    pub results: Vec<StepResult>,
}

/// A counter as a step left it.
#[derive(Clone, Copy, Debug)]
pub struct StepResult {
    /// Whether the step's amount fitted before anything was charged.
    pub fits: bool,
    /// Whether the checks of the step's group were admitted.
    pub is_admitted: bool,
    /// The step's group met a value that headgate did not write. No other field is set.
    pub has_failed: bool,
    /// What was charged. Above 2^53 millionths it is not exact.
    pub taken: Option<Amount>,
    at: Moment,
    /// Set aside for requests in flight and for leases, other than one that this step got.
    pub held: Amount,
    pub granted: Amount,
    /// What each kind's `state` returns, in `lua/kinds.lua`.
    numbers: [f64; 4],
}

impl Reply {
    pub fn parse(bytes: &[u8], sent: Monotonic) -> Result<Self, CallError> {
        let numbers: Vec<f64> =
            bytes.as_chunks().0.iter().map(|n| f64::from_le_bytes(*n)).collect();
        let Some((&[_, now], steps)) = numbers.split_first_chunk::<HEADER_NUMBERS>() else {
            return Err(CallError::Data("Redis gave a reply that is too short".into()));
        };
        let result = |&[flags, taken, at, held, granted, a, b, c, d]: &[f64; STEP_NUMBERS]| {
            let (taken, at) = ((taken >= 0.0).then(|| amount(taken)), moment(at));
            let has = |flag| flags as u8 & flag != 0;
            let (held, granted) = (amount(held), amount(granted));
            StepResult {
                fits: has(FITS),
                is_admitted: has(ADMITTED),
                has_failed: has(FAILED),
                taken,
                at,
                held,
                granted,
                numbers: [a, b, c, d],
            }
        };
        let results = steps.as_chunks().0.iter().map(result).collect();
        Ok(Self { now: moment(now), sent, results })
    }
}

impl StepResult {
    pub fn receipt(&self, step: &Step) -> Option<Receipt> {
        let hold = if step.target.is_concurrency() { step.hold } else { HoldId::NONE };
        self.taken.map(|_| Receipt { counter: step.target.id, at: self.at, token: hold.0 })
    }

    /// The step that takes back what `step` charged or credited.
    pub fn undo(&self, step: &Step) -> Option<Step> {
        let target = step.target.clone();
        if step.action == Action::Credit && !step.amount.is_zero() {
            return Some(Step {
                back: step.amount,
                ..Step::new(step.action, target, Amount::ZERO)
            });
        }
        Some(step.refund(self.receipt(step)?, self.taken?))
    }

    /// The step that releases, unspent, the lease that `step` got.
    pub fn release(&self, step: &Step) -> Option<Step> {
        let unspent = || Step::new(Action::Release, step.target.clone(), Amount::ZERO);
        (!self.granted.is_zero()).then(|| Step { back: self.granted, hold: step.hold, ..unspent() })
    }

    /// A quota's use and credit.
    pub fn quota(&self) -> (Amount, Amount) {
        let joined = |high: f64, low: f64| {
            Amount::from_millionths((high as u64).saturating_mul(BASE).saturating_add(low as u64))
        };
        (joined(self.numbers[0], self.numbers[1]), joined(self.numbers[2], self.numbers[3]))
    }

    /// Any counter but a quota. A log's total is dated by its newest entry, so nothing leaves early.
    pub fn counter(&self, rule: &Rule) -> Counter {
        let [total, first, last, until] = self.numbers;
        let (total, first, last) = (amount(total), moment(first), moment(last));
        match rule {
            Rule::Sliding(_) => Counter::Sliding(Log::One(Entry { at: last, amount: total })),
            Rule::Fixed(_) => Counter::Fixed(Window { start: first, used: total }),
            Rule::Bucket { .. } => Counter::Bucket(Bucket { since: first, spent: total }),
            Rule::Concurrent { .. } | Rule::Quota { .. } => Counter::InFlight(self.held),
            Rule::Ban { .. } => {
                let strikes = Log::One(Entry { at: last, amount: total });
                Counter::Ban(Box::new(Ban { strikes, until: moment(until) }))
            }
        }
    }

    /// The counter as a request that costs `cost` would find it. For a sliding window, that must be
    /// zero or the cost that the script was asked about.
    pub fn state(&self, rule: &Rule, cost: Amount, now: Moment) -> CounterState {
        let limit = rule.limit();
        let leased = if matches!(rule, Rule::Concurrent { .. }) { Amount::ZERO } else { self.held };
        let needed = if cost.is_zero() { cost } else { cost + leased };
        let (used, allowed, reset, retry) = match *rule {
            Rule::Quota { period, .. } => {
                let (used, credit) = self.quota();
                let retry = match needed <= limit + credit - used {
                    true => Retry::Now,
                    false if cost <= limit => Retry::At(period.end),
                    false => Retry::Never,
                };
                (used, limit + credit, period.end, retry)
            }
            Rule::Sliding(rate) => {
                let [used, oldest, _, waits_for] = self.numbers;
                let retry = match needed <= limit - amount(used) {
                    true => Retry::Now,
                    false if needed <= limit => Retry::At(moment(waits_for) + rate.window),
                    false => Retry::Never,
                };
                let reset = if used > 0.0 { moment(oldest) + rate.window } else { now };
                (amount(used), limit, reset, retry)
            }
            _ => {
                let counter = self.counter(rule);
                let retry = counter.retry(rule, needed, now);
                (counter.used(rule, now), limit, counter.reset(rule, now), retry)
            }
        };
        let retry = match retry {
            Retry::Never if cost <= limit && needed > limit => Retry::At(now + longest_hold(rule)),
            retry => retry,
        };
        // Leased units are not used, but a refused caller must not be told that they remain.
        let used = if retry == Retry::Now { used } else { used + leased };
        CounterState { fits: retry == Retry::Now, used, allowed, reset, retry, receipt: None }
    }
}

fn amount(millionths: f64) -> Amount {
    Amount::from_millionths(millionths as u64)
}

fn moment(micros: f64) -> Moment {
    Moment::from_micros(micros as i64)
}
