//! Opens, switches and writes the access log and the audit log.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tracing::{error, info};

use super::sink::{LineQueue, Sink};
use crate::events::audit::{AuditChain, AuditEntry, members};
use crate::events::log_file::LogFile;
use crate::events::metrics::Metrics;
use crate::policy::{LogTarget, Reporting};
use crate::source::FileError;
use crate::store::Store;

/// How long a reload or a stop waits for a write that is stuck, as on a pipe that nobody reads.
const STUCK_WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// Shorter, since callers wait through it when the binary is replaced.
const ACCESS_LOG_WAIT: Duration = Duration::from_secs(1);

/// Admin actions that wait for an audit log that cannot be written.
const MAX_UNWRITTEN_ACTIONS: usize = 10_000;

/// Both logs. A reload can switch either on or off, or move it to another file.
pub struct Logs {
    store: Arc<Store>,
    access: Sink<AccessLog>,
    audit: Sink<AuditChain>,
    /// These two are outside the writers' locks, so that they can be read while a write is stuck.
    access_target: Mutex<Option<LogTarget>>,
    audit_path: Mutex<Option<PathBuf>>,
    /// The oldest first. Unlike a request, an admin action is not dropped when a write fails.
    unwritten_actions: Mutex<Vec<Vec<u8>>>,
    is_closed: AtomicBool,
}

/// `None` for standard output.
type AccessLog = Option<LogFile>;

/// A policy's logs, opened but not yet in use. Each is `None` if it stays as it is, and
/// `Some(None)` if it is switched off.
struct Opened {
    access: Option<Option<AccessLog>>,
    audit: Option<Option<AuditChain>>,
}

