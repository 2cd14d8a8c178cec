//! What the embedded store's tests share: a real folder, a manual clock, and checks to charge.

mod damage;
mod fixture;
mod format;
mod outage;
mod restart;
mod retention;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use tempfile::TempDir;

use super::folder::{DATABASE, Folder};
use super::journal::LaneId;
use super::maintenance::Maintenance;
use super::*;
use crate::billing::{LedgerEntry, Usage, UsageQuery};
use crate::limit::{Amount, Rate, Rule};
use crate::store::contract::{CounterStore, DocumentStore};
use crate::store::memory::{QuotaCounter, Tables};
use crate::store::{
    Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterId, CounterState,
    CounterStates, Document, JournalOffset, Location, Namespace, OnFailure, OpenError, Secret,
    Settlement, StoreSettings, Unavailable, samples,
};
use crate::time::{Clock, ManualClock, Moment, Period, Span};

/// From 1 January 2026.
const MONTH: Period = Period {
    start: Moment::from_seconds(1_767_225_600),
    end: Moment::from_seconds(1_767_225_600 + 31 * 86_400),
};
static ACME: LazyLock<Arc<str>> = LazyLock::new(|| "acme".into());
static KEY: LazyLock<Arc<str>> = LazyLock::new(|| "acme-prod".into());
static MONTHLY: LazyLock<Arc<str>> = LazyLock::new(|| "monthly".into());

struct Rig {
    folder: TempDir,
    clock: ManualClock,
    on_failure: OnFailure,
    secret: Option<&'static str>,
}

impl Rig {
    fn new() -> Self {
        let (folder, clock) = (TempDir::new().unwrap(), ManualClock::starting_at(MONTH.start));
        Self { folder, clock, on_failure: OnFailure::Local, secret: None }
    }

    /// The folder as a kill would leave it now, with SQLite's log not yet folded in.
    fn crashed(&self) -> Self {
        let copy = Self { folder: TempDir::new().unwrap(), clock: self.clock.clone(), ..*self };
        copy_files(self.folder.path(), copy.folder.path());
        copy
    }

    fn open_with_threads(&self) -> Result<(EmbeddedStore, Secret), OpenError> {
        let path = self.folder.path();
        let mut settings = StoreSettings::at(Location::Folder(path.into()));
        settings.on_failure = self.on_failure;
        let clock = Clock::Manual(self.clock.clone());
        EmbeddedStore::open(path, &settings, self.secret.map(Secret::from_text), clock)
    }

    /// A store that syncs and saves only when the test says so.
    fn open(&self) -> EmbeddedStore {
        let (store, _) = self.open_with_threads().unwrap();
        *store.maintenance.lock() = Some(Maintenance::default());
        store
    }

    /// Why the store does not open. The attempt must change nothing.
    fn refusal(&self) -> String {
        let before = self.files();
        let error = self.open_with_threads().unwrap_err().to_string();
        assert!(self.files() == before, "the folder was changed: {:?}", self.files().keys());
        assert!(!error.contains('\n'), "{error}");
        error
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let entries = fs::read_dir(self.folder.path()).unwrap().map(Result::unwrap);
        let name = |entry: &fs::DirEntry| entry.file_name().into_string().unwrap();
        entries.map(|entry| (name(&entry), fs::read(entry.path()).unwrap())).collect()
    }

    fn segments(&self) -> Vec<PathBuf> {
        let names = self.files().into_keys().filter(|name| name.starts_with("journal-"));
        names.map(|name| self.path(&name)).collect()
    }

    /// Whether a counter's name is anywhere in the folder's bytes.
    fn mentions(&self, check: &Check<'_>) -> bool {
        let bits = check.counter.bits();
        let holds = |bytes: &[u8], name: [u8; 16]| memchr::memmem::find(bytes, &name).is_some();
        self.files().values().any(|b| holds(b, bits.to_le_bytes()) || holds(b, bits.to_be_bytes()))
    }

    fn sql(&self, statements: &str) {
        rusqlite::Connection::open(self.path(DATABASE)).unwrap().execute_batch(statements).unwrap();
    }
}

fn copy_files(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

fn check(number: u16, rule: Rule) -> Check<'static> {
    let hash = (u128::from(number) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    samples::check(CounterId::new(number, hash), rule)
}

fn unbilled(number: u16, limit: u64) -> Check<'static> {
    check(number, Rule::Quota { limit: Amount::units(limit), period: MONTH })
}

fn billed(number: u16, limit: u64) -> Check<'static> {
    let ledger = LedgerEntry { key: Some(&KEY), ..samples::entry(&ACME, &MONTHLY, "0.1") };
    Check { ledger: Some(ledger), ..unbilled(number, limit) }
}

fn rate(units: u64, window: Span) -> Rate {
    Rate { units: Amount::units(units), window }
}

/// One counter of each kind that is saved with the windows. A single charge spends each.
fn lasting() -> [Check<'static>; 3] {
    let hourly = rate(1, Span::HOUR);
    [
        check(101, Rule::Sliding(hourly)),
        check(102, Rule::Fixed(hourly)),
        check(103, Rule::Bucket { rate: hourly, capacity: Amount::ONE }),
    ]
}

/// Gets a caller banned for an hour, and gives the ban's check.
fn earn_ban(store: &EmbeddedStore) -> Check<'static> {
    assert!(!ask(store, &[check(105, Rule::Sliding(rate(0, Span::SECOND))), ban()]).admitted);
    ban()
}

fn ban() -> Check<'static> {
    check(104, Rule::Ban { after: rate(1, Span::SECOND), duration: Span::HOUR })
}

fn try_ask(store: &EmbeddedStore, checks: &[Check<'_>]) -> Result<BatchDecision, Unavailable> {
    store.admit(Batch { checks, will_retry: false }, store.checkpointer.clock.now())
}

/// Decides without committing.
fn ask(store: &EmbeddedStore, checks: &[Check<'_>]) -> BatchDecision {
    try_ask(store, checks).unwrap()
}

/// Charges a counter as requests whose responses are seen would.
fn spend(store: &EmbeddedStore, check: Check<'_>, times: u64) {
    for _ in 0..times {
        let decision = ask(store, &[check]);
        assert!(decision.admitted);
        store.commit(decision.offset).unwrap();
    }
}

fn standing(store: &EmbeddedStore, check: Check<'_>) -> CounterState {
    store.tables().read(&check, store.checkpointer.clock.now())
}

fn used(store: &EmbeddedStore, check: Check<'_>) -> u64 {
    standing(store, check).used.floor()
}

fn usage(store: &EmbeddedStore) -> Vec<Usage> {
    usage_of(store, None)
}

fn usage_of(store: &EmbeddedStore, account: Option<&str>) -> Vec<Usage> {
    let query = UsageQuery { account: account.map(Into::into), ..UsageQuery::default() };
    let keys = block_on(store.find_usage(&query)).unwrap();
    let counters: BTreeSet<_> = keys.into_iter().map(|key| key.counter).collect();
    block_on(store.read_usage(&Vec::from_iter(counters))).unwrap()
}

fn document(name: &str, expires: Moment) -> Document {
    Document { name: name.into(), text: format!("the text of {name}"), expires }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

impl EmbeddedStore {
    fn admit(&self, batch: Batch<'_>, now: Moment) -> Result<BatchDecision, Unavailable> {
        let mut states = CounterStates::new();
        Ok(self.admit_now(batch, now, &mut states)?.swap(states).0)
    }
}
