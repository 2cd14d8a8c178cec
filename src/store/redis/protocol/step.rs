//! One thing that a call does to one counter, and how the steps script is told of it.

use jiff::tz::TimeZone;
use redis::Cmd;

use super::bill;
use super::keys::{HashTag, RedisKeys};
use crate::billing::{Bill, DatedTerms, LedgerEntry, LedgerPosition};
use crate::limit::{Amount, Rate, Rule};
use crate::store::{AdjustmentToken, Check, CounterId, Mode, Receipt, Settlement, USAGE_RETENTION};
use crate::time::{Moment, Span};

/// The longest that a lease is spent from, and the interval in which demand is measured.
pub const LEASE_TIME: Span = Span::millis(500);
/// How long a dead node's concurrency slots stay taken.
const CONCURRENCY_TTL: Span = Span::seconds(10);
/// How long a quota that is not billed outlasts its period, for requests that began in it.
pub const DECIDING_GRACE: Span = Span::MINUTE;
/// The expiry of a key that has none. A double holds it exactly.
pub const FOREVER: Moment = Moment::from_micros(9_000_000_000_000_000_000);
/// Doubles hold no amount above 2^53 exactly, so one travels as its quotient and remainder by this.
pub const BASE: u64 = 1_000_000_000;

/// A node's number for one of its leases or concurrency slots. It is a receipt's token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HoldId(pub u64);

impl HoldId {
    /// Charged directly in Redis.
    pub const NONE: Self = Self(0);
    /// Charged on this node alone, in an outage.
    pub const LOCAL: Self = Self(1);
    pub const FIRST: Self = Self(2);
}

/// A counter, and everything that is needed to write to it.
#[derive(Clone, Debug)]
pub struct CounterSpec {
    pub id: CounterId,
    pub rule: Rule,
    /// Present if a step may start the counter's bill, or put it on other terms.
    pub bill: Option<Bill>,
    /// Present on every step for a billed quota.
    pub charge: Option<DatedTerms>,
    /// The policy bounds the number of such counters, so a node always has room to remember one.
    pub bounded: bool,
    /// The shared counter that the local fallback uses when it has no room for this one.
    pub overflow: Option<CounterId>,
}

impl CounterSpec {
    pub fn of(check: &Check<'_>) -> Self {
        let bill = match (check.rule, check.ledger) {
            (Rule::Quota { limit, period }, Some(entry)) => Some(Bill::new(&entry, limit, period)),
            _ => None,
        };
        let Check { counter: id, rule, overflow, .. } = *check;
        Self { id, rule, bill, charge: check.charge(), bounded: overflow.is_none(), overflow }
    }

    pub fn bare(id: CounterId, rule: Rule) -> Self {
        Self { id, rule, bill: None, charge: None, bounded: false, overflow: None }
    }

    pub fn is_quota(&self) -> bool {
        matches!(self.rule, Rule::Quota { .. })
    }

    pub fn is_concurrency(&self) -> bool {
        matches!(self.rule, Rule::Concurrent { .. })
    }
}

/// What a step does. The script knows each action by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepAction {
    /// Decides `amount` with the call's other checks, and asks for a lease of `lease`.
    Check = 1,
    /// Reports the counter as a request that costs `amount` would find it.
    Read = 2,
    /// Charges `amount` whether or not it fits.
    Charge = 3,
    /// Takes `back` off the charge made `at`, and adds `amount`.
    Settle = 4,
    /// Raises the credit by `amount` and lowers it by `back`.
    Credit = 5,
    Reset = 6,
    /// Ends a lease of `back`, of which `amount` was spent, the last of it by `at`.
    Release = 7,
    /// Keeps a slot of `amount` from timing out.
    Renew = 8,
    /// Adds `amount` that was charged locally `at`. With no amount, bans the caller until `at`.
    Repay = 9,
}

/// Whether a step is the last of its group.
#[derive(Clone, Copy)]
pub enum GroupEnd {
    No = 0,
    Yes = 1,
    /// Yes, and the group's request will wait and ask again.
    WillRetry = 2,
}

