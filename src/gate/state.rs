//! What the gate keeps across requests and reloads.

use std::sync::Arc;

use super::queue::Queues;
use super::request::{Caller, check_standing};
use super::rules::Rules;
use super::selection::CounterHasher;
use crate::auth::{AccountKeys, AuthError, Authenticator, Identity, StoredAccounts};
use crate::store::{Store, TermsChange};
use crate::time::Moment;
use crate::time::Span;

/// The store, the verified keys and the queues of one node. The rules come with each request.
pub struct Gate {
    pub(super) store: Arc<Store>,
    pub(super) hasher: CounterHasher,
    pub(super) authenticator: Authenticator,
    pub(super) queues: Queues,
}

impl Gate {
    pub fn new(store: Arc<Store>) -> Self {
        // The rules may have been edited while no process was running.
        store.terms_changed(TermsChange { at: store.now(), longest_window: Span::ZERO });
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

    /// Whether a caller that was admitted earlier may keep a stream open: its key is neither revoked
    /// nor expired, and its account is in good standing. It never waits.
    pub fn has_access(&self, rules: &Rules, identity: &Identity) -> bool {
        let identity = match self.authenticator.current(rules.auth(), identity) {
            Ok(identity) => identity,
            Err(error) => return error != AuthError::InvalidKey,
        };
        // Tokens expire every few minutes as a matter of course, and a stream outlives that.
        let is_token = identity.key.as_ref().is_some_and(|key| key.is_token());
        let now = if is_token { Moment::EPOCH } else { self.store.now() };
        check_standing(&Caller::new(&rules.policy, &identity), &rules.policy, now).is_ok()
    }

    /// `None` unless the policy keeps accounts in the store.
    pub fn stored_accounts(&self, rules: &Rules) -> Option<&StoredAccounts> {
        self.authenticator.stored(rules.auth()?)
    }

    /// Call this once `new` is in force. Requests that wait under `old` are then checked again.
    pub fn on_reload(&self, old: &Rules, new: &Rules) {
        old.mark_replaced();
        self.on_terms_changed(new);
    }

    /// Call this after any change to the rules or to an account.
    pub fn on_terms_changed(&self, rules: &Rules) {
        let (at, longest_window) = (self.store.now(), rules.longest_window());
        self.store.terms_changed(TermsChange { at, longest_window });
        self.wake_queued();
    }

    /// Makes queued requests try again now, as they should after a credit or a reset.
    pub fn wake_queued(&self) {
        self.queues.wake_all();
    }
}
