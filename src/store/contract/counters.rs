//! The operations on counters.

use super::check::{
    Adjustment, Batch, Check, CounterState, CounterStates, Decision, JournalOffset, Settled,
    Settlement,
};
use super::error::Unavailable;
use crate::store::Usage;
use crate::time::Moment;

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
    ) -> Result<Decision<()>, Unavailable>;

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

    /// Changes one counter, durably, and reads it.
    async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
    ) -> Result<CounterState, Unavailable>;

    /// Every billed quota counter on record, for one account or all, in no order.
    async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable>;

    fn health(&self) -> Health;

    /// Drops what has expired from memory. Call it every few seconds, off the request path.
    fn sweep(&self);

    /// Saves all counters and returns any leases. Blocks, so call it outside any runtime, once no
    /// request is left. Dropping a store without closing it has the effect of a kill.
    fn close(&self);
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
