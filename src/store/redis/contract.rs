//! The store contracts, on Redis.

use std::sync::atomic::Ordering::Relaxed;

use super::store::RedisStore;
use super::usage;
use crate::billing::{Usage, UsageQuery};
use crate::store::TermsChange;
use crate::store::contract::{CounterStore, DocumentStore, UsageKey};
use crate::store::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterId, CounterStates,
    Document, Health, JournalOffset, Namespace, Settled, Settlement, Unavailable,
};
use crate::time::Moment;

impl CounterStore for RedisStore {
    fn now(&self) -> Moment {
        self.client.time.now()
    }

    async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable> {
        let decision;
        (decision, *states) = self.client.admit(batch, now).await?.swap(());
        Ok(decision)
    }

    async fn settle(&self, settlements: &[Settlement]) -> Settled {
        Settled { states: self.client.settle(settlements).await, offset: JournalOffset::default() }
    }

    fn settle_detached(&self, settlements: &[Settlement]) {
        self.client.settle_detached(settlements);
    }

    fn commit(&self, _: JournalOffset) -> Result<(), Unavailable> {
        Ok(())
    }

    async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        self.client.read(checks).await
    }

    async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        self.client.adjust(check, adjustment, token).await
    }

    async fn find_usage(&self, query: &UsageQuery) -> Result<Vec<UsageKey>, Unavailable> {
        self.client.run(|client| usage::find(client, query.clone())).await
    }

    async fn read_usage(&self, counters: &[CounterId]) -> Result<Vec<Usage>, Unavailable> {
        self.client.run(|client| usage::read(client, counters.to_vec())).await
    }

    fn health(&self) -> Health {
        RedisStore::health(self)
    }

    fn terms_changed(&self, change: TermsChange) {
        self.client.terms_changed_at.store(change.at.micros(), Relaxed);
        self.client.fallback.tables.terms_changed(change);
    }

    fn sweep(&self) {
        self.client.sweep();
    }

    fn close(&self) -> Result<(), Unavailable> {
        self.shut_down()
    }
}

impl DocumentStore for RedisStore {
    async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        self.client.put(namespace, document).await
    }

    async fn claim(&self, namespace: Namespace, document: Document) -> Result<bool, Unavailable> {
        self.client.claim(namespace, document).await
    }

    async fn get(&self, namespace: Namespace, name: &str) -> Result<Option<Document>, Unavailable> {
        self.client.get(namespace, name).await
    }

    async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        self.client.list(namespace).await
    }

    async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        self.client.remove(namespace, name).await
    }
}
