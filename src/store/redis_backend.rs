//! The store contracts, on Redis.

use super::redis::RedisStore;
use crate::store::contract::{CounterStore, DocumentStore};
use crate::store::{
    Adjustment, Batch, Check, CounterState, CounterStates, Decision, Document, Health,
    JournalOffset, Namespace, Settled, Settlement, Unavailable, Usage,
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
    ) -> Result<Decision<()>, Unavailable> {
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
    ) -> Result<CounterState, Unavailable> {
        self.client.adjust(check, adjustment).await
    }

    async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable> {
        RedisStore::usage(self, account).await
    }

    fn health(&self) -> Health {
        RedisStore::health(self)
    }

    fn sweep(&self) {
        self.client.sweep();
    }

    fn close(&self) {
        // It has logged the loss.
        _ = self.shut_down();
    }
}

impl DocumentStore for RedisStore {
    async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        self.client.put(namespace, document).await
    }

    async fn claim(&self, namespace: Namespace, document: Document) -> Result<bool, Unavailable> {
        self.client.claim(namespace, document).await
    }

    async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        self.client.list(namespace).await
    }

    async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        self.client.remove(namespace, name).await
    }
}
