//! Puts records back in the order of their times. A server logs a request when it is answered, so
//! a slow one comes after others that arrived later.
//!
//! Records leave when there is no room, never because of a time, so one line with a wild date
//! cannot move the clock for the others.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use smallvec::SmallVec;

use super::record::Record;
use crate::limit::Moment;

const MAX_RECORDS: usize = 1 << 16;
/// Records have left the processor's cache by their turn, and are fetched so many at a time.
const BATCH: usize = 32;
const MAX_BYTES: usize = 64 << 20;
/// The room that a longer line took is not kept for the next.
const MAX_REUSED_LINE: u32 = 1024;

#[derive(Default)]
pub struct Order {
    waiting: Waiting,
    records: Vec<Record>,
    free: Vec<u32>,
    added: u64,
    bytes: usize,
}

/// Records with the same time keep the log's order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    time: Moment,
    arrival: u64,
    slot: u32,
    line_length: u32,
}

/// A priority queue that is a plain one for places that come in order, as most do.
#[derive(Default)]
struct Waiting {
    in_order: VecDeque<Place>,
    overtaken: BinaryHeap<Reverse<Place>>,
}

impl Waiting {
    fn push(&mut self, place: Place) {
        if self.in_order.back().is_none_or(|last| *last < place) {
            self.in_order.push_back(place);
        } else {
            self.overtaken.push(Reverse(place));
        }
    }

    fn pop(&mut self) -> Option<Place> {
        match (self.in_order.front(), self.overtaken.peek()) {
            (Some(first), Some(Reverse(other))) if first < other => self.in_order.pop_front(),
            (_, Some(_)) => self.overtaken.pop().map(|Reverse(place)| place),
            (_, None) => self.in_order.pop_front(),
        }
    }

    fn len(&self) -> usize {
        self.in_order.len() + self.overtaken.len()
    }
}

impl Order {
    /// Keeps the record that `fill` makes of a line, if it makes one.
    pub fn add<E>(
        &mut self,
        line: &str,
        fill: impl FnOnce(&mut Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.records.push(Record::default());
            self.records.len() as u32 - 1
        });
        let (record, line_length) = (&mut self.records[slot as usize], line.len() as u32);
        let filled = fill(record);
        let place = Place { time: record.time, arrival: self.added, slot, line_length };
        (self.added, self.bytes) = (self.added + 1, self.bytes + line.len());
        match filled {
            Ok(()) => self.waiting.push(place),
            Err(_) => self.release(&place),
        }
        filled
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_RECORDS + BATCH || self.bytes > MAX_BYTES
    }

    /// Lends out the earliest few records in turn, and forgets them. False if there are none.
    pub async fn take_earliest(&mut self, mut lend: impl AsyncFnMut(&Record)) -> bool {
        let places: SmallVec<[Place; BATCH]> =
            std::iter::from_fn(|| self.waiting.pop()).take(BATCH).collect();
        for place in &places {
            self.records[place.slot as usize].warm();
        }
        for place in &places {
            lend(&self.records[place.slot as usize]).await;
            self.release(place);
        }
        !places.is_empty()
    }

    fn release(&mut self, place: &Place) {
        if place.line_length > MAX_REUSED_LINE {
            self.records[place.slot as usize] = Record::default();
        }
        self.bytes -= place.line_length as usize;
        self.free.push(place.slot);
    }
}
