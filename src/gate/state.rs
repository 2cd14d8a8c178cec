//! What the gate keeps across requests and reloads.

use std::sync::Arc;

use super::queue::Queues;
use super::rules::Rules;
use super::selection::CounterHasher;
use crate::auth::{AccountKeys, Authenticator, StoredAccounts};
use crate::store::Store;

/// The store, the verified keys and the queues of one node. The rules come with each request.
pub struct Gate {
    pub(super) store: Arc<Store>,
    pub(super) hasher: CounterHasher,
    pub(super) authenticator: Authenticator,
    pub(super) queues: Queues,
}

impl Gate {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            hasher: CounterHasher::new(store.secret()),
            authenticator: Authenticator::new(store.clone()),
            queues: Queues::default(),
            store,
        }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn hasher(&self) -> &CounterHasher {
        &self.hasher
    }

    pub fn authenticator(&self) -> &Authenticator {
        &self.authenticator
    }

    /// An account of the keys file or the store, with its keys.
    pub fn account(&self, rules: &Rules, name: &str) -> Option<AccountKeys> {
        self.authenticator.account(rules.auth()?, name)
    }

    /// `None` unless the policy keeps accounts in the store.
    pub fn stored_accounts(&self, rules: &Rules) -> Option<&StoredAccounts> {
        self.authenticator.stored(rules.auth()?)
    }

    /// Call this once other rules are in force. Requests that wait under the old ones are then
    /// checked again.
    pub fn retire(&self, old: &Rules) {
        old.mark_replaced();
        self.wake_queued();
    }

    /// Makes queued requests try again now, as they should after a credit or a reset.
    pub fn wake_queued(&self) {
        self.queues.wake_all();
    }
}