/// One action on one counter. [`StepAction`] says what the fields mean for each.
#[derive(Clone, Debug)]
pub struct Step {
    pub action: StepAction,
    pub target: CounterSpec,
    pub amount: Amount,
    pub back: Amount,
    pub at: Moment,
    pub hold: HoldId,
    pub lease: Amount,
    pub mode: Mode,
    pub count_refused: bool,
    pub group: u16,
    /// Of the charge that a settlement corrects.
    pub position: LedgerPosition,
    /// Makes a credit or a reset apply once.
    pub token: Option<AdjustmentToken>,
}

impl Step {
    pub fn new(action: StepAction, target: CounterSpec, amount: Amount) -> Self {
        Self {
            action,
            target,
            amount,
            back: Amount::ZERO,
            at: Moment::EPOCH,
            hold: HoldId::NONE,
            lease: Amount::ZERO,
            mode: Mode::Enforce,
            count_refused: false,
            group: 0,
            position: LedgerPosition::default(),
            token: None,
        }
    }

    pub fn check(check: &Check<'_>) -> Self {
        let Check { cost, mode, count_refused, group, .. } = *check;
        Self {
            mode,
            count_refused,
            group,
            ..Self::new(StepAction::Check, CounterSpec::of(check), cost)
        }
    }

    pub fn settle(settlement: &Settlement) -> Self {
        let Settlement { receipt, rule, charged, due, charge } = *settlement;
        let target = CounterSpec { charge, ..CounterSpec::bare(receipt.counter, rule) };
        let (at, hold) = (receipt.at, HoldId(receipt.token));
        let (back, amount) = match rule {
            // Every store subtracts the old charge and adds the new, which matters after a reset.
            // A leased or local charge may not be in Redis yet, so it sends only the difference.
            Rule::Quota { .. } if hold == HoldId::NONE => (charged, due),
            Rule::Concurrent { .. } => (charged, Amount::ZERO),
            _ => (charged - due, due - charged),
        };
        Self {
            back,
            at,
            hold,
            position: receipt.position,
            ..Self::new(StepAction::Settle, target, amount)
        }
    }

    /// The step that takes back this one's charge, which was `taken`.
    pub fn refund(&self, receipt: Receipt, taken: Amount) -> Self {
        let back = match self.target.rule {
            Rule::Bucket { .. } => taken,
            Rule::Ban { .. } => Amount::ONE,
            _ => self.amount,
        };
        let target = CounterSpec { id: receipt.counter, bill: None, ..self.target.clone() };
        let (at, hold) = (receipt.at, HoldId(receipt.token));
        Self {
            back,
            at,
            hold,
            position: receipt.position,
            ..Self::new(StepAction::Settle, target, Amount::ZERO)
        }
    }

