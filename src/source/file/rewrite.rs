//! Replaces a file atomically and under a lock, keeping its encoding, owner and permissions.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::encoding::{self, decode};
use super::lock::lock_within;
use super::source::{FileError, Source};

const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_LINKS: usize = 40;
const PRIVATE: u32 = 0o600;

/// An edit in progress. It locks the file's folder, since a lock on the file would not survive the
/// rename.
pub struct Rewrite {
    named: PathBuf,
    /// Where any symlinks lead.
    target: PathBuf,
    folder: File,
    /// `None` if there is no such file yet.
    bytes: Option<Vec<u8>>,
}

impl Rewrite {
    pub fn begin(path: &Path) -> Result<Self, FileError> {
        let begin = || {
            let target = follow_links(path)?;
            let folder = File::open(target.parent().unwrap_or(Path::new("/")))?;
            if !lock_within(&folder, LOCK_TIMEOUT)? {
                return Err(io::Error::other(
                    "another process has locked its folder for 30 seconds",
                ));
            }
            Ok(Self { named: path.into(), bytes: read(&target)?, target, folder })
        };
        begin().map_err(|cause| unwritable(path, &cause))
    }

    pub fn current(&self) -> Option<Source> {
        Some(Source { path: self.named.clone(), text: decode(self.bytes.as_ref()?) })
    }

    /// Keeps the file as it is now beside itself, with `suffix` added to its name.
    pub fn keep_copy(&self, suffix: &str) -> Result<PathBuf, FileError> {
        let copy = with_suffix(&self.target, suffix);
        let bytes = self.bytes.as_deref().unwrap_or_default();
        self.write(&copy, bytes).map_err(|cause| unwritable(&self.named, &cause))?;
        Ok(copy)
    }

    pub fn replace(self, text: &str) -> Result<(), FileError> {
        let replace = || {
            // An editor takes no lock.
            if read(&self.target)? != self.bytes {
                return Err(io::Error::other("something else changed it meanwhile; try again"));
            }
            self.write(
                &self.target,
                &encoding::encode(text, self.bytes.as_deref().unwrap_or_default()),
            )
        };
        replace().map_err(|cause| unwritable(&self.named, &cause))
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let like = fs::metadata(&self.target).ok();
        if like.as_ref().is_some_and(|like| like.permissions().readonly()) {
            return Err(io::Error::new(ErrorKind::PermissionDenied, "it is read-only"));
        }
        let draft = with_suffix(&self.target, ".headgate-draft");
        // Under the lock, a draft can only be one that a killed writer left.
        let _ = fs::remove_file(&draft);
        let written =
            write_like(&draft, bytes, like.as_ref()).and_then(|()| fs::rename(&draft, path));
        written.inspect_err(|_| _ = fs::remove_file(&draft))?;
        // The file is replaced by now, and some file systems cannot sync a folder.
        let _ = self.folder.sync_all();
        Ok(())
    }
}

fn unwritable(path: &Path, cause: &io::Error) -> FileError {
    let advice = match cause.kind() {
        ErrorKind::ResourceBusy => "; if it is mounted on its own, mount its folder instead",
        _ => "",
    };
    FileError(format!("cannot change {}: {cause}{advice}", path.display()))
}

/// Unlike `canonicalize`, this also follows a link to a file that is not there yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(next);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match encoding::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn write_like(path: &Path, bytes: &[u8], like: Option<&Metadata>) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(PRIVATE).open(path)?;
    if let Some(like) = like {
        // Only root may give a file away. Anyone else can still keep a group that they are in.
        let _ = fchown(&file, Some(like.uid()), Some(like.gid()))
            .or_else(|_| fchown(&file, None, Some(like.gid())));
        file.set_permissions(like.permissions())?;
    }
    file.write_all(bytes)?;
    file.sync_all()
}
