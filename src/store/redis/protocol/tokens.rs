//! Idempotency tokens, by which a node finds out whether a call that got no reply ran.
//!
//! Redis keeps the latest reply on each of a node's lanes, and runs a call only if its serial number
//! is higher than that reply's. A lane is reused only once its call's outcome is known, so there are
//! no more lanes than there were calls in flight.

use std::collections::HashMap;

use super::keys::HashTag;

/// Identifies one call of this node.
#[derive(Clone, Copy, Debug)]
pub struct IdempotencyToken {
    pub tag: HashTag,
    /// Zero for a call that is harmless to repeat, whose reply Redis does not keep.
    pub lane: u32,
    /// Rises with each call.
    pub serial: u64,
}

/// Issues tokens, and tracks which lanes are free.
#[derive(Debug, Default)]
pub struct TokenPool {
    serial: u64,
    lanes: HashMap<HashTag, Lanes>,
}

#[derive(Debug, Default)]
struct Lanes {
    count: u32,
    free: Vec<u32>,
}

impl IdempotencyToken {
    pub fn is_recorded(&self) -> bool {
        self.lane != 0
    }
}

impl TokenPool {
    pub fn issue(&mut self, tag: HashTag, is_recorded: bool) -> IdempotencyToken {
        self.serial += 1;
        let lane = is_recorded.then(|| {
            let lanes = self.lanes.entry(tag).or_default();
            lanes.free.pop().unwrap_or_else(|| {
                lanes.count += 1;
                lanes.count
            })
        });
        IdempotencyToken { tag, lane: lane.unwrap_or_default(), serial: self.serial }
    }

    /// Frees the lane of a call whose outcome is known.
    pub fn retire(&mut self, token: IdempotencyToken) {
        if token.is_recorded() {
            self.lanes.entry(token.tag).or_default().free.push(token.lane);
        }
    }
}
