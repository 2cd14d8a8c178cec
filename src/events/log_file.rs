//! An append-only file that another program may rotate.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// An open log file, with the path at which to reopen it.
pub struct LogFile {
    pub path: PathBuf,
    pub file: File,
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o640).open(path)?;
        Ok(Self { path: path.into(), file })
    }

    /// Opens the path again if the file was renamed or removed, and says whether it was.
    pub fn reopen_if_rotated(&mut self) -> io::Result<bool> {
        let held = self.file.metadata()?;
        let is_there = fs::metadata(&self.path)
            .is_ok_and(|found| (found.dev(), found.ino()) == (held.dev(), held.ino()));
        if !is_there {
            *self = Self::open(&self.path)?;
        }
        Ok(!is_there)
    }
}
