//! Who a request is from.

use std::sync::Arc;

use super::account::{Account, Key};
use crate::policy::KeyKind;

/// An authenticated caller. It owns its parts, so it does not depend on where they came from.
/// The default is a caller with no key.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// Overrides the key's account. A request's identity has none, which saves a reference count.
    pub given_account: Option<Arc<Account>>,
    pub key: Option<Arc<Key>>,
    /// What the key's prefix says.
    pub kind: KeyKind,
    /// The key as it was sent, where the policy has no accounts to name it by. Never log it.
    pub unnamed_key: Option<String>,
}

impl Identity {
    #[inline]
    pub fn of_key(key: Arc<Key>, kind: KeyKind) -> Self {
        Self { given_account: None, key: Some(key), kind, unnamed_key: None }
    }

    #[inline]
    pub fn account(&self) -> Option<&Account> {
        self.given_account.as_deref().or(self.key.as_ref().map(|key| &*key.account))
    }

    pub fn unnamed(key: String, kind: KeyKind) -> Self {
        Self { unnamed_key: Some(key), kind, ..Self::default() }
    }
}
