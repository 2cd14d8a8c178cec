//! The one type through which the rest of headgate uses a store, whichever backend it has.

use super::contract::{
    AccountChanges, AccountPage, AccountStore, AccountWrite, AccountWriteError, CounterStore,
    DocumentStore, Revision, ScanCursor, UsageKey,
};
use super::embedded::EmbeddedStore;
use super::memory::MemoryStore;
use super::redis::{self, RedisStore};
use super::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterId, CounterStates,
    Document, Health, JournalOffset, Location, Namespace, OpenError, Secret, Settled, Settlement,
    StoreSettings, TermsChange, Unavailable,
};
use crate::billing::{Usage, UsageQuery};
use crate::time::{Clock, Moment};

/// An open store, shared by all threads. [`CounterStore`] and [`DocumentStore`] document its methods.
pub struct Store {
    pub(super) backend: Backend,
    secret: Secret,
    clock: Clock,
}

pub(super) enum Backend {
    Memory(Box<MemoryStore>),
    Embedded(EmbeddedStore),
    Redis(RedisStore),
}

/// Evaluates `$call` with `$backend` bound to the store's backend. The dispatch is static, since a
/// trait object would allocate a future for each request.
macro_rules! on_backend {
    ($store:expr, $backend:ident => $call:expr) => {
        match &$store.backend {
            Backend::Memory($backend) => $call,
            Backend::Embedded($backend) => $call,
            Backend::Redis($backend) => $call,
        }
    };
}

impl StoreSettings {
    /// Finds the mistakes that can be found without opening the store.
    pub fn check(&self) -> Result<(), OpenError> {
        match &self.location {
            Location::Redis(url) => redis::check(url, self),
            Location::Memory | Location::Folder(_) => Ok(()),
        }
    }
}

impl Store {
    /// Blocks until the store is ready, so call it outside any runtime.
    pub fn open(
        settings: &StoreSettings,
        secret: Option<Secret>,
        clock: Clock,
    ) -> Result<Self, OpenError> {
        let (backend, secret) = match &settings.location {
            Location::Memory => {
                let secret = match secret {
                    Some(secret) => secret,
                    None => Secret::from_text(&Secret::generate_text()?),
                };
                let store = MemoryStore::new(settings.max_counters, clock.clone());
                (Backend::Memory(Box::new(store)), secret)
            }
            Location::Folder(path) => {
                let (store, secret) = EmbeddedStore::open(path, settings, secret, clock.clone())?;
                (Backend::Embedded(store), secret)
            }
            Location::Redis(url) => {
                let secret = secret.ok_or_else(|| {
                    let text = "a Redis store needs HEADGATE_SECRET, the same on every node; make \
                                one with `openssl rand -hex 32`";
                    OpenError(text.into())
                })?;
                (Backend::Redis(RedisStore::open(url, settings, &secret, &clock)?), secret)
            }
        };
        Ok(Self { backend, secret, clock })
    }

    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }
}

/// [`CounterStore`]
impl Store {
    pub fn now(&self) -> Moment {
        on_backend!(self, backend => backend.now())
    }

    /// Like [`Store::admit_into`], with the states in the decision.
    pub async fn admit(&self, batch: Batch<'_>, now: Moment) -> Result<BatchDecision, Unavailable> {
        let mut states = CounterStates::new();
        Ok(self.admit_into(batch, now, &mut states).await?.swap(states).0)
    }

    pub async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<BatchDecision<()>, Unavailable> {
        on_backend!(self, backend => backend.admit_into(batch, now, states).await)
    }

    pub async fn settle(&self, settlements: &[Settlement]) -> Settled {
        on_backend!(self, backend => backend.settle(settlements).await)
    }

    pub fn settle_detached(&self, settlements: &[Settlement]) {
        on_backend!(self, backend => backend.settle_detached(settlements))
    }

    pub fn commit(&self, offset: JournalOffset) -> Result<(), Unavailable> {
        on_backend!(self, backend => backend.commit(offset))
    }

    pub async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        on_backend!(self, backend => backend.read(checks).await)
    }

    pub async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        on_backend!(self, backend => backend.adjust(check, adjustment, token).await)
    }

    pub(super) async fn find_usage(
        &self,
        query: &UsageQuery,
    ) -> Result<Vec<UsageKey>, Unavailable> {
        on_backend!(self, backend => backend.find_usage(query).await)
    }

    pub(super) async fn read_usage(
        &self,
        counters: &[CounterId],
    ) -> Result<Vec<Usage>, Unavailable> {
        on_backend!(self, backend => backend.read_usage(counters).await)
    }

    pub fn health(&self) -> Health {
        on_backend!(self, backend => backend.health())
    }

    pub fn terms_changed(&self, change: TermsChange) {
        on_backend!(self, backend => backend.terms_changed(change));
    }

    /// Follows the system clock if it was set back. Call it often, from the thread that sweeps.
    pub fn follow_clock(&self) {
        let Some(step) = self.clock.pending_step_back() else { return };
        if on_backend!(self, backend => backend.prepare_rewind(self.clock.now() - step)).is_ok() {
            self.clock.step_back(step);
            on_backend!(self, backend => backend.sweep());
        }
    }

    pub fn sweep(&self) {
        self.follow_clock();
        on_backend!(self, backend => backend.sweep())
    }

    pub fn check_can_close(&self) -> Result<(), Unavailable> {
        on_backend!(self, backend => backend.check_can_close())
    }

    pub fn close(&self) -> Result<(), Unavailable> {
        on_backend!(self, backend => backend.close())
    }
}

/// [`DocumentStore`]
impl Store {
    pub async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        on_backend!(self, backend => backend.put(namespace, document).await)
    }

    pub async fn claim(
        &self,
        namespace: Namespace,
        document: Document,
    ) -> Result<bool, Unavailable> {
        on_backend!(self, backend => backend.claim(namespace, document).await)
    }

    pub async fn get(
        &self,
        namespace: Namespace,
        name: &str,
    ) -> Result<Option<Document>, Unavailable> {
        on_backend!(self, backend => backend.get(namespace, name).await)
    }

    pub async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        on_backend!(self, backend => backend.list(namespace).await)
    }

    pub async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        on_backend!(self, backend => backend.remove(namespace, name).await)
    }
}

/// [`AccountStore`]
impl Store {
    pub async fn scan_accounts(&self, cursor: ScanCursor) -> Result<AccountPage, Unavailable> {
        on_backend!(self, backend => backend.scan_accounts(cursor).await)
    }

    pub async fn account_changes(
        &self,
        since: Option<Revision>,
    ) -> Result<AccountChanges, Unavailable> {
        on_backend!(self, backend => backend.account_changes(since).await)
    }

    pub async fn write_accounts(&self, write: AccountWrite) -> Result<Revision, AccountWriteError> {
        on_backend!(self, backend => backend.write_accounts(write).await)
    }

    /// Whether other nodes can write to it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Redis(_))
    }
}
