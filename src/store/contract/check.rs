//! A request's checks, the store's decision on them, and later corrections.

use smallvec::SmallVec;

use crate::billing::{DatedTerms, LedgerEntry, LedgerPosition, Tariff};
use crate::limit::{Amount, Balance, Retry, Rule};
use crate::store::CounterId;
use crate::time::{Moment, Span};

/// One counter's part in a request.
#[derive(Clone, Copy, Debug)]
pub struct Check<'a> {
    /// No two checks of a batch name the same counter. A quota's id includes its period.
    pub counter: CounterId,
    /// The shared counter to use when there is no room for a new one; it has the same tag.
    /// `None` where the policy and keys file bound the number of counters: those always get room.
    pub overflow: Option<CounterId>,
    pub rule: Rule,
    pub cost: Amount,
    pub mode: Mode,
    pub count_refused: bool,
    /// Checks of one limit (its rate, its burst and its ban) share a group.
    pub group: u16,
    /// Present on a quota that is billed to an account. Its `overflow` is that account's alone.
    pub ledger: Option<LedgerEntry<'a>>,
}

impl Check<'_> {
    /// The terms and date that a billed quota is charged on.
    #[inline]
    pub fn charge(&self) -> Option<DatedTerms> {
        self.ledger.as_ref().map(|entry| entry.charge(self.rule.limit()))
    }

    #[inline]
    pub fn tariff(&self) -> Option<Tariff> {
        self.ledger.as_ref()?.tariff
    }

    /// Whether this is a metered, billed quota whose count of `used` cannot hold the cost. That
    /// refuses the request: the count would stop short, and a refund would then take others' units.
    #[inline]
    pub fn exceeds_largest_count(&self, used: impl FnOnce() -> Amount) -> bool {
        self.mode == Mode::Meter && self.ledger.is_some() && self.cost > Amount::MAX - used()
    }
}

/// What a check does when its cost does not fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The request is refused unless the cost fits.
    Enforce,
    /// Never refuses, but counts only the requests that `Enforce` would have admitted.
    Shadow,
    /// Counts past the limit: overage, flags and unlimited quotas. It refuses only under
    /// [`Check::exceeds_largest_count`].
    Meter,
}

/// All of one request's checks, which are decided together.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    pub checks: &'a [Check<'a>],
    /// The request will wait and ask again, so a refusal is not counted and is no strike.
    pub will_retry: bool,
}

impl Batch<'_> {
    /// Given which checks fit, whether the request is admitted, unless one
    /// [`Check::exceeds_largest_count`].
    pub fn admits(&self, fits: impl Fn(usize) -> bool) -> bool {
        self.checks.iter().enumerate().all(|(at, check)| check.mode != Mode::Enforce || fits(at))
    }

    /// Given which checks fit, whether the one at `index` is charged. This is the rule for every
    /// store. A banned caller is charged nothing; a ban is charged a strike when its limit refuses.
    pub fn charges(&self, index: usize, admitted: bool, fits: impl Fn(usize) -> bool) -> bool {
        let check = &self.checks[index];
        let unfit =
            || self.checks.iter().enumerate().filter(|(at, _)| !fits(*at)).map(|(_, other)| other);
        let group_fits = || unfit().all(|other| other.group != check.group);
        let is_ban = |check: &Check<'_>| matches!(check.rule, Rule::Ban { .. });
        if admitted {
            let wanted = check.mode != Mode::Shadow || check.count_refused || group_fits();
            wanted && !is_ban(check) && !check.cost.is_zero()
        } else if self.will_retry || unfit().any(is_ban) {
            false
        } else if is_ban(check) {
            !group_fits()
        } else {
            check.count_refused && !check.cost.is_zero()
        }
    }
}

/// One state for each check of a batch, in order.
pub type CounterStates = SmallVec<[CounterState; 4]>;

