//! Appends changed quota counters to the journal's file, and tracks whether it can be written.
//!
//! Each thread adds records to a buffer of its own, called a lane. A lane is written whole, as one batch.
//! While there is no file to write to, batches are dropped: the tables still hold every count.
//!
//! A write to a stalled disk cannot be interrupted, so its thread is stuck. Every other thread waits
//! for a limited time, and the stall is then an outage like any other.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::record::BatchBuffer;
use crate::store::memory::{CachePadded, QuotaCounter};
use crate::store::{JournalOffset, Unavailable};

/// One for each bit of `Billing::journaled`. Threads beyond this many share lanes.
const LANES: usize = u64::BITS as usize;
/// A lane that holds this much is written without waiting for a commit.
const MAX_LANE_BYTES: usize = 64 << 10;
/// A write that takes longer than this means that the disk has stalled.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// For a record that was dropped. No batch has it, and it is not the default offset.
const DROPPED: JournalOffset = JournalOffset(u64::MAX);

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
    /// A thread was stuck in a write, holding `output`. Cleared by the next [`Journal::open`].
    is_stalled: AtomicBool,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            lanes: (0..LANES).map(|_| CachePadded::default()).collect(),
            output: CachePadded::default(),
            available: AtomicBool::new(true),
            is_stalled: AtomicBool::new(false),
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
        let Some(mut lane) = self.lock_unless_stalled(&self.lanes[id.0]) else { return DROPPED };
        if lane.buffer.len() >= MAX_LANE_BYTES {
            self.write(&mut lane);
        }
        lane.buffer.push(quota, with_bill);
        lane.offset(id)
    }

    /// Writes the batch that `offset` is in, unless that has been done.
    pub fn commit(&self, offset: JournalOffset) {
        let id = LaneId(offset.0 as usize % LANES);
        if let Some(mut lane) = self.lock_unless_stalled(&self.lanes[id.0])
            && lane.offset(id) == offset
        {
            self.write(&mut lane);
        }
    }

    fn write(&self, lane: &mut Lane) {
        if lane.buffer.is_empty() {
            return;
        }
        let batch = lane.buffer.seal();
        if let Some(mut output) = self.lock_unless_stalled(&self.output) {
            self.write_batch(&mut output, batch);
        }
        lane.buffer.clear();
        lane.batches += 1;
    }

    fn write_batch(&self, output: &mut Output, batch: &[u8]) {
        match output.file.as_deref().map(|mut file| file.write_all(batch)) {
            Some(Ok(())) => {
                output.bytes += batch.len() as u64;
                output.writes += 1;
                output.unsynced = true;
            }
            Some(Err(error)) => self.begin_outage(output, cannot_write(error)),
            None => {}
        }
    }

    #[inline]
    fn lock_unless_stalled<'m, T>(
        &self,
        mutex: &'m CachePadded<Mutex<T>>,
    ) -> Option<MutexGuard<'m, T>> {
        mutex.0.try_lock().or_else(|| {
            if self.is_stalled.load(Ordering::Acquire) {
                return None;
            }
            let guard = mutex.0.try_lock_for(STALL_TIMEOUT);
            if guard.is_none() && !self.is_stalled.swap(true, Ordering::AcqRel) {
                log_outage(&stalled());
            }
            guard
        })
    }

    /// Writes every lane, and waits until the disk has it all.
    pub fn sync(&self) {
        for mut lane in self.lanes.iter().filter_map(|lane| self.lock_unless_stalled(lane)) {
            self.write(&mut lane);
        }
        let Some(mut output) = self.lock_unless_stalled(&self.output) else { return };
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
        if self.is_stalled.load(Ordering::Acquire) {
            output.outage.get_or_insert_with(stalled);
            self.available.store(false, Ordering::Release);
            self.is_stalled.store(false, Ordering::Release);
        }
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
            log_outage(&cause);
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
        if self.is_stalled.load(Ordering::Acquire) {
            return Err(stalled());
        } else if self.available.load(Ordering::Acquire) {
            return Ok(());
        }
        let output = self.lock_unless_stalled(&self.output).ok_or_else(stalled)?;
        output.outage.clone().map_or(Ok(()), Err)
    }

    /// The size of the batches in the present file.
    pub fn bytes(&self) -> u64 {
        self.output.0.lock().bytes
    }

    /// 0 during a stall.
    pub fn writes(&self) -> u64 {
        self.lock_unless_stalled(&self.output).map_or(0, |output| output.writes)
    }
}

pub fn cannot_write(error: io::Error) -> Unavailable {
    Unavailable(format!("its journal cannot be written: {error}"))
}

fn stalled() -> Unavailable {
    Unavailable(format!("a write to its journal took over {} s", STALL_TIMEOUT.as_secs()))
}

fn log_outage(cause: &Unavailable) {
    tracing::error!("{cause}; `store.on_failure` applies until it can be written again");
}

pub fn closed() -> Unavailable {
    Unavailable("it has been closed".into())
}
