//! Puts records back in the order of their times. A server logs a request when it is answered, so
//! a slow one comes after others that arrived later.
//!
//! Records leave when there is no room, never because of a time, so one line with a wild date
//! cannot move the clock for the others.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};

use super::record::Record;
use crate::time::Moment;

const MAX_RECORDS: usize = 1 << 16;
const MAX_BYTES: usize = 64 << 20;

/// A priority queue that is a plain one for records that come in order, as most do.
#[derive(Default)]
pub struct ReorderBuffer {
    in_order: VecDeque<Queued>,
    overtaken: BinaryHeap<Queued>,
    added: u64,
    bytes: usize,
}

/// The greatest is the earliest. Records with the same time keep the log's order.
struct Queued {
    time: Moment,
    arrival: u64,
    record: Box<Record>,
}

impl ReorderBuffer {
    pub fn push(&mut self, record: Box<Record>) {
        (self.added, self.bytes) = (self.added + 1, self.bytes + record.line_length);
        let place = Queued { time: record.time, arrival: self.added, record };
        if self.in_order.back().is_none_or(|last| *last > place) {
            self.in_order.push_back(place);
        } else {
            self.overtaken.push(place);
        }
    }

    pub fn is_full(&self) -> bool {
        self.in_order.len() + self.overtaken.len() > MAX_RECORDS || self.bytes > MAX_BYTES
    }

    pub fn pop_earliest(&mut self) -> Option<Box<Record>> {
        let place = if self.in_order.front() > self.overtaken.peek() {
            self.in_order.pop_front()
        } else {
            self.overtaken.pop()
        }?;
        self.bytes -= place.record.line_length;
        Some(place.record)
    }
}

impl Ord for Queued {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.time, other.arrival).cmp(&(self.time, self.arrival))
    }
}

impl PartialOrd for Queued {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Queued {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Queued {}
