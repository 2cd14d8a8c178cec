//! The store contracts, on a folder.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::checkpointer::Checkpointer;
use super::database::Database;
use super::folder::{Folder, survive_file_size_limit};
use super::journal::LaneId;
use super::maintenance::Maintenance;
use crate::billing::{LedgerEntry, Usage, UsageQuery};
use crate::limit::Amount;
use crate::store::contract::TermsChange;
use crate::store::contract::{CounterStore, DocumentStore, Revision, UsageKey};
use crate::store::memory::{QuotaCounter, Tables};
use crate::store::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterId, CounterStates,
    Document, Health, JournalOffset, Namespace, OnFailure, OpenError, Secret, Settled, Settlement,
    StoreSettings, Unavailable,
};
use crate::time::{Clock, Moment};

/// The backend of a store that is a folder.
#[derive(Debug)]
pub struct EmbeddedStore {
    pub(super) checkpointer: Arc<Checkpointer>,
    on_failure: OnFailure,
    pub(super) account_revision: Arc<Mutex<Revision>>,
    /// `None` once the store is closed.
    pub(super) maintenance: Mutex<Option<Maintenance>>,
}

impl EmbeddedStore {
    pub fn open(
        path: &Path,
        settings: &StoreSettings,
        secret: Option<Secret>,
        clock: Clock,
    ) -> Result<(Self, Secret), OpenError> {
        let cannot_start = |error| OpenError(format!("cannot start the store: {error}"));
        survive_file_size_limit().map_err(cannot_start)?;
        let (checkpointer, secret) =
            Checkpointer::open(Folder::own(path)?, secret, settings.max_counters, clock)?;
        let checkpointer = Arc::new(checkpointer);
        let maintenance =
            Mutex::new(Some(Maintenance::start(&checkpointer).map_err(cannot_start)?));
        Ok((
            Self {
                checkpointer,
                on_failure: settings.on_failure,
                account_revision: Arc::default(),
                maintenance,
            },
            secret,
        ))
    }

    pub fn tables(&self) -> &Tables {
        &self.checkpointer.tables
    }

    /// Journals each changed counter, and leaves in `offset` how far to commit.
    fn journal_to<'a>(
        &'a self,
        offset: &'a mut JournalOffset,
    ) -> impl FnMut(&mut QuotaCounter) + 'a {
        |quota| *offset = self.checkpointer.journal.append(LaneId::of_this_thread(), quota)
    }

    pub(super) fn admit_now(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable> {
        let mut offset = JournalOffset::default();
        if self.on_failure != OnFailure::Local
            && let Err(cause) = self.checkpointer.journal.check()
        {
            let unchecked = BatchDecision { admitted: true, now, states: (), offset };
            return if self.on_failure == OnFailure::Allow { Ok(unchecked) } else { Err(cause) };
        }
        let mut decision =
            self.tables().admit_into(batch, now, states, self.journal_to(&mut offset));
        if self.on_failure == OnFailure::Deny {
            // The origin must not do work that cannot be billed, so this write cannot wait.
            self.commit(offset)
                .inspect_err(|_| self.refund_batch(batch, std::mem::take(states)))?;
        } else {
            decision.offset = offset;
        }
        Ok(decision)
    }

    #[cold]
    fn refund_batch(&self, batch: Batch<'_>, states: CounterStates) {
        let charges = batch.checks.iter().zip(states).filter_map(|(check, state)| {
            Some(Settlement::new(check, state.receipt?, Amount::ZERO))
        });
        self.settle_detached(&charges.collect::<SmallVec<[_; 4]>>());
    }

    pub(super) fn settle_now(&self, settlements: &[Settlement]) -> Settled {
        let (mut offset, now) = (JournalOffset::default(), self.checkpointer.clock.now());
        let states = self.tables().settle(settlements, now, self.journal_to(&mut offset));
        let refunds_only = || settlements.iter().all(|one| one.due <= one.charged);
        if self.on_failure == OnFailure::Deny && refunds_only() {
            // A refund that cannot be written is no reason to hold a response back.
            self.checkpointer.journal.commit(std::mem::take(&mut offset));
        }
        Settled { states, offset }
    }

    pub(super) async fn in_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.off_thread(|checkpointer| checkpointer.with_database(work)).await
    }

    /// Runs work that waits for the disk where it holds up no other task.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Checkpointer) -> Result<T, Unavailable> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let checkpointer = self.checkpointer.clone();
        let task = tokio::task::spawn_blocking(move || work(&checkpointer));
        task.await.map_err(|error| Unavailable(error.to_string()))?
    }
}

impl CounterStore for EmbeddedStore {
    fn now(&self) -> Moment {
        self.checkpointer.clock.now()
    }

