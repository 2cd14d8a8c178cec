//! The store's folder: who owns it, and what its files are called.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::record;
use crate::store::{OpenError, Secret};

pub const DATABASE: &str = "headgate.db";
pub const DATABASE_WAL: &str = "headgate.db-wal";
/// Present while `store copy` fills the folder, and after a copy that was killed.
pub const COPY_MARKER: &str = "incomplete-copy";
pub const SECRET: &str = "secret";
const SEGMENT_PREFIX: &str = "journal-";

/// One of the journal's files. A later one has a higher number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Segment(u64);

impl Segment {
    pub fn name(self) -> String {
        format!("{SEGMENT_PREFIX}{:010}", self.0)
    }

    fn parse(name: &str) -> Option<Self> {
        let segment = Self(name.strip_prefix(SEGMENT_PREFIX)?.parse().ok()?);
        (segment.name() == name).then_some(segment)
    }

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// The lock is on the folder itself, so taking it changes nothing and it cannot go stale.
    handle: File,
}

/// Waits for the process that owns a folder to unlock it, for `timeout` at most.
pub fn wait_until_free(path: &Path, timeout: std::time::Duration) {
    let started = std::time::Instant::now();
    let is_owned = |handle: File| matches!(handle.try_lock(), Err(TryLockError::WouldBlock));
    while File::open(path).is_ok_and(is_owned) && started.elapsed() < timeout {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

impl Folder {
    /// Makes the folder if need be, and locks it until [`Folder::release`] or the process ends.
    pub fn own(path: &Path) -> Result<Self, OpenError> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            io::Result::Ok(Self { path: fs::canonicalize(path)?, handle: File::open(path)? })
        };
        let shown = path.display();
        let folder = open().map_err(|error| {
            let cause = match error.kind() {
                io::ErrorKind::AlreadyExists => "it is a file".to_owned(),
                _ => error.to_string(),
            };
            OpenError(format!(
                "cannot use {shown} as the store's folder: {cause}; set `store` to a folder that \
                 headgate can write to, or to `memory`"
            ))
        })?;
        match folder.handle.try_lock() {
            Ok(()) => Ok(folder),
            Err(TryLockError::WouldBlock) => Err(OpenError(format!(
                "the store {shown} is in use by another headgate process; stop that one, give \
                 this one a folder of its own, or share counts through Redis"
            ))),
            Err(TryLockError::Error(error)) => Err(OpenError(format!(
                "cannot lock the store {shown}: {error}; keep it on a local disk"
            ))),
        }
    }

    /// Opens an existing folder for reading, and says whether a proxy owns it. If none does, none can
    /// until the result is dropped.
    pub fn visit(path: &Path) -> Result<(Self, bool), OpenError> {
        let open = || {
            let folder = Self { path: fs::canonicalize(path)?, handle: File::open(path)? };
            match folder.handle.try_lock_shared() {
                Ok(()) => Ok((folder, false)),
                Err(TryLockError::WouldBlock) => Ok((folder, true)),
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        open().map_err(|error| {
            OpenError(format!("cannot open the store {}: {error}", path.display()))
        })
    }

    pub fn check_not_being_copied(&self) -> Result<(), OpenError> {
        let problem = "shows that a `headgate store copy` to this folder has not finished; run the \
                       copy again, or remove the folder";
        self.length(COPY_MARKER)?.map_or(Ok(()), |_| Err(self.error(COPY_MARKER, problem)))
    }

    /// Does nothing if there is no such file.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        unless_missing(fs::remove_file(self.file(name))).map(drop)
    }

    pub fn release(&self) {
        // If this fails, the lock still goes when the handle is closed, as it is by an exec.
        _ = self.handle.unlock();
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// A sentence that starts with the path of one of the folder's files.
    pub fn error(&self, name: &str, problem: impl Display) -> OpenError {
        OpenError(format!("{} {problem}", self.file(name).display()))
    }

    pub fn unreadable(&self, name: &str, error: impl Display) -> OpenError {
        self.error(name, format_args!("cannot be read: {error}"))
    }

    pub fn unwritable(&self, name: &str, error: impl Display) -> OpenError {
        self.error(name, format_args!("cannot be written: {error}"))
    }

    pub fn newer(&self, name: &str, found: impl Display, known: impl Display) -> OpenError {
        self.error(
            name,
            format_args!(
                "is in format {found}, from a newer headgate, and this one reads up to format \
                 {known}; run the newer headgate, or restore a backup from before the upgrade"
            ),
        )
    }

    /// `None` if there is no such file.
    pub fn length(&self, name: &str) -> Result<Option<u64>, OpenError> {
        let metadata = unless_missing(fs::metadata(self.file(name)));
        Ok(metadata.map_err(|error| self.unreadable(name, error))?.map(|file| file.len()))
    }

    /// Makes a file that only its owner can read, and that appears whole or not at all.
    pub fn create_atomically(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<(), OpenError> {
        let draft = self.file(&format!("{name}.new"));
        let create = || {
            unless_missing(fs::remove_file(&draft))?;
            let file = create_private(&draft)?;
            fill(&draft)?;
            file.sync_all()?;
            fs::rename(&draft, self.file(name))?;
            self.handle.sync_all()
        };
        create().map_err(|error| {
            _ = fs::remove_file(&draft);
            self.unwritable(name, error)
        })
    }

    pub fn read_secret(&self) -> Result<Option<Secret>, OpenError> {
        let text = unless_missing(fs::read_to_string(self.file(SECRET)));
        match text.map_err(|error| self.unreadable(SECRET, error))? {
            Some(text) if text.trim().len() < Secret::MIN_LENGTH => {
                Err(self.error(SECRET, "is too short to be a secret; restore it from a backup"))
            }
            text => Ok(text.as_deref().map(Secret::from_text)),
        }
    }

    pub fn create_secret(&self) -> Result<Secret, OpenError> {
        let text = Secret::generate_text()?;
        self.create_atomically(SECRET, |draft| fs::write(draft, format!("{text}\n")))?;
        Ok(Secret::from_text(&text))
    }

    /// The journal's files, oldest first.
    pub fn segments(&self) -> Result<Vec<Segment>, OpenError> {
        let list = || -> io::Result<Vec<Segment>> {
            let mut segments = Vec::new();
            for entry in fs::read_dir(&self.path)? {
                segments.extend(entry?.file_name().to_str().and_then(Segment::parse));
            }
            segments.sort_unstable();
            Ok(segments)
        };
        list().map_err(|error| self.unreadable("", error))
    }

    pub fn create_segment(&self, segment: Segment) -> io::Result<File> {
        let mut file = create_private(&self.file(&segment.name()))?;
        let begun = file.write_all(&record::segment_header()).and_then(|()| self.handle.sync_all());
        if begun.is_err() {
            _ = self.remove_segment(segment);
        }
        begun.map(|()| file)
    }

    pub fn remove_segment(&self, segment: Segment) -> io::Result<()> {
        self.remove(&segment.name())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // A child process between its fork and its exec would otherwise keep the lock alive.
        self.release();
    }
}

fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

pub fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes a write past `ulimit -f` fail as on a full disk. By default its signal ends the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let entered = runtime.enter();
    // The handler that this installs stays for the life of the process.
    let caught = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map(drop);
    drop(entered);
    runtime.shutdown_background();
    caught
}
