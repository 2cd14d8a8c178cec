//! Leases: units that Redis sets aside for one node, which spends them without asking.
//!
//! Redis counts a whole lease against the limit until it is released, and only then records what
//! was spent. So a lease cannot over-admit, and is never billed.

use hashbrown::HashMap;

use crate::limit::{Amount, Rule};
use crate::store::redis::protocol::{
    CounterSpec, HoldId, LEASE_TIME, Monotonic, Reply, Step, StepAction, StepResult,
};
use crate::store::{Check, CounterId, CounterState, CounterStates, Receipt, Settlement};
use crate::time::Moment;

/// A counter is busy on a node that sends it this many requests in one interval.
const MIN_REQUESTS: u32 = 16;
/// A smaller limit is always decided in Redis.
const MIN_LIMIT: Amount = Amount::units(1000);
/// A lease is given back early once it is more than this fraction (1/N) of what is left for everyone else.
const CROWDING: u64 = 4;
/// The most counters whose demand is tracked, at about 400 bytes each when leased.
const MAX_ENTRIES: usize = 65_536;

/// This node's leases, and the demand by which it sizes them.
#[derive(Debug, Default)]
pub struct LeaseCache(HashMap<CounterId, LeaseState>);

/// One counter's recent demand on this node, and its lease.
#[derive(Debug, Default)]
struct LeaseState {
    since: Monotonic,
    current: Demand,
    previous: Demand,
    lease: Option<Box<Lease>>,
    asking: bool,
    /// Redis had no lease to give, and is not asked again before this.
    declined_until: Monotonic,
}

#[derive(Clone, Copy, Debug, Default)]
struct Demand {
    requests: u32,
    units: Amount,
}

#[derive(Debug)]
struct Lease {
    target: CounterSpec,
    hold: HoldId,
    amount: Amount,
    spent: Amount,
    granted_at: Moment,
    /// Spans are measured from when the lease was asked for, so they err on the long side.
    asked: Monotonic,
    ends: Monotonic,
    last_spent: Monotonic,
    state: CounterState,
}

/// How a request that can use leases is to be decided.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the hot path, and must not allocate"
)]
pub enum LeasePlan {
    /// The request is admitted out of leases.
    Spent(CounterStates),
    /// Another request has already asked for the leases that it lacks.
    Wait,
    /// Redis decides it, after these releases. Each check asks for the lease at its index, if any.
    PendingCall { releases: Vec<Step>, asks: Vec<Amount> },
}

