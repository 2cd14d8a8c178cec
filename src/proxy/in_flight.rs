//! Counts one worker's exchanges, so that a stop or a replacement can wait for them.

use std::cell::Cell;
use std::rc::Rc;

/// Whether an exchange can be expected to end by itself.
#[derive(Clone, Copy)]
pub enum StreamKind {
    Finite,
    /// A WebSocket, an event stream or a gRPC stream.
    OpenEnded,
}

/// The exchanges in flight, split into those that began before the last mark and those since.
#[derive(Default)]
pub struct InFlightCounts {
    marks: Cell<u32>,
    before_mark: Cell<usize>,
    /// By [`StreamKind`].
    since_mark: [Cell<usize>; 2],
}

impl InFlightCounts {
    pub fn begin(self: &Rc<Self>, kind: StreamKind) -> InFlight {
        let in_flight = InFlight { counts: self.clone(), marks: self.marks.get(), kind };
        in_flight.counter().update(|count| count + 1);
        in_flight
    }

    /// Everything in flight now counts as begun before the mark.
    pub fn mark(&self) {
        self.marks.update(|marks| marks + 1);
        let since: usize = self.since_mark.iter().map(Cell::take).sum();
        self.before_mark.update(|before| before + since);
    }

    pub fn before_mark(&self) -> usize {
        self.before_mark.get()
    }

    pub fn since_mark(&self, kind: StreamKind) -> usize {
        self.since_mark[kind as usize].get()
    }

    pub fn total(&self) -> usize {
        self.before_mark() + self.since_mark.iter().map(Cell::get).sum::<usize>()
    }
}

/// One counted exchange, until it is dropped.
pub struct InFlight {
    counts: Rc<InFlightCounts>,
    marks: u32,
    kind: StreamKind,
}

impl InFlight {
    pub fn set_kind(&mut self, kind: StreamKind) {
        self.counter().update(|count| count - 1);
        self.kind = kind;
        self.counter().update(|count| count + 1);
    }

    fn counter(&self) -> &Cell<usize> {
        match self.marks == self.counts.marks.get() {
            true => &self.counts.since_mark[self.kind as usize],
            false => &self.counts.before_mark,
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.counter().update(|count| count - 1);
    }
}
