//! A circuit breaker for each slot. The first failure opens it, and from then on no request waits.

use std::sync::Arc;

use crate::store::redis::connection::{CallError, Slot};

/// Which slots are down, and why.
pub struct OutageTracker {
    slots: Vec<SlotState>,
    down: usize,
}

#[derive(Clone)]
struct SlotState {
    cause: Option<Arc<CallError>>,
    /// How often the slot has come up. A failure from an earlier generation is ignored.
    generation: u32,
}

impl OutageTracker {
    /// Every slot starts down.
    pub fn new(slots: usize) -> Self {
        let cause = Arc::new(CallError::Unreachable("Redis has not been reached yet".into()));
        Self { slots: vec![SlotState { cause: Some(cause), generation: 0 }; slots], down: slots }
    }

    pub fn is_all_up(&self) -> bool {
        self.down == 0
    }

    pub fn is_all_down(&self) -> bool {
        self.down == self.slots.len()
    }

    /// Why a slot is down, or `None` if it is up.
    pub fn cause(&self, slot: Slot) -> Option<&CallError> {
        self.slots[slot.index()].cause.as_deref()
    }

    pub fn generation(&self, slot: Slot) -> u32 {
        self.slots[slot.index()].generation
    }

    /// Marks slots as down, or updates the cause. Returns whether any of them was up.
    pub fn open(&mut self, slots: &[Slot], cause: &CallError) -> bool {
        let (cause, before) = (Arc::new(cause.clone()), self.down);
        for slot in slots {
            let was_up = self.slots[slot.index()].cause.replace(cause.clone()).is_none();
            self.down += usize::from(was_up);
        }
        self.down > before
    }

    pub fn close(&mut self, slot: Slot) {
        let state = &mut self.slots[slot.index()];
        if state.cause.take().is_some() {
            state.generation = state.generation.wrapping_add(1);
            self.down -= 1;
        }
    }
}
