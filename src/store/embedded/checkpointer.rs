//! Moves counters from memory to the database, and drops the journal segments that this replaces.

use std::fs::File;
use std::io;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::database::Database;
use super::folder::{Folder, Segment};
use super::journal::{Journal, cannot_write, closed};
use super::recovery::{Recovered, recover};
use super::rows::ShardChanges;
use super::windows::{self, Windows};
use crate::limit::Rule;
use crate::store::memory::{SETTLING_GRACE, SHARDS, Tables};
use crate::store::{Adjusted, Adjustment, AdjustmentToken, Check, OpenError, Secret, Unavailable};
use crate::time::{Clock, Moment, Span};

/// A transaction ends with the shard that takes it past this many rows, or bytes of windows.
/// That bounds the memory it takes, and how long others wait for the database.
const TRANSACTION_ROWS: usize = 10_000;
const TRANSACTION_BYTES: usize = 4 << 20;
/// Windows that end sooner than this are saved only at the close.
const MIN_SAVED_WINDOW: Span = Span::SECOND;

/// Everything that the store's threads share. Locks are taken in the order of the fields.
#[derive(Debug)]
pub struct Checkpointer {
    position: Mutex<Position>,
    /// Held from reading a shard until it is written, so no copy overwrites a later one.
    database: Mutex<Option<Database>>,
    pub tables: Tables,
    pub journal: Journal,
    pub clock: Clock,
    folder: Folder,
}

#[derive(Debug)]
struct Position {
    /// The journal's files, oldest first.
    segments: Vec<Segment>,
    newest: Segment,
    /// The shard whose windows are next in turn.
    next_shard: usize,
}

impl Checkpointer {
    pub fn open(
        folder: Folder,
        secret: Option<Secret>,
        max_counters: usize,
        clock: Clock,
    ) -> Result<(Self, Secret), OpenError> {
        let Recovered { secret, tables, segments } =
            recover(&folder, secret, max_counters, clock.now())?;
        let database = Mutex::new(Some(Database::open(&folder)?));
        let newest = segments.last().copied().unwrap_or_default();
        let position = Mutex::new(Position { segments, newest, next_shard: 0 });
        let checkpointer =
            Self { position, database, tables, journal: Journal::new(), clock, folder };
        // What was recovered can take seconds to save, so that is left to the first checkpoint.
        let segment = checkpointer.create_segment(&mut checkpointer.position.lock());
        checkpointer.start_outage_on_error(
            segment.map(|file| checkpointer.journal.open(file)).map_err(cannot_write),
        );
        Ok((checkpointer, secret))
    }

    /// Begins an outage if the folder could not be written.
    pub fn start_outage_on_error(&self, result: Result<(), Unavailable>) {
        if let Err(cause) = result {
            self.journal.fail(cause);
        }
    }

    pub fn with_database<T>(
        &self,
        work: impl FnOnce(&mut Database) -> rusqlite::Result<T>,
    ) -> Result<T, Unavailable> {
        work(self.database.lock().as_mut().ok_or_else(closed)?)
            .map_err(|error| Unavailable(format!("its database cannot be used: {error}")))
    }

    /// Ends an outage, if the folder can be written again.
    pub fn resume(&self) -> Result<(), Unavailable> {
        let mut position = self.position.lock();
        // This goes first so that it frees space, and so that a failing database adds no files.
        self.save_quotas(0..SHARDS)?;
        self.remove_segments(&mut position, 0)?;
        self.journal.open(self.create_segment(&mut position).map_err(cannot_write)?);
        // What was charged in the meantime is in no file.
        self.save_quotas(0..SHARDS)?;
        self.journal.end_outage();
        Ok(())
    }

