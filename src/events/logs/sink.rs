//! One log's queues and background thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use tracing::{error, info};

use crate::events::metrics::Metrics;
use crate::source::FileError;

/// The most that one worker holds for one log. The writer holds as much again.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(50);

/// One log. It has a thread of its own, so that a stuck one does not hold up the other.
pub struct Sink<W> {
    name: &'static str,
    queues: Mutex<Vec<Arc<Mutex<Vec<u8>>>>>,
    /// `None` while the policy has no such log.
    pub writer: Mutex<Option<W>>,
    is_started: Mutex<bool>,
    pub dropped: IntCounter,
    /// How much of `dropped` has been recorded in the log itself.
    pub reported_drops: Mutex<u64>,
    is_failing: AtomicBool,
}

/// One worker's unwritten lines for one log.
pub struct LineQueue {
    lines: Arc<Mutex<Vec<u8>>>,
    dropped: IntCounter,
}

impl LineQueue {
    /// Appends `parts` as one line, or drops the line if the queue is full.
    pub fn push(&self, parts: &[&[u8]]) {
        let mut lines = self.lines.lock();
        if lines.len() >= MAX_QUEUED_BYTES {
            return self.dropped.inc();
        }
        parts.iter().for_each(|part| lines.extend_from_slice(part));
        lines.push(b'\n');
    }
}

impl<W> Sink<W> {
    pub fn new(name: &'static str, metrics: &Metrics) -> Self {
        Self {
            name,
            queues: Mutex::default(),
            writer: Mutex::default(),
            is_started: Mutex::default(),
            dropped: metrics.dropped.with_label_values(&[name]),
            reported_drops: Mutex::default(),
            is_failing: AtomicBool::new(false),
        }
    }

    pub fn new_queue(&self) -> LineQueue {
        let lines = Arc::<Mutex<Vec<u8>>>::default();
        self.queues.lock().push(lines.clone());
        LineQueue { lines, dropped: self.dropped.clone() }
    }

    /// Gives each worker's lines to `write`. They are discarded if the log is switched off.
    pub fn drain(&self, writer: &mut Option<W>, write: impl Fn(&mut W, &[u8]) -> io::Result<()>) {
        let queues = self.queues.lock().clone();
        for queue in queues {
            let lines = std::mem::take(&mut *queue.lock());
            if let Some(writer) = writer.as_mut().filter(|_| !lines.is_empty()) {
                self.report(write(writer, &lines), || memchr::memchr_iter(b'\n', &lines).count());
            }
        }
    }

    /// Counts the lines of a failed write. Only the start and the end of a failure are logged.
    pub fn report(&self, written: io::Result<()>, lines: impl FnOnce() -> usize) {
        let was_failing = self.is_failing.swap(written.is_err(), Relaxed);
        match written {
            Ok(()) if was_failing => info!("`{}` is being written again", self.name),
            Ok(()) => {}
            Err(cause) => {
                self.dropped.inc_by(lines() as u64);
                if !was_failing {
                    error!("cannot write `{}`, so its lines are dropped: {cause}", self.name);
                }
            }
        }
    }

    /// Starts the log's thread, unless it is running. It calls `flush` until that returns false.
    pub fn start(&self, flush: impl Fn() -> bool + Send + 'static) -> Result<(), FileError> {
        let mut is_started = self.is_started.lock();
        let run = move || {
            std::thread::sleep(WRITE_EVERY);
            while flush() {
                std::thread::sleep(WRITE_EVERY);
            }
        };
        if !*is_started {
            let started = std::thread::Builder::new().name(self.name.into()).spawn(run);
            started.map_err(|cause| FileError(format!("cannot start a log's thread: {cause}")))?;
            *is_started = true;
        }
        Ok(())
    }
}
