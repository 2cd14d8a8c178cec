//! Counters in memory, shared by all threads. A batch holds the locks of all its counters at once.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::adjust::Undo;
use super::quota::{QuotaCount, QuotaCounter};
use super::shard::Shard;
use crate::billing::{LedgerPosition, UsageQuery};
use crate::limit::{Amount, Counter, Rule};
use crate::store::contract::TermsChange;
use crate::store::contract::UsageKey;
use crate::store::{
    Adjusted, Adjustment, Batch, BatchDecision, Check, CounterId, CounterState, CounterStates,
    JournalOffset, Receipt, Settlement,
};
use crate::time::{LARGEST_SLEW, Moment, Span};

/// Enough that threads seldom contend, and that growing or sweeping one shard is a short pause.
pub const SHARDS: usize = 256;
/// How often a full shard is searched for expired counters to make room.
const FULL_SWEEP_INTERVAL: Span = Span::millis(100);
/// How many counters of other shards such a search may look through.
const FULL_SWEEP_REACH: usize = 4096;

/// Each on its own cache lines, so that threads on different shards do not slow each other.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct CachePadded<T>(pub T);

/// All the counters in this process.
#[derive(Debug)]
pub struct Tables {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    counters: CachePadded<AtomicUsize>,
    overflowed: AtomicU64,
    max_counters: usize,
    keep_billed: Span,
}

/// The counter that a check will use, and whether its cost fits there.
#[derive(Clone, Copy)]
struct Placement {
    lock: usize,
    id: CounterId,
    fits: bool,
}

/// A locked shard. Dropping it brings the count of all counters up to date.
pub struct LockedShard<'a> {
    shard: MutexGuard<'a, Shard>,
    index: usize,
    length_before: usize,
    counters: &'a AtomicUsize,
}