    /// Saves every quota counter that changed, and drops the journal up to here.
    pub fn checkpoint(&self) -> Result<(), Unavailable> {
        let mut position = self.position.lock();
        let rotated = match self.create_segment(&mut position) {
            Ok(file) => self.journal.rotate(file),
            // Running out of file descriptors is no outage: the present segment does for now.
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) =>
            {
                false
            }
            Err(error) => return Err(cannot_write(error)),
        };
        // Whatever is in the older segments was in memory before this began.
        self.save_quotas(0..SHARDS)?;
        if rotated { self.remove_segments(&mut position, 1) } else { Ok(()) }
    }

    /// Whether segments from an earlier process are waiting for a checkpoint.
    pub fn has_old_segments(&self) -> bool {
        self.position.lock().segments.len() > 1
    }

    fn create_segment(&self, position: &mut Position) -> io::Result<File> {
        position.newest = position.newest.next();
        let file = self.folder.create_segment(position.newest)?;
        position.segments.push(position.newest);
        Ok(file)
    }

    fn remove_segments(&self, position: &mut Position, keep: usize) -> Result<(), Unavailable> {
        while position.segments.len() > keep {
            self.folder.remove_segment(position.segments[0]).map_err(cannot_write)?;
            position.segments.remove(0);
        }
        Ok(())
    }

    fn changes(&self, index: usize) -> Option<ShardChanges> {
        let shard = self.tables.lock(index);
        let saved = shard.saved.filter(|saved| *saved < shard.version)?;
        let quotas = shard.quotas.iter().filter(|quota| quota.version > saved).cloned().collect();
        Some(ShardChanges { shard: index, version: shard.version, quotas })
    }

    fn save_quotas(
        &self,
        mut shards: impl ExactSizeIterator<Item = usize>,
    ) -> Result<(), Unavailable> {
        while shards.len() > 0 {
            self.with_database(|database| {
                let changed = shards.by_ref().filter_map(|index| self.changes(index));
                let mut changed =
                    take_up_to(TRANSACTION_ROWS, changed, |changes| changes.quotas.len());
                changed.iter_mut().for_each(|changes| changes.quotas.sort_by_key(|quota| quota.id));
                database.save_quotas(&changed)?;
                for changes in changed {
                    self.tables.lock(changes.shard).saved = Some(changes.version);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Saves the windows that last beyond `horizon`, from as many of `shards` as make one
    /// transaction. It skips shards whose saved windows stay current until after `due_by`.
    fn save_windows(
        &self,
        shards: impl Iterator<Item = usize>,
        due_by: Moment,
        horizon: Moment,
    ) -> Result<(), Unavailable> {
        let encode = |index| self.due_windows(index, due_by, horizon);
        self.with_database(|database| {
            let due =
                take_up_to(TRANSACTION_BYTES, shards.filter_map(encode), |due| due.bytes.len());
            database.save_windows(&due).inspect_err(|_| {
                due.iter().for_each(|due| self.tables.lock(due.shard).windows_due = Moment::EPOCH);
            })
        })
    }

    fn due_windows(&self, index: usize, due_by: Moment, horizon: Moment) -> Option<Windows> {
        let mut shard =
            Some(self.tables.lock(index)).filter(|shard| shard.windows_due <= due_by)?;
        let (bytes, first_expiry) = windows::encode(&shard, horizon);
        shard.windows_due = first_expiry;
        Some(Windows { shard: index, bytes })
    }

    /// Saves the next windows in turn that changed or ended, and deletes what has expired.
    pub fn save_windows_and_expire(&self) -> Result<(), Unavailable> {
        let mut position = self.position.lock();
        let now = self.clock.now();
        let first = position.next_shard;
        let shards = (first..first + SHARDS).map(|index| index % SHARDS);
        let shards = shards.inspect(|index| position.next_shard = index + 1);
        self.save_windows(shards, now, now + MIN_SAVED_WINDOW)?;
        let surely_past = now - self.clock.recent_lead();
        let delete =
            |database: &mut Database| database.delete_expired(surely_past, TRANSACTION_ROWS);
        while self.with_database(delete)? == TRANSACTION_ROWS {}
        self.with_database(Database::truncate_wal)
    }

    /// Brings back into memory the quotas whose periods a wrong clock made seem over.
    pub fn load_quotas_open_at(&self, moment: Moment) -> Result<(), Unavailable> {
        self.with_database(|database| {
            database.quotas_after(moment - SETTLING_GRACE, |saved| {
                let mut shard = self.tables.lock(Tables::shard_of(saved.id));
                if shard.quota(saved.id).is_none() {
                    shard.insert_quota(saved);
                }
            })
        })
    }

    /// Changes a counter and saves its shard. A change that cannot be saved is taken back, so that
    /// the operator can try again.
    pub fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        self.journal.check()?;
        let (now, index) = (self.clock.now(), Tables::shard_of(check.counter));
        let adjusted = self.with_database(|database| {
            if let Some(before) = token.map_or(Ok(None), |token| database.adjustment(token, now))? {
                return Ok(Adjusted {
                    before,
                    state: self.tables.read(check, now),
                    is_repeat: true,
                });
            }
            let (adjusted, undo) = self.tables.adjust(check, adjustment, now);
            let (quotas, windows) = match check.rule {
                Rule::Quota { .. } => (self.changes(index), None),
                _ => (None, self.due_windows(index, Moment::NEVER, now)),
            };
            let token = token.map(|token| (token, adjusted.before));
            let saved = database.save_adjustment(quotas.as_ref(), windows.as_ref(), token, now);
            let mut shard = self.tables.lock(index);
            match (&saved, quotas) {
                (Ok(()), Some(changes)) => shard.saved = Some(changes.version),
                (Ok(()), None) => {}
                (Err(_), _) => {
                    shard.undo(undo);
                    shard.windows_due = Moment::EPOCH;
                }
            }
            saved.map(|()| adjusted)
        });
        adjusted.inspect_err(|cause| self.journal.fail(cause.clone()))
    }

    /// Saves everything, even the shortest windows, and leaves no journal.
    pub fn finish(&self) -> Result<(), Unavailable> {
        let mut position = self.position.lock();
        self.journal.sync();
        self.journal.close();
        self.save_quotas(0..SHARDS)?;
        self.remove_segments(&mut position, 0)?;
        let now = self.clock.now();
        let mut shards = 0..SHARDS;
        while !shards.is_empty() {
            self.save_windows(shards.by_ref(), Moment::NEVER, now)?;
        }
        Ok(())
    }

    /// Unlocks the folder. Nothing is written after this.
    pub fn release(&self) {
        self.journal.close();
        *self.database.lock() = None;
        self.folder.release();
    }
}

/// Takes items until their sizes add up to `limit`.
fn take_up_to<T>(
    limit: usize,
    mut items: impl Iterator<Item = T>,
    size: impl Fn(&T) -> usize,
) -> Vec<T> {
    let (mut taken, mut total) = (Vec::new(), 0);
    while total < limit
        && let Some(item) = items.next()
    {
        total += size(&item);
        taken.push(item);
    }
    taken
}