impl Logs {
    pub fn new(store: Arc<Store>, metrics: &Metrics) -> Arc<Self> {
        let (access, audit) = (Sink::new("access_log", metrics), Sink::new("audit_log", metrics));
        Arc::new(Self {
            store,
            access,
            audit,
            access_target: Mutex::default(),
            audit_path: Mutex::default(),
            unwritten_actions: Mutex::default(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// For the access log, and for the audit log.
    pub fn new_queues(&self) -> (LineQueue, LineQueue) {
        (self.access.new_queue(), self.audit.new_queue())
    }

    /// Checks that the logs can be opened. Its only effect is to create a missing file.
    pub fn try_opening(&self, settings: &Reporting) -> Result<(), FileError> {
        self.open(settings).map(drop)
    }

    fn open(&self, settings: &Reporting) -> Result<Opened, FileError> {
        let access = match &settings.access_log {
            target if *target == *self.access_target.lock() => None,
            Some(LogTarget::File(path)) => Some(Some(Some(opened(path, "access", LogFile::open)?))),
            Some(_) => Some(Some(None)),
            None => Some(None),
        };
        let path = settings.audit_log.as_ref().map(|log| log.path.as_path());
        let is_same = self.audit_path.lock().as_deref() == path;
        let chain = || path.map(|path| opened(path, "audit", AuditChain::open)).transpose();
        Ok(Opened { access, audit: (!is_same).then(chain).transpose()? })
    }

    /// Switches to these logs. If the audit log changes, `entry` goes into the old one and the new.
    pub fn configure(
        self: &Arc<Self>,
        settings: &Reporting,
        entry: &AuditEntry<'_>,
    ) -> Result<(), FileError> {
        let Opened { access, audit } = self.open(settings)?;
        if settings.access_log.is_some() {
            self.access.start(self.until_closed(Self::flush_access))?;
        }
        if settings.audit_log.as_ref().is_some_and(|log| log.requests) {
            self.audit.start(self.until_closed(Self::flush_audit))?;
        }
        if let Some(access) = access {
            let target = settings.access_log.clone();
            self.with_access_log(move |logs, writer| {
                logs.access.drain(writer, write_access);
                (*writer, *logs.access_target.lock()) = (access, target);
            });
        }
        match (self.write_and_lock(entry), audit) {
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

    /// Runs `work` on another thread, and waits for it for a limited time: a write to a pipe that
    /// nobody reads never returns, and must not hold up a reload or a stop.
    fn with_access_log(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &mut Option<AccessLog>) + Send + 'static,
    ) {
        let (logs, (done, is_done)) = (self.clone(), std::sync::mpsc::channel());
        let run = move || {
            if let Some(mut writer) = logs.access.writer.try_lock_for(STUCK_WRITE_TIMEOUT) {
                work(&logs, &mut writer);
                let _ = done.send(());
            }
        };
        let started = std::thread::Builder::new().name("access_log".into()).spawn(run);
        if started.is_err() || is_done.recv_timeout(ACCESS_LOG_WAIT).is_err() {
            error!("a write to `access_log` is stuck, so it is not waited for");
        }
    }

    /// Opens each log's path again if its file was renamed or removed. A write does so too.
    pub fn reopen(&self) {
        if let Some(mut writer) = self.access.writer.try_lock_for(STUCK_WRITE_TIMEOUT)
            && let Some(Some(file)) = &mut *writer
        {
            self.access.report(file.reopen_if_rotated().map(drop), || 0);
        }
        if let Some(mut writer) = self.audit.writer.try_lock_for(STUCK_WRITE_TIMEOUT)
            && let Some(chain) = &mut *writer
        {
            self.audit.report(chain.append(std::iter::empty(), self.store.now()), || 0);
        }
        info!("reopened the log files");
    }

    fn until_closed(self: &Arc<Self>, flush: fn(&Self)) -> impl Fn() -> bool + use<> {
        let logs = self.clone();
        move || {
            flush(&logs);
            !logs.is_closed.load(Relaxed)
        }
    }

    /// Writes `entry` after the requests that are already queued, so that the log stays in order.
    pub fn write_audit_entry(&self, entry: &AuditEntry<'_>) {
        self.write_and_lock(entry);
    }

    /// Like [`Logs::write_audit_entry`], but keeps the entry and tries again if the write fails.
    pub fn write_admin_action(self: &Arc<Self>, entry: &AuditEntry<'_>) {
        let (true, Ok(line)) = (self.audit_path.lock().is_some(), members(entry, self.store.now()))
        else {
            return;
        };
        let shown = String::from_utf8_lossy(&line).into_owned();
        let is_kept = {
            let mut unwritten = self.unwritten_actions.lock();
            let has_room = unwritten.len() < MAX_UNWRITTEN_ACTIONS;
            unwritten.extend(has_room.then_some(line));
            has_room
        };
        self.audit.dropped.inc_by((!is_kept).into());
        let is_written = (self.audit.writer.try_lock_for(STUCK_WRITE_TIMEOUT))
            .is_some_and(|mut writer| self.drain_audit(&mut writer));
        if !is_written || !is_kept {
            error!(
                "an admin action has taken effect, and is not in the audit log yet: {{{shown}}}"
            );
            // If no thread can be started, the next entry's write tries again.
            let _ = self.audit.start(self.until_closed(Self::flush_audit));
        }
    }

    /// `None` if another write is stuck, and then the entry is dropped.
    fn write_and_lock(&self, entry: &AuditEntry<'_>) -> Option<MutexGuard<'_, Option<AuditChain>>> {
        let mut writer = self.audit.writer.try_lock_for(STUCK_WRITE_TIMEOUT);
        match &mut writer {
            Some(writer) => self.write_entry(writer, entry),
            None => self.audit.report(Err(io::Error::other("an earlier write is stuck")), || 1),
        }
        writer
    }

    fn write_entry(&self, writer: &mut Option<AuditChain>, entry: &AuditEntry<'_>) {
        self.drain_audit(writer);
        if let Some(chain) = writer {
            self.audit.report(chain.append_entry(entry, self.store.now()), || 1);
        }
    }

    fn flush_access(&self) {
        if let Some(mut writer) = self.access.writer.try_lock_for(STUCK_WRITE_TIMEOUT) {
            self.access.drain(&mut writer, write_access);
        }
    }

    fn flush_audit(&self) {
        self.drain_audit(&mut self.audit.writer.lock());
    }

    /// Returns whether the waiting admin actions were written.
    fn drain_audit(&self, writer: &mut Option<AuditChain>) -> bool {
        let now = self.store.now();
        self.audit.drain(writer, |chain, lines| {
            chain.append(lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()), now)
        });
        let mut reported = self.audit.reported_drops.lock();
        let entries = self.audit.dropped.get() - *reported;
        if let Some(chain) = writer.as_mut().filter(|_| entries > 0)
            && chain.append_entry(&AuditEntry::Dropped { entries }, now).is_ok()
        {
            *reported += entries;
        }
        let mut actions = std::mem::take(&mut *self.unwritten_actions.lock());
        let Some(chain) = writer.as_mut().filter(|_| !actions.is_empty()) else { return true };
        let written = chain.append(actions.iter().map(Vec::as_slice), now);
        let is_written = written.is_ok();
        self.audit.report(written, || 0);
        if !is_written {
            let mut unwritten = self.unwritten_actions.lock();
            actions.append(&mut unwritten);
            *unwritten = actions;
        }
        is_written
    }

    pub fn close(self: &Arc<Self>) {
        self.is_closed.store(true, Relaxed);
        if let Some(chain) =
            self.write_and_lock(&AuditEntry::Stop).and_then(|mut writer| writer.take())
        {
            info!(entries = chain.head().seq, hash = %chain.head().hash, "the audit log is closed");
        }
        self.with_access_log(|logs, writer| logs.access.drain(writer, write_access));
    }
}

fn opened<T>(path: &Path, kind: &str, open: fn(&Path) -> io::Result<T>) -> Result<T, FileError> {
    let shown = path.display();
    open(path).map_err(|cause| FileError(format!("cannot open the {kind} log {shown}: {cause}")))
}

/// To the file, or else to standard output.
fn write_access(log: &mut AccessLog, lines: &[u8]) -> io::Result<()> {
    let Some(log) = log else { return io::stdout().lock().write_all(lines) };
    log.reopen_if_rotated()?;
    // A line that a crash or a full disk cut short must not corrupt the next.
    let mut last = [b'\n'];
    if let Some(offset) = log.file.metadata()?.len().checked_sub(1) {
        log.file.read_at(&mut last, offset)?;
    }
    if last != [b'\n'] {
        log.file.write_all(b"\n")?;
    }
    log.file.write_all(lines)
}
