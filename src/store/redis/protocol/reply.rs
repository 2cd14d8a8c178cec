//! What `lua/steps.lua` answers, and the readings that follow from it.

use super::clock::Monotonic;
use super::step::{Action, BASE, HoldId, Step, longest_hold};
use crate::limit::{Amount, Ban, Bucket, Counter, Entry, Log, Retry, Rule, Window};
use crate::store::redis::connection::CallError;
use crate::store::{CounterState, Receipt};
use crate::time::{Moment, Span};

const HEADER_NUMBERS: usize = 3;
const STEP_NUMBERS: usize = 9;
/// Into how many entries a sliding window's total is cut, when only its ends are known.
const ESTIMATED_ENTRIES: u64 = 8;

#[derive(Debug)]
pub struct Reply {
    pub admitted: bool,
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
    /// What was charged. Above 2^53 millionths it is not exact.
    taken: Option<Amount>,
    at: Moment,
    /// Set aside for requests in flight and for leases, but for one that this step got.
    pub held: Amount,
    pub granted: Amount,
    /// What each kind's `numbers` gives, in `lua/kinds.lua`.
    numbers: [f64; 4],
}

impl Reply {
    pub fn parse(bytes: &[u8], sent: Monotonic) -> Result<Self, CallError> {
        let numbers: Vec<f64> =
            bytes.as_chunks().0.iter().map(|n| f64::from_le_bytes(*n)).collect();
        let Some((&[_, now, admitted], steps)) = numbers.split_first_chunk::<HEADER_NUMBERS>()
        else {
            return Err(CallError::Data("Redis gave an answer that is too short".into()));
        };
        let result = |&[fits, taken, at, held, granted, a, b, c, d]: &[f64; STEP_NUMBERS]| {
            let (taken, at) = ((taken >= 0.0).then(|| amount(taken)), moment(at));
            let (held, granted) = (amount(held), amount(granted));
            StepResult { fits: fits != 0.0, taken, at, held, granted, numbers: [a, b, c, d] }
        };
        let results = steps.as_chunks().0.iter().map(result).collect();
        Ok(Self { admitted: admitted != 0.0, now: moment(now), sent, results })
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
        let Receipt { at, token, .. } = self.receipt(step)?;
        // Only a bucket is ever charged less than the cost.
        let back =
            if matches!(target.rule, Rule::Bucket { .. }) { self.taken? } else { step.amount };
        Some(Step {
            back,
            at,
            hold: HoldId(token),
            ..Step::new(Action::Settle, target, Amount::ZERO)
        })
    }

    /// Brings the standing up to date once its charge was undone, keeping whether the cost fitted.
    pub fn replace_by(&mut self, later: Option<Self>) {
        *self = Self { fits: self.fits, ..later.unwrap_or(Self { taken: None, ..*self }) };
    }

    /// A quota's use and credit.
    pub fn quota(&self) -> (Amount, Amount) {
        let joined = |high: f64, low: f64| {
            Amount::from_millionths((high as u64).saturating_mul(BASE).saturating_add(low as u64))
        };
        (joined(self.numbers[0], self.numbers[1]), joined(self.numbers[2], self.numbers[3]))
    }

    /// Any counter but a quota. A log's entries are estimated from its total and its ends.
    pub fn counter(&self, rule: &Rule) -> Counter {
        let [total, first, last, until] = self.numbers;
        let (total, first, last) = (amount(total), moment(first), moment(last));
        match rule {
            Rule::Sliding(_) => Counter::Sliding(spread(total, first, last)),
            Rule::Fixed(_) => Counter::Fixed(Window { start: first, used: total }),
            Rule::Bucket { .. } => Counter::Bucket(Bucket { since: first, spent: total }),
            Rule::Concurrent { .. } | Rule::Quota { .. } => Counter::InFlight(self.held),
            Rule::Ban { .. } => {
                let strikes = spread(total, last, last);
                Counter::Ban(Box::new(Ban { strikes, until: moment(until) }))
            }
        }
    }

    /// The standing as a request that costs `cost` would find it. For a sliding window, that must be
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

fn spread(total: Amount, first: Moment, last: Moment) -> Log {
    let mut log = Log::default();
    let parts = if first < last { total.floor().clamp(1, ESTIMATED_ENTRIES) } else { 1 };
    let share = Amount::from_millionths(total.millionths() / parts);
    let gap = Span::from_micros((last - first).micros() / parts as i64);
    for before_last in (1..parts).rev() {
        log.push(Entry { at: last - gap.times(before_last as i64), amount: share });
    }
    log.push(Entry { at: last, amount: total - log.used() });
    log
}

fn amount(millionths: f64) -> Amount {
    Amount::from_millionths(millionths as u64)
}

fn moment(micros: f64) -> Moment {
    Moment::from_micros(micros as i64)
}
