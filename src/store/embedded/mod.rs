//! The default store: counters in memory, and a folder for what must last.
//!
//! A quota charge goes to the journal before its response leaves. In the background, counters are
//! saved from memory to SQLite, and the journal up to that point is dropped.

mod database;
mod folder;
mod journal;
mod record;
mod recovery;
mod rows;
mod saver;
#[cfg(test)]
mod tests;
mod upkeep;
mod windows;
mod wire;

pub use folder::wait_until_free;
#[cfg(feature = "internals")]
pub use record::{BatchBuffer, decode as decode_journal};

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::memory::{QuotaCounter, Tables};
use super::{
    Adjustment, Batch, Check, CounterState, CounterStates, Decision, Document, Health,
    JournalOffset, Ledger, Namespace, OnFailure, OpenError, Secret, Settled, Settlement,
    StoreSettings, Unavailable, Usage,
};
use crate::limit::Amount;
use crate::time::{Clock, Moment};
use database::Database;
use folder::Folder;
use journal::LaneId;
use saver::Saver;
use upkeep::Upkeep;

#[derive(Debug)]
pub struct EmbeddedStore {
    saver: Arc<Saver>,
    on_failure: OnFailure,
    /// `None` once the store is closed.
    upkeep: Mutex<Option<Upkeep>>,
}

impl EmbeddedStore {
    pub fn open(
        path: &Path,
        settings: &StoreSettings,
        secret: Option<Secret>,
        clock: Clock,
    ) -> Result<(Self, Secret), OpenError> {
        let cannot_start = |error| OpenError(format!("cannot start the store: {error}"));
        folder::survive_file_size_limit().map_err(cannot_start)?;
        let (saver, secret) =
            Saver::open(Folder::own(path)?, secret, settings.max_counters, clock)?;
        let saver = Arc::new(saver);
        let upkeep = Mutex::new(Some(Upkeep::start(&saver).map_err(cannot_start)?));
        Ok((Self { saver, on_failure: settings.on_failure, upkeep }, secret))
    }

    pub fn tables(&self) -> &Tables {
        &self.saver.tables
    }

    /// Journals each changed counter, and leaves in `offset` how far to commit.
    fn journal_to<'a>(
        &'a self,
        offset: &'a mut JournalOffset,
    ) -> impl FnMut(&mut QuotaCounter) + 'a {
        |quota| *offset = self.saver.journal.append(LaneId::of_this_thread(), quota)
    }

    pub fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<Decision<()>, Unavailable> {
        let mut offset = JournalOffset::default();
        if self.on_failure != OnFailure::Local
            && let Err(cause) = self.saver.journal.check()
        {
            let unchecked = Decision { admitted: true, now, states: (), offset };
            return if self.on_failure == OnFailure::Allow { Ok(unchecked) } else { Err(cause) };
        }
        let mut decision =
            self.tables().admit_into(batch, now, states, self.journal_to(&mut offset));
        if self.on_failure == OnFailure::Deny {
            // The origin must not do work that cannot be billed, so this write cannot wait.
            self.commit(offset).inspect_err(|_| self.take_back(batch, std::mem::take(states)))?;
        } else {
            decision.offset = offset;
        }
        Ok(decision)
    }

    #[cold]
    fn take_back(&self, batch: Batch<'_>, states: CounterStates) {
        let charges = batch.checks.iter().zip(states).filter_map(|(check, state)| {
            let (rule, charged) = (check.rule, check.cost);
            Some(Settlement { receipt: state.receipt?, rule, charged, due: Amount::ZERO })
        });
        self.settle_detached(&charges.collect::<SmallVec<[_; 4]>>());
    }

    pub fn settle(&self, settlements: &[Settlement]) -> Settled {
        let (mut offset, now) = (JournalOffset::default(), self.saver.clock.now());
        let states = self.tables().settle(settlements, now, self.journal_to(&mut offset));
        let refunds_only = || settlements.iter().all(|one| one.due <= one.charged);
        if self.on_failure == OnFailure::Deny && refunds_only() {
            // A refund that cannot be written is no reason to hold a response back.
            self.saver.journal.commit(std::mem::take(&mut offset));
        }
        Settled { states, offset }
    }

    pub fn settle_detached(&self, settlements: &[Settlement]) {
        // No response waits for this, and what an outage drops is saved when it ends.
        _ = self.commit(self.settle(settlements).offset);
    }

    pub fn commit(&self, offset: JournalOffset) -> Result<(), Unavailable> {
        if offset == JournalOffset::default() {
            return Ok(());
        }
        self.saver.journal.commit(offset);
        match self.on_failure {
            OnFailure::Deny => self.saver.journal.check(),
            OnFailure::Local | OnFailure::Allow => Ok(()),
        }
    }

    pub async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
    ) -> Result<CounterState, Unavailable> {
        let Check { counter, overflow, rule, cost, mode, count_refused, group, ledger } = *check;
        let names = ledger.map(|ledger| {
            (ledger.account.clone(), ledger.key.cloned(), ledger.limit.clone(), ledger.price)
        });
        self.off_thread(move |saver| {
            let ledger = names.as_ref().map(|(account, key, limit, price)| Ledger {
                account,
                key: key.as_ref(),
                limit,
                price: *price,
            });
            let check = Check { counter, overflow, rule, cost, mode, count_refused, group, ledger };
            saver.adjust(&check, adjustment)
        })
        .await
    }

    pub async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable> {
        let account = account.map(str::to_owned);
        self.off_thread(move |saver| saver.usage(account.as_deref())).await
    }

    pub async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        self.in_database(move |database| database.put(namespace, &document)).await
    }

    pub async fn claim(
        &self,
        namespace: Namespace,
        document: Document,
    ) -> Result<bool, Unavailable> {
        let now = self.saver.clock.now();
        self.in_database(move |database| database.claim(namespace, &document, now)).await
    }

    pub async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        let now = self.saver.clock.now();
        self.in_database(move |database| database.list(namespace, now)).await
    }

    pub async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        let name = name.to_owned();
        self.in_database(move |database| database.remove(namespace, &name)).await
    }

    async fn in_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.off_thread(|saver| saver.with_database(work)).await
    }

    /// Runs work that waits for the disk where it holds up no other task.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Saver) -> Result<T, Unavailable> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let saver = self.saver.clone();
        let task = tokio::task::spawn_blocking(move || work(&saver));
        task.await.map_err(|error| Unavailable(error.to_string()))?
    }

    pub fn health(&self) -> Health {
        Health {
            available: self.saver.journal.check().is_ok(),
            counters: self.tables().counters(),
            overflowed: self.tables().overflowed(),
            calls: self.saver.journal.writes(),
        }
    }

    pub fn close(&self) {
        let mut upkeep = self.upkeep.lock();
        let Some(threads) = upkeep.take() else { return };
        drop(threads);
        if let Err(cause) = self.saver.finish() {
            tracing::error!("{cause}; counts that are only in memory are lost");
        }
        self.saver.release();
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        *self.upkeep.get_mut() = None;
        self.saver.release();
    }
}
