//! From a folder to counters in memory. A folder that has a database is only read here, so
//! whatever stops the start leaves it as it was.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::database::{Database, damaged, read_error};
use super::folder::{DATABASE, DATABASE_WAL, Folder, Segment};
use super::record::{self, NewerFormat};
use super::windows;
use crate::store::memory::{QuotaCounter, SETTLING_GRACE, SHARDS, Tables};
use crate::store::{CounterId, OpenError, Secret};
use crate::time::{Moment, Span};

/// The database keeps billed counters, so memory needs them only while they can be settled.
const KEEP_BILLED: Span = SETTLING_GRACE;

pub struct Recovered {
    pub secret: Secret,
    pub tables: Tables,
    pub segments: Vec<Segment>,
}

pub fn recover(
    folder: &Folder,
    given: Option<Secret>,
    max_counters: usize,
    now: Moment,
) -> Result<Recovered, OpenError> {
    folder.check_not_being_copied()?;
    let segments = folder.segments()?;
    let mut secret = given.map_or_else(|| folder.read_secret(), |given| Ok(Some(given)))?;
    if folder.length(DATABASE)?.is_none() {
        secret = Some(first_start(folder, &segments, secret)?);
    }
    let database = Database::inspect(folder)?;
    let secret = check_secret(folder, &database, secret)?;

    let tables = Tables::new(max_counters, KEEP_BILLED);
    let failed = |error| read_error(folder, &error);
    let mut saved = [0; SHARDS];
    for (index, saved) in saved.iter_mut().enumerate() {
        *saved = database.shard_version(index).map_err(failed)?;
        let mut shard = tables.lock(index);
        (shard.version, shard.saved) = (*saved, Some(*saved));
        let bytes = database.windows(index).map_err(failed)?;
        let counters = windows::decode(&bytes)
            .ok_or_else(|| damaged(folder, "its saved rates cannot be read"))?;
        let first_expiry = counters.iter().map(|timed| timed.expires).min();
        shard.windows_due = first_expiry.unwrap_or(Moment::NEVER);
        let live = counters.into_iter().filter(|timed| timed.expires > now);
        live.for_each(|timed| shard.insert_timed(timed));
    }
    let read = |segment: &Segment| {
        let bytes = std::fs::read(folder.file(&segment.name()));
        Ok((*segment, bytes.map_err(|error| folder.unreadable(&segment.name(), error))?))
    };
    let journaled = replay(folder, segments.iter().map(read), &saved)?;
    restore_quotas(&tables, &database, journaled, now).map_err(failed)?;
    Ok(Recovered { secret, tables, segments })
}

fn first_start(
    folder: &Folder,
    segments: &[Segment],
    secret: Option<Secret>,
) -> Result<Secret, OpenError> {
    if !segments.is_empty() || folder.length(DATABASE_WAL)?.is_some() {
        return Err(folder.error(
            DATABASE,
            "is missing, though its journal is there; restore the folder from a backup, or move \
             it away to start from zero",
        ));
    }
    let secret = secret.map_or_else(|| folder.create_secret(), Ok)?;
    Database::create(folder, &secret.fingerprint())?;
    Ok(secret)
}

/// Under another secret every counter would have another name, and every quota would start again.
fn check_secret(
    folder: &Folder,
    database: &Database,
    secret: Option<Secret>,
) -> Result<Secret, OpenError> {
    let fingerprint = database.fingerprint().map_err(|error| read_error(folder, &error))?;
    let matches = |secret: &Secret| secret.fingerprint() == fingerprint;
    let problem = match secret {
        Some(secret) if matches(&secret) => return Ok(secret),
        Some(_) if folder.read_secret().is_ok_and(|kept| kept.as_ref().is_some_and(matches)) => {
            "was made with a different secret, which is in the `secret` file beside it; unset \
             HEADGATE_SECRET, or set it to that file's text"
        }
        Some(_) => {
            "was made with a different secret; set HEADGATE_SECRET to that one, or move the \
             folder away to start from zero"
        }
        None => {
            "was made with a secret that is not in its folder; set HEADGATE_SECRET to it, or \
             restore the `secret` file"
        }
    };
    Err(folder.error(DATABASE, problem))
}

/// A counter's latest count in the journal, with its latest bill there.
pub struct Journaled {
    pub quota: QuotaCounter,
    /// Zero if the journal has no bill for it.
    bill_version: u64,
}

impl Journaled {
    fn new(quota: QuotaCounter) -> Self {
        Self { bill_version: if quota.billing.is_some() { quota.version } else { 0 }, quota }
    }

    fn merge(&mut self, mut other: Self) {
        if other.quota.version > self.quota.version {
            std::mem::swap(self, &mut other);
        }
        if other.bill_version > self.bill_version {
            (self.quota.billing, self.bill_version) = (other.quota.billing, other.bill_version);
        }
    }
}

/// The counters that changed after their shard was last saved.
pub fn replay(
    folder: &Folder,
    segments: impl Iterator<Item = Result<(Segment, Vec<u8>), OpenError>>,
    saved: &[u64; SHARDS],
) -> Result<HashMap<CounterId, Journaled>, OpenError> {
    let mut latest = HashMap::<_, Journaled>::new();
    for read in segments {
        let (name, bytes) = read.map(|(segment, bytes)| (segment.name(), bytes))?;
        let path = folder.file(&name);
        let decoded = record::decode(&bytes, |quota| {
            if quota.version > saved[Tables::shard_of(quota.id)] {
                match latest.entry(quota.id) {
                    Entry::Occupied(known) => known.into_mut().merge(Journaled::new(quota)),
                    Entry::Vacant(place) => _ = place.insert(Journaled::new(quota)),
                }
            }
        });
        let dropped =
            decoded.map_err(|NewerFormat(found)| folder.newer(&name, found, record::VERSION))?;
        if dropped > 0 {
            let path = path.display();
            tracing::warn!("dropped {dropped} torn or damaged bytes of {path}, and kept the rest");
        }
    }
    Ok(latest)
}

fn restore_quotas(
    tables: &Tables,
    database: &Database,
    mut journaled: HashMap<CounterId, Journaled>,
    now: Moment,
) -> rusqlite::Result<()> {
    let insert = |quota: QuotaCounter| tables.lock(Tables::shard_of(quota.id)).insert_quota(quota);
    database.quotas_after(now - KEEP_BILLED, |saved| match journaled.remove(&saved.id) {
        Some(Journaled { quota, .. }) => {
            insert(QuotaCounter { billing: quota.billing.or(saved.billing), ..quota })
        }
        None => insert(saved),
    })?;
    // The rest come into memory however old they are, since that is their way to the database.
    for Journaled { mut quota, .. } in journaled.into_values() {
        if quota.billing.is_none() {
            quota.billing = database.quota(quota.id)?.and_then(|saved| saved.billing);
        }
        insert(quota);
    }
    Ok(())
}