    async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable> {
        self.admit_now(batch, now, states)
    }

    async fn settle(&self, settlements: &[Settlement]) -> Settled {
        self.settle_now(settlements)
    }

    fn settle_detached(&self, settlements: &[Settlement]) {
        // No response waits for this, and what an outage drops is saved when it ends.
        _ = self.commit(self.settle_now(settlements).offset);
    }

    fn commit(&self, offset: JournalOffset) -> Result<(), Unavailable> {
        if offset == JournalOffset::default() {
            return Ok(());
        }
        self.checkpointer.journal.commit(offset);
        match self.on_failure {
            OnFailure::Deny => self.checkpointer.journal.check(),
            OnFailure::Local | OnFailure::Allow => Ok(()),
        }
    }

    async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        let Check { counter, overflow, rule, cost, mode, count_refused, group, ledger } = *check;
        // The other thread needs its own copy of what the entry borrows.
        let owned = ledger.map(|LedgerEntry { account, key, limit, tariff, plan, day, zone }| {
            ((account.clone(), key.cloned(), limit.clone(), zone.clone()), (tariff, plan, day))
        });
        self.off_thread(move |checkpointer| {
            let ledger =
                owned.as_ref().map(
                    |&((ref account, ref key, ref limit, ref zone), (tariff, plan, day))| {
                        LedgerEntry { account, key: key.as_ref(), limit, tariff, plan, day, zone }
                    },
                );
            let check = Check { counter, overflow, rule, cost, mode, count_refused, group, ledger };
            checkpointer.adjust(&check, adjustment, token)
        })
        .await
    }

    async fn find_usage(&self, query: &UsageQuery) -> Result<Vec<UsageKey>, Unavailable> {
        let query = query.clone();
        self.off_thread(move |checkpointer| {
            checkpointer.with_database(|database| database.find_usage(&checkpointer.tables, &query))
        })
        .await
    }

    async fn read_usage(&self, counters: &[CounterId]) -> Result<Vec<Usage>, Unavailable> {
        let counters = counters.to_vec();
        self.off_thread(move |checkpointer| {
            checkpointer
                .with_database(|database| database.read_usage(&checkpointer.tables, &counters))
        })
        .await
    }

    async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        let now = self.now();
        Ok(checks.iter().map(|check| self.tables().read(check, now)).collect())
    }

    fn terms_changed(&self, change: TermsChange) {
        self.tables().terms_changed(change);
    }

    fn prepare_rewind(&self, to: Moment) -> Result<(), Unavailable> {
        self.checkpointer.load_quotas_open_at(to)
    }

    fn sweep(&self) {
        self.tables().set_clock_lead(self.checkpointer.clock.recent_lead());
        self.tables().sweep(self.now());
    }

    fn health(&self) -> Health {
        Health {
            available: self.checkpointer.journal.check().is_ok(),
            counters: self.tables().counters(),
            overflowed: self.tables().overflowed(),
            calls: self.checkpointer.journal.writes(),
        }
    }

    fn check_can_close(&self) -> Result<(), Unavailable> {
        let checkpointer = &self.checkpointer;
        checkpointer.journal.check()?;
        let saved = checkpointer.checkpoint().and_then(|()| checkpointer.save_windows_and_expire());
        checkpointer.start_outage_on_error(saved);
        checkpointer.journal.check()
    }

    fn close(&self) -> Result<(), Unavailable> {
        let mut maintenance = self.maintenance.lock();
        let Some(threads) = maintenance.take() else { return Ok(()) };
        drop(threads);
        let saved = self.checkpointer.finish();
        self.checkpointer.release();
        saved.inspect_err(|cause| {
            tracing::error!("{cause}; counts that are only in memory are lost")
        })
    }
}

impl DocumentStore for EmbeddedStore {
    async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        self.in_database(move |database| database.put(namespace, &document)).await
    }

    async fn claim(&self, namespace: Namespace, document: Document) -> Result<bool, Unavailable> {
        let now = self.checkpointer.clock.now();
        self.in_database(move |database| database.claim(namespace, &document, now)).await
    }

    async fn get(&self, namespace: Namespace, name: &str) -> Result<Option<Document>, Unavailable> {
        let (name, now) = (name.to_owned(), self.checkpointer.clock.now());
        self.in_database(move |database| database.get(namespace, name, now)).await
    }

    async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        let now = self.checkpointer.clock.now();
        self.in_database(move |database| database.list(namespace, now)).await
    }

    async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        let name = name.to_owned();
        self.in_database(move |database| database.remove(namespace, &name)).await
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        *self.maintenance.get_mut() = None;
        self.checkpointer.release();
    }
}
