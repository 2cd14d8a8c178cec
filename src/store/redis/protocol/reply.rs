//! The reply of `lua/steps.lua`, and the counter states that follow from it.

use std::borrow::Cow;

use super::bill;
use super::clock::Monotonic;
use super::step::{BASE, CounterSpec, HoldId, Step, StepAction, longest_hold};
use crate::billing::{BillingTerms, Ledger, LedgerPosition};
use crate::limit::{
    Amount, Balance, BanState, Bucket, Counter, FixedWindow, Retry, Rule, SlidingEntry, SlidingLog,
};
use crate::store::memory::QuotaCount;
use crate::store::redis::connection::CallError;
use crate::store::{CounterState, Receipt};
use crate::time::Moment;

const STEP_NUMBERS: usize = 9;
/// The bits of a result's first number.
const FITS: u8 = 1;
const ADMITTED: u8 = 2;
const FAILED: u8 = 4;
/// The numbers are followed by a length, and a text of that length.
const HAS_TEXT: u8 = 8;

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
#[derive(Clone, Debug)]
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
    /// A quota's ledger, unless the step's own terms and the credit are all that it holds.
    ledger: Option<Box<Ledger>>,
    /// For a credit or a reset: what the counter held before, and whether it was a repeat.
    pub adjusted: Option<(Balance, bool)>,
}

impl Reply {
    /// The serial number of the call that a stored reply is to.
    pub fn serial(mut bytes: &[u8]) -> Option<u64> {
        take_numbers(&mut bytes).map(|[serial]| serial as u64)
    }

    pub fn parse(bytes: &[u8], sent: Monotonic) -> Result<Self, CallError> {
        let read = || {
            let mut rest = bytes;
            let [_, now] = take_numbers(&mut rest)?;
            let mut results = Vec::with_capacity(rest.len() / (STEP_NUMBERS * 8));
            while !rest.is_empty() {
                results.push(StepResult::parse(&mut rest)?);
            }
            Some(Self { now: moment(now), sent, results })
        };
        read().ok_or_else(|| CallError::Data("Redis gave a reply that is too short".into()))
    }
}

fn take_numbers<const N: usize>(bytes: &mut &[u8]) -> Option<[f64; N]> {
    let (numbers, _) = bytes.split_off(..N * 8)?.as_chunks();
    Some(std::array::from_fn(|index| f64::from_le_bytes(numbers[index])))
}

impl StepResult {
    fn parse(bytes: &mut &[u8]) -> Option<Self> {
        let [flags, taken, at, held, granted, a, b, c, d] = take_numbers::<STEP_NUMBERS>(bytes)?;
        let has = |flag| flags as u8 & flag != 0;
        let mut result = Self {
            fits: has(FITS),
            is_admitted: has(ADMITTED),
            has_failed: has(FAILED),
            taken: (taken >= 0.0).then(|| amount(taken)),
            at: moment(at),
            held: amount(held),
            granted: amount(granted),
            numbers: [a, b, c, d],
            ledger: None,
            adjusted: None,
        };
        if has(HAS_TEXT) {
            let [length] = take_numbers(bytes)?;
            let text = String::from_utf8_lossy(bytes.split_off(..length as usize)?);
            // Only a ledger has a line break. A text that is neither is not headgate's.
            result.ledger = bill::decode_ledger(&text, result.quota().1).map(Box::new);
            result.adjusted = parse_adjusted(&text).filter(|_| !text.contains('\n'));
            result.has_failed |= result.ledger.is_none() && result.adjusted.is_none();
        }
        Some(result)
    }

    /// The ledger of the quota `target`. One that is not billed has only its credit.
    pub fn ledger(&self, target: &CounterSpec) -> Cow<'_, Ledger> {
        self.ledger.as_deref().map_or_else(
            || {
                let unpriced = || BillingTerms::flat(target.rule.limit(), None);
                let terms = target.charge.map_or_else(unpriced, |charge| charge.terms);
                Cow::Owned(Ledger::new(terms).with_credit(self.quota().1))
            },
            Cow::Borrowed,
        )
    }

    pub fn receipt(&self, step: &Step) -> Option<Receipt> {
        let hold = if step.target.is_concurrency() { step.hold } else { HoldId::NONE };
        let position = match step.target.charge {
            Some(_) => self.ledger(&step.target).position(step.amount, self.quota().0),
            None => LedgerPosition::default(),
        };
        self.taken.map(|_| Receipt {
            counter: step.target.id,
            at: self.at,
            token: hold.0,
            position,
        })
    }

    /// The step that takes back what `step` charged or credited. Credit with a token stands, since
    /// a retry may have been told that it was granted.
    pub fn undo(&self, step: &Step) -> Option<Step> {
        let target = step.target.clone();
        if step.action == StepAction::Credit && !step.amount.is_zero() && step.token.is_none() {
            return Some(Step {
                back: step.amount,
                ..Step::new(step.action, target, Amount::ZERO)
            });
        }
        Some(step.refund(self.receipt(step)?, self.taken?))
    }

    /// The step that releases, unspent, the lease that `step` got.
    pub fn release(&self, step: &Step) -> Option<Step> {
        let unspent = || Step::new(StepAction::Release, step.target.clone(), Amount::ZERO);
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
            Rule::Sliding(_) => {
                Counter::Sliding(SlidingLog::One(SlidingEntry { at: last, amount: total }))
            }
            Rule::Fixed(_) | Rule::FromFirst(_) => {
                Counter::Fixed(FixedWindow { start: first, used: total })
            }
            Rule::Bucket { .. } => Counter::Bucket(Bucket { since: first, spent: total }),
            Rule::Concurrent { .. } | Rule::Quota { .. } => Counter::InFlight(self.held),
            Rule::Ban { .. } => {
                let strikes = SlidingLog::One(SlidingEntry { at: last, amount: total });
                Counter::Ban(Box::new(BanState { strikes, until: moment(until) }))
            }
        }
    }

    /// The counter as a request that costs `cost` would find it. For a sliding window, that must be
    /// zero or the cost that the script was asked about.
    pub fn state(&self, target: &CounterSpec, cost: Amount, now: Moment) -> CounterState {
        let rule = &target.rule;
        let limit = rule.limit();
        let leased = if matches!(rule, Rule::Concurrent { .. }) { Amount::ZERO } else { self.held };
        let needed = if cost.is_zero() { cost } else { cost + leased };
        let (used, allowed, reset, retry) = match *rule {
            Rule::Quota { period, .. } => {
                let ((used, _), ledger) = (self.quota(), self.ledger(target));
                let count = QuotaCount { used: used + leased, ledger: Some(&ledger) };
                let state = count.state(
                    (limit, period),
                    target.charge.and_then(|charge| charge.terms.tariff),
                    cost,
                );
                return CounterState { used: if state.fits { used } else { state.used }, ..state };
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

/// Reads `IS_REPEAT USED ALLOWED`.
fn parse_adjusted(text: &str) -> Option<(Balance, bool)> {
    let mut fields = text.split(' ');
    let is_repeat = fields.next()? == "1";
    let mut amount = || Amount::parse_millionths(fields.next()?);
    Some((Balance { used: amount()?, allowed: amount()? }, is_repeat))
}

fn amount(millionths: f64) -> Amount {
    Amount::from_millionths(millionths as u64)
}

fn moment(micros: f64) -> Moment {
    Moment::from_micros(micros as i64)
}
