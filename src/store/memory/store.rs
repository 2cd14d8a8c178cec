//! The store contracts, on tables in memory.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;

use super::quota::QuotaCounter;
use super::tables::Tables;
use crate::billing::{Usage, UsageQuery};
use crate::limit::Balance;
use crate::store::contract::TermsChange;
use crate::store::contract::{CounterStore, DocumentStore, Revision, UsageKey};
use crate::store::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterId, CounterStates,
    Document, Health, JournalOffset, Namespace, Settled, Settlement, USAGE_RETENTION, Unavailable,
};
use crate::time::{Clock, Moment};

/// The backend of `store: memory`. It never fails.
#[derive(Debug)]
pub struct MemoryStore {
    pub tables: Tables,
    documents: Mutex<BTreeMap<(Namespace, String), Document>>,
    pub(super) accounts: Mutex<BTreeMap<String, String>>,
    pub(super) account_revision: Mutex<Revision>,
    /// What each token's adjustment found, and when the token is forgotten.
    adjustments: Mutex<HashMap<AdjustmentToken, (Balance, Moment)>>,
    clock: Clock,
}

impl MemoryStore {
    pub fn new(max_counters: usize, clock: Clock) -> Self {
        let tables = Tables::new(max_counters, USAGE_RETENTION);
        Self {
            tables,
            documents: Mutex::default(),
            adjustments: Mutex::default(),
            accounts: Mutex::default(),
            account_revision: Mutex::default(),
            clock,
        }
    }
}

impl CounterStore for MemoryStore {
    fn now(&self) -> Moment {
        self.clock.now()
    }

    async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable> {
        Ok(self.tables.admit_into(batch, now, states, |_| {}))
    }

    async fn settle(&self, settlements: &[Settlement]) -> Settled {
        let states = self.tables.settle(settlements, self.now(), |_| {});
        Settled { states, offset: JournalOffset::default() }
    }

    fn settle_detached(&self, settlements: &[Settlement]) {
        self.tables.settle(settlements, self.now(), |_| {});
    }

    fn commit(&self, _: JournalOffset) -> Result<(), Unavailable> {
        Ok(())
    }

    async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        let now = self.now();
        Ok(checks.iter().map(|check| self.tables.read(check, now)).collect())
    }

    async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        let (mut adjustments, now) = (self.adjustments.lock(), self.now());
        let earlier = token.and_then(|token| adjustments.get(&token));
        if let Some(&(before, _)) = earlier.filter(|(_, expires)| *expires > now) {
            return Ok(Adjusted { before, state: self.tables.read(check, now), is_repeat: true });
        }
        let (adjusted, _) = self.tables.adjust(check, adjustment, now);
        adjustments
            .extend(token.map(|token| (token, (adjusted.before, now + AdjustmentToken::KEPT_FOR))));
        Ok(adjusted)
    }

    async fn find_usage(&self, query: &UsageQuery) -> Result<Vec<UsageKey>, Unavailable> {
        Ok(self.tables.find_usage(query))
    }

    async fn read_usage(&self, counters: &[CounterId]) -> Result<Vec<Usage>, Unavailable> {
        Ok(counters
            .iter()
            .filter_map(|&id| self.tables.with_quota(id, QuotaCounter::usage))
            .collect())
    }

    fn health(&self) -> Health {
        let (counters, overflowed) = (self.tables.counters(), self.tables.overflowed());
        Health { available: true, counters, overflowed, calls: 0 }
    }

    fn terms_changed(&self, change: TermsChange) {
        self.tables.terms_changed(change);
    }

    fn sweep(&self) {
        let now = self.now();
        self.tables.set_clock_lead(self.clock.recent_lead());
        self.tables.sweep(now);
        self.adjustments.lock().retain(|_, (_, expires)| *expires > now);
        self.documents.lock().retain(|_, document| document.expires > now);
    }

    fn close(&self) -> Result<(), Unavailable> {
        Ok(())
    }
}

impl DocumentStore for MemoryStore {
    async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        self.documents.lock().insert((namespace, document.name.clone()), document);
        Ok(())
    }

    async fn claim(&self, namespace: Namespace, document: Document) -> Result<bool, Unavailable> {
        let (mut documents, key) = (self.documents.lock(), (namespace, document.name.clone()));
        let is_free = documents.get(&key).is_none_or(|held| held.expires <= self.now());
        if is_free {
            documents.insert(key, document);
        }
        Ok(is_free)
    }

    async fn get(&self, namespace: Namespace, name: &str) -> Result<Option<Document>, Unavailable> {
        let documents = self.documents.lock();
        let found = documents.get(&(namespace, name.to_owned()));
        Ok(found.filter(|held| held.expires > self.now()).cloned())
    }

    async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        let (documents, now) = (self.documents.lock(), self.now());
        let live =
            documents.iter().filter(|((on, _), held)| *on == namespace && held.expires > now);
        Ok(live.map(|(_, document)| document.clone()).collect())
    }

    async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        self.documents.lock().remove(&(namespace, name.to_owned()));
        Ok(())
    }
}
