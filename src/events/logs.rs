//! The access log and the audit log, and the thread that writes requests to them.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use prometheus::IntCounter;
use tracing::{error, info};

use super::audit::Chain;
use super::log_file::LogFile;
use super::{Entry, Metrics};
use crate::policy::{LogTarget, Reporting};
use crate::source::FileError;
use crate::store::Store;

/// The most that one worker holds for one log. The writer holds as much again.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(50);
/// How long a reload or a stop waits for a write that is stuck, as on a pipe that nobody reads.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Logs {
    store: Arc<Store>,
    access: Sink<Option<LogFile>>,
    audit: Sink<Chain>,
    /// Apart from its writer, so that it can be read while a write is stuck.
    audit_path: Mutex<Option<PathBuf>>,
    is_closed: AtomicBool,
}

/// A policy's logs, ready to be put in force.
struct Opened {
    /// `Some(None)` for standard output.
    access: Option<Option<LogFile>>,
    /// `None` if the audit log stays as it is, and `Some(None)` if it is switched off.
    audit: Option<Option<Chain>>,
}

/// One log. It has a thread of its own, so that a stuck one does not hold up the other.
struct Sink<W> {
    name: &'static str,
    queues: Mutex<Vec<Arc<Mutex<Vec<u8>>>>>,
    /// `None` while the policy has no such log.
    writer: Mutex<Option<W>>,
    thread: Mutex<Option<Thread>>,
    dropped: IntCounter,
    /// How much of `dropped` the log itself has owned up to.
    reported_drops: Mutex<u64>,
    is_failing: AtomicBool,
}

/// One worker's lines that wait for one log.
pub struct Queue {
    lines: Arc<Mutex<Vec<u8>>>,
    dropped: IntCounter,
}

impl Queue {
    /// `parts` make one line.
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
    fn new(name: &'static str, metrics: &Metrics) -> Self {
        Self {
            name,
            queues: Mutex::default(),
            writer: Mutex::default(),
            thread: Mutex::default(),
            dropped: metrics.dropped.with_label_values(&[name]),
            reported_drops: Mutex::default(),
            is_failing: AtomicBool::new(false),
        }
    }

    fn new_queue(&self) -> Queue {
        let lines = Arc::<Mutex<Vec<u8>>>::default();
        self.queues.lock().push(lines.clone());
        Queue { lines, dropped: self.dropped.clone() }
    }

    /// Gives each worker's lines to `write`. Those of a log that was switched off are let go.
    fn drain(&self, writer: &mut Option<W>, write: impl Fn(&mut W, &[u8]) -> io::Result<()>) {
        let queues = self.queues.lock().clone();
        for queue in queues {
            let lines = std::mem::take(&mut *queue.lock());
            if let Some(writer) = writer.as_mut().filter(|_| !lines.is_empty()) {
                self.report(write(writer, &lines), || memchr::memchr_iter(b'\n', &lines).count());
            }
        }
    }

