//! What lets a node find out whether a call that got no answer ran.
//!
//! Redis keeps the latest answer on each of a node's lanes, and runs no call whose serial is not
//! above that answer's. A lane is reused only once its call's fate is known, so there are no more
//! lanes than there were calls in flight.

use std::collections::HashMap;

use super::keys::HashTag;

#[derive(Debug)]
pub struct IdempotencyToken {
    pub tag: HashTag,
    lane: u32,
    serial: u64,
}

impl IdempotencyToken {
    /// For a call that is harmless to run twice, or late.
    pub fn none(tag: HashTag) -> Self {
        Self { tag, lane: 0, serial: 0 }
    }

    pub fn is_none(&self) -> bool {
        self.serial == 0
    }

    /// The script's second argument.
    pub fn header(&self, patient: bool) -> Vec<u8> {
        let (lane, serial) = (f64::from(self.lane), self.serial as f64);
        [&lane.to_le_bytes()[..], &serial.to_le_bytes(), &[patient.into()]].concat()
    }
}

#[derive(Debug, Default)]
pub struct TokenPool {
    serial: u64,
    lanes: HashMap<HashTag, Lanes>,
}

#[derive(Debug, Default)]
struct Lanes {
    made: u32,
    free: Vec<u32>,
}

impl TokenPool {
    pub fn issue(&mut self, tag: HashTag) -> IdempotencyToken {
        let lanes = self.lanes.entry(tag).or_default();
        let lane = lanes.free.pop().unwrap_or_else(|| {
            lanes.made += 1;
            lanes.made
        });
        self.serial += 1;
        IdempotencyToken { tag, lane, serial: self.serial }
    }

    pub fn retire(&mut self, token: IdempotencyToken) {
        if !token.is_none() {
            self.lanes.entry(token.tag).or_default().free.push(token.lane);
        }
    }
}