    /// The check that this step was made from.
    pub fn as_check(&self) -> Check<'_> {
        let Self { amount: cost, mode, count_refused, group, .. } = *self;
        let CounterSpec { id: counter, rule, overflow, ref bill, .. } = self.target;
        // Only the local fallback sees this entry, and nobody reads the offsets of its bills.
        static UTC: TimeZone = TimeZone::UTC;
        let ledger = bill.as_ref().map(|bill| LedgerEntry {
            account: &bill.account,
            key: bill.key.as_ref(),
            limit: &bill.limit,
            tariff: bill.ledger.terms.tariff,
            plan: bill.ledger.terms.plan,
            day: bill.days.latest,
            zone: &UTC,
        });
        Check { counter, overflow, rule, cost, mode, count_refused, group, ledger }
    }

    /// Whether Redis must get this step sooner or later, even if nobody waits for the reply.
    pub fn must_be_delivered(&self) -> bool {
        match self.action {
            StepAction::Settle | StepAction::Release | StepAction::Repay => true,
            StepAction::Credit => !self.back.is_zero(),
            _ => false,
        }
    }

    pub fn key_count(&self) -> usize {
        2 + usize::from(self.target.bill.is_some()) + usize::from(self.token.is_some())
    }

    pub fn write_keys(&self, keys: &RedisKeys, command: &mut Cmd) {
        let counter = keys.counter(self.target.id, &self.target.rule);
        command.arg(&counter).arg(RedisKeys::holds(&counter));
        let tag = HashTag::of(self.target.id);
        if let Some(bill) = &self.target.bill {
            command.arg(if bill.period.is_lifetime() {
                keys.balances(tag)
            } else {
                keys.bills(tag)
            });
        }
        if let Some(token) = self.token {
            command.arg(keys.adjustment(tag, token));
        }
    }

    pub fn write_arguments(&self, node: &str, end: GroupEnd, command: &mut Cmd) {
        command.arg(self.numbers(end).as_slice());
        match self.hold {
            HoldId::NONE => command.arg(""),
            HoldId(number) => command.arg(format!("{node}-{number}")),
        };
        if let (Some(charge), Rule::Quota { period, .. }) = (self.target.charge, self.target.rule) {
            command.arg(bill::encode_latest(charge, period));
            match &self.target.bill {
                Some(bill) => {
                    command.arg(bill::encode_details(bill, self.target.id)).arg(bill::encode(bill))
                }
                None => command.arg(format!(
                    "{} {}",
                    self.position.run,
                    self.position.overage.millionths()
                )),
            };
        }
    }

    fn numbers(&self, end: GroupEnd) -> Vec<u8> {
        let CounterSpec { rule, ref bill, charge, .. } = self.target;
        let no_rate = Rate { units: Amount::ZERO, window: Span::ZERO };
        // The span is the length of a ban, or the expiry of a hold that is never released.
        let (kind, rate, span) = match rule {
            Rule::Sliding(rate) => (1, rate, longest_hold(&rule)),
            Rule::Fixed(rate) => (2, rate, Span::ZERO),
            Rule::Bucket { rate, .. } => (3, rate, longest_hold(&rule)),
            Rule::Quota { .. } => (4, no_rate, Span::ZERO),
            Rule::Concurrent { .. } => (5, no_rate, CONCURRENCY_TTL),
            Rule::Ban { after, duration } => (6, after, duration),
            Rule::FromFirst(rate) => (7, rate, Span::ZERO),
        };
        let keep = match rule {
            Rule::Quota { period, .. } if period.is_lifetime() => FOREVER,
            Rule::Quota { period, .. } if bill.is_some() => period.end + USAGE_RETENTION,
            Rule::Quota { period, .. } => period.end + DECIDING_GRACE,
            _ => Moment::EPOCH,
        };
        let mode = match self.mode {
            Mode::Enforce => 1,
            Mode::Shadow => 2,
            Mode::Meter => 3,
        };
        let mut bytes = Vec::with_capacity(8 + 12 * 8);
        bytes.extend([self.action as u8, kind, mode, self.count_refused.into()]);
        // The script reads which of the optional keys and arguments follow from this byte.
        let parts = u8::from(charge.is_some())
            + u8::from(bill.is_some())
            + 4 * u8::from(self.token.is_some());
        bytes.extend([parts, end as u8]);
        bytes.extend(self.group.to_le_bytes());
        let mut put = |number: f64| bytes.extend(number.to_le_bytes());
        for amount in [rule.limit(), self.amount, self.back] {
            put((amount.millionths() / BASE) as f64);
            put((amount.millionths() % BASE) as f64);
        }
        put(rate.units.millionths() as f64);
        for micros in [rate.window.micros(), span.micros(), keep.micros(), self.at.micros()] {
            put(micros as f64);
        }
        put(self.lease.millionths() as f64);
        bytes
    }
}

/// How long units that are leased from a rate now could still count against it.
pub fn longest_hold(rule: &Rule) -> Span {
    let windows = match *rule {
        Rule::Bucket { rate, capacity } => {
            capacity.millionths().div_ceil(rate.units.millionths().max(1))
        }
        _ => 1,
    };
    let span = rule.window().unwrap_or_default().times(windows as i64).min(Span::DAY.times(3650));
    Span::from_micros(span.micros() + LEASE_TIME.micros())
}
