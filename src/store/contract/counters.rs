//! The operations on counters.

use std::sync::Arc;

use super::check::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterStates,
    JournalOffset, Settled, Settlement,
};
use super::error::Unavailable;
use crate::billing::{Usage, UsageQuery};
use crate::store::CounterId;
use crate::time::{Moment, Span};

/// How long after its period ends a bill is kept: 13 months at their longest.
pub const USAGE_RETENTION: Span = Span::DAY.times(397);

/// A backend's counters, shared by all threads. The futures run on any tokio runtime, and are safe
/// to drop at any point.
pub trait CounterStore {
    /// The time by the store's clock, which a whole fleet shares.
    fn now(&self) -> Moment;

    /// Decides a batch and charges it, all or nothing, and fills `states`, which must be empty.
    /// `now` is a recent [`CounterStore::now`]. Fails only under `on_failure: deny`, or on a node
    /// whose secret or format differs from the one in Redis.
    async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable>;

    /// Corrects charges. A store that is unavailable applies the corrections when it recovers.
    async fn settle(&self, settlements: &[Settlement]) -> Settled;

    /// Like [`CounterStore::settle`], without waiting or returning states, for use in a `Drop`.
    fn settle_detached(&self, settlements: &[Settlement]);

    /// Makes what this thread charged up to `offset` outlive the process. Call it before the
    /// response leaves; the later it is called, the more requests share one write.
    /// Fails only under `on_failure: deny`, and the response must then be replaced by a refusal.
    fn commit(&self, offset: JournalOffset) -> Result<(), Unavailable>;

    /// The state of each check's counter, with nothing charged.
    async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable>;

    /// Changes one counter, durably, unless `token` has been used.
    ///
    /// After an error from a folder, nothing has changed. After one from Redis, the change may have
    /// been made: a retry with the same token applies it once, and credit without a token is undone.
    async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable>;

    /// The billed counters that `query` may select, in no order and possibly with repeats.
    async fn find_usage(&self, query: &UsageQuery) -> Result<Vec<UsageKey>, Unavailable>;

    /// The bills of those counters that are still on record, in no order.
    async fn read_usage(&self, counters: &[CounterId]) -> Result<Vec<Usage>, Unavailable>;

    /// Records that the rules or an account changed. A rate that is then met under other terms is
    /// judged by its old ones up to that moment.
    fn terms_changed(&self, _change: TermsChange) {}

    /// Called before this node's clock is set back, which it is only if this succeeds.
    fn prepare_rewind(&self, _to: Moment) -> Result<(), Unavailable> {
        Ok(())
    }

    fn health(&self) -> Health;

    /// Drops what has expired from memory. Call it every few seconds, off the request path.
    fn sweep(&self);

    /// Fails if a close now would lose counts. A folder finds that out by saving, so this blocks.
    fn check_can_close(&self) -> Result<(), Unavailable> {
        let cause = || Unavailable("some counts cannot be delivered to it".into());
        self.health().available.then_some(()).ok_or_else(cause)
    }

    /// Saves all counters and returns any leases. Blocks, so call it outside any runtime, once no
    /// request is left. Dropping a store without closing it has the effect of a kill.
    /// Fails if counts were lost.
    fn close(&self) -> Result<(), Unavailable>;
}

/// A moment at which some callers' terms may have changed.
#[derive(Clone, Copy, Debug, Default)]
pub struct TermsChange {
    pub at: Moment,
    /// The longest that any rate takes to release a unit under the new terms.
    pub longest_window: Span,
}

/// A store's figures for the metrics and health checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// False while `on_failure` applies.
    pub available: bool,
    /// Counters in this process's memory.
    pub counters: usize,
    /// Charges that went to a shared counter because `max_counters` was reached.
    pub overflowed: u64,
    /// Round trips to Redis, or writes to the journal.
    pub calls: u64,
}

/// A billed counter, with the name that reports are sorted by.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UsageKey {
    pub account: Arc<str>,
    pub counter: CounterId,
}
