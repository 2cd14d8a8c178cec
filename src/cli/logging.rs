//! The process log, on standard error.
//!
//! A thread of its own writes it, so that a reader who stalls holds up nothing else.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::policy::{Log, LogFormat, LogLevel};

/// Lines are dropped while this much is waiting. The writer holds as much again.
const MAX_QUEUED_BYTES: usize = 128 << 10;
/// How long a stop waits for the last lines.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// The lines that wait for standard error.
#[derive(Default)]
pub struct ProcessLog {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    is_writing: bool,
    /// Since the log last said so.
    dropped: u64,
    dropped_metric: Option<IntCounter>,
}

impl Queue {
    fn count_dropped(&self, lines: u64) {
        self.dropped_metric.iter().for_each(|metric| metric.inc_by(lines));
    }
}

impl ProcessLog {
    /// Makes it the destination of `tracing`'s events.
    pub fn start(settings: Log) -> io::Result<Arc<Self>> {
        let level = match settings.level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
        };
        let log = Arc::new(Self::default());
        let writer = log.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || writer.write_forever())?;
        // Libraries' events are left out, since they can hold headers and addresses.
        let events =
            tracing_subscriber::registry().with(Targets::new().with_target("headgate", level));
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(log.clone())
            .with_target(false)
            .log_internal_errors(false);
        let is_coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        match settings.format {
            LogFormat::Text => events.with(lines.with_ansi(is_coloured)).init(),
            LogFormat::Json => events.with(lines.json().flatten_event(true)).init(),
        }
        Ok(log)
    }

    pub fn count_drops_in(&self, metric: IntCounter) {
        let mut queue = self.queue.lock();
        metric.inc_by(queue.dropped);
        queue.dropped_metric = Some(metric);
    }

    /// Waits until every line is written. False if standard error is stalled.
    pub fn flush(&self) -> bool {
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
        !self.changed.wait_while_for(&mut self.queue.lock(), is_busy, FLUSH_TIMEOUT).timed_out()
    }

    fn write_forever(&self) {
        loop {
            let mut queue = self.queue.lock();
            queue.is_writing = false;
            self.changed.notify_all();
            self.changed.wait_while(&mut queue, |queue| queue.lines.is_empty());
            queue.is_writing = true;
            let (lines, dropped) =
                (std::mem::take(&mut queue.lines), std::mem::take(&mut queue.dropped));
            drop(queue);
            // One write for each line, so that none is split by another writer to the same pipe.
            let lines = lines.split_inclusive(|&byte| byte == b'\n');
            let failed = lines.filter(|line| io::stderr().write_all(line).is_err()).count();
            self.queue.lock().count_dropped(failed as u64);
            if dropped > 0 {
                tracing::warn!(dropped, "standard error was not being read, so lines were dropped");
            }
        }
    }
}

/// `tracing` writes each event with one call.
impl Write for &ProcessLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = self.queue.lock();
        if queue.lines.len() < MAX_QUEUED_BYTES {
            queue.lines.extend_from_slice(line);
            self.changed.notify_all();
        } else {
            queue.dropped += 1;
            queue.count_dropped(1);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