impl Tables {
    /// `keep_billed` is how long after its period a billed quota stays in memory.
    pub fn new(max_counters: usize, keep_billed: Span) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            counters: CachePadded::default(),
            overflowed: AtomicU64::new(0),
            max_counters,
            keep_billed,
        }
    }

    pub fn shard_of(id: CounterId) -> usize {
        usize::from(id.tag()) % SHARDS
    }

    pub fn lock(&self, index: usize) -> LockedShard<'_> {
        self.locked(index, self.shards[index].0.lock())
    }

    fn locked<'a>(&'a self, index: usize, shard: MutexGuard<'a, Shard>) -> LockedShard<'a> {
        LockedShard { length_before: shard.len(), shard, index, counters: &self.counters.0 }
    }

    /// Locks the shard of `id` and gives the time to decide at.
    fn lock_at(&self, id: CounterId, now: Moment) -> (LockedShard<'_>, Moment) {
        let mut shard = self.lock(Self::shard_of(id));
        shard.latest = shard.latest.max(now);
        let now = shard.latest;
        (shard, now)
    }

    /// Decides and charges a batch. `changed` sees each quota that changed, under its lock.
    pub fn admit(
        &self,
        batch: Batch<'_>,
        now: Moment,
        changed: impl FnMut(&mut QuotaCounter),
    ) -> BatchDecision {
        let mut states = CounterStates::new();
        self.admit_into(batch, now, &mut states, changed).swap(states).0
    }

    /// Like [`Tables::admit`], with the states added to `states`.
    pub fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
        mut changed: impl FnMut(&mut QuotaCounter),
    ) -> BatchDecision<()> {
        let shards = || batch.checks.iter().map(|check| Self::shard_of(check.counter));
        let mut locks: SmallVec<[LockedShard<'_>; 2]> = SmallVec::new();
        let (mut now, mut next) = (now, shards().min());
        // Every thread locks in the same order, which rules out a deadlock.
        while let Some(index) = next {
            let lock = self.lock(index);
            for check in batch.checks.iter().filter(|check| Self::shard_of(check.counter) == index)
            {
                lock.prefetch(check);
            }
            now = now.max(lock.latest);
            locks.push(lock);
            next = shards().filter(|&other| other > index).min();
        }

        let mut placements: SmallVec<[Placement; 4]> = SmallVec::new();
        let mut is_too_large = false;
        for check in batch.checks {
            let index = Self::shard_of(check.counter);
            let lock = locks.iter().position(|lock| lock.index == index).unwrap_or_default();
            locks[lock].latest = now;
            let (id, fits) = match locks[lock].fits(check.counter, check, now) {
                Some(fits) => (check.counter, fits),
                None => self.place_new_caller(&mut locks[lock], check, now),
            };
            let used = || locks[lock].read(id, &check.rule, None, Amount::ZERO, now).used;
            is_too_large |= !fits && check.exceeds_largest_count(used);
            placements.push(Placement { lock, id, fits });
        }

        let fits = |index: usize| placements[index].fits;
        let admitted = batch.admits(fits) && !is_too_large;
        for (index, (check, placement)) in batch.checks.iter().zip(&placements).enumerate() {
            let shard = &mut locks[placement.lock];
            let next_cost = if admitted { Amount::ZERO } else { check.cost };
            let is_charged = batch.charges(index, admitted, fits);
            let (state, position) = if is_charged {
                if placement.id != check.counter {
                    self.overflowed.fetch_add(1, Relaxed);
                }
                shard.charge(placement.id, check, next_cost, now, &mut changed)
            } else {
                (
                    shard.read(placement.id, &check.rule, check.tariff(), next_cost, now),
                    LedgerPosition::default(),
                )
            };
            let receipt = is_charged.then_some(Receipt {
                counter: placement.id,
                at: now,
                token: 0,
                position,
            });
            states.push(CounterState { fits: placement.fits, receipt, ..state });
        }
        BatchDecision { admitted, now, states: (), offset: JournalOffset::default() }
    }

    /// Chooses between a new counter and the shared one, for a caller that has none of its own.
    ///
    /// The shared counters of a limit are one row of a count-min sketch: they can only over-count.
    /// What a caller spent there must follow it when room returns. A rate's new counter starts as a
    /// copy; a quota or a slot in flight is settled by its counter's id, so those stay shared.
    fn place_new_caller(
        &self,
        shard: &mut LockedShard<'_>,
        check: &Check<'_>,
        now: Moment,
    ) -> (CounterId, bool) {
        let mut id = check.counter;
        if let Some(shared) = check.overflow {
            let stays = matches!(check.rule, Rule::Quota { .. } | Rule::Concurrent { .. });
            let in_use = shard.is_live(shared, now);
            if (in_use && stays) || !self.make_room(shard, now) {
                id = shared;
            } else if in_use {
                shard.copy(shared, id);
            }
        }
        let fits_unused = || match check.rule {
            Rule::Ban { .. } => true,
            Rule::Quota { limit, .. } => {
                QuotaCount::default().fits(limit, check.tariff(), check.cost)
            }
            ref rule => Counter::unused(rule, now).fits(rule, check.cost, now),
        };
        let known = check.overflow.and_then(|_| shard.fits(id, check, now));
        (id, known.unwrap_or_else(fits_unused))
    }

    fn make_room(&self, shard: &mut LockedShard<'_>, now: Moment) -> bool {
        if self.counters() >= self.max_counters && shard.swept_at + FULL_SWEEP_INTERVAL <= now {
            shard.sweep(now, self.keep_billed, true);
            shard.swept_at = now;
            shard.recount();
            self.sweep_others(shard.index, now);
        }
        self.counters() < self.max_counters
    }

    /// Under a small cap, most shards are empty and the expired counters are in other ones.
    /// This thread holds a lock already, so it waits for none.
    fn sweep_others(&self, held: usize, now: Moment) {
        let mut searched = 0;
        for index in (held + 1..held + SHARDS).map(|index| index % SHARDS) {
            if self.counters() < self.max_counters || searched >= FULL_SWEEP_REACH {
                break;
            }
            if let Some(shard) = self.shards[index].0.try_lock() {
                searched += shard.len();
                self.locked(index, shard).sweep(now, self.keep_billed, true);
            }
        }
    }

    pub fn settle(
        &self,
        settlements: &[Settlement],
        now: Moment,
        mut changed: impl FnMut(&mut QuotaCounter),
    ) -> CounterStates {
        let settle = |settlement: &Settlement| {
            let id = settlement.receipt.counter;
            let (mut shard, now) = self.lock_at(id, now);
            shard.settle(settlement, now, &mut changed)
        };
        settlements.iter().map(settle).collect()
    }

    pub fn read(&self, check: &Check<'_>, now: Moment) -> CounterState {
        let (mut shard, now) = self.lock_at(check.counter, now);
        let shared = check.overflow.filter(|&shared| {
            shard.fits(check.counter, check, now).is_none() && shard.is_live(shared, now)
        });
        shard.read(shared.unwrap_or(check.counter), &check.rule, check.tariff(), check.cost, now)
    }

    pub fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        now: Moment,
    ) -> (Adjusted, Undo) {
        let (mut shard, now) = self.lock_at(check.counter, now);
        let read = |shard: &mut Shard| {
            shard.read(check.counter, &check.rule, check.tariff(), check.cost, now)
        };
        let before = read(&mut shard).balance();
        let undo = shard.adjust(check, adjustment, now);
        (Adjusted { before, state: read(&mut shard), is_repeat: false }, undo)
    }

    /// The billed quotas in memory that `query` may select.
    pub fn find_usage(&self, query: &UsageQuery) -> Vec<UsageKey> {
        let only = query.tag.map(|tag| Self::shard_of(CounterId::new(tag, 0)));
        let mut keys = Vec::new();
        for index in only.map_or(0..SHARDS, |index| index..index + 1) {
            keys.extend(self.lock(index).quotas.iter().filter_map(|quota| {
                let bill = quota.bill()?;
                let is_wanted = query.may_select(&bill.account, &bill.limit, bill.period);
                is_wanted.then(|| UsageKey { account: bill.account.clone(), counter: quota.id })
            }));
        }
        keys
    }

    /// Shows `read` the quota counter `id`, if it is in memory.
    pub fn with_quota<T>(
        &self,
        id: CounterId,
        read: impl FnOnce(&QuotaCounter) -> Option<T>,
    ) -> Option<T> {
        self.lock(Self::shard_of(id)).quota(id).and_then(read)
    }

    pub fn terms_changed(&self, change: TermsChange) {
        for index in 0..SHARDS {
            let mut shard = self.lock(index);
            (shard.terms_change, shard.sweep_due) =
                (change, shard.sweep_due.min(change.at + change.longest_window));
        }
    }

    /// See [`Clock::recent_lead`](crate::time::Clock::recent_lead).
    pub fn set_clock_lead(&self, lead: Span) {
        for index in 0..SHARDS {
            let mut shard = self.lock(index);
            if std::mem::replace(&mut shard.clock_lead, lead) > lead {
                shard.sweep_due = Moment::EPOCH;
            }
        }
    }

    /// Drops expired counters, one shard at a time, and follows a clock that was set back.
    pub fn sweep(&self, now: Moment) {
        for index in 0..SHARDS {
            let mut shard = self.lock(index);
            if shard.latest > now + LARGEST_SLEW {
                shard.rewind(now);
            }
            shard.sweep(now, self.keep_billed, false);
        }
    }

    pub fn counters(&self) -> usize {
        self.counters.0.load(Relaxed)
    }

    pub fn overflowed(&self) -> u64 {
        self.overflowed.load(Relaxed)
    }
}

impl LockedShard<'_> {
    fn recount(&mut self) {
        let length = self.shard.len();
        if length != self.length_before {
            self.counters.fetch_add(length.wrapping_sub(self.length_before), Relaxed);
            self.length_before = length;
        }
    }
}

impl Drop for LockedShard<'_> {
    fn drop(&mut self) {
        self.recount();
    }
}

impl std::ops::Deref for LockedShard<'_> {
    type Target = Shard;
    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl std::ops::DerefMut for LockedShard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}
