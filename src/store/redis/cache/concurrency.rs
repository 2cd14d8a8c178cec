//! The concurrency slots of a node's requests in flight. Redis expires a slot unless it is renewed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::store::CounterId;
use crate::store::redis::protocol::{HoldId, Step, StepAction};

const RENEW_EVERY: Duration = Duration::from_secs(2);

/// The slots that this node holds.
#[derive(Debug, Default)]
pub struct ConcurrencyHolds(HashMap<HoldId, HeldSlot>);

#[derive(Debug)]
struct HeldSlot {
    renewal: Step,
    /// `None` for a slot that was taken locally, until Redis is told of it.
    renewed: Option<Instant>,
}

impl ConcurrencyHolds {
    /// `step` is the one that took the slot.
    pub fn add(&mut self, step: Step, is_in_redis: bool) {
        let renewal = Step { action: StepAction::Renew, ..step };
        self.0.insert(renewal.hold, HeldSlot { renewal, renewed: is_in_redis.then(Instant::now) });
    }

    /// Returns whether Redis may know of the slot.
    pub fn remove(&mut self, hold: HoldId) -> bool {
        self.0.remove(&hold).is_none_or(|slot| slot.renewed.is_some())
    }

    /// Renews slots. `wanted` gets each one's counter, and whether it is due.
    pub fn renewals(&mut self, wanted: impl Fn(CounterId, bool) -> bool) -> Vec<Step> {
        let now = Instant::now();
        let renew = |slot: &mut HeldSlot| {
            let is_due = slot.renewed.is_none_or(|renewed| now - renewed >= RENEW_EVERY);
            wanted(slot.renewal.target.id, is_due).then(|| {
                slot.renewed = Some(now);
                slot.renewal.clone()
            })
        };
        self.0.values_mut().filter_map(renew).collect()
    }
}
