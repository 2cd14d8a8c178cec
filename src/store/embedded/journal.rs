//! Appends changed quota counters to the journal's file, and tracks whether it can be written.
//!
//! Each thread adds records to a buffer of its own, called a lane. A lane is written whole, as one batch.
//! While there is no file to write to, batches are dropped: the tables still hold every count.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::record::BatchBuffer;
use crate::store::memory::{CachePadded, QuotaCounter};
use crate::store::{JournalOffset, Unavailable};

/// One for each bit of `Billing::journaled`. Threads beyond this many share lanes.
const LANES: usize = u64::BITS as usize;
/// A lane that holds this much is written without waiting for a commit.
const MAX_LANE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
pub struct LaneId(pub usize);

impl LaneId {
    pub fn of_this_thread() -> Self {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static LANE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LANES;
        }
        Self(LANE.with(|lane| *lane))
    }
}

#[derive(Debug, Default)]
struct Lane {
    buffer: BatchBuffer,
    /// How many batches have left this lane.
    batches: u64,
}

impl Lane {
    /// Names the lane and the batch that it is filling. Never the default offset.
    fn offset(&self, id: LaneId) -> JournalOffset {
        JournalOffset((self.batches + 1) * LANES as u64 + id.0 as u64)
    }
}

#[derive(Debug, Default)]
struct Output {
    file: Option<Arc<File>>,
    /// Of batches in `file`.
    bytes: u64,
    unsynced: bool,
    writes: u64,
    /// The cause of the outage, if there is one.
    outage: Option<Unavailable>,
}

#[derive(Debug)]
pub struct Journal {
    lanes: Box<[CachePadded<Mutex<Lane>>]>,
    output: CachePadded<Mutex<Output>>,
    /// Whether `output.outage` is `None`, readable without the lock.
    available: AtomicBool,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            lanes: (0..LANES).map(|_| CachePadded::default()).collect(),
            output: CachePadded::default(),
            available: AtomicBool::new(true),
        }
    }

    /// Records a counter's new value.
    ///
    /// Lanes reach the file in any order, and some never do. So a bill is written once by every
    /// lane that counts for it, and no count depends on another lane for its names or terms.
    pub fn append(&self, id: LaneId, quota: &mut QuotaCounter) -> JournalOffset {
        let bit = 1 << id.0;
        let unrecorded = quota.billing.as_mut().filter(|billing| billing.journaled & bit == 0);
        let with_bill = unrecorded.map(|billing| billing.journaled |= bit).is_some();
        let mut lane = self.lanes[id.0].0.lock();
        if lane.buffer.len() >= MAX_LANE_BYTES {
            self.write(&mut lane);
        }
        lane.buffer.push(quota, with_bill);
        lane.offset(id)
    }

    /// Writes the batch that `offset` is in, unless that has been done.
    pub fn commit(&self, offset: JournalOffset) {
        let id = LaneId(offset.0 as usize % LANES);
        let mut lane = self.lanes[id.0].0.lock();
        if lane.offset(id) == offset {
            self.write(&mut lane);
        }
    }

    fn write(&self, lane: &mut Lane) {
        if lane.buffer.is_empty() {
            return;
        }
        let batch = lane.buffer.seal();
        let mut output = self.output.0.lock();
        match output.file.as_deref().map(|mut file| file.write_all(batch)) {
            Some(Ok(())) => {
                output.bytes += batch.len() as u64;
                output.writes += 1;
                output.unsynced = true;
            }
            Some(Err(error)) => self.begin_outage(&mut output, cannot_write(error)),
            None => {}
        }
        lane.buffer.clear();
        lane.batches += 1;
    }

    /// Writes every lane, and waits until the disk has it all.
    pub fn sync(&self) {
        for lane in &self.lanes {
            self.write(&mut lane.0.lock());
        }
        let mut output = self.output.0.lock();
        let file = std::mem::take(&mut output.unsynced).then(|| output.file.clone());
        drop(output);
        self.sync_file(file.flatten());
    }

    fn sync_file(&self, file: Option<Arc<File>>) {
        if let Some(Err(error)) = file.map(|file| file.sync_data()) {
            self.fail(cannot_write(error));
        }
    }

    /// Switches to a new file, unless an outage has closed the current one. Returns whether it did.
    pub fn rotate(&self, file: File) -> bool {
        let mut output = self.output.0.lock();
        let Some(old) = output.file.take() else { return false };
        (output.file, output.bytes) = (Some(Arc::new(file)), 0);
        drop(output);
        self.sync_file(Some(old));
        true
    }

    /// Starts writing to `file`. An outage lasts until [`Journal::end_outage`] all the same.
    pub fn open(&self, file: File) {
        let mut output = self.output.0.lock();
        (output.file, output.bytes) = (Some(Arc::new(file)), 0);
    }

    /// Stops writing for good.
    pub fn close(&self) {
        let mut output = self.output.0.lock();
        output.file = None;
        output.outage = Some(closed());
        self.available.store(false, Ordering::Release);
    }

    pub fn fail(&self, cause: Unavailable) {
        self.begin_outage(&mut self.output.0.lock(), cause);
    }

    #[cold]
    fn begin_outage(&self, output: &mut Output, cause: Unavailable) {
        output.file = None;
        if output.outage.is_none() {
            tracing::error!("{cause}; `store.on_failure` applies until it can be written again");
            output.outage = Some(cause);
            self.available.store(false, Ordering::Release);
        }
    }

    /// Call once every count that was dropped before [`Journal::open`] has been saved.
    /// The outage goes on if a write has failed since.
    pub fn end_outage(&self) {
        let mut output = self.output.0.lock();
        if output.file.is_some() && output.outage.take().is_some() {
            self.available.store(true, Ordering::Release);
            tracing::info!("the store is available again, and every count is saved");
        }
    }

    pub fn check(&self) -> Result<(), Unavailable> {
        if self.available.load(Ordering::Acquire) {
            return Ok(());
        }
        self.output.0.lock().outage.clone().map_or(Ok(()), Err)
    }

    /// The size of the batches in the present file.
    pub fn bytes(&self) -> u64 {
        self.output.0.lock().bytes
    }

    pub fn writes(&self) -> u64 {
        self.output.0.lock().writes
    }
}

pub fn cannot_write(error: io::Error) -> Unavailable {
    Unavailable(format!("its journal cannot be written: {error}"))
}

pub fn closed() -> Unavailable {
    Unavailable("it has been closed".into())
}
