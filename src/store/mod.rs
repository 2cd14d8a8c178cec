//! Counters behind one contract. A store owns atomicity and durability, and knows no HTTP.

mod contract;
mod counter_id;
mod embedded;
mod memory;
mod redis;
#[cfg(test)]
mod samples;
mod settings;
#[cfg(test)]
mod suite;
mod usage;

pub use contract::{
    Adjustment, Batch, Check, CounterState, CounterStates, Decision, Document, Health,
    JournalOffset, Ledger, Mode, Namespace, OpenError, Receipt, Settled, Settlement, Unavailable,
};
pub use counter_id::{CounterId, Secret};
pub use embedded::wait_until_free;
#[cfg(feature = "internals")]
pub use embedded::{BatchBuffer, decode_journal};
pub use settings::{Location, OnFailure, StoreSettings};
pub use usage::{Bill, USAGE_RETENTION, Usage};

use crate::time::{Clock, Moment};
use embedded::EmbeddedStore;
use memory::MemoryStore;
use redis::RedisStore;

/// Shared by all threads. Its futures run on any tokio runtime, and dropping one is always safe.
pub struct Store {
    backend: Backend,
    secret: Secret,
    clock: Clock,
}

enum Backend {
    Memory(Box<MemoryStore>),
    Embedded(EmbeddedStore),
    Redis(RedisStore),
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
                (Backend::Memory(Box::new(MemoryStore::new(settings.max_counters))), secret)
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

    /// The time by the store's clock, which a whole fleet shares.
    pub fn now(&self) -> Moment {
        match &self.backend {
            Backend::Redis(redis) => redis.client.time.now(),
            Backend::Memory(_) | Backend::Embedded(_) => self.clock.now(),
        }
    }

    /// Decides a batch and charges it, all or nothing. `now` is a recent [`Store::now`].
    /// Fails only under `on_failure: deny`, or on a node that Redis refuses for its secret or format.
    pub async fn admit(&self, batch: Batch<'_>, now: Moment) -> Result<Decision, Unavailable> {
        let mut states = CounterStates::new();
        Ok(self.admit_into(batch, now, &mut states).await?.swap(states).0)
    }

    /// Like [`Store::admit`], with the readings left in `states`, which must be empty.
    pub async fn admit_into(
        &self,
        batch: Batch<'_>,
        now: Moment,
        states: &mut CounterStates,
    ) -> Result<Decision<()>, Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => {
                let decision;
                (decision, *states) = redis.client.admit(batch, now).await?.swap(());
                Ok(decision)
            }
            Backend::Embedded(embedded) => embedded.admit_into(batch, now, states),
            Backend::Memory(memory) => Ok(memory.tables.admit_into(batch, now, states, |_| {})),
        }
    }

    /// Corrects charges. A store that cannot do so at once does it when it can.
    pub async fn settle(&self, settlements: &[Settlement]) -> Settled {
        match &self.backend {
            Backend::Redis(redis) => Settled {
                states: redis.client.settle(settlements).await,
                offset: JournalOffset::default(),
            },
            Backend::Embedded(embedded) => embedded.settle(settlements),
            Backend::Memory(memory) => {
                let states = memory.tables.settle(settlements, self.now(), |_| {});
                Settled { states, offset: JournalOffset::default() }
            }
        }
    }

    /// Like [`Store::settle`], without waiting or answering, for use in a `Drop`.
    pub fn settle_detached(&self, settlements: &[Settlement]) {
        match &self.backend {
            Backend::Redis(redis) => redis.client.settle_detached(settlements),
            Backend::Embedded(embedded) => embedded.settle_detached(settlements),
            Backend::Memory(memory) => drop(memory.tables.settle(settlements, self.now(), |_| {})),
        }
    }

    /// Makes sure that what this thread charged up to `offset` outlives the process. Call it before
    /// the response leaves; the later it is called, the more requests share one write.
    /// Fails only under `on_failure: deny`, and the response must then be replaced by a refusal.
    pub fn commit(&self, offset: JournalOffset) -> Result<(), Unavailable> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.commit(offset),
            Backend::Memory(_) | Backend::Redis(_) => Ok(()),
        }
    }

    /// Each check's standing, with nothing charged.
    pub async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        let now = self.now();
        match &self.backend {
            Backend::Redis(redis) => redis.client.read(checks).await,
            Backend::Embedded(embedded) => {
                Ok(checks.iter().map(|check| embedded.tables().read(check, now)).collect())
            }
            Backend::Memory(memory) => {
                Ok(checks.iter().map(|check| memory.tables.read(check, now)).collect())
            }
        }
    }

    /// Changes one counter, durably, and reads it.
    pub async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
    ) -> Result<CounterState, Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.client.adjust(check, adjustment).await,
            Backend::Embedded(embedded) => embedded.adjust(check, adjustment).await,
            Backend::Memory(memory) => {
                Ok(memory.tables.adjust(check, adjustment, self.now(), |_| {}))
            }
        }
    }

    /// Every billed quota counter on record, for one account or all, in no order. This can be slow:
    /// do not call it from a thread that serves callers.
    pub async fn usage(&self, account: Option<&str>) -> Result<Vec<Usage>, Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.usage(account).await,
            Backend::Embedded(embedded) => embedded.usage(account).await,
            Backend::Memory(memory) => Ok(memory.tables.usage(account)),
        }
    }

    /// Keeps a document, in place of any of the same name.
    pub async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.client.put(namespace, document).await,
            Backend::Embedded(embedded) => embedded.put(namespace, document).await,
            Backend::Memory(memory) => {
                memory.put(namespace, document);
                Ok(())
            }
        }
    }

    /// Keeps a document only if no unexpired one has its name, and says whether it did. Of all the
    /// nodes that claim one name at once, one succeeds. After an error the claim may have been kept.
    pub async fn claim(
        &self,
        namespace: Namespace,
        document: Document,
    ) -> Result<bool, Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.client.claim(namespace, document).await,
            Backend::Embedded(embedded) => embedded.claim(namespace, document).await,
            Backend::Memory(memory) => Ok(memory.claim(namespace, document, self.now())),
        }
    }

    /// A shelf's documents, by name.
    pub async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.client.list(namespace).await,
            Backend::Embedded(embedded) => embedded.list(namespace).await,
            Backend::Memory(memory) => Ok(memory.list(namespace, self.now())),
        }
    }

    pub async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable> {
        match &self.backend {
            Backend::Redis(redis) => redis.client.remove(namespace, name).await,
            Backend::Embedded(embedded) => embedded.remove(namespace, name).await,
            Backend::Memory(memory) => {
                memory.remove(namespace, name);
                Ok(())
            }
        }
    }

    pub fn health(&self) -> Health {
        match &self.backend {
            Backend::Redis(redis) => redis.health(),
            Backend::Embedded(embedded) => embedded.health(),
            Backend::Memory(memory) => memory.health(),
        }
    }

    /// Drops expired counters from memory. Call it every few seconds, off the request path.
    pub fn sweep(&self) {
        match &self.backend {
            Backend::Redis(redis) => redis.client.fallback.tables.sweep(self.now()),
            Backend::Embedded(embedded) => embedded.tables().sweep(self.now()),
            Backend::Memory(memory) => memory.sweep(self.now()),
        }
    }

    /// Saves what must last and gives back what is held. Blocks, so call it outside any runtime,
    /// once no request is left. A store that is dropped without this is as one that was killed.
    pub fn close(&self) {
        match &self.backend {
            Backend::Redis(redis) => redis.close(),
            Backend::Embedded(embedded) => embedded.close(),
            Backend::Memory(_) => {}
        }
    }
}