impl LeaseCache {
    /// Bans, slots and counted refusals need every request to reach Redis.
    pub fn can_lease(checks: &[Check<'_>]) -> bool {
        checks.iter().all(|check| {
            // A dead node's lease on a lifetime quota would never come back.
            let kind_suits = !matches!(check.rule, Rule::Ban { .. } | Rule::FromFirst(_))
                && check.rule.window().is_some();
            kind_suits && !check.count_refused && check.rule.limit() >= MIN_LIMIT
        })
    }

    pub fn plan(&mut self, checks: &[Check<'_>], now: Monotonic, may_wait: bool) -> LeasePlan {
        let (mut covered, mut coming) = (true, may_wait);
        for check in checks {
            let entry = self.0.get(&check.counter);
            if !entry.is_some_and(|entry| entry.covers(check, now)) {
                covered = false;
                coming &= entry.is_some_and(|entry| entry.asking);
            }
        }
        if covered {
            let spend = |check: &Check<'_>| self.0.get_mut(&check.counter)?.spend(check, now);
            return LeasePlan::Spent(checks.iter().filter_map(spend).collect());
        }
        if coming { LeasePlan::Wait } else { self.plan_call(checks, now) }
    }

    fn plan_call(&mut self, checks: &[Check<'_>], now: Monotonic) -> LeasePlan {
        let (mut releases, mut asks, mut worth_asking) = (Vec::new(), Vec::new(), true);
        for check in checks {
            if self.0.len() >= MAX_ENTRIES && !self.0.contains_key(&check.counter) {
                worth_asking = false;
                continue;
            }
            let entry = self.0.entry(check.counter).or_default();
            entry.note(check.cost, now);
            let (current, previous) = (entry.current, entry.previous);
            let lacks = !entry.covers(check, now) && !entry.asking;
            if lacks {
                releases.extend(entry.lease.take().map(|lease| lease.release()));
                worth_asking &= current.requests.max(previous.requests) >= MIN_REQUESTS;
                worth_asking &= entry.declined_until <= now;
            }
            let demand = current.units.max(previous.units);
            asks.push(if lacks { demand + demand } else { Amount::ZERO });
        }
        if !worth_asking {
            asks.clear();
        }
        for (check, _) in checks.iter().zip(&asks).filter(|(_, ask)| !ask.is_zero()) {
            self.0.entry(check.counter).or_default().asking = true;
        }
        LeasePlan::PendingCall { releases, asks }
    }

    /// Stores the lease that `step` got. Returns the release of one that it replaces, or of one that
    /// is too large now that the counter is near its limit.
    pub fn learn(&mut self, step: &Step, result: &StepResult, reply: &Reply) -> Option<Step> {
        let entry = self.0.get_mut(&step.target.id)?;
        if !result.granted.is_zero() {
            let new = Lease::new(step, result, reply);
            return entry.lease.replace(Box::new(new)).map(|old| old.release());
        }
        let crowds = |lease: &mut Box<Lease>| {
            let state = result.state(&step.target, Amount::ZERO, reply.now);
            let left = state.remaining() - result.held;
            lease.amount.millionths() > left.millionths() / CROWDING
        };
        entry.lease.take_if(crowds).map(|lease| lease.release())
    }

    /// Ends the wait for a lease on `counter`, whether or not one came.
    pub fn answered(&mut self, counter: CounterId, now: Monotonic) {
        if let Some(entry) = self.0.get_mut(&counter) {
            entry.asking = false;
            if entry.lease.is_none() {
                entry.declined_until = now + LEASE_TIME;
            }
        }
    }

    /// Settles a charge within the lease that it came from, if that is still here and has room.
    pub fn settle(&mut self, settlement: &Settlement, now: Monotonic) -> Option<CounterState> {
        let Settlement { receipt, charged, due, .. } = *settlement;
        let entry = self.0.get_mut(&receipt.counter)?;
        entry.current.units += due - charged;
        let lease = entry.lease.as_mut()?;
        let spent = lease.spent - charged + due;
        if lease.hold.0 != receipt.token || spent > lease.amount {
            return None;
        }
        lease.spent = spent;
        if due > charged {
            lease.last_spent = now.min(lease.ends);
        }
        Some(lease.state(now))
    }

    pub fn end(&mut self, counter: CounterId) -> Option<Step> {
        self.0.get_mut(&counter)?.lease.take().map(|lease| lease.release())
    }

    /// Ends the leases on the counters that `ends` selects.
    pub fn end_where(&mut self, ends: impl Fn(CounterId) -> bool) -> Vec<Step> {
        let selected = self.0.iter_mut().filter(|(counter, _)| ends(**counter));
        selected.filter_map(|(_, entry)| entry.lease.take().map(|lease| lease.release())).collect()
    }

    /// Ends the leases that have run out by `now`, and forgets idle counters.
    pub fn end_by(&mut self, now: Monotonic) -> Vec<Step> {
        let mut releases = Vec::new();
        self.0.retain(|_, entry| {
            releases
                .extend(entry.lease.take_if(|lease| lease.ends <= now).map(|old| old.release()));
            entry.asking || entry.lease.is_some() || now < entry.since + LEASE_TIME.times(2)
        });
        releases
    }
}

impl LeaseState {
    fn covers(&self, check: &Check<'_>, now: Monotonic) -> bool {
        self.lease.as_ref().is_some_and(|lease| {
            let has_room = check.cost <= lease.amount - lease.spent;
            has_room
                && now < lease.ends
                && lease.target.rule == check.rule
                && lease.target.charge == check.charge()
        })
    }

    fn note(&mut self, cost: Amount, now: Monotonic) {
        let age = now - self.since;
        if age >= LEASE_TIME {
            let ended = std::mem::take(&mut self.current);
            self.previous = if age < LEASE_TIME.times(2) { ended } else { Demand::default() };
            self.since = now;
        }
        self.current.requests = self.current.requests.saturating_add(1);
        // A cost that the origin will report is still zero here.
        self.current.units += cost.max(Amount::ONE);
    }

    fn spend(&mut self, check: &Check<'_>, now: Monotonic) -> Option<CounterState> {
        self.note(check.cost, now);
        let lease = self.lease.as_mut()?;
        lease.spent += check.cost;
        lease.last_spent = lease.last_spent.max(now);
        let receipt = Receipt::new(check.counter, lease.granted_at, lease.hold.0);
        Some(CounterState {
            receipt: (!check.cost.is_zero()).then_some(receipt),
            ..lease.state(now)
        })
    }
}

impl Lease {
    fn new(step: &Step, result: &StepResult, reply: &Reply) -> Self {
        let state = result.state(&step.target, Amount::ZERO, reply.now);
        let lasts = match step.target.rule {
            Rule::Fixed(_) => LEASE_TIME.min(state.reset - reply.now),
            _ => LEASE_TIME,
        };
        Self {
            target: step.target.clone(),
            hold: step.hold,
            amount: result.granted,
            spent: Amount::ZERO,
            granted_at: reply.now,
            asked: reply.sent,
            ends: reply.sent + lasts,
            last_spent: reply.sent,
            state,
        }
    }

    fn state(&self, now: Monotonic) -> CounterState {
        let reset = self.state.reset.max(self.granted_at + (now - self.asked));
        CounterState { used: self.state.used + self.spent, reset, ..self.state }
    }

    fn release(self) -> Step {
        let at = self.granted_at + (self.last_spent - self.asked);
        let step = Step::new(StepAction::Release, self.target, self.spent);
        Step { back: self.amount, at, hold: self.hold, ..step }
    }
}
