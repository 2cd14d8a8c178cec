//! A node's requests in flight. Redis lets a slot lapse unless its node renews it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::step::{Action, Hold, Step};
use crate::time::Span;

/// How long a dead node's slots stay taken.
pub const SLOT_TIME: Span = Span::seconds(10);
const RENEW_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Slots(HashMap<Hold, Slot>);

#[derive(Debug)]
struct Slot {
    renewal: Step,
    renewed: Instant,
}

impl Slots {
    /// `step` is the one that took the slot.
    pub fn add(&mut self, step: &Step) {
        let renewal = Step { action: Action::Renew, ..step.clone() };
        self.0.insert(step.hold, Slot { renewal, renewed: Instant::now() });
    }

    pub fn remove(&mut self, hold: Hold) {
        self.0.remove(&hold);
    }

    pub fn renewals(&mut self) -> Vec<Step> {
        let now = Instant::now();
        let due = self.0.values_mut().filter(|slot| now - slot.renewed >= RENEW_EVERY);
        let renew = |slot: &mut Slot| {
            slot.renewed = now;
            slot.renewal.clone()
        };
        due.map(renew).collect()
    }
}