    /// A failure is logged once for each change of state.
    fn report(&self, written: io::Result<()>, lines: impl FnOnce() -> usize) {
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

    fn start(&self, logs: &Arc<Logs>, flush: fn(&Logs)) -> Result<(), FileError> {
        let (logs, mut thread) = (logs.clone(), self.thread.lock());
        let run = move || {
            while !logs.is_closed.load(Relaxed) {
                std::thread::sleep(WRITE_EVERY);
                flush(&logs);
            }
        };
        if thread.is_none() {
            let started = std::thread::Builder::new().name(self.name.into()).spawn(run);
            let started = started.map_err(|cause| FileError(format!("no thread: {cause}")))?;
            *thread = Some(started.thread().clone());
        }
        Ok(())
    }
}

impl Logs {
    pub fn new(store: Arc<Store>, metrics: &Metrics) -> Arc<Self> {
        let (access, audit) = (Sink::new("access_log", metrics), Sink::new("audit_log", metrics));
        Arc::new(Self {
            store,
            access,
            audit,
            audit_path: Mutex::default(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// For the access log, and for the audit log.
    pub fn new_queues(&self) -> (Queue, Queue) {
        (self.access.new_queue(), self.audit.new_queue())
    }

    /// Changes nothing, though a log that is not there is made.
    pub fn try_opening(&self, settings: &Reporting) -> Result<(), FileError> {
        self.open(settings).map(drop)
    }

    fn open(&self, settings: &Reporting) -> Result<Opened, FileError> {
        let access = match &settings.access_log {
            Some(LogTarget::File(path)) => Some(Some(opened(path, "access", LogFile::open)?)),
            Some(_) => Some(None),
            None => None,
        };
        let path = settings.audit_log.as_ref().map(|log| log.path.as_path());
        let is_same = self.audit_path.lock().as_deref() == path;
        let chain = || path.map(|path| opened(path, "audit", Chain::open)).transpose();
        Ok(Opened { access, audit: (!is_same).then(chain).transpose()? })
    }

    /// `entry` goes into the audit log, and also into the last one if that was another.
    pub fn configure(
        self: &Arc<Self>,
        settings: &Reporting,
        entry: &Entry<'_>,
    ) -> Result<(), FileError> {
        let Opened { access, audit } = self.open(settings)?;
        if access.is_some() {
            self.access.start(self, Self::flush_access)?;
        }
        if settings.audit_log.as_ref().is_some_and(|log| log.requests) {
            self.audit.start(self, Self::flush_audit)?;
        }
        match self.access.writer.try_lock_for(PATIENCE) {
            Some(mut writer) => {
                self.access.drain(&mut writer, write_access);
                *writer = access;
            }
            None => error!("a write to `access_log` is stuck, so its setting stays as it was"),
        }
        match (self.note_and_hold(entry), audit) {
            (_, None) => {}
            (Some(mut writer), Some(chain)) => {
                *writer = chain;
                *self.audit_path.lock() = settings.audit_log.as_ref().map(|log| log.path.clone());
                self.write_entry(&mut writer, entry);
            }
            (None, Some(_)) => {
                error!("a write to `audit_log` is stuck, so its setting stays as it was")
            }
        }
        Ok(())
    }

    /// Requests that were answered before it come before it.
    pub fn note(&self, entry: &Entry<'_>) {
        self.note_and_hold(entry);
    }

    /// `None` if another write is stuck, and then the entry is dropped.
    fn note_and_hold(&self, entry: &Entry<'_>) -> Option<MutexGuard<'_, Option<Chain>>> {
        let mut writer = self.audit.writer.try_lock_for(PATIENCE);
        match &mut writer {
            Some(writer) => self.write_entry(writer, entry),
            None => self.audit.report(Err(io::Error::other("an earlier write is stuck")), || 1),
        }
        writer
    }

    fn write_entry(&self, writer: &mut Option<Chain>, entry: &Entry<'_>) {
        self.drain_audit(writer);
        if let Some(chain) = writer {
            self.audit.report(chain.note(entry, self.store.now()), || 1);
        }
    }

    fn flush_access(&self) {
        if let Some(mut writer) = self.access.writer.try_lock_for(PATIENCE) {
            self.access.drain(&mut writer, write_access);
        }
    }

    fn flush_audit(&self) {
        self.drain_audit(&mut self.audit.writer.lock());
    }

    fn drain_audit(&self, writer: &mut Option<Chain>) {
        let now = self.store.now();
        self.audit.drain(writer, |chain, lines| {
            chain.append(lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()), now)
        });
        let mut reported = self.audit.reported_drops.lock();
        let entries = self.audit.dropped.get() - *reported;
        if let Some(chain) = writer.as_mut().filter(|_| entries > 0)
            && chain.note(&Entry::Dropped { entries }, now).is_ok()
        {
            *reported += entries;
        }
    }

    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        if let Some(chain) = self.note_and_hold(&Entry::Stop).and_then(|mut writer| writer.take()) {
            info!(entries = chain.head().seq, hash = %chain.head().hash, "the audit log is closed");
        }
        self.flush_access();
    }
}

fn opened<T>(path: &Path, kind: &str, open: fn(&Path) -> io::Result<T>) -> Result<T, FileError> {
    let shown = path.display();
    open(path).map_err(|cause| FileError(format!("cannot open the {kind} log {shown}: {cause}")))
}

/// To the file, or else to standard output.
fn write_access(log: &mut Option<LogFile>, lines: &[u8]) -> io::Result<()> {
    let Some(log) = log else { return io::stdout().lock().write_all(lines) };
    log.follow()?;
    // A line that a crash or a full disk cut short must not spoil the next.
    let mut last = [b'\n'];
    if let Some(offset) = log.file.metadata()?.len().checked_sub(1) {
        log.file.read_at(&mut last, offset)?;
    }
    if last != [b'\n'] {
        log.file.write_all(b"\n")?;
    }
    log.file.write_all(lines)
}
