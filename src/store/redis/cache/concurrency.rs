//! A node's requests in flight. Redis lets a slot lapse unless its node renews it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::store::redis::protocol::{Action, HoldId, Step};

const RENEW_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct ConcurrencyHolds(HashMap<HoldId, HeldSlot>);

#[derive(Debug)]
struct HeldSlot {
    renewal: Step,
    renewed: Instant,
}

impl ConcurrencyHolds {
    /// `step` is the one that took the slot.
    pub fn add(&mut self, step: &Step) {
        let renewal = Step { action: Action::Renew, ..step.clone() };
        self.0.insert(step.hold, HeldSlot { renewal, renewed: Instant::now() });
    }

    pub fn remove(&mut self, hold: HoldId) {
        self.0.remove(&hold);
    }

    pub fn renewals(&mut self) -> Vec<Step> {
        let now = Instant::now();
        let due = self.0.values_mut().filter(|slot| now - slot.renewed >= RENEW_EVERY);
        let renew = |slot: &mut HeldSlot| {
            slot.renewed = now;
            slot.renewal.clone()
        };
        due.map(renew).collect()
    }
}
