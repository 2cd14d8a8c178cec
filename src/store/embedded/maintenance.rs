//! The store's two threads. One syncs the journal, so that a long save by the other never delays it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::checkpointer::Checkpointer;

/// Short of a second, which leaves the disk time to finish within one.
const SYNC_INTERVAL: Duration = Duration::from_millis(800);
const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_WINDOW_SAVE: u64 = 5;
/// A checkpoint costs microseconds for each counter that changed, however often it did, so they
/// are as far apart as the journal's size and the time to read it at the next start allow.
const TICKS_PER_CHECKPOINT: u64 = 60;
const CHECKPOINT_BYTES: u64 = 64 << 20;

/// Dropping this stops the threads, and waits for them.
#[derive(Debug, Default)]
pub struct Maintenance {
    _threads: Vec<PeriodicThread>,
}

impl Maintenance {
    pub fn start(checkpointer: &Arc<Checkpointer>) -> io::Result<Self> {
        let (syncer, checkpointer) = (checkpointer.clone(), checkpointer.clone());
        let threads = vec![
            PeriodicThread::start("store-sync", SYNC_INTERVAL, move |_| syncer.journal.sync())?,
            PeriodicThread::start("store-save", TICK, move |tick| {
                save_what_is_due(&checkpointer, tick)
            })?,
        ];
        Ok(Self { _threads: threads })
    }
}

/// The work of the `tick`th second.
pub fn save_what_is_due(checkpointer: &Checkpointer, tick: u64) {
    if checkpointer.journal.check().is_err() {
        // Both must work for the outage to end, or it would begin again at the next save of windows.
        return checkpointer.start_outage_on_error(
            checkpointer.save_windows_and_expire().and_then(|()| checkpointer.resume()),
        );
    }
    let bytes = checkpointer.journal.bytes();
    let on_time = bytes > 0 && tick.is_multiple_of(TICKS_PER_CHECKPOINT);
    if on_time || bytes >= CHECKPOINT_BYTES || checkpointer.has_old_segments() {
        checkpointer.start_outage_on_error(checkpointer.checkpoint());
    }
    if tick.is_multiple_of(TICKS_PER_WINDOW_SAVE) {
        checkpointer.start_outage_on_error(checkpointer.save_windows_and_expire());
    }
}

#[derive(Debug)]
struct PeriodicThread {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl PeriodicThread {
    fn start(name: &str, every: Duration, work: impl Fn(u64) + Send + 'static) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let mut tick = 0;
            while stopped.recv_timeout(every) == Err(RecvTimeoutError::Timeout) {
                tick += 1;
                work(tick);
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for PeriodicThread {
    fn drop(&mut self) {
        // These fail only if the thread has ended already.
        _ = self.stop.send(());
        _ = self.thread.take().map(JoinHandle::join);
    }
}