/// Whether a batch was admitted. In a `BatchDecision<()>` the states were written to the caller's
/// buffer, since they are slow to copy.
#[derive(Clone, Debug)]
pub struct BatchDecision<R = CounterStates> {
    pub admitted: bool,
    /// The store's time of the decision.
    pub now: Moment,
    /// One for each check, in order. Empty when the store is down and `on_failure` is `allow`.
    pub states: R,
    pub offset: JournalOffset,
}

impl<R> BatchDecision<R> {
    /// Replaces the states, and returns the old ones.
    pub fn swap<S>(self, states: S) -> (BatchDecision<S>, R) {
        let Self { admitted, now, offset, .. } = self;
        (BatchDecision { admitted, now, states, offset }, self.states)
    }
}

/// A counter's state once the whole batch has been charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterState {
    /// Whether the cost fitted before anything was charged. Under a spending cap, overage fits.
    pub fits: bool,
    pub used: Amount,
    /// The rule's limit, plus any credit.
    pub allowed: Amount,
    /// When units next become available: [`Moment::NEVER`] for a lifetime quota.
    pub reset: Moment,
    /// When the same cost will fit. `Now` in every state of an admitted request.
    pub retry: Retry,
    /// Present if the check was charged.
    pub receipt: Option<Receipt>,
}

impl CounterState {
    pub fn remaining(&self) -> Amount {
        self.allowed - self.used
    }

    /// Whether the request went past the limit. Under a spending cap it can do that and still fit.
    #[inline]
    pub fn is_over(&self) -> bool {
        !self.fits || self.receipt.is_some_and(|receipt| !receipt.position.overage.is_zero())
    }

    pub fn balance(&self) -> Balance {
        Balance { used: self.used, allowed: self.allowed }
    }
}

/// What a store needs to find a charge again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The counter that was charged, which may be the overflow counter.
    pub counter: CounterId,
    pub at: Moment,
    /// Opaque to all but the store that issued it.
    pub token: u64,
    pub position: LedgerPosition,
}

impl Receipt {
    /// For a charge that has no position in a ledger.
    pub fn new(counter: CounterId, at: Moment, token: u64) -> Self {
        Self { counter, at, token, position: LedgerPosition::default() }
    }
}

/// Changes a charge to what was really due. Each receipt is settled once at most, and not at all
/// if its charge stands. A concurrency slot is given back by settling it to zero.
#[derive(Clone, Copy, Debug)]
pub struct Settlement {
    pub receipt: Receipt,
    pub rule: Rule,
    pub charged: Amount,
    pub due: Amount,
    /// Present on a billed quota.
    pub charge: Option<DatedTerms>,
}

impl Settlement {
    /// Changes the charge that `check` made, for which the store issued `receipt`, to `due`.
    pub fn new(check: &Check<'_>, receipt: Receipt, due: Amount) -> Self {
        Self { receipt, rule: check.rule, charged: check.cost, due, charge: check.charge() }
    }
}

/// The counters' states after settlements.
#[derive(Clone, Debug, Default)]
pub struct Settled {
    /// One for each settlement, in order, or none if the store could not be asked in time.
    pub states: CounterStates,
    pub offset: JournalOffset,
}

/// A position in the calling thread's journal writes. See `Store::commit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalOffset(pub u64);

/// An operator's change to one counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adjustment {
    /// Forgives a billed quota's overage, and raises it by the rest. Other counters do not change.
    Credit(Amount),
    /// Sets what was used to zero, which also lifts a ban. Credit stays, and so do requests in flight.
    Reset,
}

/// Names one adjustment of one counter, so that a retry does not apply it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AdjustmentToken(pub u128);

impl AdjustmentToken {
    /// How long a store remembers a token.
    pub const KEPT_FOR: Span = Span::DAY;
}

/// A counter before and after an adjustment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjusted {
    /// On a repeat, as the first call found it.
    pub before: Balance,
    pub state: CounterState,
    /// The token had been used, so nothing changed.
    pub is_repeat: bool,
}
