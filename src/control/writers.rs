//! Tells from inotify whether a file is still being written.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::files::FileStamps;

/// A writer that keeps a file open and idle for this long is taken to have finished.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Knows which files were written to and not yet closed. Half a policy can be a valid policy.
pub struct OpenWriters {
    events: Option<OwnedFd>,
    last_write: HashMap<i32, Instant>,
}

impl Default for OpenWriters {
    fn default() -> Self {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { events, last_write: HashMap::new() }
    }
}

/// A file that is deleted and created again is written before it can be watched, so its folder is
/// watched too.
struct Watched<'p> {
    path: &'p Path,
    own: i32,
    folder: Option<i32>,
}

impl<'p> Watched<'p> {
    fn start(events: &OwnedFd, path: &'p Path) -> Option<Self> {
        let watch = |path: &Path, kind| {
            inotify::add_watch(events, path, kind | WatchFlags::CLOSE_WRITE).ok()
        };
        let folder = watch(&path.with_file_name("."), WatchFlags::CREATE);
        Some(Self { path, own: watch(path, WatchFlags::MODIFY)?, folder })
    }

    fn is(&self, watch: i32, name: Option<&[u8]>) -> bool {
        let own_name = self.path.file_name().map(|name| name.as_encoded_bytes());
        watch == self.own || (Some(watch) == self.folder && name == own_name)
    }
}

impl OpenWriters {
    pub fn are_busy(&mut self, files: &FileStamps) -> bool {
        let Some(events) = &self.events else { return false };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut reader = inotify::Reader::new(events, &mut buffer);
        let mut received = Vec::new();
        while let Ok(event) = reader.next() {
            let name = event.file_name().map(|name| name.to_bytes().to_vec());
            received.push((event.wd(), name, event.events()));
        }
        // This comes second, so that a file whose creation was just reported exists to be watched.
        let watched: Vec<Watched<'_>> =
            files.paths().filter_map(|path| Watched::start(events, path)).collect();
        for (watch, name, what) in received {
            let Some(file) = watched.iter().find(|file| file.is(watch, name.as_deref())) else {
                continue;
            };
            let is_made = what.contains(ReadFlags::CREATE) && !file.path.is_symlink();
            if is_made || what.contains(ReadFlags::MODIFY) {
                self.last_write.insert(file.own, Instant::now());
            } else {
                self.last_write.remove(&file.own);
            }
        }
        self.last_write.retain(|watch, at| {
            watched.iter().any(|file| file.own == *watch) && at.elapsed() < LONGEST_PAUSE
        });
        !self.last_write.is_empty()
    }
}
